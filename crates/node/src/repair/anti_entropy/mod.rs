//! Anti-entropy: this node compares its files with each partner's, and fetches what is newer there.
//!
//! A *round* has one *session* with each partner. This file decides when a round runs, and what its
//! outcome means for the node.
//!
//! - `session`: one session, on the side that fetches
//! - `diff`: finding the spans that differ, by their digests
//! - `rollback`: setting aside the deleted files on a disk that has gone back in time
//! - `responder`: one session, on the side that answers

mod diff;
pub mod responder;
pub mod rollback;
pub mod session;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use thumbring_protocol::client;
use thumbring_ring::{NodeId, Span, SpanSet};
use thumbring_store::Store;
use tokio::time::{Instant, sleep, timeout};

use crate::error::Error;
use crate::membership::Membership;
use crate::metrics::{Metrics, RepairTask};
use crate::repair::orphans::OrphanRemover;
use crate::state::ledger::LedgerFile;
use crate::state::progress::{ChangeProgress, InboxProgress};
use crate::state::recovery::{Incident, Recovery};
use crate::state::ring::{CurrentRing, View};
use crate::state::rounds::Rounds;
use crate::state::stale_keys::StaleKeys;
use crate::state::storage::Storage;
use session::{Scope, Sessions};

const PARTNERS_AT_ONCE: usize = 4;
const SHORTEST_GAP: Duration = Duration::from_millis(50);
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// How long a partner may refuse sessions before it counts as unreachable.
const REFUSAL_LIMIT: Duration = Duration::from_secs(10);

pub struct AntiEntropy {
    pub id: NodeId,
    /// The time between rounds while nobody requests one.
    pub interval: Duration,
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub ledger: Arc<LedgerFile>,
    pub rounds: Arc<Rounds>,
    pub stale_keys: Arc<StaleKeys>,
    pub recovery: Arc<Recovery>,
    pub inbox_progress: Arc<InboxProgress>,
    pub change_progress: Arc<ChangeProgress>,
    pub membership: Arc<Membership>,
    pub sessions: Arc<Sessions>,
    pub orphans: Arc<OrphanRemover>,
    pub metrics: Arc<Metrics>,
}

/// From worst to best. A round's outcome is the worst of its sessions'.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Failed,
    /// A partner answers but cannot compare, most often because it is still reading its files.
    Refused,
    /// Every partner within reach was compared, but some files did not fit.
    NoRoom,
    /// Some partners were out of reach.
    Partial,
    Complete,
}

impl AntiEntropy {
    pub async fn run(self: Arc<Self>) {
        self.ring.wait_for_first().await;
        let (mut last, mut refused_since) = (Outcome::Complete, None);
        while let Some(view) = self.ring.view() {
            let store = &self.storage.store;
            self.recovery.notice_lost_records(store);
            if self.recovery.outside_change_at().is_some() || !store.is_indexed() {
                sleep(SHORTEST_GAP).await;
                continue;
            }
            let (began, number) = (Instant::now(), self.rounds.last_issued());
            let incident_count = self.recovery.incident_count();
            let outcomes = self.round(&view, last == Outcome::Complete).await;
            self.recovery.notice_lost_records(store);
            // A rebuild of the index may yet find that records are lost.
            if self.ring.admit(view.state().epoch).is_err() || !store.is_indexed() {
                continue;
            }
            refused_since = refused_since
                .or(Some(began))
                .filter(|_| outcomes.contains(&Outcome::Refused));
            // A sick partner must do no more harm than a dead one.
            let is_overdue = refused_since.is_some_and(|since| since.elapsed() >= REFUSAL_LIMIT);
            let outcomes = outcomes.into_iter().map(|outcome| match outcome {
                Outcome::Refused if is_overdue => Outcome::Partial,
                other => other,
            });
            let mut outcome = outcomes.min().unwrap_or(Outcome::Complete);
            if outcome == Outcome::Complete && self.recovery.has_lost_records() {
                // A lost removal uncovers a copy that the node no longer owns, which no session looks at.
                if let Err(error) = self.orphans.clean_up(&view, Span::ALL).await {
                    self.rounds.set_obstacle(Some(format!(
                        "it cannot yet hand over some copies: {error}"
                    )));
                    outcome = Outcome::Failed;
                }
            }
            if outcome >= Outcome::NoRoom && incident_count == self.recovery.incident_count() {
                self.rounds.mark_reconciled();
            }
            let seconds = began.elapsed().as_secs_f64();
            self.metrics.anti_entropy_seconds.inc_by(seconds);
            if outcome == Outcome::Complete && self.recovery.incident().is_some() {
                self.finish_recovery(&view, incident_count).await;
            }
            self.rounds.set_short_of_room(outcome == Outcome::NoRoom);
            if let Err(error) = self.conclude(outcome, began, number).await {
                tracing::warn!("cannot record the end of a comparison: {error}");
                outcome = Outcome::Failed;
            }
            self.wait_for_next(outcome, began, number).await;
            last = outcome;
        }
    }

