//! One session of anti-entropy: comparing with one partner, and fetching what is newer there.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use thumbring_protocol::api::{ANY_EPOCH, CatchUp, CheckLevel, Entry, GcProgress, List};
use thumbring_protocol::client;
use thumbring_protocol::condition::{ExchangeLosses, FullHandshakeReply, extended};
use thumbring_protocol::time::Pacer;
use thumbring_ring::{NodeId, Span, SpanSet, Version};
use thumbring_store::{Store, Wait};

use super::diff::{CALL_TIMEOUT, Difference, QUICK_TIMEOUT, next_differences};
use super::rollback::RollbackRepair;
use crate::error::Error;
use crate::metrics::Metrics;
use crate::pace::FilePace;
use crate::repair::tombstones::TombstoneCollector;
use crate::replication::pull::{Cause, Puller};
use crate::state::ledger::LedgerFile;
use crate::state::peer::{PULLS_AT_ONCE, Peer};
use crate::state::recovery::{Incident, Recovery};
use crate::state::ring::{CurrentRing, View};
use crate::state::rounds::Rounds;
use crate::state::storage::Storage;

/// Which of the shared arcs a session covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// All of the arcs that this node has in the settled ring. On arcs that it is gaining, only the
    /// keys that it holds already.
    Settled,
    Everything,
    /// Only the arcs that this node is gaining and that the partner had, at the pace of migration.
    Gained,
}

/// Which of a partner's newer keys to fetch.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keys {
    All,
    AlreadyHeld,
}

/// Runs sessions, for the rounds and for migration.
pub struct Sessions {
    pub id: NodeId,
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub ledger: Arc<LedgerFile>,
    pub rounds: Arc<Rounds>,
    pub recovery: Arc<Recovery>,
    pub puller: Arc<Puller>,
    pub tombstones: Arc<TombstoneCollector>,
    pub rollback: Arc<RollbackRepair>,
    pub metrics: Arc<Metrics>,
}

/// The part of a session that fetches files.
struct Fetcher<'a> {
    sessions: &'a Sessions,
    peer: &'a Peer,
    /// Set for a partner that has gone back in time: it may hold deleted files up to this version.
    suspect_up_to: Option<Version>,
    pacer: Option<FilePace>,
    /// One file that cannot be fetched does not stop the rest, or a full disk would miss deletes.
    failure: Option<Error>,
}

impl Sessions {
    /// `partner` is an index into the view's peers.
    pub async fn run(&self, view: &View, partner: usize, scope: Scope) -> Result<(), Error> {
        let whole = view.shared(partner, |ours, theirs| match scope {
            Scope::Settled => ours.settled,
            Scope::Everything => true,
            Scope::Gained => !ours.settled && theirs.settled,
        });
        let held_only = view.shared(partner, |ours, _| scope == Scope::Settled && !ours.settled);
        if whole.is_empty() && held_only.is_empty() {
            return Ok(());
        }
        let client = &view.peers[partner].client;
        let bytes_before = client.message_bytes();
        let pacer = (scope == Scope::Gained).then(|| FilePace::new(&self.metrics));
        let result = self.reconcile(view, partner, whole, held_only, pacer).await;
        let bytes = client.message_bytes() - bytes_before;
        self.metrics.anti_entropy_bytes.inc_by(bytes);
        result
    }

    async fn reconcile(
        &self,
        view: &View,
        partner: usize,
        whole: Vec<Span>,
        held_only: Vec<Span>,
        pacer: Option<FilePace>,
    ) -> Result<(), Error> {
        let peer = &view.peers[partner];
        let handshake = extended(self.ledger.get().handshake(&self.id, peer.id()));
        let shake_hands = || peer.call(view.state().epoch, &handshake, QUICK_TIMEOUT);
        let full = shake_hands().await?;
        let (reply, missing) = (&full.greeting, self.missing_at(&full));
        if !reply.indexed {
            return Err(Error::Indexing);
        }
        let (ledger, recovery) = (self.ledger.get().clone(), &self.recovery);
        let has_forgotten = ledger.has_forgotten(peer.id(), reply.collected);
        let settled = || view.shared(partner, |ours, theirs| ours.settled && theirs.settled);
        // A new disk has forgotten too, and so has a node that joins again after being emptied.
        if has_forgotten
            && !ledger.refilling
            && recovery.incident() < Some(Incident::DiskReplaced)
            && !settled().is_empty()
        {
            recovery.begin(Incident::RolledBack, Span::ALL);
        }
        let incident_count = recovery.incident_count();
        if has_forgotten {
            let spans = SpanSet::from(settled()).without(&missing);
            self.repair_rollback(peer, spans, reply.collected).await?;
        }
        let mut fetcher = Fetcher {
            sessions: self,
            peer,
            suspect_up_to: reply.forgetful.then_some(handshake.0.collected.horizon),
            pacer,
            failure: None,
        };
        fetcher.fetch_newer(whole, Keys::All).await?;
        fetcher.fetch_newer(held_only, Keys::AlreadyHeld).await?;
        fetcher.failure.map_or(Ok(()), Err)?;
        if recovery.incident().is_some() {
            // Asked again, since these very listings may have shown the partner what it lacks.
            let theirs = self.missing_at(&shake_hands().await?);
            recovery.end_session(incident_count, &settled().into(), &theirs);
        }
        match reply.horizon.filter(|_| self.ledger.get().refilling) {
            Some(watermark) => {
                self.tombstones
                    .inherit_watermark(view, peer, watermark)
                    .await
            }
            None => Ok(()),
        }
    }

