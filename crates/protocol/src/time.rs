//! The wall clock, pacing and backing off.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::{Instant, sleep, sleep_until};

pub fn now_micros() -> u64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
    elapsed.map_or(0, |elapsed| elapsed.as_micros() as u64)
}

pub fn now_millis() -> u64 {
    now_micros() / 1000
}

/// Waits that double from a tenth of a second up to two seconds.
#[derive(Debug, Default)]
pub struct Backoff(u32);

impl Backoff {
    pub async fn wait(&mut self) {
        sleep(Duration::from_millis(100 << self.0).min(Duration::from_secs(2))).await;
        self.0 = (self.0 + 1).min(5);
    }
}

/// Holds work to a rate that may change. Idle time earns only a tenth of a second of credit.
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
