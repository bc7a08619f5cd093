//! The routes that store a key: a `PUT` from a proxy, and a confirmation that has this node pull.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use thumbring_protocol::Reason;
use thumbring_protocol::api::header;
use thumbring_protocol::client::Precondition;
use thumbring_ring::{Key, NodeId, Record, Stamp};

use super::message::{Reply, Request, next_chunk, optional, reply, required, set};
use crate::error::Error;
use crate::metrics::Metrics;
use crate::replication::commit::Committer;
use crate::replication::outbox::Announcement;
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
    pub async fn put(&self, epoch: u64, key: Key, request: &mut Request) -> Result<Reply, Error> {
        let headers = request.headers();
        let record: Record = required(headers, header::RECORD)?;
        let precondition: Option<Precondition> = optional(headers, header::PRECONDITION)?;
        let announce: Option<String> = optional(headers, header::ANNOUNCE)?;
        // Hinted handoff: the primary was out of reach, and the event waits in its inbox.
        let reason = match optional::<NodeId>(headers, header::FALLBACK_FOR)? {
            Some(_) => Reason::Fallback,
            None => Reason::Upload,
        };
        self.ring.admit(epoch)?;
        self.storage.watch.check()?;
        self.metrics.writes.inc();
        let (stamp, mut reply) = (record.stamp, reply(StatusCode::OK, Bytes::new()));

        // A write that was stuck on its way may be older than a delete whose tombstone is
        // collected. An origin's file is always that old, but the tombstones that it must lose to
        // are never collected.
        let watermark = self.ledger.get().gc_watermark;
        let watermark = watermark.filter(|_| !stamp.version.is_of_origin());
        if let Some(watermark) = watermark.filter(|&watermark| stamp.version <= watermark) {
            while next_chunk(request.body_mut()).await?.is_some() {}
            set(&mut reply, header::TOO_OLD, watermark);
            return Ok(reply);
        }

        let mut file = self
            .committer
            .receive(Pool::Foreground, key.clone(), record);
        while let Some(chunk) = next_chunk(request.body_mut()).await? {
            file.push(chunk).await?;
        }
        let mut key_lock = None;
        if let Some(precondition) = precondition {
            key_lock = Some(self.key_locks.lock(&key).await);
            let held = self.storage.peek(key).await?;
            let held = held.map(|held| self.clock.apply_expiry(held).stamp);
            if held.is_some_and(|held| !precondition.allows(stamp, held)) {
                set(&mut reply, header::PRECONDITION, precondition);
                return Ok(reply);
            }
        }
        let awaited = announce.as_deref() == Some("wait");
        let announcement = announce.map(|_| Announcement { reason, awaited });
        let committed = file.commit(epoch, announcement).await?;
        drop(key_lock);
        set(&mut reply, header::HELD, committed.held);
        if let Some(before) = committed.before {
            let before = self.clock.apply_expiry(before);
            set(&mut reply, header::BEFORE, before.stamp);
        }
        if awaited && committed.receipts.all_posted().await {
            set(&mut reply, header::POSTED, "yes");
        }
        Ok(reply)
    }

    /// Replies once this node has a stamp synced, after pulling it if need be.
    pub async fn confirm(&self, epoch: u64, key: Key, headers: &HeaderMap) -> Result<Reply, Error> {
        let stamp: Stamp = required(headers, header::STAMP)?;
        let source: NodeId = required(headers, header::SOURCE)?;
        let cause = match headers.contains_key(header::REPAIR) {
            true => Cause::ReadRepair,
            false => Cause::Confirm,
        };
        let view = self.ring.admit(epoch)?;
        let source = view.peer(&source).ok_or(Error::SourceLacks)?;
        let held = self.puller.pull(&key, stamp, source, cause).await?;
        self.ring.admit(epoch)?;
        let mut reply = reply(StatusCode::OK, Bytes::new());
        set(&mut reply, header::HELD, held);
        Ok(reply)
    }
}
