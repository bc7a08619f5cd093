//! What a node knows to be wrong with its whole disk, in `recovery.json`. This is a stored format.
//!
//! A disk that was replaced, restored or tampered with may lack files, and nothing on it says
//! which. The node notes where on the ring that may be so. Each comparison with a partner that is
//! whole there shrinks that part. What is left after a comparison with every partner is a loss.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use thumbring_protocol::loss::LossLog;
use thumbring_protocol::report::percent;
use thumbring_protocol::saved;
use thumbring_protocol::time::{now_micros, now_millis};
use thumbring_ring::{NodeId, Span, SpanSet};

use super::rounds::Rounds;

const FILE: &str = "recovery.json";
const FORMAT: u32 = 1;
/// Past this many spans, the missing part is rounded up to whole 256ths of the ring.
const MAX_SPANS: usize = 4096;

/// In rising order of how little the node may be believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Setback {
    /// It may be a fresh copy or an old one.
    Copied,
    FilesRemoved,
    DiskReplaced,
    /// It has gone back in time, and so may hold deleted files.
    RolledBack,
}

impl Setback {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Copied => "its data directory was copied or restored",
            Self::FilesRemoved => "files were removed from its disk",
            Self::DiskReplaced => "its disk was replaced",
            Self::RolledBack => "its disk went back to an older state",
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Saved {
    format: u32,
    setback: Option<Setback>,
    /// The disk's contents are from this time or later, in milliseconds since 1970.
    intact_until: u64,
    /// Where it may lack files, and has not been compared with a whole partner.
    missing: SpanSet,
    /// Where it may hold deleted files, and has not been compared with any partner.
    outdated: SpanSet,
    losses: LossLog,
}

#[derive(Default)]
struct State {
    saved: Saved,
    /// Counts setbacks. A comparison that began before the latest one proves nothing.
    generation: u64,
    /// When a change from outside was last found, until the changes have stopped.
    disturbed: Option<Instant>,
    /// When the run that left this directory last saved its time.
    last_run: u64,
    has_rolled_back: bool,
}

pub struct Recovery {
    path: PathBuf,
    state: Mutex<State>,
    is_outdated: AtomicBool,
    /// Counts changes to what is saved.
    revision: AtomicU64,
    /// The revision that is on disk.
    on_disk: Mutex<u64>,
    rounds: Arc<Rounds>,
}

impl Recovery {
    pub fn open(folder: &Path, last_run: u64, rounds: Arc<Rounds>) -> io::Result<Self> {
        let path = folder.join(FILE);
        let mut saved: Saved = saved::load(&path)?.unwrap_or_default();
        if saved.format > FORMAT {
            let (path, format) = (path.display(), saved.format);
            let later = format!("{path} has format {format}; upgrade Thumbring");
            return Err(io::Error::other(later));
        }
        saved.format = FORMAT;
        if saved.setback.is_some() {
            rounds.lose_track();
        }
        Ok(Self {
            path,
            is_outdated: AtomicBool::new(!saved.outdated.is_empty()),
            state: Mutex::new(State {
                last_run,
                has_rolled_back: saved.setback == Some(Setback::RolledBack),
                saved,
                ..State::default()
            }),
            revision: AtomicU64::new(0),
            on_disk: Mutex::new(0),
            rounds,
        })
    }

    /// Takes the node out of trust until it has compared with every partner. It may lack files
    /// within `missing`.
    pub fn begin(&self, setback: Setback, missing: Span) {
        let is_news = self.edit(|state| {
            let saved = &mut state.saved;
            let is_news = saved.setback < Some(setback);
            if state.disturbed.is_some() {
                saved.intact_until = 0;
            } else if saved.setback.is_none() {
                saved.intact_until = state.last_run;
            }
            saved.setback = saved.setback.max(Some(setback));
            saved.missing.insert(missing);
            if saved.missing.spans().len() > MAX_SPANS {
                let parts = saved.missing.spans().iter().flat_map(|span| span.cut(8));
                let widen = |part: Span| Span::with_prefix(part.first >> 56, 8);
                saved.missing = parts.map(widen).collect();
            }
            if setback == Setback::RolledBack {
                saved.outdated = SpanSet::all();
                state.has_rolled_back = true;
            }
            state.generation += 1;
            self.rounds.lose_track();
            is_news
        });
        if is_news {
            let what = setback.describe();
            tracing::warn!(
                "{what}; this node stays catching-up until it has compared with every partner"
            );
        }
    }

    /// As [`Recovery::begin`], for a change that may still be going on.
    pub fn disturb(&self, setback: Setback, span: Span) {
        self.state.lock().disturbed = Some(Instant::now());
        self.begin(setback, span);
    }

    pub fn disturbed_at(&self) -> Option<Instant> {
        self.state.lock().disturbed
    }

    /// Ends the disturbance, unless a change has been found since `at`.
    pub fn calm(&self, at: Instant) {
        self.state.lock().disturbed.take_if(|latest| *latest == at);
    }

    pub fn setback(&self) -> Option<Setback> {
        self.state.lock().saved.setback
    }

    pub fn generation(&self) -> u64 {
        self.state.lock().generation
    }

    pub fn revision(&self) -> u64 {
        self.revision.load(Ordering::Acquire)
    }

    /// Where the node may lack files, and whether that is only because its directory is a copy.
    pub fn missing(&self) -> (SpanSet, bool) {
        let saved = &self.state.lock().saved;
        (
            saved.missing.clone(),
            saved.setback == Some(Setback::Copied),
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

    /// The node has all that a partner has within `shared`, where the partner may lack `theirs`.
    pub fn compared(&self, generation: u64, shared: &SpanSet, theirs: &SpanSet) {
        self.edit(|state| {
            if state.generation == generation && state.disturbed.is_none() {
                let saved = &mut state.saved;
                saved.missing = saved.missing.without(&shared.without(theirs));
                saved.outdated = saved.outdated.without(shared);
            }
        });
    }

    /// The node has compared with every partner. `owned` is what it is meant to have all of.
    pub fn finish(&self, generation: u64, node: &NodeId, owned: &SpanSet) {
        let lost = self.edit(|state| {
            let is_current = state.generation == generation && state.disturbed.is_none();
            let saved = &mut state.saved;
            let setback = saved.setback.take_if(|_| is_current)?;
            saved.outdated = SpanSet::default();
            let lost = std::mem::take(&mut saved.missing).intersect(owned);
            let (cause, share) = (setback.describe(), percent(lost.share()));
            let what = format!(
                "Node {node} could not be refilled after {cause}: no other owner of {share} of \
                 keys had a whole copy."
            );
            // In the same step, so that no proxy sees the node recovered and the loss unrecorded.
            let id = format!("refill/{node}/{}", now_micros());
            let is_new =
                !lost.is_empty() && saved.losses.record(id, now_millis(), what.clone(), lost);
            is_new.then_some(what)
        });
        lost.inspect(|what| tracing::error!("files may be lost. {what}"));
    }

    pub fn record_loss(&self, id: String, what: String, spans: SpanSet) {
        if self.edit(|state| {
            state
                .saved
                .losses
                .record(id, now_millis(), what.clone(), spans)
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

    /// Writes any change to disk. Memory comes first, since the disk may be what is wrong. Blocks.
    pub fn save(&self) -> io::Result<()> {
        let mut on_disk = self.on_disk.lock();
        let revision = self.revision();
        if *on_disk != revision {
            let saved = self.state.lock().saved.clone();
            saved::save(&self.path, &saved)?;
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
