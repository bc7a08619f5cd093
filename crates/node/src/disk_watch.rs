//! Noticing a disk that hangs or fails while the process still answers.
//!
//! Without this, each write would wait out the proxy's whole limit and leave its bytes queued here.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::error::Error;
use crate::metrics::METRICS;

/// As long as a proxy waits for a small write, so that none is refused that would have succeeded.
const STALL: Duration = Duration::from_secs(10);
/// A shorter stall is reported, though writes are still taken.
const SLOW: Duration = Duration::from_secs(3);
/// Longer than the wait before any chore tries again, so that a fault that lasts is always shown.
const SHOW_FAILURE: Duration = Duration::from_secs(20);

/// How many are unfinished, and when one last ended or the first began.
type Unfinished = Mutex<(usize, Option<Instant>)>;

#[derive(Default)]
pub struct DiskWatch {
    /// Small writes.
    writes: Unfinished,
    /// The same for chores, whose end says nothing about a write that hangs.
    chores: Unfinished,
    failure: Mutex<Option<(String, Instant)>>,
}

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
    pub fn begin(&self) -> Busy<'_> {
        Busy::among(&self.writes)
    }

    pub fn begin_chore(&self) -> Busy<'_> {
        Busy::among(&self.chores)
    }

    pub fn check(&self) -> Result<(), Error> {
        match self.writes.lock().1 {
            Some(progress) if progress.elapsed() > STALL => Err(Error::Stalled),
            _ => Ok(()),
        }
    }

    /// Notes an error, if it is the disk's own.
    pub fn count(&self, error: &Error) {
        if let Error::Disk(thumbring_store::Error::Io(error)) = error {
            METRICS.disk_errors.inc();
            let problem = match error.kind() {
                std::io::ErrorKind::ReadOnlyFilesystem => "its disk is read-only".into(),
                _ => format!("its disk fails: {error}"),
            };
            *self.failure.lock() = Some((problem, Instant::now()));
        }
    }

    /// What is wrong with the disk, for the operator.
    pub fn problem(&self) -> Option<String> {
        let progress = [&self.writes, &self.chores].map(|each| each.lock().1);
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
        let watch = DiskWatch::default();
        let (first, _second) = (watch.begin(), watch.begin());
        assert!(watch.check().is_ok());
        watch.writes.lock().1 = Some(Instant::now() - 2 * STALL);
        let _third = watch.begin();
        assert!(watch.check().is_err());
        assert!(watch.problem().is_some_and(|it| it.contains("hangs")));
        drop(first);
        assert!(watch.check().is_ok());
        assert_eq!(watch.problem(), None);
    }
}
