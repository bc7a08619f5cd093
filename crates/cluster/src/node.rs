//! How far this proxy trusts one node.
//!
//! A node is demoted by any absence and by any write that it did not confirm. It is restored only
//! by a catch-up that began after the last of those. Meanwhile the proxy also remembers which
//! writes it missed, so that even as the last owner standing it cannot serve their old bytes.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::api::Health;
use thumbring_protocol::client::{self, NodeClient};
use thumbring_protocol::clock::Reading;
use thumbring_protocol::condition::Report;
use thumbring_ring::{DiskId, Key, Stamp, Standing};
use tokio::sync::{Notify, Semaphore};
use tokio::time::sleep;

use super::losses::NodeLosses;
use super::time::{ClockWatch, NodeClock};

/// How often a waiting request looks at whether its node has been found down.
const GLANCE_EVERY: Duration = Duration::from_millis(50);
/// How long a node that is thought to be down gets, when it is asked as a last resort.
const LAST_RESORT: Duration = Duration::from_millis(750);
/// A request that has waited this long has the link checked with a large message.
const SLOW: Duration = Duration::from_millis(500);
const READS_AT_ONCE: usize = 192;
const MAX_MISSED_WRITES: usize = 100_000;

pub struct Node {
    pub client: NodeClient,
    /// Its own connection, so that a probe never waits behind traffic.
    pub(super) prober: NodeClient,
    /// Reads past this many wait here, which bounds the connections and memory of both sides.
    pub(super) reads: Semaphore,
    pub(super) slow_request: Notify,
    pub clock_watch: ClockWatch,
    pub(super) losses: NodeLosses,
    /// The last write that it took from this proxy, and the [`thumbring_ring::RingState::since`] then.
    last_write: Mutex<Option<(Key, Stamp, u64)>>,
    standing: AtomicU8,
    has_missed: AtomicBool,
    trust: Mutex<Trust>,
}

#[derive(Default)]
struct Trust {
    /// The latest answer to a probe, or why there is none.
    report: Option<Result<Report, String>>,
    /// Its run and its disk at the last answer, however long ago.
    last_run: Option<(u64, DiskId)>,
    clock: Option<NodeClock>,
    probes_answered: u64,
    drops_large_packets: bool,
    /// Counts absences and missed writes.
    setbacks: u64,
    /// The round that will cover every setback up to the given count.
    round: Option<(u64, u64)>,
    /// The setbacks that a round with every partner has covered.
    settled: Option<u64>,
    /// By position, the stamp that the node must at least have.
    missed: HashMap<u64, Stamp>,
    overflowed: bool,
}

impl Node {
    /// `moved_from` is the same node at its old address.
    pub fn new(client: NodeClient, moved_from: Option<&Self>) -> Self {
        let mut trust = Trust::default();
        if let Some(old) = moved_from.map(|node| node.trust.lock()) {
            (trust.missed, trust.overflowed) = (old.missed.clone(), old.overflowed);
        }
        Self {
            prober: client.with_own_pool(),
            reads: Semaphore::new(READS_AT_ONCE),
            client,
            slow_request: Notify::new(),
            clock_watch: ClockWatch::default(),
            losses: NodeLosses::default(),
            last_write: Mutex::default(),
            standing: AtomicU8::new(Standing::CatchingUp as u8),
            has_missed: AtomicBool::new(!trust.missed.is_empty()),
            trust: Mutex::new(trust),
        }
    }

    pub fn standing(&self) -> Standing {
        let all = [Standing::Up, Standing::CatchingUp, Standing::Down];
        all[usize::from(self.standing.load(Ordering::Acquire))]
    }

    /// Its latest answer to a probe, unless it is down.
    pub fn report(&self) -> Option<Report> {
        self.trust.lock().report.clone()?.ok()
    }

    pub fn health(&self) -> Option<Health> {
        self.report().map(|report| report.health)
    }

    pub fn clock(&self) -> Option<NodeClock> {
        let trust = self.trust.lock();
        trust.clock.filter(|_| matches!(trust.report, Some(Ok(_))))
    }

    /// Why it is down.
    pub fn problem(&self) -> Option<String> {
        self.trust.lock().report.clone()?.err()
    }

    pub(super) fn heard_clock(&self, report: &Report) {
        let (mut trust, wall) = (self.trust.lock(), Reading::showing(report.health.time));
        let steady = report.condition.steady_time.map_or(wall, Reading::showing);
        trust.clock = Some(NodeClock { wall, steady });
        trust.probes_answered += 1;
    }

    pub(super) fn probes_answered(&self) -> u64 {
        self.trust.lock().probes_answered
    }

    pub(super) fn drops_large_packets(&self) -> bool {
        self.trust.lock().drops_large_packets
    }

    pub(super) fn set_drops_large_packets(&self, drops: bool) {
        self.trust.lock().drops_large_packets = drops;
    }