    /// The partner has collected tombstones that this node does not remember.
    async fn repair_rollback(
        &self,
        peer: &Peer,
        spans: SpanSet,
        theirs: GcProgress,
    ) -> Result<(), Error> {
        // Where the partner has lost files itself, its lack of a file says nothing.
        let losses = ExchangeLosses::default();
        let lost = match peer.call(ANY_EPOCH, &losses, CALL_TIMEOUT).await {
            Ok(theirs) => theirs.log.spans_since(self.recovery.intact_until()),
            // A node of an earlier release keeps no log.
            Err(Error::Peer(_, client::Error::Refused(_))) => SpanSet::default(),
            Err(error) => return Err(error),
        };
        let spans = spans.without(&lost).into();
        self.rollback.set_aside_deleted(peer, spans, theirs).await?;
        // The partner has not fetched the old files here so far, and may now take those that are
        // left.
        peer.call(ANY_EPOCH, &CatchUp, QUICK_TIMEOUT).await?;
        Ok(())
    }

    /// Where a partner may lack files. Copies that are restored together count as complete to each
    /// other, since the operator has chosen to go back to them.
    fn missing_at(&self, partner: &FullHandshakeReply) -> SpanSet {
        match partner.is_copy && self.recovery.incident() == Some(Incident::Copied) {
            true => SpanSet::default(),
            false => partner.missing.clone(),
        }
    }
}

impl Fetcher<'_> {
    async fn fetch_newer(&mut self, mut spans: Vec<Span>, keys: Keys) -> Result<(), Error> {
        while !spans.is_empty() {
            let found = next_differences(&self.sessions.storage, self.peer, &mut spans).await?;
            for Difference { span, ours, theirs } in found {
                let matters = theirs.entries() > 0 && (keys == Keys::All || ours.entries() > 0);
                let mut rest = matters.then_some(span);
                while let Some(span) = rest {
                    let scrutiny = CheckLevel::Trailers;
                    let list = List { span, scrutiny };
                    let page = self.peer.call(ANY_EPOCH, &list, CALL_TIMEOUT).await?;
                    let wanted = self.choose(page.entries, keys).await?;
                    self.fetch(wanted).await?;
                    rest = page.rest;
                }
            }
        }
        Ok(())
    }

    /// The partner's entries that are worth fetching, and that fit on this disk.
    async fn choose(&mut self, entries: Vec<Entry>, keys: Keys) -> Result<Vec<Entry>, Error> {
        let tombstones = Arc::clone(&self.sessions.tombstones);
        let suspect_up_to = self.suspect_up_to;
        let choose = move |store: &Store| {
            let (mut wanted, mut no_room) = (Vec::new(), None);
            for entry in entries {
                let is_wanted = match store.peek(&entry.key, Wait::ForDisk) {
                    Ok(Some(ours)) => ours.stamp < entry.stamp,
                    Ok(None) if keys == Keys::AlreadyHeld => false,
                    // Fetching a tombstone that is due for collection would pass it to and fro.
                    Ok(None) if entry.stamp.deleted => tombstones.is_recent(entry.modified),
                    Ok(None) => Some(entry.stamp.version) > suspect_up_to,
                    Err(_) => true,
                };
                let fits = || store.ensure_room(entry.length);
                match (is_wanted && !entry.stamp.deleted).then(fits) {
                    Some(Err(error)) => no_room = Some(error),
                    _ if is_wanted => wanted.push(entry),
                    _ => {}
                }
            }
            Ok::<_, Error>((wanted, no_room))
        };
        let (wanted, no_room) = self.sessions.storage.blocking(choose).await?;
        if let Some(error) = no_room {
            self.sessions.rounds.fall_behind();
            self.failure = Some(error.into());
        }
        Ok(wanted)
    }

    async fn fetch(&mut self, mut wanted: Vec<Entry>) -> Result<(), Error> {
        let (puller, peer) = (&self.sessions.puller, self.peer);
        while !wanted.is_empty() {
            let mut count = wanted.len();
            if let Some(pacer) = &mut self.pacer {
                let rate = self.sessions.ring.files_per_second();
                count = count.min(Pacer::batch(rate));
                pacer.take(count, rate).await;
            }
            let batch = stream::iter(wanted.split_off(wanted.len() - count));
            let pulls = batch.map(|Entry { key, stamp, .. }| async move {
                puller.pull(&key, stamp, peer, Cause::AntiEntropy).await
            });
            let mut pulls = pulls.buffer_unordered(PULLS_AT_ONCE);
            while let Some(result) = pulls.next().await {
                match result {
                    Ok(_) => {}
                    Err(error) if error.is_missing_at_source() => {}
                    Err(error) if error.is_unreachable(peer.id()) => return Err(error),
                    Err(error) => self.failure = Some(error),
                }
            }
        }
        Ok(())
    }
}
