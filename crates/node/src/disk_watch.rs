//! Noticing a disk that has hung while the process still answers.
//!
//! Without this, each write would wait out the proxy's whole limit and leave its bytes queued here.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::error::Error;

/// As long as a proxy waits for a small write, so that none is refused that would have succeeded.
const STALL: Duration = Duration::from_secs(10);

/// How many small writes are unfinished, and when one last ended or the first began.
#[derive(Default)]
pub struct DiskWatch(Mutex<(usize, Option<Instant>)>);

pub struct Busy<'a>(&'a DiskWatch);

impl DiskWatch {
    pub fn begin(&self) -> Busy<'_> {
        let mut state = self.0.lock();
        state.0 += 1;
        state.1.get_or_insert_with(Instant::now);
        Busy(self)
    }

    pub fn check(&self) -> Result<(), Error> {
        match self.0.lock().1 {
            Some(progress) if progress.elapsed() > STALL => Err(Error::Stalled),
            _ => Ok(()),
        }
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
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
        watch.0.lock().1 = Some(Instant::now() - 2 * STALL);
        let _third = watch.begin();
        assert!(watch.check().is_err());
        drop(first);
        assert!(watch.check().is_ok());
    }
}