    pub(super) fn took(&self, key: &Key, stamp: Stamp, since: u64) {
        *self.last_write.lock() = Some((key.clone(), stamp, since));
    }

    /// A write that the node must have, if this is its first answer since a restart.
    pub(super) fn write_before_restart(&self, health: &Health, since: u64) -> Option<(Key, Stamp)> {
        let (boot, disk) = self.trust.lock().last_run.clone()?;
        let mut last_write = self.last_write.lock();
        last_write.take_if(|write| disk != health.disk || write.2 != since);
        let write = last_write.as_ref().filter(|_| boot != health.boot);
        write.map(|(key, stamp, _)| (key.clone(), *stamp))
    }

    /// The stamp below which this node's answer for a position is known to be out of date.
    pub fn floor(&self, position: u64) -> Option<Stamp> {
        let any = self.has_missed.load(Ordering::Acquire);
        any.then(|| self.trust.lock().missed.get(&position).copied())?
    }

    /// Call this once the write is on another owner, and before it is acknowledged.
    pub fn missed(&self, position: u64, stamp: Stamp) {
        let mut trust = self.trust.lock();
        trust.setbacks += 1;
        if trust.missed.len() < MAX_MISSED_WRITES || trust.missed.contains_key(&position) {
            let floor = trust.missed.entry(position).or_insert(stamp);
            *floor = stamp.max(*floor);
        } else {
            trust.overflowed = true;
        }
        self.has_missed.store(true, Ordering::Release);
        self.set(
            self.standing().max(Standing::CatchingUp),
            "it missed a write",
        );
    }

    pub fn went_down(&self, why: String) {
        let mut trust = self.trust.lock();
        trust.setbacks += 1;
        self.set(Standing::Down, &why);
        trust.report = Some(Err(why));
        self.client.disconnect();
    }

    /// Takes in a probe's answer. If the node should be asked to catch up, returns the value to
    /// pass to [`Node::asked_to_catch_up`].
    pub fn answered(&self, report: Report) -> Option<u64> {
        let mut trust = self.trust.lock();
        let (rounds, boot) = (report.health.rounds, report.health.boot);
        if !matches!(&trust.report, Some(Ok(before)) if before.health.boot == boot) {
            trust.setbacks += 1;
        }
        trust.last_run = Some((boot, report.health.disk.clone()));
        trust.report = Some(Ok(report));

        let setbacks = trust.setbacks;
        let round = trust.round.filter(|round| round.1 == setbacks);
        if round.is_some_and(|round| rounds.complete >= round.0) && trust.settled != Some(setbacks)
        {
            trust.settled = Some(setbacks);
            (trust.missed, trust.overflowed) = (HashMap::new(), false);
            self.has_missed.store(false, Ordering::Release);
        }
        let covered = round.is_some_and(|round| rounds.caught_up >= round.0) && !trust.overflowed;
        match covered && rounds.caught_up >= rounds.needed {
            true => self.set(Standing::Up, "it has caught up"),
            false => self.set(Standing::CatchingUp, "it answers"),
        }
        round.is_none().then_some(setbacks)
    }

    pub fn asked_to_catch_up(&self, round: u64, setbacks: u64) {
        self.trust.lock().round = Some((round, setbacks));
    }

    /// Waits for a request for as long as the node answers its probes, up to `limit`.
    ///
    /// A fixed timeout would be either too long for a frozen node or too short for a busy disk.
    pub async fn watching<T>(
        &self,
        limit: Duration,
        request: impl Future<Output = Result<T, client::Error>>,
    ) -> Result<T, client::Error> {
        let grace = match self.standing() {
            Standing::Down => LAST_RESORT,
            _ => Duration::ZERO,
        };
        // Counted in glances, so that a pause of the proxy's own is not held against the node.
        let (mut waited, mut request) = (Duration::ZERO, pin!(request));
        let result = loop {
            tokio::select! {
                biased;
                result = &mut request => break result,
                () = sleep(GLANCE_EVERY) => {}
            }
            waited += GLANCE_EVERY;
            if waited == SLOW {
                self.slow_request.notify_one();
            }
            if waited > limit || (waited > grace && self.standing() == Standing::Down) {
                return Err(client::Error::Timeout);
            }
        };
        result.inspect_err(|error| {
            if error.is_absence() {
                self.went_down(error.to_string());
            }
        })
    }

    /// Callers hold the lock on `trust`.
    fn set(&self, standing: Standing, why: &str) {
        if self.standing.swap(standing as u8, Ordering::AcqRel) != standing as u8 {
            let (id, state) = (self.client.id(), standing.as_str());
            match standing {
                Standing::Down => tracing::warn!("node {id} is {state}: {why}"),
                _ => tracing::info!("node {id} is {state}: {why}"),
            }
        }
    }
}
