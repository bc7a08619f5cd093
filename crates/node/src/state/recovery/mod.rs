//! What a node knows to be wrong with its whole disk, in `recovery.json`. This is a stored format.
//!
//! A disk that was replaced, restored or tampered with may lack files, and nothing on it says
//! which. The node notes where on the ring that may be so. That part shrinks with each anti-entropy
//! session with a partner that has all its files there. What is left after a round with every
//! partner is a loss.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use thumbring_protocol::loss::LossLog;
use thumbring_protocol::report::percent;
use thumbring_protocol::time::WallClock;
use thumbring_ring::{NodeId, Span, SpanSet};
use thumbring_store::{Disk, Store, state_file};
use tokio::time::Instant;

use super::rounds::Rounds;
use super::storage::Storage;
use crate::error::Error;

pub const FILE: &str = "recovery.json";
const FORMAT: u32 = 1;
/// Past this many spans, the missing part is rounded up to whole 256ths of the ring.
const MAX_SPANS: usize = 4096;

/// What has happened to the disk, from the least serious to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Incident {
    /// The directory is a copy, which may be fresh or old.
    Copied,
    FilesRemoved,
    DiskReplaced,
    /// The disk has gone back in time, and so may hold deleted files.
    RolledBack,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Saved {
    format: u32,
    #[serde(rename = "setback")]
    incident: Option<Incident>,
    /// The incident is a rollback because the store has lost records.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    lost_records: bool,
    /// The disk's contents are from this time or later, in milliseconds since 1970.
    intact_until: u64,
    /// Where the disk may lack files, until a session with a partner that lacks none there.
    missing: SpanSet,
    /// Where the disk may hold deleted files, until a session with any partner.
    outdated: SpanSet,
    losses: LossLog,
}

impl Saved {
    /// The incident, as a clause for the operator.
    fn describe(&self) -> Option<&'static str> {
        Some(match self.incident? {
            _ if self.lost_records => "a segment on its disk was damaged or removed",
            Incident::Copied => "its data directory was copied or restored",
            Incident::FilesRemoved => "files were removed from its disk",
            Incident::DiskReplaced => "its disk was replaced",
            Incident::RolledBack => "its disk went back to an older state",
        })
    }
}

#[derive(Default)]
struct State {
    saved: Saved,
    /// Counts incidents. A session that began before the latest incident proves nothing.
    incident_count: u64,
    /// When an outside change was last found. `None` once the changes have stopped.
    outside_change: Option<Instant>,
    /// When the run that left this directory last saved its time.
    last_run: u64,
    has_rolled_back: bool,
}

pub struct Recovery {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    state: Mutex<State>,
    is_outdated: AtomicBool,
    /// Counts changes to what is saved.
    revision: AtomicU64,
    /// The revision that is on disk.
    on_disk: Mutex<u64>,
    wall: Arc<dyn WallClock>,
    rounds: Arc<Rounds>,
}

impl Recovery {
    pub fn open(
        disk: Arc<dyn Disk>,
        folder: &Path,
        last_run: u64,
        wall: Arc<dyn WallClock>,
        rounds: Arc<Rounds>,
    ) -> io::Result<Self> {
        let path = folder.join(FILE);
        let mut saved: Saved = state_file::load(&*disk, &path)?.unwrap_or_default();
        if saved.format > FORMAT {
            let (path, format) = (path.display(), saved.format);
            let later = format!("{path} has format {format}; upgrade Thumbring");
            return Err(io::Error::other(later));
        }
        saved.format = FORMAT;
        if saved.incident.is_some() {
            rounds.require_complete_round();
        }
        Ok(Self {
            disk,
            path,
            is_outdated: AtomicBool::new(!saved.outdated.is_empty()),
            state: Mutex::new(State {
                last_run,
                has_rolled_back: saved.incident == Some(Incident::RolledBack),
                saved,
                ..State::default()
            }),
            revision: AtomicU64::new(0),
            on_disk: Mutex::new(0),
            wall,
            rounds,
        })
    }

