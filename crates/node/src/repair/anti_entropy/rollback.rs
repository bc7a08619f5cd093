//! Setting aside the deleted files on a disk that has gone back in time.
//!
//! If a partner lacks a file that is at or below its garbage-collection watermark, then the file
//! was deleted and its tombstone collected. That is an inference, so the file is kept in
//! quarantine.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use thumbring_protocol::api::{ANY_EPOCH, GcProgress};
use thumbring_ring::{Key, Span, Stamp};
use thumbring_store::Store;

use super::diff::next_differences;
use crate::error::Error;
use crate::metrics::Metrics;
use crate::state::last_run::LastRunFile;
use crate::state::ledger::LedgerFile;
use crate::state::peer::{PULLS_AT_ONCE, Peer};
use crate::state::pool::Pool;
use crate::state::storage::Storage;

pub struct RollbackRepair {
    pub storage: Arc<Storage>,
    pub ledger: Arc<LedgerFile>,
    pub last_run: Arc<LastRunFile>,
    pub metrics: Arc<Metrics>,
}

impl RollbackRepair {
    /// Checks the old files in these spans, and then records consent to the partner's collections.
    pub async fn set_aside_deleted(
        &self,
        peer: &Peer,
        mut spans: Vec<Span>,
        theirs: GcProgress,
    ) -> Result<(), Error> {
        while !spans.is_empty() {
            for difference in next_differences(&self.storage, peer, &mut spans).await? {
                let mut pages = self.storage.pages(Pool::Foreground, difference.span);
                while let Some(mut old) = pages.next().await? {
                    old.retain(|(_, it)| !it.stamp.deleted && it.stamp.version <= theirs.horizon);
                    let checks = stream::iter(old).map(Ok);
                    let checks = checks.try_for_each_concurrent(PULLS_AT_ONCE, |(key, ours)| {
                        self.set_aside_if_deleted(peer, key, ours.stamp)
                    });
                    checks.await?;
                }
            }
        }
        let (ledger, partner) = (Arc::clone(&self.ledger), peer.id().clone());
        let consent = move |store: &Store| {
            store.sync_removals()?;
            ledger.update(|ledger| ledger.record_consent(&partner, theirs.batch))?;
            Ok::<(), Error>(())
        };
        self.storage.blocking(consent).await
    }

    async fn set_aside_if_deleted(&self, peer: &Peer, key: Key, ours: Stamp) -> Result<(), Error> {
        let look_up = peer.client.get(ANY_EPOCH, &key, None);
        let found = peer.promptly(look_up).await?;
        if found.record.is_none() && !found.doubt {
            tracing::warn!("{key} was deleted after this disk was copied");
            let last_run = Arc::clone(&self.last_run);
            let set_aside = move |store: &Store| {
                last_run.expect_removal();
                store.set_aside(&key, ours)
            };
            self.storage.blocking(set_aside).await?;
            self.metrics.quarantined.inc();
        }
        Ok(())
    }
}