    async fn round(&self, view: &Arc<View>, logs_failures: bool) -> Vec<Outcome> {
        if self.ledger.get().refilling {
            let entries = diff::entries_of_partners(view).await;
            self.rounds.set_refill_target(entries);
        }
        // Until migration has offered an arc, fetching all of it here would ignore the pace.
        let scope = match self.change_progress.is_all_offered(view.state().since) {
            true => Scope::Everything,
            false => Scope::Settled,
        };
        let partners: Vec<usize> = view.others().map(|(index, _)| index).collect();
        let obstacles = &Mutex::new(Vec::new());
        let outcomes = stream::iter(partners).map(|partner| async move {
            let Err(error) = self.sessions.run(view, partner, scope).await else {
                return Outcome::Complete;
            };
            let peer = &view.peers[partner];
            obstacles.lock().push(describe_obstacle(peer.id(), &error));
            let outcome = match &error {
                _ if error.is_unreachable(peer.id()) => Outcome::Partial,
                Error::Peer(_, client::Error::Epoch(theirs)) => {
                    self.membership.exchange_rings(&peer.client, *theirs).await;
                    return Outcome::Failed;
                }
                Error::Indexing => return Outcome::Refused,
                Error::Peer(..) => Outcome::Refused,
                Error::Disk(thumbring_store::Error::Full) => Outcome::NoRoom,
                _ => Outcome::Failed,
            };
            if logs_failures {
                tracing::warn!("a comparison is unfinished, and will be tried again: {error}");
            }
            outcome
        });
        let outcomes = outcomes.buffer_unordered(PARTNERS_AT_ONCE).collect().await;
        self.rounds.set_obstacle(obstacles.lock().pop());
        outcomes
    }

    async fn finish_recovery(self: &Arc<Self>, view: &View, incident_count: u64) {
        // With one copy, no partner could ever show that a copied directory is a fresh one.
        let is_alone = view.state().settled().copies == 1;
        let owned = match is_alone && self.recovery.incident() == Some(Incident::Copied) {
            true => SpanSet::default(),
            false => view.settled_arcs(),
        };
        self.recovery.finish(incident_count, &self.id, &owned);
        let this = Arc::clone(self);
        let save = move |_: &Store| {
            this.recovery.try_save(&this.storage);
            Ok::<(), Error>(())
        };
        let _ = self.storage.blocking(save).await;
    }

    /// Records how far a round has caught this node up.
    async fn conclude(&self, outcome: Outcome, began: Instant, number: u64) -> Result<(), Error> {
        let was_behind = self.rounds.is_behind();
        let refilling = self.ledger.get().refilling;
        match outcome {
            Outcome::Complete => {
                if refilling {
                    let ledger = Arc::clone(&self.ledger);
                    let refilled = move |_: &Store| ledger.update(|it| it.refilling = false);
                    self.storage.blocking(refilled).await?;
                }
                self.stale_keys.clear_marked_before(began);
                self.rounds.end_complete(number, || {
                    self.metrics.anti_entropy_rounds.inc();
                    self.metrics.end_step(RepairTask::AntiEntropy);
                });
            }
            Outcome::Partial if !refilling => {
                // An unreachable partner's events name what only it has, and mark those keys stale.
                self.inbox_progress.wait_until(began).await;
                self.rounds.end_partial(number);
            }
            _ => {}
        }
        if was_behind && !self.rounds.is_behind() {
            let files = self.storage.store.total().files;
            tracing::info!("caught up, holding {files} files");
        }
        Ok(())
    }

    async fn wait_for_next(&self, outcome: Outcome, began: Instant, number: u64) {
        // Requests may never stop, as while Redis is down. Rounds then get half of the time.
        let rest = began.elapsed().clamp(SHORTEST_GAP, 10 * RETRY_AFTER);
        let rest = match self.rounds.is_behind() {
            true => rest,
            false => rest.min(RETRY_AFTER),
        };
        sleep(rest).await;
        let wait = match outcome {
            Outcome::Complete => self.interval,
            Outcome::Refused if !self.rounds.has_reconciled() => SHORTEST_GAP,
            _ => RETRY_AFTER,
        };
        let _ = timeout(wait, self.rounds.wait_for_request_after(number)).await;
    }
}

/// Why a session with a partner failed, and what the operator can do about it.
fn describe_obstacle(partner: &NodeId, error: &Error) -> String {
    match error {
        Error::Peer(id, error) if error.is_absence() => {
            format!(
                "it waits for node {id}, which it cannot reach; start {id}, or declare it --lost"
            )
        }
        Error::Indexing => format!("it waits for node {partner} to read its files"),
        Error::Disk(thumbring_store::Error::Full) => {
            "its disk is full; free some space or enlarge the disk".into()
        }
        _ => format!("it cannot compare with node {partner}: {error}"),
    }
}
