//! The `cleaning` phase: remove [orphans](crate::repair::orphans) until none is left.

use std::sync::Arc;
use std::time::Duration;

use thumbring_ring::{Digest, Span};
use thumbring_store::Store;

use crate::error::Error;
use crate::repair::orphans::OrphanRemover;
use crate::state::pool::Pool;
use crate::state::progress::ChangeProgress;
use crate::state::ring::View;
use crate::state::storage::Storage;

const ERASE_ATTEMPTS: usize = 50;

pub struct Cleaning {
    pub storage: Arc<Storage>,
    pub change_progress: Arc<ChangeProgress>,
    pub orphans: Arc<OrphanRemover>,
}

impl Cleaning {
    pub async fn run(&self, view: &View) -> Result<(), Error> {
        loop {
            let digests = self.storage.digests(view.unowned(Span::ALL)).await?;
            let left: Digest = digests.into_iter().sum();
            self.change_progress.update(|work| {
                work.files_total = work.files_done + left.entries();
                work.bytes_total = work.bytes_done + left.bytes;
            });
            // Always at least once, since a listing also finds files that the index does not know.
            if self.orphans.pass(view, Span::ALL).await? == 0 {
                self.storage.blocking(Store::sync_removals).await?;
                self.erase_if_empty().await;
                return Ok(());
            }
        }
    }

    /// A node that leaves the ring is switched off next, before compaction would erase its files. A
    /// failure does not hold up the change.
    async fn erase_if_empty(&self) {
        let store = &self.storage.store;
        for _ in 0..ERASE_ATTEMPTS {
            if store.total().entries() > 0 || store.usage().segments.is_empty() {
                return;
            }
            match self.storage.on(Pool::Background, compact_all).await {
                Ok(true) => return,
                _ => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
        tracing::warn!(
            "the segments still have the bytes of the files that this node has given up"
        );
    }
}

/// Returns false if another compaction or a snapshot was in the way. Blocks.
fn compact_all(store: &Store) -> Result<bool, thumbring_store::Error> {
    for segment in store.usage().segments {
        let Some(mut compaction) = store.begin_compaction(segment.id)? else {
            return Ok(false);
        };
        while store.compact_step(&mut compaction)?.is_none() {}
    }
    store.shrink_index().map(|()| true)
}
