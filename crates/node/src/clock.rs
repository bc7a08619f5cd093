//! The time by which this node hides expired files, and the time by which it destroys them.
//!
//! Proxies tell the node what the other clocks show. Hiding a file can be undone, so it follows the
//! clocks at once. Destroying one waits until the slowest of them agrees.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use thumbring_protocol::clock::{ClusterTime, Reading, SteadyClock, describe_offset};
use thumbring_ring::Record;

/// How long a proxy's word on the other clocks counts.
const FRESH: Duration = Duration::from_secs(10);

pub struct NodeClock(Mutex<State>);

struct State {
    told: Option<(ClusterTime, Instant)>,
    steady: SteadyClock,
    /// The wall clock at the last tick.
    own: Reading,
}

impl State {
    fn told(&self) -> Option<ClusterTime> {
        let fresh = self.told.filter(|(_, at)| at.elapsed() < FRESH);
        fresh.map(|(time, _)| time)
    }
}

impl NodeClock {
    /// `last_run` is the steady time that the last run saved. The time since then counts as a
    /// jump, because a machine may start with a wrong clock.
    pub fn new(last_run: Option<u64>) -> Self {
        let own = Reading::own();
        Self(Mutex::new(State {
            told: None,
            steady: SteadyClock::new(last_run.map_or(own, Reading::showing)),
            own,
        }))
    }

    pub fn tell(&self, time: ClusterTime) {
        self.0.lock().told = Some((time, Instant::now()));
    }

    pub fn tick(&self) {
        let (own, mut state) = (Reading::own(), self.0.lock());
        state.steady.observe(own, Instant::now());
        let before = std::mem::replace(&mut state.own, own);
        drop(state);
        if !own.agrees_with(before) {
            let offset = describe_offset(own.millis_ahead_of(before));
            tracing::warn!("this machine's clock has jumped to {offset} of where it was");
        }
    }

    pub fn steady_millis(&self) -> u64 {
        self.0.lock().steady.reading().now_millis()
    }

    /// A record as a reader sees it: an expired file is a tombstone.
    pub fn view(&self, record: Record) -> Record {
        if record.expires.is_none() {
            return record;
        }
        let own = Reading::own();
        let median = self.0.lock().told().map(|time| time.median);
        let other = median.filter(|median| !median.agrees_with(own));
        record.at(other.map_or(own, |other| other.min(own)).now_millis())
    }

    /// A time that has passed by every clock in reach. `None` while there is no second opinion.
    pub fn agreed_millis(&self) -> Option<u64> {
        let state = self.0.lock();
        let clocks = [
            state.told()?.slowest?,
            state.steady.reading(),
            Reading::own(),
        ];
        clocks.into_iter().min().map(Reading::now_millis)
    }
}

#[cfg(test)]
mod tests {
    use thumbring_protocol::time::now_millis;
    use thumbring_ring::Version;

    use super::*;

    const HOUR: u64 = 3_600_000;

    fn hours_ago(hours: u64) -> Reading {
        Reading::showing(now_millis() - hours * HOUR)
    }

    fn agreed_lag_in_hours(clock: &NodeClock) -> Option<u64> {
        let agreed = clock.agreed_millis()?;
        Some((now_millis() + HOUR / 2 - agreed) / HOUR)
    }

    #[test]
    fn nothing_is_destroyed_before_the_slowest_clock_agrees() {
        let clock = NodeClock::new(None);
        assert_eq!(agreed_lag_in_hours(&clock), None);
        clock.tell(ClusterTime::new(Reading::own(), None));
        assert_eq!(agreed_lag_in_hours(&clock), None);
        clock.tell(ClusterTime::new(Reading::own(), Some(hours_ago(5))));
        assert_eq!(agreed_lag_in_hours(&clock), Some(5));
    }

    #[test]
    fn the_time_since_the_last_run_is_not_believed_at_once() {
        let clock = NodeClock::new(Some(now_millis() - 9 * HOUR));
        clock.tell(ClusterTime::new(Reading::own(), Some(Reading::own())));
        clock.tick();
        assert_eq!(agreed_lag_in_hours(&clock), Some(9));
    }

    #[test]
    fn a_file_is_not_hidden_by_this_clock_alone() {
        let mut file = Record::tombstone(Version::default(), 0);
        (file.stamp.deleted, file.expires) = (false, Some(now_millis() - HOUR));
        let clock = NodeClock::new(None);
        clock.tell(ClusterTime::new(hours_ago(2), None));
        assert!(!clock.view(file.clone()).stamp.deleted);
        clock.tell(ClusterTime::new(Reading::own(), None));
        assert!(clock.view(file).stamp.deleted);
    }
}
