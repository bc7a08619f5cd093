//! When this node compares itself with its partners, and whether it is caught up.
//!
//! Whoever wants a comparison gets a number. A round serves every number handed out before it
//! began, so a proxy that asks after a missed write knows that the round covers that write.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use thumbring_protocol::api::{self, Refill};
use thumbring_protocol::client;
use thumbring_protocol::time::Backoff;
use thumbring_ring::{Digest, NodeId, Span, SpanSet};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::compare::{self, Scope};
use super::recovery::Setback;
use crate::error::Error;
use crate::metrics::{METRICS, Task};
use crate::node::Node;
use crate::ring::View;

const PARTNERS_AT_ONCE: usize = 4;
const SHORTEST_GAP: Duration = Duration::from_millis(50);
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// How long a partner may refuse to compare before it counts as absent.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Rounds {
    numbers: Mutex<Numbers>,
    requested: Notify,
    /// How many entries a refill should end with.
    expected: AtomicU64,
    vetted: AtomicBool,
    is_short_of_room: AtomicBool,
    /// What held up the last round.
    obstacle: Mutex<Option<String>>,
}

struct Numbers {
    issued: u64,
    /// Until a complete round serves this number, a round that misses a partner does not count.
    untracked: u64,
    report: api::Rounds,
}

impl Default for Rounds {
    /// A node that has just started cannot know what it missed.
    fn default() -> Self {
        let rounds = Self {
            numbers: Mutex::new(Numbers {
                issued: 0,
                untracked: 0,
                report: api::Rounds::default(),
            }),
            requested: Notify::new(),
            expected: AtomicU64::new(0),
            vetted: AtomicBool::new(false),
            is_short_of_room: AtomicBool::new(false),
            obstacle: Mutex::default(),
        };
        rounds.fall_behind();
        rounds
    }
}

impl Rounds {
    pub fn request(&self) -> u64 {
        self.issue(|_| {})
    }

    /// This node has failed to store something, and must not be trusted until it has caught up.
    pub fn fall_behind(&self) {
        self.issue(|numbers| numbers.report.needed = numbers.issued);
    }

    /// As [`Rounds::fall_behind`], and only a round with every partner will do.
    pub fn lose_track(&self) {
        self.issue(|numbers| {
            numbers.report.needed = numbers.issued;
            numbers.untracked = numbers.issued;
        });
    }

    pub fn report(&self) -> api::Rounds {
        self.numbers.lock().report
    }

    /// Whether the last round failed only because some files did not fit.
    pub fn is_short_of_room(&self) -> bool {
        self.is_short_of_room.load(Ordering::Relaxed)
    }

    pub fn obstacle(&self) -> Option<String> {
        self.obstacle.lock().clone()
    }

    pub fn is_behind(&self) -> bool {
        let report = self.report();
        report.caught_up < report.needed
    }

    /// Whether this run of the node has compared with its partners, so that a restored backup has
    /// given up the files that were deleted since. A full node is vetted though it stays behind.
    pub fn is_vetted(&self) -> bool {
        self.vetted.load(Ordering::Acquire)
    }

    pub fn refill(&self, held: Digest) -> Refill {
        let expected = self.expected.load(Ordering::Relaxed);
        Refill {
            files_done: held.entries(),
            files_left: expected.saturating_sub(held.entries()),
        }
    }

    fn issue(&self, note: impl FnOnce(&mut Numbers)) -> u64 {
        let mut numbers = self.numbers.lock();
        numbers.issued += 1;
        note(&mut numbers);
        self.requested.notify_one();
        numbers.issued
    }
}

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

pub async fn run(node: Arc<Node>) {
    let mut backoff = Backoff::default();
    while let Err(error) = node.blocking(read_files).await {
        tracing::error!("cannot read the stored files: {error}");
        backoff.wait().await;
    }
    let _ = node.ring.phases().wait_for(|&since| since > 0).await;
    let (mut last, mut refused_since) = (Outcome::Complete, None);
    while let Some(view) = node.ring.view() {
        if node.recovery.disturbed_at().is_some() {
            sleep(SHORTEST_GAP).await;
            continue;
        }
        let (began, number) = (Instant::now(), node.rounds.numbers.lock().issued);
        let generation = node.recovery.generation();
        let outcomes = round(&node, &view, last == Outcome::Complete).await;
        if node.ring.admit(view.state().epoch).is_err() {
            continue;
        }
        refused_since = refused_since
            .or(Some(began))
            .filter(|_| outcomes.contains(&Outcome::Refused));
        // A sick partner must do no more harm than a dead one.
        let is_patient = refused_since.is_none_or(|since| since.elapsed() < PATIENCE);
        let outcomes = outcomes.into_iter().map(|outcome| match outcome {
            Outcome::Refused if !is_patient => Outcome::Partial,
            other => other,
        });
        let mut outcome = outcomes.min().unwrap_or(Outcome::Complete);
        if outcome >= Outcome::NoRoom {
            node.rounds.vetted.store(true, Ordering::Release);
        }
        METRICS
            .comparison_seconds
            .inc_by(began.elapsed().as_secs_f64());
        if outcome == Outcome::Complete && node.recovery.setback().is_some() {
            finish_recovery(&node, &view, generation).await;
        }
        let is_short_of_room = outcome == Outcome::NoRoom;
        node.rounds
            .is_short_of_room
            .store(is_short_of_room, Ordering::Relaxed);
        if let Err(error) = conclude(&node, outcome, began, number).await {
            tracing::warn!("cannot record the end of a comparison: {error}");
            outcome = Outcome::Failed;
        }
        // Requests may never stop, as while Redis is down. Comparing then gets half of the time.
        let rest = began.elapsed().clamp(SHORTEST_GAP, 10 * RETRY_AFTER);
        sleep(if node.rounds.is_behind() {
            rest
        } else {
            rest.min(RETRY_AFTER)
        })
        .await;
        let wait = match outcome {
            Outcome::Complete => node.config.repair.compare_every,
            Outcome::Refused if !node.rounds.is_vetted() => SHORTEST_GAP,
            _ => RETRY_AFTER,
        };
        let asked = async {
            while node.rounds.numbers.lock().issued == number {
                node.rounds.requested.notified().await;
            }
        };
        let _ = timeout(wait, asked).await;
        last = outcome;
    }
}

