//! The cluster's time: the median of the nodes' clocks and this proxy's own.
//!
//! A proxy often shares its machine with a node, so one wrong clock can be most of the votes. Where
//! the clocks leave doubt, the answer is therefore the one that keeps a file longer.

mod errors;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::clock::{ClusterTime, Reading, SteadyClock};
use thumbring_protocol::condition::Report;
use thumbring_protocol::time::{SystemClock, WallClock};
use thumbring_ring::NodeId;
use tokio::time::Instant;

pub use errors::{ClockError, ClockWatch};

/// A clock that is this far from the cluster's time is reported.
const WRONG_MILLIS: u64 = 10_000;
const UNKNOWN: i64 = i64::MIN;

/// The cluster's time, which decides when files expire. Clones share it, and reading takes no lock.
///
/// The default is for a proxy with no nodes, and shows this machine's time.
#[derive(Clone)]
pub struct ClusterClock(Arc<Estimate>);

/// Each atomic holds what a clock showed at `origin`, in microseconds.
struct Estimate {
    /// Stands in until the clocks have been compared.
    local: Arc<dyn WallClock>,
    origin: Instant,
    now: AtomicI64,
    /// The earliest and the latest that the time can be, if one machine's clock is wrong.
    earliest: AtomicI64,
    latest: AtomicI64,
}

impl ClusterClock {
    /// For a proxy with no nodes: shows the time by this clock alone.
    pub fn local(clock: Arc<dyn WallClock>) -> Self {
        Self(Arc::new(Estimate {
            local: clock,
            origin: Instant::now(),
            now: UNKNOWN.into(),
            earliest: UNKNOWN.into(),
            latest: UNKNOWN.into(),
        }))
    }

    /// Milliseconds since 1970.
    pub fn now_millis(&self) -> u64 {
        self.millis_by(&self.0.now)
    }

    /// When a file that is uploaded now with this lifetime expires, in milliseconds since 1970.
    pub fn expiry_after(&self, lifetime: Duration) -> u64 {
        self.millis_by(&self.0.latest) + lifetime.as_millis() as u64
    }

    /// Whether this time has passed by the cluster's time, but not by half of the nodes' clocks.
    pub(crate) fn is_disputed(&self, time: u64) -> bool {
        time <= self.now_millis() && time > self.millis_by(&self.0.earliest) + WRONG_MILLIS
    }

    fn millis_by(&self, clock: &AtomicI64) -> u64 {
        match clock.load(Ordering::Relaxed) {
            UNKNOWN => self.0.local.now_millis(),
            micros => Reading::at(self.0.origin, micros).now_millis(),
        }
    }

    fn set(&self, earliest: Reading, now: Reading, latest: Reading) {
        let store = |clock: &AtomicI64, reading: Reading| {
            clock.store(reading.micros_at(self.0.origin), Ordering::Relaxed);
        };
        store(&self.0.now, now);
        store(&self.0.earliest, earliest);
        store(&self.0.latest, latest);
    }
}

impl Default for ClusterClock {
    fn default() -> Self {
        Self::local(Arc::new(SystemClock))
    }
}

impl fmt::Debug for ClusterClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let now = self.now_millis();
        f.debug_tuple("ClusterClock").field(&now).finish()
    }
}

/// What a node's answer to a probe says of its clock.
#[derive(Debug, Clone, Copy)]
pub struct NodeClock {
    pub wall: Reading,
    /// Without any recent jump, even one across a restart.
    steady: Reading,
}

impl NodeClock {
    pub fn of(report: &Report) -> Self {
        let wall = Reading::showing(report.health.time);
        let steady = report.condition.steady_time.map_or(wall, Reading::showing);
        Self { wall, steady }
    }
}

/// The clock of one node that is within reach.
pub struct Sample<'a> {
    pub node: &'a NodeId,
    pub clock: NodeClock,
    pub watch: &'a ClockWatch,
}

