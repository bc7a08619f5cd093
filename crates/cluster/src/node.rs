//! One node as this proxy sees it: its state, and the requests that depend on that state.
//!
//! Any absence demotes a node, and so does any write that it did not confirm. It is up again only
//! after an anti-entropy round that began after the last demotion. Meanwhile the proxy remembers
//! which writes the node missed, so that it never serves the older bytes, even from the last owner
//! within reach.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::api::{ANY_EPOCH, Call, GetHealth, Health};
use thumbring_protocol::client::{self, NodeClient, Stored};
use thumbring_protocol::condition::{Losses, Report, extended};
use thumbring_ring::{DiskId, Key, NodeId, NodeState, Record, Stamp};
use tokio::sync::{Notify, Semaphore};
use tokio::time::sleep;

use crate::clock::{ClockWatch, ClusterClock, NodeClock};

/// Every state, in the order of their discriminants.
pub const STATES: [NodeState; 3] = [NodeState::Up, NodeState::CatchingUp, NodeState::Down];

/// How often a waiting request checks whether its node has been marked down.
const CHECK_EVERY: Duration = Duration::from_millis(50);
/// How long a node that is marked down gets, when it is asked as a last resort.
const LAST_RESORT: Duration = Duration::from_millis(750);
/// A request that has waited this long has the link checked with a large message.
const SLOW: Duration = Duration::from_millis(500);
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);
const READS_AT_ONCE: usize = 192;
const MAX_MISSED_WRITES: usize = 100_000;

pub struct Node {
    pub client: NodeClient,
    /// Has connections of its own, so that a probe never waits behind traffic.
    pub probe_client: NodeClient,
    /// Backpressure: further reads wait here, which bounds both sides' connections and memory.
    pub reads: Semaphore,
    /// Notified when a request has been waiting for long.
    pub slow_request: Notify,
    pub clock_watch: ClockWatch,
    pub losses: Mutex<ReportedLosses>,
    last_write: Mutex<Option<LastWrite>>,
    /// Read without the lock on `history`, and written with it.
    state: AtomicU8,
    /// Whether `history` has any missed write, so that most reads need not lock it.
    has_missed: AtomicBool,
    history: Mutex<History>,
}

/// What a node last said about lost files.
#[derive(Default)]
pub struct ReportedLosses {
    pub losses: Losses,
    /// The node's boot id and the revision of its losses when it said so.
    pub as_of: Option<(u64, u64)>,
}

/// The last write that a node stored for this proxy.
struct LastWrite {
    key: Key,
    stamp: Stamp,
    /// The ring's [`since`](thumbring_ring::RingState::since) at that time.
    since: u64,
}

/// What the probes and the writes have shown of a node.
#[derive(Default)]
struct History {
    /// The latest answer to a probe, or why there is none.
    report: Option<Result<Report, String>>,
    /// Its boot id and its disk at the last answer, however long ago.
    last_run: Option<(u64, DiskId)>,
    clock: Option<NodeClock>,
    probes_answered: u64,
    drops_large_packets: bool,
    /// Counts absences, restarts and missed writes.
    demotions: u64,
    catch_up: Option<CatchUp>,
    /// The count of demotions that an anti-entropy round with every partner has made up for.
    repaired: Option<u64>,
    /// By ring position, the stamp that the node must at least have.
    missed: HashMap<u64, Stamp>,
    /// It missed more writes than `missed` holds.
    overflowed: bool,
}

/// An anti-entropy round that the proxy has asked for.
#[derive(Clone, Copy)]
struct CatchUp {
    round: u64,
    /// The round makes up for the demotions up to this count.
    demotions: u64,
}

impl Node {
    /// `moved_from` is the same node at its old address.
    pub fn new(client: NodeClient, moved_from: Option<&Self>) -> Self {
        let mut history = History::default();
        if let Some(old) = moved_from.map(|node| node.history.lock()) {
            (history.missed, history.overflowed) = (old.missed.clone(), old.overflowed);
        }
        Self {
            probe_client: client.with_own_pool(),
            reads: Semaphore::new(READS_AT_ONCE),
            client,
            slow_request: Notify::new(),
            clock_watch: ClockWatch::default(),
            losses: Mutex::default(),
            last_write: Mutex::default(),
            state: AtomicU8::new(NodeState::CatchingUp as u8),
            has_missed: AtomicBool::new(!history.missed.is_empty()),
            history: Mutex::new(history),
        }
    }

