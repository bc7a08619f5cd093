//! The `cleaning` phase: remove the copies that this node no longer owns.
//!
//! A copy goes only when every owner has just checked its own copy of that version or a later one.
//! An owner that lacks it is told to pull it from here. Any doubt keeps the file.

use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::{Holds, PAGE_ENTRIES};
use thumbring_protocol::client::Stored;
use thumbring_protocol::time::Pacer;
use thumbring_ring::{Digest, Key, Phase, Record, Span};
use thumbring_store::Check;

use super::report;
use crate::error::Error;
use crate::metrics::METRICS;
use crate::node::Node;
use crate::pool::Pool;
use crate::ring::View;

/// The owners read whole files before they answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);

pub async fn run(node: &Arc<Node>, view: &Arc<View>) -> Result<(), Error> {
    let mut pacer = Pacer::default();
    loop {
        let spans = foreign(view, Span::ALL);
        let count = move |node: &Node| spans.into_iter().map(|s| node.store.digest(s)).sum();
        let left: Digest = node.blocking::<_, thumbring_store::Error>(count).await?;
        report(node, |work| {
            work.files_total = work.files_done + left.entries();
            work.bytes_total = work.bytes_done + left.bytes;
        });
        // Always at least once, since a listing also finds files that the index does not know.
        if pass(node, view, Span::ALL, &mut pacer).await? == 0 {
            return node.blocking(|node| node.store.sync_removals()).await;
        }
    }
}

/// One pass over a span, outside a ring change.
pub async fn tidy(node: &Arc<Node>, view: &View, span: Span) -> Result<(), Error> {
    pass(node, view, span, &mut Pacer::default())
        .await
        .map(drop)
}

fn foreign(view: &View, within: Span) -> Vec<Span> {
    let spans = view
        .rings
        .spans_where(|owners| view.claim(owners).is_none());
    spans
        .into_iter()
        .filter_map(|span| span.intersect(within))
        .collect()
}

/// Returns how many orphans it found.
async fn pass(
    node: &Arc<Node>,
    view: &View,
    within: Span,
    pacer: &mut Pacer,
) -> Result<usize, Error> {
    let mut found = 0;
    for span in foreign(view, within) {
        let mut rest = Some(span);
        while let Some(span) = rest {
            let list = move |node: &Node| node.store.list(span, Check::Trailers, PAGE_ENTRIES);
            let mut listing;
            (listing, rest) = node.on(Pool::Background, list).await?;
            found += listing.entries.len();
            while !listing.entries.is_empty() {
                let rate = node.files_per_second();
                let keep = listing.entries.len().saturating_sub(Pacer::batch(rate));
                let batch = listing.entries.split_off(keep);
                pacer.take(batch.len(), rate).await;
                hand_over(node, view, batch).await?;
            }
        }
    }
    Ok(found)
}

async fn hand_over(node: &Arc<Node>, view: &View, batch: Vec<(Key, Record)>) -> Result<(), Error> {
    let epoch = view.state().epoch;
    // With no change under way, an orphan is of unknown age. If it could be a forgotten delete, it
    // goes to quarantine rather than to an owner that lacks it.
    let horizon = node
        .ledger
        .get()
        .horizon
        .filter(|_| view.state().phase == Phase::Stable);
    let mut suspect = vec![false; batch.len()];
    for (_, peer) in view.others() {
        let owns = |key: &Key| view.partners(key.position()).any(|p| Arc::ptr_eq(p, peer));
        let theirs: Vec<usize> = (0..batch.len()).filter(|&at| owns(&batch[at].0)).collect();
        if theirs.is_empty() {
            continue;
        }
        let holds = Holds(theirs.iter().map(|&at| batch[at].0.clone()).collect());
        let mut held = peer.call(epoch, &holds, CALL_TIMEOUT).await?.into_iter();
        for at in theirs {
            let ((key, record), held) = (&batch[at], held.next().flatten());
            if held.is_none() && Some(record.stamp.version) <= horizon {
                suspect[at] = true;
            } else if held < Some(record.stamp) {
                let pull = peer
                    .client
                    .confirm(epoch, (key, record.stamp), &node.id, true);
                let pulled = tokio::time::timeout(CALL_TIMEOUT, pull).await;
                match peer.observe(pulled.unwrap_or_else(|late| Err(late.into())))? {
                    Stored::Held { now, .. } if now >= record.stamp => {}
                    _ => return Err(Error::SourceLacks),
                }
            }
        }
    }
    node.blocking(move |node| {
        for ((key, record), suspect) in batch.into_iter().zip(suspect) {
            node.last_run.expect_removal();
            let _ring = node.ring.hold(epoch)?;
            let removed = match suspect {
                true => node.store.set_aside(&key, record.stamp)?,
                false => node.store.remove(&key, record.stamp)?,
            };
            METRICS.orphans_removed.inc_by(removed.into());
            report(node, |work| {
                work.files_done += 1;
                work.bytes_done += record.length;
            });
        }
        Ok::<(), Error>(())
    })
    .await
}
