//! What a node leaves for its next run, in `last-run.json`. This is a stored format.
//!
//! With it the next run can tell that its clock has jumped, that files went missing while it was
//! stopped, or that its directory is a copy. Without it the node only loses those checks.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use thumbring_store::{Directory, Disk, state_file};
use tokio::time::Instant;

pub const FILE: &str = "last-run.json";
const FORMAT: u32 = 1;
const SAVE_EVERY: Duration = Duration::from_secs(60);
/// How often the count of entries is sampled, and saved if it has changed.
const COUNT_EVERY: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastRun {
    format: u32,
    /// By the steady clock, in milliseconds since 1970.
    pub time: u64,
    /// The directory holds at least this many files and tombstones.
    pub entries: u64,
    /// See [`Directory::fingerprint_on`].
    pub fingerprint: String,
}

impl LastRun {
    /// A record that promises no entries, for a directory whose node has yet to save one.
    pub fn first(time: u64, fingerprint: String) -> Self {
        Self {
            format: FORMAT,
            time,
            entries: 0,
            fingerprint,
        }
    }

    pub fn load(disk: &dyn Disk, root: &Path) -> Option<Self> {
        let found = state_file::load::<Self>(disk, &root.join(FILE));
        let found = found.inspect_err(|error| tracing::warn!("{error}; starting without it"));
        found.ok()?.filter(|run| run.format == FORMAT)
    }

    /// Whether this is the very directory that wrote the record.
    pub fn is_original(&self, disk: &dyn Disk, root: &Path) -> bool {
        Directory::fingerprint_on(disk, root).is_ok_and(|now| now == self.fingerprint)
    }
}

pub struct LastRunFile {
    disk: Arc<dyn Disk>,
    root: PathBuf,
    state: Mutex<State>,
}

struct State {
    saved: Option<LastRun>,
    saved_at: Option<Instant>,
    /// The last sample. It is saved one sample later, when all that it counts is surely synced.
    counted: Option<(u64, Instant)>,
}

impl LastRunFile {
    pub fn new(disk: Arc<dyn Disk>, root: &Path, saved: Option<LastRun>) -> Self {
        let state = State {
            saved,
            saved_at: None,
            counted: None,
        };
        Self {
            disk,
            root: root.to_owned(),
            state: Mutex::new(state),
        }
    }

    /// Blocks.
    pub fn save_if_due(&self, time: u64, entries: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        let earlier = match state.counted {
            Some((_, at)) if at.elapsed() < COUNT_EVERY => return Ok(()),
            Some((earlier, _)) => earlier,
            None => entries,
        };
        state.counted = Some((entries, Instant::now()));
        let run = LastRun {
            format: FORMAT,
            time,
            entries: earlier.min(entries),
            fingerprint: Directory::fingerprint_on(&*self.disk, &self.root)?,
        };
        let is_same = |saved: &LastRun| {
            *saved
                == LastRun {
                    time: saved.time,
                    ..run.clone()
                }
        };
        let is_recent = state.saved_at.is_some_and(|at| at.elapsed() < SAVE_EVERY);
        match is_recent && state.saved.as_ref().is_some_and(is_same) {
            true => Ok(()),
            false => self.save(&mut state, run),
        }
    }

    /// Call this before the node itself removes an entry, so that after a crash the removal does
    /// not look like a loss. A failure to save is ignored: it costs only a false alarm, and must
    /// not stop work that frees space.
    pub fn expect_removal(&self) {
        let mut state = self.state.lock();
        state.counted = Some((0, Instant::now()));
        if let Some(run) = state.saved.clone().filter(|run| run.entries > 0) {
            let _ = self.save(&mut state, LastRun { entries: 0, ..run });
        }
    }

    fn save(&self, state: &mut State, run: LastRun) -> io::Result<()> {
        state_file::save(&*self.disk, &self.root.join(FILE), &run)?;
        (state.saved, state.saved_at) = (Some(run), Some(Instant::now()));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use thumbring_store::OsDisk;

    use super::*;

    #[test]
    fn a_format_1_record_opens_whole() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format-1");
        let run = LastRun::load(&OsDisk, &folder).unwrap();
        assert_eq!((run.time, run.entries), (1_798_000_000_000, 60));
        assert!(!run.is_original(&OsDisk, &folder));
    }
}
