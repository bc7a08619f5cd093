//! Noticing a disk that hangs or fails while the process still answers.
//!
//! A node with a hung disk refuses writes at once. Otherwise each write would wait for the proxy's
//! whole time limit, with its bytes queued here.

use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::time::Instant;

use crate::error::Error;

/// A proxy waits this long for a small write, so no write is refused that would have succeeded.
const STALL: Duration = Duration::from_secs(10);
/// A shorter stall is reported, though writes are still taken.
const SLOW: Duration = Duration::from_secs(3);
/// Longer than any retry interval of housekeeping, so that a lasting fault is always shown.
const SHOW_FAILURE: Duration = Duration::from_secs(20);

/// How many writes are unfinished, and when the last one ended or else the first one began.
type Unfinished = Mutex<(usize, Option<Instant>)>;

pub struct DiskWatch {
    /// Small writes.
    writes: Unfinished,
    /// Counted apart, since the end of such a write says nothing about an upload that hangs.
    housekeeping: Unfinished,
    failure: Mutex<Option<(String, Instant)>>,
    errors: IntCounter,
}

/// Counts a write as unfinished until it is dropped.
pub struct Busy<'a>(&'a Unfinished);

impl<'a> Busy<'a> {
    fn among(unfinished: &'a Unfinished) -> Self {
        let mut state = unfinished.lock();
        state.0 += 1;
        state.1.get_or_insert_with(Instant::now);
        Self(unfinished)
    }
}

impl DiskWatch {
    pub fn new(errors: IntCounter) -> Self {
        Self {
            writes: Mutex::default(),
            housekeeping: Mutex::default(),
            failure: Mutex::default(),
            errors,
        }
    }

    pub fn begin_write(&self) -> Busy<'_> {
        Busy::among(&self.writes)
    }

    pub fn begin_housekeeping(&self) -> Busy<'_> {
        Busy::among(&self.housekeeping)
    }

    pub fn check(&self) -> Result<(), Error> {
        match self.writes.lock().1 {
            Some(progress) if progress.elapsed() > STALL => Err(Error::Stalled),
            _ => Ok(()),
        }
    }

    /// Records an error, if the disk caused it.
    pub fn count(&self, error: &Error) {
        if let (Error::Disk(thumbring_store::Error::Io(error)), false) =
            (error, error.is_rebuilding())
        {
            self.errors.inc();
            let problem = match error.kind() {
                std::io::ErrorKind::ReadOnlyFilesystem => "its disk is read-only".into(),
                _ => format!("its disk fails: {error}"),
            };
            *self.failure.lock() = Some((problem, Instant::now()));
        }
    }

    /// What is wrong with the disk, for the operator.
    pub fn problem(&self) -> Option<String> {
        let progress = [&self.writes, &self.housekeeping].map(|each| each.lock().1);
        let waited = progress.into_iter().flatten().min().map(|at| at.elapsed());
        if let Some(waited) = waited.filter(|&waited| waited > SLOW) {
            let seconds = waited.as_secs();
            return Some(format!(
                "its disk hangs: a write has waited for {seconds} s"
            ));
        }
        let (problem, at) = self.failure.lock().clone()?;
        (at.elapsed() < SHOW_FAILURE).then_some(problem)
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.0 -= 1;
        state.1 = (state.0 > 0).then(Instant::now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_lasts_until_any_write_ends() {
        let watch = DiskWatch::new(IntCounter::new("errors", "Errors").unwrap());
        let (first, _second) = (watch.begin_write(), watch.begin_write());
        assert!(watch.check().is_ok());
        watch.writes.lock().1 = Some(Instant::now() - 2 * STALL);
        let _third = watch.begin_write();
        assert!(watch.check().is_err());
        assert!(watch.problem().is_some_and(|it| it.contains("hangs")));
        drop(first);
        assert!(watch.check().is_ok());
        assert_eq!(watch.problem(), None);
    }
}
