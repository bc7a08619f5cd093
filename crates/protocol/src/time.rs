//! The wall clock, rate limiting and backing off.
//!
//! Monotonic time is Tokio's [`Instant`] throughout, so that tests can pause and advance it.

use std::fmt::Debug;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::{Instant, sleep, sleep_until};

/// A machine's time of day. It may be wrong, and it may jump: see [`crate::clock`].
pub trait WallClock: Debug + Send + Sync {
    /// Microseconds since 1970.
    fn now_micros(&self) -> u64;

    /// Milliseconds since 1970.
    fn now_millis(&self) -> u64 {
        self.now_micros() / 1000
    }
}

/// The real wall clock.
#[derive(Debug, Clone, Copy, Default)]
pub struct SystemClock;

impl WallClock for SystemClock {
    fn now_micros(&self) -> u64 {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
        elapsed.map_or(0, |elapsed| elapsed.as_micros() as u64)
    }
}

/// The [`SystemClock`]'s time, for code that has no [`crate::Host`].
pub fn now_micros() -> u64 {
    SystemClock.now_micros()
}

/// The [`SystemClock`]'s time, for code that has no [`crate::Host`].
pub fn now_millis() -> u64 {
    SystemClock.now_millis()
}

/// Exponential backoff: waits that double up to a limit. By default they go from a tenth of a second
/// to two seconds.
#[derive(Debug, Clone, Copy)]
pub struct Backoff {
    current: Duration,
    longest: Duration,
}

impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_millis(100), Duration::from_secs(2))
    }
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self {
            current: first,
            longest,
        }
    }

    /// How long the next wait is.
    pub fn current(&self) -> Duration {
        self.current
    }

    /// Doubles the wait, for a caller that keeps its own timer.
    pub fn lengthen(&mut self) {
        self.current = (2 * self.current).min(self.longest);
    }

    pub async fn wait(&mut self) {
        sleep(self.current).await;
        self.lengthen();
    }
}

/// A rate limiter whose rate may change. Idle time earns only a tenth of a second of credit.
#[derive(Debug)]
pub struct Pacer(Instant);

impl Default for Pacer {
    fn default() -> Self {
        Self(Instant::now())
    }
}

impl Pacer {
    /// Waits out the time that `items` take. A rate of 0 is unpaced.
    pub async fn take(&mut self, items: usize, per_second: u32) {
        if per_second > 0 {
            let cost = Duration::from_secs_f64(items as f64 / f64::from(per_second));
            self.0 = self.0.max(Instant::now() - Duration::from_millis(100)) + cost;
            sleep_until(self.0).await;
        }
    }

    /// How many items to handle between waits, so that load is even and a new rate applies soon.
    pub fn batch(per_second: u32) -> usize {
        match per_second {
            0 => 64,
            rate => (rate as usize / 100).clamp(1, 64),
        }
    }
}
