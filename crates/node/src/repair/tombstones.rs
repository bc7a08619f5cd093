//! Collecting tombstones older than `repair.keep_tombstones`.
//!
//! A tombstone goes only while the ring is stable, and only when every other owner has said that it
//! holds nothing older and finds the tombstone old enough. So an absent owner, however long away,
//! still finds it. Each owner also records the batch that it agreed to, which later exposes a disk
//! restored from before then.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::{Collect, Collected, Greet, PAGE_ENTRIES};
use thumbring_protocol::time::now_micros;
use thumbring_ring::{Key, NodeId, Phase, Record, Stamp, Version};
use thumbring_store::Check;

use crate::error::Error;
use crate::metrics::METRICS;
use crate::node::Node;
use crate::replication::pull::Peer;
use crate::ring::View;

const CALL_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run(node: Arc<Node>) {
    let keep = node.config.repair.keep_tombstones;
    let every = (keep / 4).clamp(Duration::from_millis(250), Duration::from_secs(600));
    loop {
        tokio::time::sleep(every).await;
        let view = node
            .ring
            .view()
            .filter(|view| view.state().phase == Phase::Stable);
        let view = view.filter(|view| view.me.is_some() && !node.rounds.is_behind());
        if let Some((view, made_by)) = view.zip(collectable_by(&node))
            && let Err(error) = collect_all(&node, &view, made_by).await
        {
            tracing::debug!("old tombstones are kept for now: {error}");
        }
    }
}

/// Tombstones made by this time are old enough, by this node's setting and every clock in reach.
fn collectable_by(node: &Node) -> Option<u64> {
    let keep = node.config.repair.keep_tombstones.as_millis() as u64;
    Some(node.clock.agreed_millis()?.saturating_sub(keep))
}

async fn collect_all(node: &Arc<Node>, view: &View, made_by: u64) -> Result<(), Error> {
    let due = move |node: &Node| Ok::<_, Error>(node.store.deleted_by(made_by));
    let mut spans = node.blocking(due).await?;
    let mut batch = Vec::new();
    while let Some(span) = spans.pop() {
        let list = move |node: &Node| node.store.list(span, Check::Trailers, usize::MAX);
        let entries = node.blocking(list).await?.0.entries.into_iter();
        let old = entries.filter(|(_, record)| record.stamp.deleted && record.modified <= made_by);
        let old = old.filter(|(key, _)| !node.store.has_quarantined(key.position()));
        batch.extend(old.map(|(key, record)| (key, record.stamp)));
        if batch.len() >= PAGE_ENTRIES || (spans.is_empty() && !batch.is_empty()) {
            collect(node, view, std::mem::take(&mut batch)).await?;
        }
    }
    Ok(())
}

async fn collect(node: &Arc<Node>, view: &View, mut batch: Vec<(Key, Stamp)>) -> Result<(), Error> {
    let epoch = view.state().epoch;
    let mut agreed = BTreeMap::<NodeId, u64>::new();
    for (_, peer) in view.others() {
        let id = peer.client.id();
        let is_shared = |key: &Key| view.partners(key.position()).any(|p| p.client.id() == id);
        let (tombstones, rest): (Vec<_>, _) = batch.into_iter().partition(|t| is_shared(&t.0));
        batch = rest;
        if tombstones.is_empty() {
            continue;
        }
        let request = request(node, id, tombstones);
        let consents = peer
            .call(epoch, &request, CALL_TIMEOUT)
            .await
            .unwrap_or_default();
        if consents.contains(&true) {
            agreed.insert(id.clone(), request.batch);
        }
        let answers = request.tombstones.into_iter().zip(consents);
        batch.extend(answers.filter_map(|(tombstone, consent)| consent.then_some(tombstone)));
    }
    let Some(highest) = batch.iter().map(|(_, stamp)| stamp.version).max() else {
        return Ok(());
    };
    node.blocking(move |node| {
        record(node, highest, agreed)?;
        for (key, stamp) in batch {
            node.last_run.expect_removal();
            let _ring = node.ring.hold(epoch)?;
            METRICS
                .tombstones_collected
                .inc_by(node.store.remove(&key, stamp)?.into());
        }
        Ok::<(), Error>(())
    })
    .await
}

/// A new disk has lost the record of what the old one collected, and so could not expose an old
/// backup of a partner. Once it holds all that the partner does, it takes over the partner's horizon.
pub async fn inherit(
    node: &Arc<Node>,
    view: &View,
    peer: &Peer,
    horizon: Version,
) -> Result<(), Error> {
    let request = request(node, peer.client.id(), Vec::new());
    peer.call(view.state().epoch, &request, CALL_TIMEOUT)
        .await?;
    let agreed = BTreeMap::from([(peer.client.id().clone(), request.batch)]);
    node.blocking(move |node| record(node, horizon, agreed))
        .await
}

fn request(node: &Node, partner: &NodeId, tombstones: Vec<(Key, Stamp)>) -> Collect {
    let (from, collected) = (node.id.clone(), node.ledger.get().collected_with(partner));
    Collect {
        greet: Greet { from, collected },
        // From the clock, so that it still rises after this node's own disk is replaced.
        batch: now_micros().max(collected.batch + 1),
        tombstones,
    }
}

fn record(node: &Node, highest: Version, agreed: BTreeMap<NodeId, u64>) -> std::io::Result<()> {
    node.ledger.update(|ledger| {
        let horizon = ledger.horizon.map_or(highest, |old| old.max(highest));
        ledger.horizon = Some(horizon);
        for (partner, batch) in agreed {
            ledger
                .collected
                .insert(partner, Collected { batch, horizon });
        }
    })
}

/// Answers a partner that wants to collect. Blocks.
pub fn consent(node: &Node, request: &Collect) -> Result<Vec<bool>, Error> {
    let Greet { from, collected } = &request.greet;
    if node.ledger.get().has_forgotten(from, *collected) {
        node.rounds.fall_behind();
        return Ok(Vec::new());
    }
    let made_by = collectable_by(node);
    let may_go = |(key, stamp): &(Key, Stamp)| {
        let is_due = |held: Record| held.stamp > *stamp || Some(held.modified) <= made_by;
        let held = node.store.held(key)?;
        // A file in quarantine may come back, and must then still find the tombstone.
        Ok(held.is_none_or(|held| held.stamp >= *stamp && is_due(held))
            && !node.store.has_quarantined(key.position()))
    };
    let consents = request.tombstones.iter().map(may_go);
    let consents = consents.collect::<Result<Vec<bool>, Error>>()?;
    node.ledger
        .update(|ledger| ledger.witness(from, request.batch))?;
    Ok(consents)
}
