//! Moving small files and tombstones from the hashed folders into segments.
//!
//! The packer walks the ring once in each run, as soon as the store has format 2. That covers an
//! upgrade, an upgrade that a restart cut short, and a `storage.pack_under` that has been raised.
//! It yields to clients, and moves no more files a second than a ring change may.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::time::{Backoff, Pacer};
use thumbring_ring::Span;
use thumbring_store::Store;
use tokio::time::sleep;

use crate::error::Error;
use crate::metrics::Metrics;
use crate::pace::{Pace, Urgency};
use crate::state::ring::CurrentRing;
use crate::state::storage::Storage;

const ENTRIES_AT_ONCE: usize = 64;
const POLL: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LAST_RETRY: Duration = Duration::from_secs(3600);
/// After a failure the walk skips this many positions, which is one second-level folder.
const SKIPPED: u64 = 1 << 48;

pub struct Packer {
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub metrics: Arc<Metrics>,
    /// How many files are left to move. `None` until the walk has made a step.
    pub estimate: Mutex<Option<u64>>,
}

impl Packer {
    /// An estimate, since the walk cannot know which of the files ahead are small enough.
    pub fn files_left(&self, in_folders: u64) -> u64 {
        self.estimate.lock().unwrap_or(u64::MAX).min(in_folders)
    }

    pub async fn run(self: Arc<Self>) {
        let store = &self.storage.store;
        while store.format() < 2 || !store.is_indexed() {
            sleep(POLL).await;
        }
        let mut backoff = Backoff::new(FIRST_RETRY, LAST_RETRY);
        while let Err(error) = self.walk().await {
            tracing::warn!("some files have not moved into segments yet: {error}");
            backoff.wait().await;
        }
    }

    /// Goes on past a folder that fails, and returns the last failure.
    async fn walk(&self) -> Result<(), Error> {
        let (mut pace, mut pacer) = (Pace::new(&self.metrics), Pacer::default());
        let (mut rest, mut moved, mut result) = (Some(Span::ALL), 0, Ok(()));
        while let Some(span) = rest {
            // A step syncs, so it takes a tenth of a second's files. A rate of 0 sets no limit,
            // and asks for haste even on a busy node.
            let rate = self.ring.files_per_second();
            let (enough, urgency) = match rate as usize {
                0 => (ENTRIES_AT_ONCE, Urgency::Pressing),
                rate => (rate.div_ceil(10).min(ENTRIES_AT_ONCE), Urgency::Routine),
            };
            let step = move |store: &Store| store.pack(span, enough);
            match pace.step(&self.storage, urgency, step).await {
                // The store is frozen, or is rebuilding its index.
                Ok((0, left)) if left == rest => sleep(POLL).await,
                Ok((count, left)) => {
                    self.metrics.packed_files.inc_by(count);
                    (moved, rest) = (moved + count, left);
                    // Keys are spread evenly, so the part of the ring that is done predicts the rest.
                    let ahead = left.map_or(0.0, Span::share);
                    let expected = moved as f64 * ahead / (1.0 - ahead).max(f64::EPSILON);
                    *self.estimate.lock() = Some(expected.ceil() as u64);
                    pacer.take(count as usize, rate).await;
                }
                Err(error) if error.is_rebuilding() => sleep(POLL).await,
                // No other folder would fit either.
                Err(error @ Error::Disk(thumbring_store::Error::Full)) => return Err(error),
                Err(error) => {
                    let first = (span.first | (SKIPPED - 1)).checked_add(1);
                    (result, rest) = (Err(error), first.map(|first| Span { first, ..span }));
                    sleep(POLL).await;
                }
            }
        }
        *self.estimate.lock() = result.is_ok().then_some(0);
        if moved > 0 {
            tracing::info!("moved {moved} files and tombstones into segments");
        }
        result
    }
}
