//! A wall clock that follows Tokio's time, which a test can pause and advance.

use std::sync::atomic::{AtomicI64, Ordering};

use thumbring_protocol::time::WallClock;
use tokio::time::Instant;

/// Every clock starts at 2027-01-15 08:00 UTC, so that a run does not depend on the real date.
const START_MICROS: i64 = 1_800_000_000_000_000;

/// One machine's clock. Make it inside the runtime whose time it should follow.
#[derive(Debug)]
pub struct VirtualClock {
    started: Instant,
    offset_millis: AtomicI64,
}

impl Default for VirtualClock {
    fn default() -> Self {
        Self::started_at(Instant::now())
    }
}

impl VirtualClock {
    /// The clock of another machine. It shows the right time, whatever this one's offset is.
    pub fn another(&self) -> Self {
        Self::started_at(self.started)
    }

    /// Puts the clock this far ahead of the right time, or behind it if negative.
    pub fn set_offset_millis(&self, millis: i64) {
        self.offset_millis.store(millis, Ordering::Relaxed);
    }

    fn started_at(started: Instant) -> Self {
        Self {
            started,
            offset_millis: AtomicI64::new(0),
        }
    }
}

impl WallClock for VirtualClock {
    fn now_micros(&self) -> u64 {
        let right = START_MICROS + self.started.elapsed().as_micros() as i64;
        (right + self.offset_millis.load(Ordering::Relaxed) * 1000).max(0) as u64
    }
}