    /// Marks the node as behind until it has finished a round with every partner. The disk may lack
    /// files within `missing`.
    pub fn begin(&self, incident: Incident, missing: Span) {
        let news = self.edit(|state| {
            let saved = &mut state.saved;
            let is_news = saved.incident < Some(incident);
            if state.outside_change.is_some() {
                saved.intact_until = 0;
            } else if saved.incident.is_none() {
                saved.intact_until = state.last_run;
            }
            saved.incident = saved.incident.max(Some(incident));
            saved.missing.insert(missing);
            if saved.missing.spans().len() > MAX_SPANS {
                let parts = saved.missing.spans().iter().flat_map(|span| span.cut(8));
                let widen = |part: Span| Span::with_prefix(part.first >> 56, 8);
                saved.missing = parts.map(widen).collect();
            }
            if incident == Incident::RolledBack {
                saved.outdated = SpanSet::all();
                state.has_rolled_back = true;
            }
            state.incident_count += 1;
            self.rounds.require_complete_round();
            state.saved.describe().filter(|_| is_news)
        });
        if let Some(what) = news {
            tracing::warn!(
                "{what}; this node stays catching-up until it has compared with every partner"
            );
        }
    }

    /// As [`Recovery::begin`], for a change that may still be going on.
    pub fn note_outside_change(&self, incident: Incident, span: Span) {
        self.state.lock().outside_change = Some(Instant::now());
        self.begin(incident, span);
    }

    /// Call this after the store has answered, and before that answer is used. It costs one atomic
    /// load, unless the store has lost records. The node then acts as one restored from a backup,
    /// because a lost tombstone uncovers the file that it had deleted.
    pub fn notice_lost_records(&self, store: &Store) {
        if store.has_lost_records() {
            self.note_lost_records();
        }
    }

    pub fn note_lost_records(&self) {
        // First, so that no round can end the incident from here on.
        self.state.lock().outside_change = Some(Instant::now());
        self.edit(|state| state.saved.lost_records = true);
        self.begin(Incident::RolledBack, Span::ALL);
        self.rounds.forget_reconciled();
    }

    /// Whether the node has yet to recover from a loss of records.
    pub fn has_lost_records(&self) -> bool {
        self.state.lock().saved.lost_records
    }

    /// Whether records were lost so lately that the node is still checking its other files.
    pub fn is_losing_records(&self) -> bool {
        let state = self.state.lock();
        state.saved.lost_records && state.outside_change.is_some()
    }

