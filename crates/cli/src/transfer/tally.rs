//! Progress, the summary and the exit status of a run.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use indicatif::ProgressBar;
use thumbring_protocol::config::Size;

use super::Setback;
use crate::failure::Failure;
use crate::output::{progress_bar, say, warn};

#[derive(Debug, Clone, Copy)]
pub enum Outcome {
    Moved {
        bytes: u64,
    },
    Unchanged,
    /// Left out by a rule, with nothing amiss.
    Skipped,
    /// Not a file to be moved, such as a tombstone.
    Ignored,
}

pub struct Tally {
    pub bar: ProgressBar,
    began: Instant,
    bytes: AtomicU64,
    moved: AtomicU64,
    unchanged: AtomicU64,
    skipped: AtomicU64,
    failed: AtomicU64,
    doubts: AtomicU64,
}

impl Default for Tally {
    fn default() -> Self {
        let [bytes, moved, unchanged, skipped, failed, doubts] = Default::default();
        Self {
            bar: progress_bar(),
            began: Instant::now(),
            bytes,
            moved,
            unchanged,
            skipped,
            failed,
            doubts,
        }
    }
}

impl Tally {
    pub fn start(&self, work: &'static str, files: usize) {
        self.bar.reset();
        self.bar.set_prefix(work);
        self.bar.set_length(files as u64);
    }

    pub fn count(&self, outcome: Outcome) {
        self.bar.inc(1);
        let counter = match outcome {
            Outcome::Moved { bytes } => {
                let bytes = Size(bytes + self.bytes.fetch_add(bytes, Ordering::Relaxed));
                if !self.bar.is_hidden() {
                    let left = self.bar.eta().as_secs();
                    self.bar.set_message(format!("{bytes}, {left} s to go"));
                }
                &self.moved
            }
            Outcome::Unchanged => &self.unchanged,
            Outcome::Skipped => &self.skipped,
            Outcome::Ignored => return,
        };
        counter.fetch_add(1, Ordering::Relaxed);
    }

    /// Counts how a file fared. Fails if the run cannot go on.
    pub fn settle(
        &self,
        name: impl FnOnce() -> String,
        result: Result<Outcome, Setback>,
    ) -> Result<(), Failure> {
        match result {
            Ok(outcome) => self.count(outcome),
            Err(Setback::Fatal(failure)) => return Err(failure),
            Err(setback) => self.fail(&name(), setback.into_cause()),
        }
        Ok(())
    }

    pub fn fail(&self, name: &str, cause: impl Display) {
        self.bar.inc(1);
        self.failed.fetch_add(1, Ordering::Relaxed);
        self.warn(format_args!("failed: {name}: {cause}"));
    }

    /// Says why files that cannot be named may be missing. The run goes on, and fails at its end.
    pub fn doubt(&self, cause: impl Display) {
        self.doubts.fetch_add(1, Ordering::Relaxed);
        self.warn(format_args!("incomplete: {cause}"));
    }

    /// How many files were moved, or were there already.
    pub fn sound(&self) -> u64 {
        self.moved.load(Ordering::Relaxed) + self.unchanged.load(Ordering::Relaxed)
    }

    pub fn skip(&self, name: &str, cause: impl Display) {
        self.count(Outcome::Skipped);
        self.warn(format_args!("skipped: {name}: {cause}"));
    }

    pub fn warn(&self, line: impl Display) {
        self.bar.suspend(|| warn(line));
    }

    /// Prints the summary, also of a run that stopped short. `moved` is such as `imported`.
    pub fn conclude(&self, moved: &str, ending: Result<(), Failure>) -> Result<(), Failure> {
        self.bar.finish_and_clear();
        let read = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        let failed = read(&self.failed);
        say(format_args!(
            "{} {moved} ({}), {} unchanged, {} skipped, {failed} failed, in {:.1} s",
            read(&self.moved),
            Size(read(&self.bytes)),
            read(&self.unchanged),
            read(&self.skipped),
            self.began.elapsed().as_secs_f64(),
        ));
        match ending {
            Err(cause) => Err(Failure::Failed(format!(
                "stopped early: {cause}; once that is mended, run it again to go on"
            ))),
            Ok(()) if failed > 0 => Err(Failure::Failed(format!(
                "not everything was {moved}; see the lines that begin with `failed`"
            ))),
            Ok(()) if read(&self.doubts) > 0 => Err(Failure::Failed(
                "files may be missing; see the lines that begin with `incomplete`".into(),
            )),
            Ok(()) => Ok(()),
        }
    }
}
