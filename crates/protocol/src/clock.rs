//! Wall clocks that may be wrong, and how far to believe them.
//!
//! A [`Reading`] ties what a clock showed to a moment of this process's monotonic time. It therefore
//! stays good when the machine's own wall clock jumps.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use tokio::time::Instant;

use crate::time::WallClock;

/// A difference this small may be only the time that a probe takes.
const TOLERANCE_MILLIS: u64 = 1500;
/// How long a clock must keep to a new time before [`SteadyClock`] follows it.
pub const JUMP_HOLD: Duration = Duration::from_secs(15 * 60);

/// One clock, this machine's or another's. A clock that is ahead compares as greater.
#[derive(Debug, Clone, Copy)]
pub struct Reading {
    /// The clock showed `micros` since 1970 at this moment.
    moment: Instant,
    micros: i64,
}

impl Reading {
    /// What a wall clock shows now.
    pub fn of(clock: &dyn WallClock) -> Self {
        Self::at(Instant::now(), clock.now_micros() as i64)
    }

    /// A clock that shows these milliseconds since 1970 now.
    pub fn showing(millis: u64) -> Self {
        let micros = millis.saturating_mul(1000).min(i64::MAX as u64 / 2);
        Self::at(Instant::now(), micros as i64)
    }

    /// A clock that shows these microseconds since 1970 at `moment`.
    pub fn at(moment: Instant, micros: i64) -> Self {
        Self { moment, micros }
    }

    /// The inverse of [`Reading::at`]. With a fixed `moment`, a reading thus fits in an atomic.
    pub fn micros_at(self, moment: Instant) -> i64 {
        let (since, until) = (moment - self.moment, self.moment - moment);
        self.micros + since.as_micros() as i64 - until.as_micros() as i64
    }

    /// Milliseconds since 1970.
    pub fn now_millis(self) -> u64 {
        self.micros_at(Instant::now()).max(0) as u64 / 1000
    }

    pub fn millis_ahead_of(self, other: Self) -> i64 {
        (self.micros_at(other.moment) - other.micros) / 1000
    }

    pub fn agrees_with(self, other: Self) -> bool {
        self.millis_ahead_of(other).unsigned_abs() <= TOLERANCE_MILLIS
    }

    /// Unrounded, since rounding would make the order intransitive.
    fn nanos_ahead_of(self, other: Self) -> i128 {
        let (since, until) = (other.moment - self.moment, self.moment - other.moment);
        let shown = (i128::from(self.micros) - i128::from(other.micros)) * 1000;
        shown + since.as_nanos() as i128 - until.as_nanos() as i128
    }
}

impl Ord for Reading {
    fn cmp(&self, other: &Self) -> Ordering {
        self.nanos_ahead_of(*other).cmp(&0)
    }
}

impl PartialOrd for Reading {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Reading {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Reading {}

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
        // A later release may add fields after these two.
        let mut fields = text.split(',');
        let reading = |millis: &str| millis.parse().map(Reading::showing);
        let median = reading(fields.next().unwrap_or_default())?;
        Ok(Self::new(median, fields.next().map(reading).transpose()?))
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
    use crate::time::SystemClock;

    const DAY: i64 = 86_400_000;

    #[test]
    fn readings_compare_alike_whenever_they_were_taken() {
        let (start, hour) = (Instant::now(), Duration::from_secs(3600));
        let (early, late) = (
            Reading::at(start, 5),
            Reading::at(start + hour, 3_600_000_005),
        );
        assert_eq!(early, late);
        assert_eq!(late.micros_at(start), 5);
        let behind = Reading::at(start + hour, 5);
        assert!(behind < early);
        assert_eq!(behind.millis_ahead_of(early), -3_600_000);
        assert_eq!(early.millis_ahead_of(behind), 3_600_000);
    }

    #[test]
    fn a_steady_clock_follows_drift_and_only_a_jump_that_lasts() {
        let start = Instant::now();
        let at = |millis: i64| Reading::at(start, millis * 1000);
        let mut clock = SteadyClock::new(at(0));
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
        let (median, slowest) = (Reading::of(&SystemClock), Reading::showing(5000));
        let text = ClusterTime::new(median, Some(slowest)).to_string();
        let told: ClusterTime = text.parse().unwrap();
        assert!(told.median.agrees_with(median) && told.slowest.unwrap().agrees_with(slowest));
        assert_eq!("5".parse::<ClusterTime>().unwrap().slowest, None);
        assert!("5,4,later".parse::<ClusterTime>().is_ok());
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