    pub fn describe_incident(&self) -> Option<&'static str> {
        self.state.lock().saved.describe()
    }

    pub fn outside_change_at(&self) -> Option<Instant> {
        self.state.lock().outside_change
    }

    /// Records that the outside changes have stopped, unless another has been found since `at`.
    pub fn end_outside_change(&self, at: Instant) {
        self.state
            .lock()
            .outside_change
            .take_if(|latest| *latest == at);
    }

    pub fn incident(&self) -> Option<Incident> {
        self.state.lock().saved.incident
    }

    pub fn incident_count(&self) -> u64 {
        self.state.lock().incident_count
    }

    pub fn revision(&self) -> u64 {
        self.revision.load(Ordering::Acquire)
    }

    /// Where the node may lack files, and whether that is only because its directory is a copy.
    pub fn missing(&self) -> (SpanSet, bool) {
        let saved = &self.state.lock().saved;
        (
            saved.missing.clone(),
            saved.incident == Some(Incident::Copied),
        )
    }

    pub fn intact_until(&self) -> u64 {
        self.state.lock().saved.intact_until
    }

    /// Whether this run has ever found that the disk went back in time.
    pub fn has_rolled_back(&self) -> bool {
        self.state.lock().has_rolled_back
    }

    /// Whether a file here may have been deleted or overwritten without the node's knowing.
    pub fn is_outdated(&self, position: u64) -> bool {
        self.is_outdated.load(Ordering::Acquire)
            && self.state.lock().saved.outdated.contains(position)
    }

    /// A session has fetched all that a partner has within `shared`. The partner itself may lack
    /// files within `theirs`.
    pub fn end_session(&self, incident_count: u64, shared: &SpanSet, theirs: &SpanSet) {
        self.edit(|state| {
            if state.incident_count == incident_count && state.outside_change.is_none() {
                let saved = &mut state.saved;
                saved.missing = saved.missing.without(&shared.without(theirs));
                saved.outdated = saved.outdated.without(shared);
            }
        });
    }

    /// A round has covered every partner. `owned` is where this node should have every file.
    pub fn finish(&self, incident_count: u64, node: &NodeId, owned: &SpanSet) {
        let lost = self.edit(|state| {
            let is_current =
                state.incident_count == incident_count && state.outside_change.is_none();
            let saved = &mut state.saved;
            let cause = saved.describe().filter(|_| is_current)?;
            (saved.incident, saved.lost_records) = (None, false);
            saved.outdated = SpanSet::default();
            let lost = std::mem::take(&mut saved.missing).intersect(owned);
            let share = percent(lost.share());
            let what = format!(
                "Node {node} could not be refilled after {cause}: no other owner of {share} of \
                 keys had a whole copy."
            );
            // In the same step, so that no proxy sees the node recovered and the loss unrecorded.
            let id = format!("refill/{node}/{}", self.wall.now_micros());
            let is_new = !lost.is_empty()
                && saved
                    .losses
                    .record(id, self.wall.now_millis(), what.clone(), lost);
            is_new.then_some(what)
        });
        lost.inspect(|what| tracing::error!("files may be lost. {what}"));
    }

    pub fn record_loss(&self, id: String, what: String, spans: SpanSet) {
        if self.edit(|state| {
            state
                .saved
                .losses
                .record(id, self.wall.now_millis(), what.clone(), spans)
        }) {
            tracing::error!("files may be lost. {what}");
        }
    }

    /// Whether a loss whose id begins with this is still reported.
    pub fn reports(&self, prefix: &str) -> bool {
        let losses = &self.state.lock().saved.losses;
        losses.open().any(|(id, _)| id.starts_with(prefix))
    }

    /// Ends the reports whose ids begin with this, since their files are back.
    pub fn withdraw(&self, prefix: &str) {
        self.edit(|state| state.saved.losses.acknowledge(prefix));
    }

    pub fn exchange_losses(&self, theirs: LossLog) -> LossLog {
        self.edit(|state| {
            state.saved.losses.merge(theirs);
            state.saved.losses.clone()
        })
    }

    /// Writes any change to disk. Changes take effect in memory first, since the disk may be what
    /// is wrong. Blocks.
    pub fn save(&self, storage: &Storage) -> Result<(), Error> {
        Ok(storage.store.with_ballast(|| Ok(self.write()?))?)
    }

    /// As [`Recovery::save`], but a failure only shows as the disk's problem. Housekeeping tries
    /// again each second.
    pub fn try_save(&self, storage: &Storage) {
        if let Err(error) = self.save(storage) {
            storage.watch.count(&error);
        }
    }

    fn write(&self) -> io::Result<()> {
        let mut on_disk = self.on_disk.lock();
        let revision = self.revision();
        if *on_disk != revision {
            let saved = self.state.lock().saved.clone();
            state_file::save(&*self.disk, &self.path, &saved)?;
            *on_disk = revision;
        }
        Ok(())
    }

    fn edit<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let before = state.saved.clone();
        let result = change(&mut state);
        if state.saved != before {
            let is_outdated = !state.saved.outdated.is_empty();
            self.is_outdated.store(is_outdated, Ordering::Release);
            self.revision.fetch_add(1, Ordering::AcqRel);
        }
        result
    }
}

#[cfg(test)]
mod tests;
