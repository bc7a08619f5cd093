//! Reporting a write that an event names and that no owner has.

use std::sync::Arc;

use thumbring_protocol::{Event, Reason};
use thumbring_ring::SpanSet;

use crate::node::Node;

/// The writes that one node lost in the same hour are reported together.
const ONE_LOSS_MILLIS: u64 = 3_600_000;

/// Call this once every other owner has said that it lacks the event's stamp.
pub async fn report(node: &Arc<Node>, event: &Event, posted_at: u64) {
    let (key, stamp) = (event.key.clone(), event.stamp);
    // An old event may stand for a file that has been deleted since, and its tombstone collected.
    if event.reason == Reason::Rebalance
        || Some(stamp.version) <= node.ledger.get().horizon
        || node.may_salvage(key.position())
    {
        return;
    }
    let held = node.blocking(move |node| node.store.held(&key)).await;
    let write = match held.map(|held| held.map(|record| record.stamp)) {
        Ok(held) if !stamp.deleted && held < Some(stamp) => "upload",
        Ok(Some(held)) if !held.deleted && held.version < stamp.version => "delete",
        _ => return,
    };
    let (key, source, id) = (event.key.encoded_name(), &event.source, &node.id);
    tracing::error!("the latest {write} of {key} reached only node {source}, which has lost it");
    let what = format!(
        "Some writes reached only node {source}, which has lost them. One is the {write} of {key}, \
         and the log of node {id} names others."
    );
    let id = format!("writes/{source}/{}", posted_at / ONE_LOSS_MILLIS);
    node.recovery.record_loss(id, what, SpanSet::default());
}
