//! Rewriting segments without their dead records, one segment at a time.
//!
//! Unasked, the compactor takes the segment that [`Policy`] names. On request it makes one *pass*
//! over all of them, from oldest to newest. A segment that fails waits longer before each new try,
//! and the others go on meanwhile.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::storage::CompactionReport;
use thumbring_protocol::time::Backoff;
use thumbring_ring::Phase;
use thumbring_store::{Directory, Store};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::holds::Holds;
use super::plan::{Policy, Segment, with_dead_bytes};
use crate::error::Error;
use crate::metrics::Metrics;
use crate::pace::{Pace, Urgency};
use crate::state::identity::Identity;
use crate::state::pool::Pool;
use crate::state::ring::CurrentRing;
use crate::state::rounds::Rounds;
use crate::state::storage::Storage;

const POLL: Duration = Duration::from_millis(50);
/// The longest time between two looks at the segments.
const LOOK_EVERY: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(600);
/// How long a pass waits for the node to learn of the deletes that it has missed.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(10);
const SEGMENTS_NAMED: usize = 5;

pub struct Compactor {
    pub identity: Arc<Identity>,
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub rounds: Arc<Rounds>,
    pub holds: Arc<Holds>,
    pub metrics: Arc<Metrics>,
    pub erase_within: Duration,
    pub reserve: u64,
    pub state: State,
}

#[derive(Default)]
pub struct State {
    report: Mutex<CompactionReport>,
    requested: Notify,
    /// The segments whose last compaction freed nothing, by id.
    retries: Mutex<BTreeMap<u32, Retry>>,
}

struct Retry {
    at: Instant,
    backoff: Backoff,
    has_failed: bool,
}

/// Why a segment is as it was.
enum Kept {
    /// A snapshot began. That is no fault of the segment.
    Interrupted,
    /// An older segment must be compacted first.
    Blocked,
    Failed(Error),
}

/// For the server.
impl Compactor {
    /// Asks for a pass that begins after this call.
    pub fn request(&self) -> Result<CompactionReport, Error> {
        if self.storage.store.format() < 2 {
            let problem = "its data directory has format 1, which has no segments";
            return Err(Error::BadRequest(problem.into()));
        }
        self.state.report.lock().requested += 1;
        self.state.requested.notify_one();
        Ok(self.report())
    }

    pub fn report(&self) -> CompactionReport {
        let mut report = self.state.report.lock().clone();
        report.boot = self.identity.boot;
        report.waiting = self.obstacle().map(str::to_owned);
        report
    }

    pub fn failing_segments(&self) -> u64 {
        let retries = self.state.retries.lock();
        retries.values().filter(|retry| retry.has_failed).count() as u64
    }
}

impl Compactor {
    pub async fn run(self: Arc<Self>) {
        let mut pace = Pace::new(&self.metrics);
        let look_every = (self.erase_within / 16).clamp(POLL, LOOK_EVERY);
        loop {
            let report = self.state.report.lock().clone();
            if report.served < report.requested {
                self.pass(&mut pace, report.requested).await;
            } else if let Some((id, urgency)) = self.choose() {
                self.compact_with_older(&mut pace, id, urgency).await;
            } else {
                let _ = timeout(look_every, self.state.requested.notified()).await;
                pace.measure_load();
            }
        }
    }

