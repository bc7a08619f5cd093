//! Storing a key: a write from a proxy, and a confirmation that has this node pull. Requests come
//! here parsed, from HTTP or from a link.

use std::sync::Arc;

use thumbring_protocol::Reason;
use thumbring_protocol::client::{AnnounceMode, Stored};
use thumbring_protocol::link::{Confirm, Put};
use thumbring_ring::{FullRecord, Key, Stamp, Version};

use super::message::Upload;
use crate::error::Error;
use crate::metrics::Metrics;
use crate::replication::commit::Committer;
use crate::replication::outbox::{Announcement, Timing};
use crate::replication::pull::{Cause, KeyLocks, Puller};
use crate::state::clock::NodeClock;
use crate::state::ledger::LedgerFile;
use crate::state::pool::Pool;
use crate::state::ring::CurrentRing;
use crate::state::storage::Storage;

pub struct Writes {
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub ledger: Arc<LedgerFile>,
    pub clock: Arc<NodeClock>,
    pub key_locks: Arc<KeyLocks>,
    pub committer: Arc<Committer>,
    pub puller: Arc<Puller>,
    pub metrics: Arc<Metrics>,
}

impl Writes {
    /// Stores a file or a tombstone.
    pub async fn put(&self, put: Put, mut body: Upload<'_>) -> Result<Stored, Error> {
        let Put {
            epoch,
            key,
            record,
            options,
            ..
        } = put;
        self.ring.admit(epoch)?;
        self.storage.watch.check()?;
        let storable = record
            .attributes
            .check_format(&key, self.storage.store.format());
        storable.map_err(|error| Error::BadRequest(error.to_string()))?;
        self.metrics.writes.inc();
        let (stamp, attributes) = (record.stamp, record.attributes.clone());

        let watermark = self.watermark_above(stamp.version);
        if let Some(watermark) = watermark
            && !self.is_revision(&key, stamp).await?
        {
            while body.next_chunk().await?.is_some() {}
            return Ok(Stored::TooOld(watermark));
        }

        let mut file = self
            .committer
            .receive(Pool::Foreground, key.clone(), record);
        while let Some(chunk) = body.next_chunk().await? {
            file.push(chunk).await?;
        }
        // The file may have been deleted while these bytes arrived.
        if let Some(watermark) = watermark
            && !self.is_revision(&key, stamp).await?
        {
            return Ok(Stored::TooOld(watermark));
        }
        let mut key_lock = None;
        if let Some(precondition) = options.precondition {
            key_lock = Some(self.key_locks.lock(&key).await);
            let held = self.storage.peek(key).await?;
            let held = held.map(|held| self.clock.apply_expiry_to(held));
            // Two changes of attributes that race may, rarely, come to the same version.
            let has_changed = |held: FullRecord| {
                !precondition.allows(stamp, held.stamp)
                    || (held.stamp == stamp && held.attributes != attributes)
            };
            if held.is_some_and(has_changed) {
                return Ok(Stored::Changed);
            }
        }
        // Hinted handoff: the primary was out of reach, and the event waits in its inbox.
        let reason = match options.fallback_for {
            Some(_) => Reason::Fallback,
            None => Reason::Upload,
        };
        let timing = match options.announce {
            AnnounceMode::No => None,
            AnnounceMode::Wait => Some(Timing::Awaited),
            AnnounceMode::Deferred => Some(Timing::Deferred),
            _ => Some(Timing::Soon),
        };
        let announcement = timing.map(|timing| Announcement { reason, timing });
        let committed = file.commit(epoch, announcement).await?;
        drop(key_lock);
        Ok(Stored::Held {
            now: committed.held,
            before: committed.before.map(|it| self.clock.apply_expiry(it).stamp),
            posted: timing == Some(Timing::Awaited) && committed.receipts.all_posted().await,
        })
    }

    /// The garbage-collection watermark, if it makes this version too old to store.
    ///
    /// A write that was stuck on its way may be older than a delete whose tombstone is collected. An
    /// origin's file is always that old, but the tombstones that it must lose to are never collected.
    fn watermark_above(&self, version: Version) -> Option<Version> {
        let watermark = self.ledger.get().gc_watermark;
        watermark.filter(|&watermark| version <= watermark && !version.is_of_origin())
    }

    /// Whether a write has the clock of the file that is here, as a change of its attributes does. It
    /// then brings back nothing that was deleted, however old that clock is.
    async fn is_revision(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        let held = Box::pin(self.storage.peek(key.clone())).await?;
        Ok(held.is_some_and(|held| {
            let is_same_clock = held.stamp.version.clock == stamp.version.clock;
            is_same_clock && (!held.stamp.deleted || stamp <= held.stamp)
        }))
    }

    /// Returns once this node has a stamp synced, after pulling it if need be.
    pub async fn confirm(&self, confirm: Confirm) -> Result<Stored, Error> {
        let cause = match confirm.repair {
            true => Cause::ReadRepair,
            false => Cause::Confirm,
        };
        let view = self.ring.admit(confirm.epoch)?;
        let source = view.peer(&confirm.source).ok_or(Error::SourceLacks)?;
        let pull = self.puller.pull(&confirm.key, confirm.stamp, source, cause);
        let now = pull.await?;
        self.ring.admit(confirm.epoch)?;
        Ok(Stored::Held {
            now,
            before: None,
            posted: false,
        })
    }

    /// Every owner has synced this write, so none needs its deferred event.
    pub fn skip_event(&self, key: &Key, stamp: Stamp) {
        self.committer.outbox.skip(key, stamp);
    }
}