    pub fn id(&self) -> &NodeId {
        self.client.id()
    }

    pub fn state(&self) -> NodeState {
        STATES[usize::from(self.state.load(Ordering::Acquire))]
    }

    /// Its latest answer to a probe, unless it is down.
    pub fn report(&self) -> Option<Report> {
        self.history.lock().report.clone()?.ok()
    }

    pub fn health(&self) -> Option<Health> {
        self.report().map(|report| report.health)
    }

    /// Its clock, unless it is down.
    pub fn clock(&self) -> Option<NodeClock> {
        let history = self.history.lock();
        let answers = matches!(history.report, Some(Ok(_)));
        history.clock.filter(|_| answers)
    }

    /// Why it is down.
    pub fn problem(&self) -> Option<String> {
        self.history.lock().report.clone()?.err()
    }

    /// Takes the time from a probe's answer, which must be fresh.
    pub fn note_clock(&self, report: &Report) {
        let mut history = self.history.lock();
        history.clock = Some(NodeClock::of(report));
        history.probes_answered += 1;
    }

    pub fn probes_answered(&self) -> u64 {
        self.history.lock().probes_answered
    }

    pub fn drops_large_packets(&self) -> bool {
        self.history.lock().drops_large_packets
    }

    pub fn set_drops_large_packets(&self, drops: bool) {
        self.history.lock().drops_large_packets = drops;
    }

    pub fn note_stored_write(&self, key: &Key, stamp: Stamp, since: u64) {
        let key = key.clone();
        *self.last_write.lock() = Some(LastWrite { key, stamp, since });
    }

    /// A write that the node must have, if this is its first answer since a restart.
    pub fn write_before_restart(&self, health: &Health, since: u64) -> Option<(Key, Stamp)> {
        let (boot, disk) = self.history.lock().last_run.clone()?;
        let mut last_write = self.last_write.lock();
        last_write.take_if(|write| disk != health.disk || write.since != since);
        let write = last_write.as_ref().filter(|_| boot != health.boot);
        write.map(|write| (write.key.clone(), write.stamp))
    }

    /// The latest write that the node missed at a position. Any lower answer from it is stale.
    pub fn missed_write(&self, position: u64) -> Option<Stamp> {
        let any = self.has_missed.load(Ordering::Acquire);
        any.then(|| self.history.lock().missed.get(&position).copied())?
    }

    /// Call this once the write is on another owner, and before it is acknowledged.
    pub fn note_missed_write(&self, position: u64, stamp: Stamp) {
        let mut history = self.history.lock();
        history.demotions += 1;
        if history.missed.len() < MAX_MISSED_WRITES || history.missed.contains_key(&position) {
            let latest = history.missed.entry(position).or_insert(stamp);
            *latest = stamp.max(*latest);
        } else {
            history.overflowed = true;
        }
        self.has_missed.store(true, Ordering::Release);
        self.set_state(self.state().max(NodeState::CatchingUp), "it missed a write");
    }

    pub fn mark_down(&self, why: String) {
        let mut history = self.history.lock();
        history.demotions += 1;
        self.set_state(NodeState::Down, &why);
        history.report = Some(Err(why));
        self.client.disconnect();
    }

