//! Comparing this node's files with one partner's, and fetching what is newer there.
//!
//! The two exchange a digest of each arc that they share. Where those differ they split the arc and
//! repeat, and list only the small spans that are left. Traffic so grows with the difference.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use thumbring_protocol::api::{
    ANY_EPOCH, CatchUp, Collected, Digests, Entry, Greet, List, PAGE_ENTRIES, Scrutiny,
};
use thumbring_protocol::client;
use thumbring_protocol::condition::{ExchangeLosses, FullGreeting, extended};
use thumbring_protocol::time::{Pacer, now_millis};
use thumbring_ring::{Digest, Span, SpanSet, Version};
use thumbring_store::{Check, Wait};

use super::recovery::Setback;
use super::tombstones;
use crate::error::Error;
use crate::metrics::METRICS;
use crate::node::Node;
use crate::replication::pull::{Cause, PULLS_AT_ONCE, Peer};
use crate::ring::View;

const GREET_TIMEOUT: Duration = Duration::from_secs(1);
/// Digests and listings may have to wait for a cold disk.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const SPANS_AT_ONCE: usize = 512;
/// A span with no more entries than this is listed rather than split.
const SMALL_SPAN: u64 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// All of the arcs that this node had before any running change. On arcs that it is gaining,
    /// only the keys that it holds already.
    Settled,
    Everything,
    /// Only the arcs that it is gaining and that the partner had, at the pace of migration.
    Gained,
}

struct Comparison<'a> {
    node: &'a Arc<Node>,
    peer: &'a Peer,
    /// Set for a partner that has gone back in time: it may hold deleted files up to this version.
    suspect_below: Option<Version>,
    pacer: Option<Pacer>,
    /// One file that cannot be fetched does not stop the rest, or a full disk would miss deletes.
    failure: Option<Error>,
}

pub async fn with(
    node: &Arc<Node>,
    view: &View,
    partner: usize,
    scope: Scope,
) -> Result<(), Error> {
    let whole = view.shared(partner, |ours, theirs| match scope {
        Scope::Settled => ours.settled,
        Scope::Everything => true,
        Scope::Gained => !ours.settled && theirs.settled,
    });
    let held_only = view.shared(partner, |ours, _| scope == Scope::Settled && !ours.settled);
    if whole.is_empty() && held_only.is_empty() {
        return Ok(());
    }
    let peer = &view.peers[partner];
    let bytes_before = peer.client.message_bytes();
    let result = async {
        let collected = node.ledger.get().collected_with(peer.client.id());
        let from = node.id.clone();
        let greet = extended(Greet { from, collected });
        let greet = || peer.call(view.state().epoch, &greet, GREET_TIMEOUT);
        let full = greet().await?;
        let (greeting, missing) = (&full.greeting, lacking(node, &full));
        if !greeting.indexed {
            return Err(Error::Indexing);
        }
        let mut comparison = Comparison {
            node,
            peer,
            suspect_below: greeting.forgetful.then_some(collected.horizon),
            pacer: (scope == Scope::Gained).then(Pacer::default),
            failure: None,
        };
        let (ledger, recovery) = (node.ledger.get().clone(), &node.recovery);
        let has_forgotten = ledger.has_forgotten(peer.client.id(), greeting.collected);
        let settled = || view.shared(partner, |ours, theirs| ours.settled && theirs.settled);
        // A new disk has forgotten too, and so has a node that joins again after being emptied.
        if has_forgotten
            && !ledger.refilling
            && recovery.setback() < Some(Setback::DiskReplaced)
            && !settled().is_empty()
        {
            recovery.begin(Setback::RolledBack, Span::ALL);
        }
        let generation = recovery.generation();
        if has_forgotten {
            // Where the partner has lost files itself, its lack of one says nothing.
            let losses = ExchangeLosses::default();
            let lost = match peer.call(ANY_EPOCH, &losses, CALL_TIMEOUT).await {
                Ok(theirs) => theirs.log.spans_since(recovery.intact_until()),
                // A node of an earlier release keeps no log.
                Err(Error::Peer(_, client::Error::Refused(_))) => SpanSet::default(),
                Err(error) => return Err(error),
            };
            let spans = SpanSet::from(settled()).without(&missing).without(&lost);
            comparison
                .set_aside_deleted(spans.into(), greeting.collected)
                .await?;
            // The partner has held back from the old files here, and may now take those that are left.
            peer.call(ANY_EPOCH, &CatchUp, GREET_TIMEOUT).await?;
        }
        comparison.fetch_newer(whole, true).await?;
        comparison.fetch_newer(held_only, false).await?;
        comparison.failure.map_or(Ok(()), Err)?;
        if recovery.setback().is_some() {
            // Asked again, since these very listings may have shown the partner what it lacks.
            let theirs = lacking(node, &greet().await?);
            recovery.compared(generation, &settled().into(), &theirs);
        }
        match greeting.horizon.filter(|_| node.ledger.get().refilling) {
            Some(horizon) => tombstones::inherit(node, view, peer, horizon).await,
            None => Ok(()),
        }
    };
    let result = result.await;
    METRICS
        .comparison_bytes
        .inc_by(peer.client.message_bytes() - bytes_before);
    result
}

