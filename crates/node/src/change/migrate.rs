//! The `migrating` phase: offer the arcs that move, then make sure of the arcs that arrive.
//!
//! One old owner of each arc posts its events. The new owner then compares the arc with every old
//! owner, so nothing depends on Redis having kept those events or on the sender having every file.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use thumbring_protocol::api::{ANY_EPOCH, GetHealth, Health, PAGE_ENTRIES};
use thumbring_protocol::time::Pacer;
use thumbring_protocol::{Event, Reason, saved};
use thumbring_ring::{Key, NodeId, Owner, Record, Span};
use thumbring_store::Check;
use tokio::time::{Instant, sleep};

use super::{POLL, report};
use crate::error::Error;
use crate::metrics::METRICS;
use crate::node::Node;
use crate::pool::Pool;
use crate::repair::compare::{self, Scope};
use crate::ring::View;

/// Migration stops posting to an inbox this long, so that a live event never waits behind more.
const LONG_INBOX: u32 = 256;
const HOLD_BACK: Duration = Duration::from_millis(10);
const SAVE_EVERY: Duration = Duration::from_secs(1);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(2);

/// How far the walk has got. Kept in `migration.json`.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct Place {
    since: u64,
    position: u64,
    files: u64,
    bytes: u64,
}

pub async fn run(node: &Arc<Node>, view: &Arc<View>) -> Result<(), Error> {
    let since = view.state().since;
    if !node.work.lock().is_some_and(|work| work.sent) {
        send(node, view).await?;
        report(node, |work| {
            (work.files_total, work.bytes_total) = (work.files_done, work.bytes_done);
            work.sent = true;
        });
    }
    let gains = |owners: &[Owner]| view.claim(owners).is_some_and(|ours| !ours.settled);
    if !view.rings.spans_where(gains).is_empty() {
        let has_sent = |health: &Health| health.work.is_some_and(|w| w.since == since && w.sent);
        wait_for_all(node, view, has_sent).await;
        node.inbox_drained(Instant::now()).await;
        node.offered.store(since, Ordering::Release);
        for (partner, _) in view.others() {
            compare::with(node, view, partner, Scope::Gained).await?;
        }
    }
    Ok(())
}

async fn wait_for_all(node: &Arc<Node>, view: &View, test: impl Fn(&Health) -> bool) {
    for (_, peer) in view.others() {
        loop {
            match peer.call(ANY_EPOCH, &GetHealth, HEALTH_TIMEOUT).await {
                Ok(health) if health.epoch != view.state().epoch && !test(&health) => {
                    node.exchange_rings(&peer.client, health.epoch).await;
                }
                Ok(health) if test(&health) => break,
                _ => {}
            }
            sleep(POLL).await;
        }
    }
}

/// The arcs that this node offers, each with its new owners.
fn moves(view: &View) -> Vec<(Span, Vec<NodeId>)> {
    let ours = view
        .rings
        .arcs()
        .filter(|(_, owners)| Owner::sender(owners) == view.me);
    let moves = ours.map(|(span, owners)| {
        let new = owners.iter().filter(|owner| !owner.settled);
        let ids = new.map(|owner| view.rings.members()[owner.node].id.clone());
        (span, ids.collect::<Vec<_>>())
    });
    moves.filter(|(_, to)| !to.is_empty()).collect()
}

async fn send(node: &Arc<Node>, view: &View) -> Result<(), Error> {
    let (since, moves) = (view.state().since, moves(view));
    let path = node.store.root().join("migration.json");
    let saved = {
        let path = path.clone();
        node.blocking(move |_| saved::load::<Place>(&path))
            .await
            .ok()
            .flatten()
    };
    let mut place = saved
        .filter(|place| place.since == since)
        .unwrap_or_default();
    place.since = since;

    let counted = moves.clone();
    node.blocking(move |node| {
        let (mut files, mut bytes) = (0, 0);
        for (span, to) in counted {
            let digest = node.store.digest(span)?;
            files += digest.entries() * to.len() as u64;
            bytes += digest.bytes * to.len() as u64;
        }
        report(node, |work| {
            (work.files_total, work.bytes_total) = (files, bytes);
            (work.files_done, work.bytes_done) = (place.files, place.bytes);
        });
        Ok::<(), Error>(())
    })
    .await?;
    // From here on no node takes a write that was planned without the new owners.
    wait_for_all(node, view, |health| health.epoch >= since).await;

    let (mut pacer, mut saved_at) = (Pacer::default(), Instant::now());
    for (span, to) in moves {
        let mut rest = span.intersect(Span {
            first: place.position,
            ..Span::ALL
        });
        while let Some(span) = rest {
            let list = move |node: &Node| node.store.list(span, Check::Trailers, PAGE_ENTRIES);
            let listing;
            (listing, rest) = node.on(Pool::Background, list).await?;
            let mut entries = listing.entries.as_slice();
            while !entries.is_empty() {
                let rate = node.files_per_second();
                let batch;
                (batch, entries) = entries.split_at(Pacer::batch(rate).min(entries.len()));
                pacer.take(batch.len() * to.len(), rate).await;
                offer(node, view, batch, &to).await;
                for (key, record) in batch {
                    place.position = key.position().saturating_add(1);
                    place.files += to.len() as u64;
                    place.bytes += record.length * to.len() as u64;
                }
                report(node, |w| {
                    (w.files_done, w.bytes_done) = (place.files, place.bytes)
                });
                if saved_at.elapsed() >= SAVE_EVERY {
                    saved_at = Instant::now();
                    let path = path.clone();
                    // Losing the place costs only some repeated events.
                    let _ = node.blocking(move |_| saved::save(&path, &place)).await;
                }
            }
        }
    }
    Ok(())
}

/// Posts a batch to each new owner. With Redis away the events are skipped, and the comparison that
/// ends the phase moves those files instead.
async fn offer(node: &Node, view: &View, batch: &[(Key, Record)], to: &[NodeId]) {
    let Some(bus) = node.bus.as_ref().filter(|bus| bus.is_up()) else {
        return;
    };
    let event = |(key, record): &(Key, Record)| Event {
        key: key.clone(),
        stamp: record.stamp,
        source: node.id.clone(),
        epoch: view.state().epoch,
        reason: Reason::Rebalance,
    };
    let events: Vec<_> = batch.iter().map(event).collect();
    let events: Vec<_> = events.iter().collect();
    let limit = LONG_INBOX.min(node.config.inbox_limit).into();
    for to in to {
        while let Ok(posted) = bus.post(to, &events, limit).await {
            if posted {
                let counter = METRICS
                    .events_posted
                    .with_label_values(&[Reason::Rebalance.as_str()]);
                counter.inc_by(events.len() as u64);
                break;
            }
            sleep(HOLD_BACK).await;
        }
    }
}