    /// Takes in a probe's answer. If the node should be asked to catch up, returns the count of
    /// demotions to pass to [`Node::note_catch_up`].
    pub fn note_report(&self, report: Report) -> Option<u64> {
        let mut history = self.history.lock();
        let (rounds, boot) = (report.health.rounds, report.health.boot);
        if !matches!(&history.report, Some(Ok(before)) if before.health.boot == boot) {
            history.demotions += 1;
        }
        history.last_run = Some((boot, report.health.disk.clone()));
        history.report = Some(Ok(report));

        let demotions = history.demotions;
        let catch_up = history.catch_up.filter(|it| it.demotions == demotions);
        let has_ended_by = |last: u64| catch_up.is_some_and(|it| last >= it.round);
        if has_ended_by(rounds.complete) && history.repaired != Some(demotions) {
            history.repaired = Some(demotions);
            (history.missed, history.overflowed) = (HashMap::new(), false);
            self.has_missed.store(false, Ordering::Release);
        }
        let has_caught_up = has_ended_by(rounds.caught_up) && !history.overflowed;
        match has_caught_up && rounds.caught_up >= rounds.needed {
            true => self.set_state(NodeState::Up, "it has caught up"),
            false => self.set_state(NodeState::CatchingUp, "it answers"),
        }
        catch_up.is_none().then_some(demotions)
    }

    pub fn note_catch_up(&self, round: u64, demotions: u64) {
        self.history.lock().catch_up = Some(CatchUp { round, demotions });
    }

    /// Waits for a request for as long as the node answers its probes, up to `limit`.
    ///
    /// A fixed timeout would be either too long for a frozen node or too short for a busy disk.
    pub async fn while_alive<T>(
        &self,
        limit: Duration,
        request: impl Future<Output = Result<T, client::Error>>,
    ) -> Result<T, client::Error> {
        let grace = match self.state() {
            NodeState::Down => LAST_RESORT,
            _ => Duration::ZERO,
        };
        // Counted in checks, so that a pause of the proxy's own is not held against the node.
        let (mut waited, mut request) = (Duration::ZERO, pin!(request));
        let result = loop {
            tokio::select! {
                biased;
                result = &mut request => break result,
                () = sleep(CHECK_EVERY) => {}
            }
            waited += CHECK_EVERY;
            if waited == SLOW {
                self.slow_request.notify_one();
            }
            if waited > limit || (waited > grace && self.state() == NodeState::Down) {
                return Err(client::Error::Timeout);
            }
        };
        result.inspect_err(|error| {
            if error.is_absence() {
                self.mark_down(error.to_string());
            }
        })
    }

    /// Sends a JSON request, and waits as [`Node::while_alive`] does.
    pub async fn call<C: Call>(
        &self,
        epoch: u64,
        call: &C,
        limit: Duration,
    ) -> Result<C::Reply, client::Error> {
        let reply = self.client.call(epoch, call, limit);
        self.while_alive(limit, reply).await
    }

    /// Asks again rather than use the last probe, so that counts include the writes just made.
    pub async fn fresh_report(&self) -> Option<Report> {
        self.report()?;
        let call = extended(GetHealth);
        self.call(ANY_EPOCH, &call, REPORT_TIMEOUT).await.ok()
    }

    /// This node's own record of a key. A file that has expired counts as a tombstone.
    pub async fn record(
        &self,
        key: &Key,
        clock: &ClusterClock,
        limit: Duration,
    ) -> Result<Option<Record>, client::Error> {
        let request = self.client.get(ANY_EPOCH, key, None);
        let record = self.while_alive(limit, request).await?.record;
        Ok(record.map(|record| record.at(clock.now_millis())))
    }

    /// Has the node pull a version that it lacks from another node. Returns whether it has it now.
    pub async fn repair(
        &self,
        epoch: u64,
        wanted: (&Key, Stamp),
        source: &NodeId,
        limit: Duration,
    ) -> bool {
        let pull = self.client.confirm(epoch, wanted, source, true);
        matches!(self.while_alive(limit, pull).await, Ok(Stored::Held { .. }))
    }

    /// Callers hold the lock on `history`.
    fn set_state(&self, state: NodeState, why: &str) {
        if self.state.swap(state as u8, Ordering::AcqRel) != state as u8 {
            let (id, name) = (self.id(), state.as_str());
            match state {
                NodeState::Down => tracing::warn!("node {id} is {name}: {why}"),
                _ => tracing::info!("node {id} is {name}: {why}"),
            }
        }
    }
}