async fn finish_recovery(node: &Arc<Node>, view: &View, generation: u64) {
    // With one copy, no partner could ever show that a copied directory is a fresh one.
    let is_alone = view.state().settled().copies == 1;
    let owned = match is_alone && node.recovery.setback() == Some(Setback::Copied) {
        true => SpanSet::default(),
        false => view.settled_arcs(),
    };
    node.recovery.finish(generation, &node.id, &owned);
    let save = |node: &Node| {
        node.save_recovery();
        Ok::<(), Error>(())
    };
    let _ = node.blocking(save).await;
}

/// Builds the index, and finds out whether files went missing while the node was stopped.
fn read_files(node: &Node) -> Result<(), Error> {
    node.store.build_index()?;
    let found = node.store.total().entries() + node.store.quarantined().len() as u64;
    if found < node.expected_entries {
        node.recovery.begin(Setback::FilesRemoved, Span::ALL);
    }
    Ok(())
}

async fn round(node: &Arc<Node>, view: &Arc<View>, loudly: bool) -> Vec<Outcome> {
    if node.ledger.get().refilling {
        let expected = compare::expected_entries(view).await;
        node.rounds.expected.store(expected, Ordering::Relaxed);
    }
    // Until migration has offered an arc, fetching all of it here would ignore the pace.
    let scope = match node.offered.load(Ordering::Acquire) == view.state().since {
        true => Scope::Everything,
        false => Scope::Settled,
    };
    let partners: Vec<usize> = view.others().map(|(index, _)| index).collect();
    let obstacles = &Mutex::new(Vec::new());
    let outcomes = stream::iter(partners).map(|partner| async move {
        let Err(error) = compare::with(node, view, partner, scope).await else {
            return Outcome::Complete;
        };
        let obstacle = obstacle(view.peers[partner].client.id(), &error);
        obstacles.lock().push(obstacle);
        let outcome = match &error {
            Error::Peer(id, error)
                if error.is_absence() && id == view.peers[partner].client.id() =>
            {
                Outcome::Partial
            }
            Error::Peer(_, client::Error::Epoch(theirs)) => {
                node.exchange_rings(&view.peers[partner].client, *theirs)
                    .await;
                return Outcome::Failed;
            }
            Error::Indexing => return Outcome::Refused,
            Error::Peer(..) => Outcome::Refused,
            Error::Disk(thumbring_store::Error::Full) => Outcome::NoRoom,
            _ => Outcome::Failed,
        };
        if loudly {
            tracing::warn!("a comparison is unfinished, and will be tried again: {error}");
        }
        outcome
    });
    let outcomes = outcomes.buffer_unordered(PARTNERS_AT_ONCE).collect().await;
    *node.rounds.obstacle.lock() = obstacles.lock().pop();
    outcomes
}

/// Why a comparison with a partner failed, and what the operator can do about it.
fn obstacle(partner: &NodeId, error: &Error) -> String {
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

async fn conclude(
    node: &Arc<Node>,
    outcome: Outcome,
    began: Instant,
    number: u64,
) -> Result<(), Error> {
    let was_behind = node.rounds.is_behind();
    let refilling = node.ledger.get().refilling;
    match outcome {
        Outcome::Complete => {
            if refilling {
                node.blocking(|node| node.ledger.update(|ledger| ledger.refilling = false))
                    .await?;
            }
            node.doubts.resolve_before(began);
            let report = &mut node.rounds.numbers.lock().report;
            (report.caught_up, report.complete) = (number, number);
            METRICS.comparisons.inc();
            Task::Comparison.stepped();
        }
        Outcome::Partial if !refilling => {
            // What only an absent partner has is named by its events, which raise doubts.
            node.inbox_drained(began).await;
            let mut numbers = node.rounds.numbers.lock();
            if numbers.report.complete >= numbers.untracked {
                numbers.report.caught_up = number;
            }
        }
        _ => {}
    }
    if was_behind && !node.rounds.is_behind() {
        tracing::info!("caught up, holding {} files", node.store.total().files);
    }
    Ok(())
}