/// Compares the clocks, and sets the [`ClusterClock`] by them.
pub struct Clocks {
    cluster: ClusterClock,
    own_watch: ClockWatch,
    agreed: Mutex<Option<Agreed>>,
}

/// The outcome of the last comparison.
struct Agreed {
    time: ClusterTime,
    median: Reading,
    steady: SteadyClock,
    /// The nodes' clocks when the steady time was first set.
    at_first: Vec<Reading>,
}

impl Clocks {
    pub fn new(own: Arc<dyn WallClock>) -> Self {
        Self {
            cluster: ClusterClock::local(own),
            own_watch: ClockWatch::default(),
            agreed: Mutex::default(),
        }
    }

    pub fn cluster(&self) -> &ClusterClock {
        &self.cluster
    }

    /// This proxy's own wall clock.
    pub fn own(&self) -> Reading {
        Reading::of(&*self.cluster.0.local)
    }

    pub fn own_error(&self) -> Option<ClockError> {
        self.own_watch.error()
    }

    /// What a probe tells a node of the other clocks.
    pub fn time_for_nodes(&self) -> Option<ClusterTime> {
        self.agreed.lock().as_ref().map(|agreed| agreed.time)
    }

    /// A time that has passed by all these nodes' clocks, and would have without any recent jump. In
    /// milliseconds since 1970. `None` while too few clocks are within reach to check each other.
    pub fn agreed_millis(&self, nodes: impl Iterator<Item = NodeClock>) -> Option<u64> {
        let time = self.time_for_nodes()?;
        let clocks = nodes
            .map(|it| it.steady)
            .chain([time.slowest?, time.median]);
        clocks.min().map(Reading::now_millis)
    }

    /// `members` is the number of nodes in the ring, within reach or not.
    pub fn adjust(&self, samples: &[Sample<'_>], members: usize) {
        let mut nodes: Vec<Reading> = samples.iter().map(|it| it.clock.wall).collect();
        nodes.sort_unstable();
        let is_checked = nodes.len() >= members.min(2);
        let (own, mut agreed) = (self.own(), self.agreed.lock());
        let median = median(own, &nodes, agreed.as_ref().map(|it| it.median));
        let (mut steady, mut at_first) = match agreed.take() {
            Some(agreed) => (agreed.steady, agreed.at_first),
            None => (SteadyClock::new(median), Vec::new()),
        };
        // The first node to answer may have the wrong clock. Most of the clocks may even be wrong,
        // and then be set to what another has shown all along. Neither case counts as a jump.
        if at_first.is_empty() || at_first.iter().any(|first| first.agrees_with(median)) {
            steady = SteadyClock::new(median);
        }
        if at_first.is_empty() && (is_checked || nodes.iter().any(|it| it.agrees_with(own))) {
            at_first.clone_from(&nodes);
        }
        steady.observe(median, Instant::now());
        let now = median.min(steady.reading());

        let later = |it: &Sample<'_>| it.clock.wall.max(it.clock.steady);
        let mut later: Vec<Reading> = samples.iter().map(later).collect();
        later.sort_unstable();
        let apart = |clock: Option<&Reading>| clock.copied().filter(|it| !it.agrees_with(now));
        let earliest = apart(nodes.get(nodes.len().saturating_sub(1) / 2)).unwrap_or(now);
        let latest = apart(later.get(later.len() / 2)).unwrap_or(now);
        let latest = latest.max(median).max(steady.reading());
        self.cluster.set(earliest.min(now), now, latest);

        // A node that is alone in the ring has only the proxies to check it.
        let witnesses = nodes.iter().chain((members == 1).then_some(&own));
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
        let ahead = own.millis_ahead_of(right);
        self.own_watch.observe(format_args!("this proxy"), ahead);
        for Sample { node, clock, watch } in samples {
            let ahead = clock.wall.millis_ahead_of(right);
            watch.observe(format_args!("node {node}"), ahead);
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
    use std::sync::LazyLock;

    use super::*;

    fn hours(hours: i64) -> Reading {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        Reading::at(*ORIGIN, hours * 3_600_000_000)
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
