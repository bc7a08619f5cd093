//! Counting what happens to each file, and telling the caller.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::{Error, FileError};

/// Hears how a run is going. Calls come from several threads. Each line is safe to print as it is.
pub trait Reporter: Send + Sync {
    /// The cluster's listing has this many files so far. The count restarts if the listing does.
    fn listed(&self, files: u64);

    /// Work on this many files begins. `activity` is a word such as `importing`.
    fn started(&self, activity: &'static str, files: u64);

    /// One more file is done. If it was moved, `bytes_so_far` is the size of all the moved files.
    fn file_done(&self, bytes_so_far: Option<u64>);

    /// A line for the operator, such as why a file failed or was skipped.
    fn warn(&self, line: &str);

    /// A line that says what a dry run would have changed.
    fn would_change(&self, line: &str);

    /// An import has warned that it may publish files that the origin hides, which cannot be
    /// undone. Returns how long it should wait, so that a person can stop it.
    fn grace_period(&self) -> Duration;

    /// The run has ended, perhaps early. A run that fails while it is set up does not get this far.
    fn finished(&self, summary: &Summary);
}

/// How many files a run has dealt with.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Imported or exported, or fit to import in a dry run.
    pub moved: u64,
    /// The size of the moved files.
    pub bytes: u64,
    pub unchanged: u64,
    /// Left out by a rule.
    pub skipped: u64,
    pub failed: u64,
    /// Whether files may be missing that the run cannot name.
    pub is_incomplete: bool,
}

/// What happened to a file that did not fail.
#[derive(Debug, Clone, Copy)]
pub enum Outcome {
    Moved {
        bytes: u64,
    },
    Unchanged,
    Skipped,
    /// Not a file to be moved, such as a tombstone.
    Ignored,
}

pub struct Progress {
    pub reporter: Arc<dyn Reporter>,
    summary: Mutex<Summary>,
}

impl Progress {
    pub fn new(reporter: Arc<dyn Reporter>) -> Arc<Self> {
        let summary = Mutex::default();
        Arc::new(Self { reporter, summary })
    }

    pub fn start(&self, activity: &'static str, files: usize) {
        self.reporter.started(activity, files as u64);
    }

    pub fn count(&self, outcome: Outcome) {
        let (mut summary, mut bytes_so_far) = (self.summary.lock(), None);
        match outcome {
            Outcome::Moved { bytes } => {
                summary.moved += 1;
                summary.bytes += bytes;
                bytes_so_far = Some(summary.bytes);
            }
            Outcome::Unchanged => summary.unchanged += 1,
            Outcome::Skipped => summary.skipped += 1,
            Outcome::Ignored => {}
        }
        drop(summary);
        self.reporter.file_done(bytes_so_far);
    }

    /// Counts a file's result. Fails only if the run cannot go on.
    pub fn record(
        &self,
        name: impl FnOnce() -> String,
        result: Result<Outcome, FileError>,
    ) -> Result<(), Error> {
        match result {
            Ok(outcome) => self.count(outcome),
            Err(FileError::Fatal(cause)) => return Err(Error::Failed(cause)),
            Err(error) => self.fail(&name(), error.into_cause()),
        }
        Ok(())
    }

    pub fn fail(&self, name: &str, cause: impl Display) {
        self.summary.lock().failed += 1;
        self.reporter.file_done(None);
        self.warn(format_args!("failed: {name}: {cause}"));
    }

    pub fn skip(&self, name: &str, cause: impl Display) {
        self.count(self.explain_skip(name, cause));
    }

    /// Says why a file is skipped, and leaves the outcome for the caller to count.
    pub fn explain_skip(&self, name: &str, cause: impl Display) -> Outcome {
        self.warn(format_args!("skipped: {name}: {cause}"));
        Outcome::Skipped
    }

    /// Says something about a file that neither failed nor was skipped.
    pub fn note(&self, name: &str, remark: impl Display) {
        self.warn(format_args!("note: {name}: {remark}"));
    }

    /// Says why files that cannot be named may be missing. The run goes on, and fails at its end.
    pub fn mark_incomplete(&self, cause: impl Display) {
        self.summary.lock().is_incomplete = true;
        self.warn(format_args!("incomplete: {cause}"));
    }

    pub fn warn(&self, line: impl Display) {
        self.reporter.warn(&line.to_string());
    }

    pub fn summary(&self) -> Summary {
        self.summary.lock().clone()
    }

    /// Reports the summary, and returns it if the run left nothing undone.
    pub fn finish(&self, result: Result<(), Error>) -> Result<Summary, Error> {
        let summary = self.summary();
        self.reporter.finished(&summary);
        match result {
            Err(error) => Err(Error::StoppedEarly(error.to_string())),
            Ok(()) if summary.failed > 0 => Err(Error::FilesFailed),
            Ok(()) if summary.is_incomplete => Err(Error::Incomplete),
            Ok(()) => Ok(summary),
        }
    }
}
