//! Removing orphans: the copies that this node holds and no longer owns.
//!
//! A copy is removed only when every owner has just checked its own copy of that version or a later
//! one. An owner that lacks the copy is told to pull it from here. After any failure the copy
//! stays.

use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::Holds;
use thumbring_protocol::client::Stored;
use thumbring_protocol::time::Pacer;
use thumbring_ring::{Key, NodeId, Phase, Record, Span};
use thumbring_store::Store;

use crate::error::Error;
use crate::metrics::Metrics;
use crate::pace::FilePace;
use crate::state::last_run::LastRunFile;
use crate::state::ledger::LedgerFile;
use crate::state::pool::Pool;
use crate::state::progress::ChangeProgress;
use crate::state::recovery::Recovery;
use crate::state::ring::{CurrentRing, View};
use crate::state::storage::Storage;

/// The owners read whole files before they answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);

pub struct OrphanRemover {
    pub id: NodeId,
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub ledger: Arc<LedgerFile>,
    pub last_run: Arc<LastRunFile>,
    pub recovery: Arc<Recovery>,
    pub change_progress: Arc<ChangeProgress>,
    pub metrics: Arc<Metrics>,
}

impl OrphanRemover {
    /// One pass over a span, outside a ring change.
    pub async fn clean_up(self: &Arc<Self>, view: &View, span: Span) -> Result<(), Error> {
        self.pass(view, span).await.map(drop)
    }

    /// Returns how many orphans it found.
    pub async fn pass(self: &Arc<Self>, view: &View, within: Span) -> Result<usize, Error> {
        let (mut pacer, mut found) = (FilePace::new(&self.metrics), 0);
        for span in view.unowned(within) {
            let mut pages = self.storage.pages(Pool::Background, span);
            while let Some(mut entries) = pages.next().await? {
                found += entries.len();
                while !entries.is_empty() {
                    let rate = self.ring.files_per_second();
                    let batch = entries.split_off(entries.len().saturating_sub(Pacer::batch(rate)));
                    pacer.take(batch.len(), rate).await;
                    let suspects = self.hand_over(view, &batch).await?;
                    self.remove(view.state().epoch, batch, suspects).await?;
                }
            }
        }
        Ok(found)
    }

    /// Makes sure that every owner has each file. Returns, for each, whether it is suspect instead.
    ///
    /// With no ring change under way, or after a loss of records, an orphan is of unknown age. If it is
    /// at or below the garbage-collection watermark, it may have been deleted. It is then suspect: it
    /// goes to quarantine, and not to an owner that lacks it.
    async fn hand_over(&self, view: &View, batch: &[(Key, Record)]) -> Result<Vec<bool>, Error> {
        let (epoch, is_stable) = (view.state().epoch, view.state().phase == Phase::Stable);
        let is_age_unknown = is_stable || self.recovery.has_lost_records();
        let watermark = self.ledger.get().gc_watermark.filter(|_| is_age_unknown);
        let mut suspects = vec![false; batch.len()];
        for (_, peer) in view.others() {
            let is_theirs = |&at: &usize| view.is_partner(batch[at].0.position(), peer);
            let theirs: Vec<usize> = (0..batch.len()).filter(is_theirs).collect();
            if theirs.is_empty() {
                continue;
            }
            let holds = Holds(theirs.iter().map(|&at| batch[at].0.clone()).collect());
            let mut held = peer.call(epoch, &holds, CALL_TIMEOUT).await?.into_iter();
            for at in theirs {
                let ((key, record), held) = (&batch[at], held.next().flatten());
                if held.is_none() && Some(record.stamp.version) <= watermark {
                    suspects[at] = true;
                } else if held < Some(record.stamp) {
                    let pull = peer
                        .client
                        .confirm(epoch, (key, record.stamp), &self.id, true);
                    let pulled = tokio::time::timeout(CALL_TIMEOUT, pull).await;
                    match peer.observe(pulled.unwrap_or_else(|late| Err(late.into())))? {
                        Stored::Held { now, .. } if now >= record.stamp => {}
                        _ => return Err(Error::SourceLacks),
                    }
                }
            }
        }
        Ok(suspects)
    }

    async fn remove(
        self: &Arc<Self>,
        epoch: u64,
        batch: Vec<(Key, Record)>,
        suspects: Vec<bool>,
    ) -> Result<(), Error> {
        let this = Arc::clone(self);
        let remove = move |store: &Store| {
            for ((key, record), is_suspect) in batch.into_iter().zip(suspects) {
                this.last_run.expect_removal();
                let _ring = this.ring.hold(epoch)?;
                let removed = match is_suspect {
                    true => store.set_aside(&key, record.stamp)?,
                    false => store.remove(&key, record.stamp)?,
                };
                this.metrics.orphans_removed.inc_by(removed.into());
                this.change_progress.update(|work| {
                    work.files_done += 1;
                    work.bytes_done += record.length;
                });
            }
            Ok::<(), Error>(())
        };
        self.storage.blocking(remove).await
    }
}
