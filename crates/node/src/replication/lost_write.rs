//! Reporting a write that an event names and that no owner has.

use std::sync::Arc;

use thumbring_protocol::{Event, Reason};
use thumbring_ring::{NodeId, SpanSet, Stamp};

use crate::state::ledger::LedgerFile;
use crate::state::quarantine::Quarantine;
use crate::state::recovery::Recovery;
use crate::state::storage::Storage;

/// The writes that one node lost in the same hour are reported together.
const ONE_LOSS_MILLIS: u64 = 3_600_000;

pub struct LostWrites {
    pub id: NodeId,
    pub storage: Arc<Storage>,
    pub ledger: Arc<LedgerFile>,
    pub quarantine: Arc<Quarantine>,
    pub recovery: Arc<Recovery>,
}

impl LostWrites {
    /// Call this once every other owner has said that it lacks the event's stamp.
    pub async fn report(&self, event: &Event, posted_at: u64) {
        let (key, stamp) = (event.key.clone(), event.stamp);
        let is_old = Some(stamp.version) <= self.ledger.get().gc_watermark;
        if event.reason == Reason::Rebalance || self.quarantine.may_salvage(key.position()) {
            return;
        }
        let held = self
            .storage
            .blocking(move |store| store.durable_record(&key))
            .await;
        let is_revision = |held: Stamp| {
            let is_same_clock = held.version.clock == stamp.version.clock;
            is_same_clock && held < stamp && !stamp.deleted && !held.deleted
        };
        let write = match held.map(|held| held.map(|record| record.stamp)) {
            // A change of attributes keeps its file's clock, so it may look old and yet be new.
            Ok(Some(held)) if is_revision(held) => "change of attributes",
            // An old event may name a file that has been deleted since, and its tombstone collected.
            _ if is_old => return,
            Ok(held) if !stamp.deleted && held < Some(stamp) => "upload",
            Ok(Some(held)) if !held.deleted && held.version < stamp.version => "delete",
            _ => return,
        };
        let (key, source, id) = (event.key.encoded_name(), &event.source, &self.id);
        tracing::error!(
            "the latest {write} of {key} reached only node {source}, which has lost it"
        );
        let what = format!(
            "Some writes reached only node {source}, which has lost them. One is the {write} of \
             {key}, and the log of node {id} names others."
        );
        let id = format!("writes/{source}/{}", posted_at / ONE_LOSS_MILLIS);
        self.recovery.record_loss(id, what, SpanSet::default());
    }
}
