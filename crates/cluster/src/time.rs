//! The cluster's time: the median of the nodes' clocks and this proxy's own.
//!
//! A proxy often shares its machine with a node, so one wrong clock can be most of the votes. Where
//! the clocks leave doubt, the answer is therefore the one that keeps a file longer.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use thumbring_protocol::clock::{ClusterTime, Reading, SteadyClock, describe_offset};

use super::Routes;

/// A clock that is this far from the cluster's time is reported.
const WRONG_MILLIS: u64 = 10_000;
/// How long a wrong clock is still reported after it is right again, so that a short jump is seen.
const REMEMBER: Duration = Duration::from_secs(300);
const UNKNOWN: i64 = i64::MIN;

/// The cluster's time, which decides when files expire. Clones share it, and reading takes no lock.
///
/// The default is for a proxy with no nodes, and shows this machine's time.
#[derive(Debug, Clone)]
pub struct ClusterClock(Arc<Estimate>);

#[derive(Debug)]
struct Estimate {
    now: AtomicI64,
    /// The earliest and the latest that the time can be, if one machine's clock is wrong.
    earliest: AtomicI64,
    latest: AtomicI64,
}

impl Default for ClusterClock {
    fn default() -> Self {
        Self(Arc::new(Estimate {
            now: UNKNOWN.into(),
            earliest: UNKNOWN.into(),
            latest: UNKNOWN.into(),
        }))
    }
}

impl ClusterClock {
    /// Milliseconds since 1970.
    pub fn now_millis(&self) -> u64 {
        self.millis_by(&self.0.now)
    }

    /// When a file that is uploaded now with this lifetime expires.
    pub fn expiry_after(&self, lifetime: Duration) -> u64 {
        self.millis_by(&self.0.latest) + lifetime.as_millis() as u64
    }

    /// Whether this time has passed by the cluster's time, but not by half of the nodes' clocks.
    pub(crate) fn is_disputed(&self, time: u64) -> bool {
        time <= self.now_millis() && time > self.millis_by(&self.0.earliest) + WRONG_MILLIS
    }

    fn millis_by(&self, clock: &AtomicI64) -> u64 {
        match clock.load(Ordering::Relaxed) {
            UNKNOWN => thumbring_protocol::time::now_millis(),
            bits => Reading::from_bits(bits).now_millis(),
        }
    }
}

/// What a node's answer to a probe says of its clock.
#[derive(Debug, Clone, Copy)]
pub struct NodeClock {
    pub wall: Reading,
    /// Without any recent jump, even one across a restart.
    pub steady: Reading,
}

/// A clock that is wrong, or was a moment ago.
#[derive(Debug, Clone, Copy)]
pub struct ClockError {
    /// How far it is ahead of the cluster's time.
    pub millis: i64,
    pub has_ended: bool,
}

impl std::fmt::Display for ClockError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let offset = describe_offset(self.millis);
        match self.has_ended {
            true => write!(f, "was {offset} a moment ago"),
            false => write!(f, "is {offset}"),
        }
    }
}

/// Remembers one clock's latest error.
#[derive(Default)]
pub struct ClockWatch(Mutex<Option<(ClockError, Instant)>>);

impl ClockWatch {
    pub fn error(&self) -> Option<ClockError> {
        let recent = self.0.lock().filter(|(_, at)| at.elapsed() < REMEMBER);
        recent.map(|(error, _)| error)
    }

    fn observe(&self, whose: std::fmt::Arguments, millis: i64) {
        let mut latest = self.0.lock();
        if millis.unsigned_abs() < WRONG_MILLIS {
            return latest.iter_mut().for_each(|it| it.0.has_ended = true);
        }
        let has_ended = false;
        let error = ClockError { millis, has_ended };
        let before = latest.replace((error, Instant::now()));
        if before.is_none_or(|(before, _)| before.has_ended) {
            tracing::warn!("the clock of {whose} {error} of the others; set it right");
        }
    }
}

#[derive(Default)]
pub struct Clocks {
    pub(crate) clock: ClusterClock,
    pub own: ClockWatch,
    agreed: Mutex<Option<Agreed>>,
}

struct Agreed {
    time: ClusterTime,
    median: Reading,
    steady: SteadyClock,
    /// The nodes' clocks when the steady time was first set.
    at_first: Vec<Reading>,
}

impl Clocks {
    pub fn cluster_time(&self) -> Option<ClusterTime> {
        self.agreed.lock().as_ref().map(|agreed| agreed.time)
    }

