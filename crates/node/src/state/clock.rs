//! The time by which this node hides expired files, and the time by which it destroys them.
//!
//! Proxies tell the node what the other clocks show. Hiding a file can be undone, so it follows the
//! clocks at once. Destroying a file waits until the slowest clock agrees.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::clock::{ClusterTime, Reading, SteadyClock, describe_offset};
use thumbring_protocol::time::WallClock;
use thumbring_ring::{FullRecord, Record};
use tokio::time::Instant;

/// How long a proxy's report of the other clocks is used.
const FRESH: Duration = Duration::from_secs(10);

pub struct NodeClock {
    /// This machine's own clock, which may be wrong.
    pub wall: Arc<dyn WallClock>,
    state: Mutex<State>,
}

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
    pub fn new(wall: Arc<dyn WallClock>, last_run: Option<u64>) -> Self {
        let own = Reading::of(&*wall);
        let state = Mutex::new(State {
            told: None,
            steady: SteadyClock::new(last_run.map_or(own, Reading::showing)),
            own,
        });
        Self { wall, state }
    }

    pub fn tell(&self, time: ClusterTime) {
        self.state.lock().told = Some((time, Instant::now()));
    }

    pub fn tick(&self) {
        let (own, mut state) = (self.own(), self.state.lock());
        state.steady.observe(own, Instant::now());
        let before = std::mem::replace(&mut state.own, own);
        drop(state);
        if !own.agrees_with(before) {
            let offset = describe_offset(own.millis_ahead_of(before));
            tracing::warn!("this machine's clock has jumped to {offset} of where it was");
        }
    }

    pub fn steady_millis(&self) -> u64 {
        self.state.lock().steady.reading().now_millis()
    }

    /// A record as a reader sees it: an expired file is a tombstone.
    pub fn apply_expiry(&self, record: Record) -> Record {
        let record = self.apply_expiry_to(FullRecord::plain(record));
        record.into_record()
    }

    /// As [`NodeClock::apply_expiry`], for a record with its attributes.
    pub fn apply_expiry_to(&self, record: FullRecord) -> FullRecord {
        if record.expires.is_none() {
            return record;
        }
        let own = self.own();
        let median = self.state.lock().told().map(|time| time.median);
        let other = median.filter(|median| !median.agrees_with(own));
        record.at(other.map_or(own, |other| other.min(own)).now_millis())
    }

    /// A time that has passed by every clock in reach. `None` while there is no second opinion.
    pub fn agreed_millis(&self) -> Option<u64> {
        let state = self.state.lock();
        let clocks = [state.told()?.slowest?, state.steady.reading(), self.own()];
        clocks.into_iter().min().map(Reading::now_millis)
    }

    fn own(&self) -> Reading {
        Reading::of(&*self.wall)
    }
}

#[cfg(test)]
mod tests {
    use thumbring_protocol::time::{SystemClock, now_millis};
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
        let clock = NodeClock::new(Arc::new(SystemClock), None);
        assert_eq!(agreed_lag_in_hours(&clock), None);
        clock.tell(ClusterTime::new(clock.own(), None));
        assert_eq!(agreed_lag_in_hours(&clock), None);
        clock.tell(ClusterTime::new(clock.own(), Some(hours_ago(5))));
        assert_eq!(agreed_lag_in_hours(&clock), Some(5));
    }

    #[test]
    fn the_time_since_the_last_run_is_not_believed_at_once() {
        let clock = NodeClock::new(Arc::new(SystemClock), Some(now_millis() - 9 * HOUR));
        clock.tell(ClusterTime::new(clock.own(), Some(clock.own())));
        clock.tick();
        assert_eq!(agreed_lag_in_hours(&clock), Some(9));
    }

    #[test]
    fn a_file_is_not_hidden_by_this_clock_alone() {
        let mut file = Record::tombstone(Version::default(), 0);
        (file.stamp.deleted, file.expires) = (false, Some(now_millis() - HOUR));
        let clock = NodeClock::new(Arc::new(SystemClock), None);
        clock.tell(ClusterTime::new(hours_ago(2), None));
        assert!(!clock.apply_expiry(file.clone()).stamp.deleted);
        clock.tell(ClusterTime::new(clock.own(), None));
        assert!(clock.apply_expiry(file).stamp.deleted);
    }
}
