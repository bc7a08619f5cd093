//! Wall clocks that may be wrong, and how far to believe them.
//!
//! Every clock, this machine's or another's, is held as its distance from this process's monotonic
//! clock. A reading therefore stays good when the machine's own wall clock jumps.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::time::now_micros;

/// A difference this small may be only the time that a probe takes.
const TOLERANCE_MILLIS: u64 = 1500;
/// How long a clock must keep to a new time before [`SteadyClock`] follows it.
pub const JUMP_HOLD: Duration = Duration::from_secs(15 * 60);

fn monotonic_micros() -> i64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_micros() as i64
}

/// One clock. A later clock compares as greater.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Reading(i64);

impl Reading {
    /// This machine's wall clock.
    pub fn own() -> Self {
        let monotonic = monotonic_micros();
        Self(now_micros() as i64 - monotonic)
    }

    /// A clock that shows these milliseconds since 1970 now.
    pub fn showing(millis: u64) -> Self {
        let micros = millis.saturating_mul(1000).min(i64::MAX as u64 / 2);
        Self(micros as i64 - monotonic_micros())
    }

    /// Milliseconds since 1970.
    pub fn now_millis(self) -> u64 {
        (self.0 + monotonic_micros()).max(0) as u64 / 1000
    }

    pub fn millis_ahead_of(self, other: Self) -> i64 {
        (self.0 - other.0) / 1000
    }

    pub fn agrees_with(self, other: Self) -> bool {
        self.millis_ahead_of(other).unsigned_abs() <= TOLERANCE_MILLIS
    }

    /// For keeping a reading in an atomic. The number means nothing to another process.
    pub fn to_bits(self) -> i64 {
        self.0
    }

    pub fn from_bits(bits: i64) -> Self {
        Self(bits)
    }
}

/// Follows a clock's drift at once, and a jump only after it has lasted for [`JUMP_HOLD`].
///
/// Processes on one machine share a wall clock, so their agreement alone proves nothing about it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct SteadyClock {
    reading: Reading,
    /// Where the clock has jumped to, and when.
    jump: Option<(Reading, Instant)>,
}

impl SteadyClock {
    pub fn new(reading: Reading) -> Self {
        let jump = None;
        Self { reading, jump }
    }

    pub fn reading(&self) -> Reading {
        self.reading
    }

    pub fn observe(&mut self, seen: Reading, now: Instant) {
        let same_jump = self.jump.filter(|(to, _)| to.agrees_with(seen));
        let since = same_jump.map_or(now, |(_, since)| since);
        *self = match seen.agrees_with(self.reading) || now - since >= JUMP_HOLD {
            true => Self::new(seen),
            false => Self {
                jump: Some((seen, since)),
                ..*self
            },
        };
    }
}

/// What a proxy tells a node of the other clocks, in [`crate::api::header::CLUSTER_TIME`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterTime {
    /// The median of the clocks.
    pub median: Reading,
    /// The slowest clock among the nodes in reach. `None` if too few are to check each other.
    pub slowest: Option<Reading>,
}

impl ClusterTime {
    pub fn new(median: Reading, slowest: Option<Reading>) -> Self {
        Self { median, slowest }
    }
}

impl fmt::Display for ClusterTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.median.now_millis())?;
        let slowest = self.slowest.map(Reading::now_millis);
        slowest.map_or(Ok(()), |slowest| write!(f, ",{slowest}"))
    }
}

impl FromStr for ClusterTime {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut clocks = text.split(',').map(|it| it.parse().map(Reading::showing));
        let median = clocks.next().transpose()?.unwrap_or_else(Reading::own);
        Ok(Self::new(median, clocks.next().transpose()?))
    }
}

/// An offset in words, such as `40 days ahead`.
pub fn describe_offset(millis: i64) -> String {
    let seconds = millis.unsigned_abs() as f64 / 1000.0;
    let units = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let unit = units.into_iter().find(|unit| seconds >= 1.99 * unit.0);
    let (length, name) = unit.unwrap_or((1.0, "seconds"));
    let direction = if millis < 0 { "behind" } else { "ahead" };
    format!("{:.0} {name} {direction}", seconds / length)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400_000;

    fn at(millis: i64) -> Reading {
        Reading(millis * 1000)
    }

    #[test]
    fn a_steady_clock_follows_drift_and_only_a_jump_that_lasts() {
        let (mut clock, start) = (SteadyClock::new(at(0)), Instant::now());
        let mut observe = |millis, after: Duration| {
            clock.observe(at(millis), start + after);
            clock.reading()
        };
        assert_eq!(observe(900, Duration::ZERO), at(900));
        for jump in [40 * DAY, -40 * DAY] {
            assert_eq!(observe(jump, Duration::ZERO), at(900));
            assert_eq!(observe(jump, JUMP_HOLD / 2), at(900));
        }
        // A jump that ended does not count towards the next one.
        assert_eq!(observe(1000, JUMP_HOLD / 2), at(1000));
        assert_eq!(observe(-40 * DAY, JUMP_HOLD), at(1000));
        assert_eq!(observe(-40 * DAY, JUMP_HOLD * 2), at(-40 * DAY));
    }

    #[test]
    fn the_clusters_time_survives_its_header() {
        let (median, slowest) = (Reading::own(), Reading::showing(5000));
        let text = ClusterTime::new(median, Some(slowest)).to_string();
        let told: ClusterTime = text.parse().unwrap();
        assert!(told.median.agrees_with(median) && told.slowest.unwrap().agrees_with(slowest));
        assert_eq!("5".parse::<ClusterTime>().unwrap().slowest, None);
        assert!(u64::MAX.to_string().parse::<ClusterTime>().unwrap().median > median);
        for bad in ["", "5,", "-5", "soon"] {
            assert!(bad.parse::<ClusterTime>().is_err(), "{bad:?}");
        }
    }

    #[test]
    fn an_offset_is_given_in_its_largest_unit() {
        assert_eq!(describe_offset(40 * DAY - 3), "40 days ahead");
        assert_eq!(describe_offset(-3_600_000), "60 minutes behind");
        assert_eq!(describe_offset(12_400), "12 seconds ahead");
    }
}
