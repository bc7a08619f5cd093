//! Reporting the clocks that disagree with the cluster's time.

use std::fmt;
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::clock::describe_offset;
use tokio::time::Instant;

use super::WRONG_MILLIS;

/// How long a wrong clock is still reported after it is right again, so that a short jump is seen.
const REMEMBER: Duration = Duration::from_secs(300);

/// A clock that is wrong, or was a moment ago.
#[derive(Debug, Clone, Copy)]
pub struct ClockError {
    /// How far it is ahead of the cluster's time.
    pub millis: i64,
    has_ended: bool,
}

impl fmt::Display for ClockError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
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

    /// Takes in how far the clock is ahead, and warns when it goes wrong.
    pub(super) fn observe(&self, whose: fmt::Arguments, millis: i64) {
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