/// Where a partner is not whole. Copies that are restored together count as whole to each other,
/// since the operator has chosen to go back to them.
fn lacking(node: &Node, partner: &FullGreeting) -> SpanSet {
    match partner.is_copy && node.recovery.setback() == Some(Setback::Copied) {
        true => SpanSet::default(),
        false => partner.missing.clone(),
    }
}

/// How many entries this node would hold if it had all that its partners have.
pub async fn expected_entries(view: &View) -> u64 {
    let mut expected = 0;
    for (partner, peer) in view.others() {
        let spans = view.rings.spans_where(|owners| {
            let mut others = owners
                .iter()
                .filter(|o| Some(o.node) != view.me && o.settled);
            view.claim(owners).is_some() && others.next().is_some_and(|o| o.node == partner)
        });
        if !spans.is_empty() {
            let digests = peer.call(ANY_EPOCH, &Digests(spans), GREET_TIMEOUT).await;
            expected += digests.iter().flatten().map(Digest::entries).sum::<u64>();
        }
    }
    expected
}

impl Comparison<'_> {
    /// Takes spans off the stack until some small ones differ. Returns those, with our digest and
    /// the partner's. Empty when the stack is.
    async fn differences(
        &self,
        stack: &mut Vec<Span>,
    ) -> Result<Vec<(Span, Digest, Digest)>, Error> {
        let mut found = Vec::new();
        while found.is_empty() && !stack.is_empty() {
            let spans = stack.split_off(stack.len().saturating_sub(SPANS_AT_ONCE));
            let (question, local) = (Digests(spans.clone()), spans.clone());
            let (ours, theirs): (Vec<Digest>, _) = tokio::try_join!(
                self.node.blocking(move |node| {
                    let digests = local.into_iter().map(|span| node.store.digest(span));
                    digests.collect::<Result<_, _>>()
                }),
                self.peer.call(ANY_EPOCH, &question, CALL_TIMEOUT)
            )?;
            for ((span, ours), theirs) in spans.into_iter().zip(ours).zip(theirs) {
                if ours == theirs {
                    continue;
                }
                let large = ours.entries() > 0 && theirs.entries() > SMALL_SPAN;
                match span.split().filter(|_| large) {
                    Some(parts) => stack.extend(parts),
                    None => found.push((span, ours, theirs)),
                }
            }
        }
        Ok(found)
    }

    async fn fetch_newer(&mut self, mut spans: Vec<Span>, missing_too: bool) -> Result<(), Error> {
        while !spans.is_empty() {
            for (span, ours, theirs) in self.differences(&mut spans).await? {
                let matters = theirs.entries() > 0 && (missing_too || ours.entries() > 0);
                let mut rest = matters.then_some(span);
                while let Some(span) = rest {
                    let scrutiny = Scrutiny::Trailers;
                    let list = List { span, scrutiny };
                    let page = self.peer.call(ANY_EPOCH, &list, CALL_TIMEOUT).await?;
                    let wanted = self.choose(page.entries, missing_too).await?;
                    self.fetch(wanted).await?;
                    rest = page.rest;
                }
            }
        }
        Ok(())
    }

    async fn choose(
        &mut self,
        entries: Vec<Entry>,
        missing_too: bool,
    ) -> Result<Vec<Entry>, Error> {
        let keep = self.node.config.repair.keep_tombstones.as_millis() as u64;
        let suspect_below = self.suspect_below;
        let choose = move |node: &Node| {
            let (mut wanted, mut no_room) = (Vec::new(), None);
            for entry in entries {
                let is_wanted = match node.store.peek(&entry.key, Wait::ForDisk) {
                    Ok(Some(ours)) => ours.stamp < entry.stamp,
                    // Fetching a tombstone that is due for collection would pass it to and fro.
                    Ok(None) if entry.stamp.deleted => {
                        missing_too && entry.modified.saturating_add(keep) > now_millis()
                    }
                    Ok(None) => missing_too && Some(entry.stamp.version) > suspect_below,
                    Err(_) => true,
                };
                let fits = || node.store.ensure_room(entry.length);
                match (is_wanted && !entry.stamp.deleted).then(fits) {
                    Some(Err(error)) => no_room = Some(error),
                    _ if is_wanted => wanted.push(entry),
                    _ => {}
                }
            }
            Ok::<_, Error>((wanted, no_room))
        };
        let (wanted, no_room) = self.node.blocking(choose).await?;
        if let Some(error) = no_room {
            self.node.rounds.fall_behind();
            self.failure = Some(error.into());
        }
        Ok(wanted)
    }

    async fn fetch(&mut self, mut wanted: Vec<Entry>) -> Result<(), Error> {
        let (node, peer) = (self.node, self.peer);
        while !wanted.is_empty() {
            let mut count = wanted.len();
            if let Some(pacer) = &mut self.pacer {
                let rate = node.files_per_second();
                count = count.min(Pacer::batch(rate));
                pacer.take(count, rate).await;
            }
            let batch = stream::iter(wanted.split_off(wanted.len() - count));
            let pulls = batch.map(|entry| async move {
                node.pull(&entry.key, entry.stamp, peer, Cause::Compare)
                    .await
            });
            let mut pulls = pulls.buffer_unordered(PULLS_AT_ONCE);
            while let Some(result) = pulls.next().await {
                match result {
                    Ok(_) | Err(Error::SourceLacks | Error::SourceUnsure | Error::SourceForgot) => {
                    }
                    Err(Error::Peer(id, error))
                        if error.is_absence() && id == *peer.client.id() =>
                    {
                        return Err(Error::Peer(id, error));
                    }
                    Err(error) => self.failure = Some(error),
                }
            }
        }
        Ok(())
    }

    /// This node has gone back in time. An old file that the partner lacks was deleted, and its
    /// tombstone collected. It is kept in quarantine, since that is an inference.
    async fn set_aside_deleted(
        &self,
        mut spans: Vec<Span>,
        theirs: Collected,
    ) -> Result<(), Error> {
        let (node, peer) = (self.node, self.peer);
        while !spans.is_empty() {
            for (span, ..) in self.differences(&mut spans).await? {
                let mut rest = Some(span);
                while let Some(span) = rest {
                    let list =
                        move |node: &Node| node.store.list(span, Check::Trailers, PAGE_ENTRIES);
                    let listing;
                    (listing, rest) = node.blocking(list).await?;
                    let mut old = listing.entries;
                    old.retain(|(_, r)| !r.stamp.deleted && r.stamp.version <= theirs.horizon);
                    let checks = stream::iter(old).map(Ok);
                    let checks =
                        checks.try_for_each_concurrent(PULLS_AT_ONCE, |(key, ours)| async move {
                            let found = peer
                                .promptly(peer.client.get(ANY_EPOCH, &key, None))
                                .await?;
                            if found.record.is_none() && !found.doubt {
                                tracing::warn!("{key} was deleted after this disk was copied");
                                node.blocking(move |node| {
                                    node.last_run.expect_removal();
                                    node.store.set_aside(&key, ours.stamp)
                                })
                                .await?;
                                METRICS.quarantined.inc();
                            }
                            Ok::<(), Error>(())
                        });
                    checks.await?;
                }
            }
        }
        let partner = peer.client.id().clone();
        node.blocking(move |node| {
            node.store.sync_removals()?;
            Ok::<(), Error>(
                node.ledger
                    .update(|ledger| ledger.witness(&partner, theirs.batch))?,
            )
        })
        .await
    }
}