    pub(super) fn adjust(&self, routes: &Routes) {
        let heard = routes.nodes.iter();
        let heard: Vec<_> = heard.filter_map(|it| Some((it, it.clock()?))).collect();
        let mut nodes: Vec<Reading> = heard.iter().map(|(_, clock)| clock.wall).collect();
        nodes.sort_unstable();
        let is_checked = nodes.len() >= routes.nodes.len().min(2);
        let (own, mut agreed) = (Reading::own(), self.agreed.lock());
        let median = median(own, &nodes, agreed.as_ref().map(|it| it.median));
        let (mut steady, mut at_first) = match agreed.take() {
            Some(agreed) => (agreed.steady, agreed.at_first),
            None => (SteadyClock::new(median), Vec::new()),
        };
        // The first node to answer may be the wrong one. So may most clocks be, until they are set
        // to what another has shown all along.
        if at_first.is_empty() || at_first.iter().any(|first| first.agrees_with(median)) {
            steady = SteadyClock::new(median);
        }
        if at_first.is_empty() && (is_checked || nodes.iter().any(|it| it.agrees_with(own))) {
            at_first.clone_from(&nodes);
        }
        steady.observe(median, Instant::now());
        let now = median.min(steady.reading());

        let later = |(_, clock): &(_, NodeClock)| clock.wall.max(clock.steady);
        let mut later: Vec<Reading> = heard.iter().map(later).collect();
        later.sort_unstable();
        let apart = |clock: Option<&Reading>| clock.copied().filter(|it| !it.agrees_with(now));
        let earliest = apart(nodes.get(nodes.len().saturating_sub(1) / 2)).unwrap_or(now);
        let latest = apart(later.get(later.len() / 2)).unwrap_or(now);
        self.clock.0.now.store(now.to_bits(), Ordering::Relaxed);
        self.clock
            .0
            .earliest
            .store(earliest.min(now).to_bits(), Ordering::Relaxed);
        let latest = latest.max(median).max(steady.reading());
        self.clock
            .0
            .latest
            .store(latest.to_bits(), Ordering::Relaxed);

        // A node that is alone in the ring has only the proxies to check it.
        let witnesses = nodes
            .iter()
            .chain((routes.nodes.len() == 1).then_some(&own));
        let slowest = witnesses.min().copied().filter(|_| is_checked);
        *agreed = Some(Agreed {
            time: ClusterTime::new(now, slowest),
            median,
            steady,
            at_first,
        });

        // A clock that has not jumped is the better guide to which ones are wrong.
        let has_held = |clock: &Reading| clock.agrees_with(steady.reading());
        let right = match nodes.iter().chain([&own]).any(has_held) {
            true => steady.reading(),
            false => median,
        };
        self.own
            .observe(format_args!("this proxy"), own.millis_ahead_of(right));
        for (node, clock) in heard {
            let whose = format_args!("node {}", node.client.id());
            node.clock_watch
                .observe(whose, clock.wall.millis_ahead_of(right));
        }
    }
}

/// Of two clocks in the middle, the one nearer to the time so far counts, or else the nodes' one.
fn median(own: Reading, nodes: &[Reading], so_far: Option<Reading>) -> Reading {
    let mut all = [nodes, &[own]].concat();
    all.sort_unstable();
    let (earlier, later) = (all[(all.len() - 1) / 2], all[all.len() / 2]);
    let median = std::cmp::min_by_key(later, earlier, |&clock| match so_far {
        Some(so_far) => clock.millis_ahead_of(so_far).unsigned_abs(),
        None => u64::from(clock == own && nodes.len() == 1),
    });
    // A node's clock is known only to within a probe's delay.
    if median.agrees_with(own) { own } else { median }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hours(hours: i64) -> Reading {
        Reading::from_bits(hours * 3_600_000_000)
    }

    #[test]
    fn one_wrong_clock_never_sets_the_time() {
        let right = hours(0);
        for wrong in [hours(960), hours(-960)] {
            for count in 1..6 {
                let mut nodes = vec![right; count];
                assert_eq!(median(wrong, &nodes, Some(right)), right);
                assert_eq!(median(wrong, &nodes, None), right);
                nodes[0] = wrong;
                assert_eq!(median(right, &nodes, Some(right)), right);
            }
        }
    }

    #[test]
    fn most_clocks_outvote_the_time_so_far() {
        assert_eq!(median(hours(0), &[hours(5); 2], Some(hours(0))), hours(5));
        assert_eq!(median(hours(5), &[], Some(hours(0))), hours(5));
    }
}