    /// What keeps every segment from being compacted for now.
    fn obstacle(&self) -> Option<&'static str> {
        match self.storage.store.is_indexed() {
            false => Some("is building its index"),
            true => self.holds.is_held().then_some("is waiting for a snapshot"),
        }
    }

    fn segments(&self) -> Vec<Segment> {
        let store = &self.storage.store;
        let (segments, now) = (store.usage().segments, store.disk().now());
        segments.iter().map(|it| Segment::new(it, now)).collect()
    }

    fn choose(&self) -> Option<(u32, Urgency)> {
        if self.obstacle().is_some() {
            return None;
        }
        let segments = self.segments();
        let has_dead_bytes = |id: &u32| {
            let found = segments.binary_search_by_key(id, |segment| segment.id);
            found.is_ok_and(|at| segments[at].dead_bytes > 0)
        };
        self.state.retries.lock().retain(|id, _| has_dead_bytes(id));
        let policy = Policy {
            erase_within: self.erase_within,
            room: self.storage.free_bytes().saturating_sub(self.reserve),
        };
        policy.next(&segments, |id| self.may_try(id))
    }

    fn may_try(&self, id: u32) -> bool {
        let retries = self.state.retries.lock();
        retries.get(&id).is_none_or(|it| it.at <= Instant::now())
    }

    /// If older segments are in the way, this compacts them first.
    async fn compact_with_older(&self, pace: &mut Pace, id: u32, urgency: Urgency) {
        if let Err(Kept::Blocked) = self.compact(pace, id, urgency).await {
            let mut from = 0;
            while let Some(&older) = with_dead_bytes(&self.segments(), from..=id).first() {
                if self.may_try(older) || older == id {
                    let _ = self.compact(pace, older, urgency).await;
                }
                from = older + 1;
            }
        }
    }

    /// Waits until compaction is possible. The store shows no segments while it opens its index again.
    async fn wait_for_segments(&self) -> Vec<Segment> {
        let mut was_empty = false;
        loop {
            let segments = self.obstacle().is_none().then(|| self.segments());
            match segments.filter(|_| self.obstacle().is_none()) {
                Some(segments) if was_empty || !segments.is_empty() => return segments,
                segments => was_empty = segments.is_some(),
            }
            sleep(POLL).await;
        }
    }

    /// Frees all that was dead when request `number` was made.
    async fn pass(&self, pace: &mut Pace, number: u64) {
        let mut problems = Vec::from_iter(self.catch_up().await.map(str::to_owned));
        let (mut from, mut last, mut kept) = (0, None, 0);
        loop {
            let segments = self.wait_for_segments().await;
            let last = *last.get_or_insert(segments.last().map_or(0, |it| it.id));
            let left = with_dead_bytes(&segments, from..=last);
            self.state.report.lock().segments_left = left.len() as u64;
            let Some(&id) = left.first() else { break };
            let choice = self.choose().map(|(_, urgency)| urgency);
            let urgency = choice.map_or(Urgency::Requested, |it| it.max(Urgency::Requested));
            let cause = match self.compact(pace, id, urgency).await {
                Ok(()) => None,
                Err(Kept::Interrupted) => continue,
                Err(Kept::Blocked) => Some("an older segment had to stay".to_owned()),
                Err(Kept::Failed(error)) => Some(error.to_string()),
            };
            kept += usize::from(cause.is_some());
            let cause = cause.filter(|_| kept <= SEGMENTS_NAMED);
            problems.extend(cause.map(|cause| format!("segment {id:08x} had to stay: {cause}")));
            self.state.report.lock().segments_done += 1;
            from = id + 1;
        }
        if kept > SEGMENTS_NAMED {
            let more = kept - SEGMENTS_NAMED;
            problems.push(format!("{more} more segments had to stay"));
        }
        let quarantined = self.tidy().await;
        let quarantined = quarantined.unwrap_or_else(|error| {
            problems.push(format!("its index could not be rewritten: {error}"));
            0
        });
        let report = &mut *self.state.report.lock();
        (report.served, report.segments_done) = (number, 0);
        (report.problems, report.quarantined) = (problems, quarantined as u64);
    }

    /// Has the store drop removed keys from its index, and delete the large files that are superseded.
    /// Returns how many files are in quarantine.
    async fn tidy(&self) -> Result<usize, Error> {
        loop {
            let holds_before = self.holds.count();
            self.wait_for_segments().await;
            let tidy = |store: &Store| {
                store.shrink_index()?;
                let count = Directory::count_in_quarantine(&**store.disk(), store.root());
                Ok::<_, Error>(count?)
            };
            let quarantined = self.storage.on(Pool::Background, tidy).await?;
            // A frozen store deletes nothing.
            if self.holds.count() == holds_before {
                return Ok(quarantined);
            }
        }
    }

    /// A file is dead here only once its tombstone has arrived. Returns why some may not have.
    async fn catch_up(&self) -> Option<&'static str> {
        let (round, deadline) = (self.rounds.request(), Instant::now() + CATCH_UP_LIMIT);
        while self.rounds.report().caught_up < round {
            // A full node cannot catch up until this pass has made room.
            if self.rounds.is_short_of_room() || Instant::now() > deadline {
                return Some("it had not caught up, so it may hold files that were deleted");
            }
            sleep(POLL).await;
        }
        let view = self.ring.view();
        let is_stable = view.is_some_and(|view| view.state().phase == Phase::Stable);
        (!is_stable)
            .then_some("the ring was changing, so it may hold copies that it no longer owns")
    }

    /// Compacts one segment, and decides when it may be tried again.
    async fn compact(&self, pace: &mut Pace, id: u32, urgency: Urgency) -> Result<(), Kept> {
        let holds_before = self.holds.count();
        let result = match self.rewrite(pace, id, urgency).await {
            Ok(Some(freed)) => Ok(freed),
            _ if self.holds.is_held() || self.holds.count() != holds_before => {
                return Err(Kept::Interrupted);
            }
            Ok(None)
                if self.obstacle().is_none()
                    && with_dead_bytes(&self.segments(), id..=id).is_empty() =>
            {
                Ok(0)
            }
            Ok(None) => Err(Kept::Failed(Error::Busy("the store is busy"))),
            Err(Error::Disk(thumbring_store::Error::WouldBlock)) => Err(Kept::Blocked),
            Err(error) => Err(Kept::Failed(error)),
        };
        let mut retries = self.state.retries.lock();
        if let Ok(freed @ 1..) = result {
            retries.remove(&id);
            self.metrics.compacted_bytes.inc_by(freed);
            self.state.report.lock().freed_bytes += freed;
            return Ok(());
        }
        let retry = retries.entry(id).or_insert_with(|| Retry {
            at: Instant::now(),
            backoff: Backoff::new(FIRST_RETRY, LAST_RETRY),
            has_failed: false,
        });
        retry.at = Instant::now() + retry.backoff.current();
        retry.backoff.lengthen();
        if let Err(Kept::Failed(error)) = &result {
            self.metrics.compaction_failures.inc();
            if !std::mem::replace(&mut retry.has_failed, true) {
                tracing::warn!("cannot compact segment {id:08x}, which stays for now: {error}");
            }
        }
        result.map(drop)
    }

    /// Returns the bytes freed, or `None` if the store would not begin.
    async fn rewrite(
        &self,
        pace: &mut Pace,
        id: u32,
        urgency: Urgency,
    ) -> Result<Option<u64>, Error> {
        let begin = move |store: &Store| store.begin_compaction(id);
        let Some(mut compaction) = pace.step(&self.storage, urgency, begin).await? else {
            return Ok(None);
        };
        loop {
            // A compaction that has ended is dropped within the step, since that may wait for the disk.
            let step = move |store: &Store| {
                Ok(match store.compact_step(&mut compaction)? {
                    Some(freed) => Break(freed),
                    None => Continue(compaction),
                })
            };
            match pace.step(&self.storage, urgency, step).await? {
                Break(freed) => return Ok(Some(freed)),
                Continue(unfinished) => compaction = unfinished,
            }
        }
    }
}
