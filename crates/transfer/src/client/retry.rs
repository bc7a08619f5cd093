//! When a file is tried again, and when the run gives up on the file or on the proxy.

use std::cell::Cell;
use std::time::{Duration, Instant};

use thumbring_protocol::time::Backoff;
use tokio::time::sleep;

use crate::FILES_IN_FLIGHT;
use crate::error::FileError;

/// About nine seconds of tries, in which a proxy finds its way round a dead node.
const MAX_TRIES: u32 = 9;
/// How long a proxy may be away, or turn every request down, before the run stops.
const MAX_OUTAGE: Duration = Duration::from_secs(30);

/// What the retries of all the requests to one listener share.
#[derive(Default)]
pub struct Retrier {
    /// When the listener last took a request, or sent part of a file.
    last_alive: Cell<Option<Instant>>,
    /// How many files have used up their tries since a retry last succeeded.
    exhausted_files: Cell<usize>,
}

impl Retrier {
    pub fn mark_alive(&self) {
        self.last_alive.set(Some(Instant::now()));
    }

    /// Repeats `attempt` for as long as its errors may pass.
    pub async fn run<T>(
        &self,
        mut attempt: impl AsyncFnMut() -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        let (mut tries, mut backoff, mut failing_since) = (1, Backoff::default(), None);
        let mut source_reads = 1;
        loop {
            let (cause, uses_a_try) = match attempt().await {
                Err(FileError::SourceChanged) if source_reads < MAX_TRIES => {
                    source_reads += 1;
                    backoff.wait().await;
                    continue;
                }
                Err(FileError::Busy(cause)) => (cause, false),
                Err(FileError::Transient(cause)) => (cause, true),
                result => {
                    if tries > 1 && result.is_ok() {
                        self.exhausted_files.set(0);
                    }
                    return result;
                }
            };
            let since = *failing_since.get_or_insert_with(Instant::now);
            if since.max(self.last_alive.get().unwrap_or(since)).elapsed() > MAX_OUTAGE {
                return Err(FileError::Fatal(cause));
            }
            // If some keys have lost all their owners, waiting for each of them would take hours.
            let exhausted = self.exhausted_files.get();
            let is_hopeless = exhausted >= FILES_IN_FLIGHT;
            if uses_a_try && tries >= if is_hopeless { 2 } else { MAX_TRIES } {
                self.exhausted_files.set(exhausted + 1);
                return Err(FileError::Permanent(cause));
            }
            tries += u32::from(uses_a_try);
            backoff.wait().await;
            sleep(Duration::from_millis(fastrand::u64(..100))).await;
        }
    }
}
