//! Counting the disk's failed writes.
//!
//! A failed write may have held other callers' data too, and the kernel tells only one caller. So a
//! sync that succeeds counts only if the number of failures has not moved since the data was written.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Durability;
use super::group_commit::GroupCommit;
use crate::directory::DRAFTS;
use crate::disk::ErrorCounter;
use crate::error::Error;

#[derive(Default)]
pub(crate) struct FailedSyncs {
    count: AtomicU64,
    /// Syncs of this path and of those below it fail.
    #[cfg(test)]
    pub broken: parking_lot::Mutex<Option<std::path::PathBuf>>,
}

impl FailedSyncs {
    /// Runs a sync of `path`, and counts it if it fails.
    pub fn watch(&self, path: &Path, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let result = sync();
        #[cfg(test)]
        let result = match &*self.broken.lock() {
            Some(broken) if path.starts_with(broken) => Err(rustix::io::Errno::IO.into()),
            _ => result,
        };
        result.map_err(|error| {
            self.count.fetch_add(1, Ordering::AcqRel);
            let message = format!("cannot sync {}: {error}", path.display());
            io::Error::new(error.kind(), message)
        })
    }
}

impl Durability {
    /// The count to take before writing. It is never too high.
    pub fn failures(&self) -> u64 {
        let group_commit = self.group_commit.as_ref();
        self.failed_syncs.count.load(Ordering::Acquire)
            + u64::from(group_commit.is_some_and(GroupCommit::has_failed))
            + self.error_counter().map_or(0, ErrorCounter::count)
    }

    /// The count to take after a sync. It is never too low.
    pub fn latest_failures(&self) -> u64 {
        if let Some(counter) = self.error_counter() {
            counter.refresh();
        }
        self.failures()
    }

    /// Runs writes and their syncs, and fails if any write to the disk failed meanwhile. `work` is
    /// given the count of earlier failures.
    pub(super) fn unless_any_write_fails(
        &self,
        work: impl FnOnce(u64) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let before = self.latest_failures();
        work(before)?;
        Ok(expect_no_more(before, self.latest_failures())?)
    }

    pub(super) fn error_counter(&self) -> Option<&dyn ErrorCounter> {
        let find = || {
            self.folders
                .disk
                .error_counter(&self.folders.root.join(DRAFTS))
        };
        let counter = self.fsync.then(|| self.error_counter.get_or_init(find));
        counter?.as_deref()
    }
}

/// Fails if the count of failures has moved.
pub(crate) fn expect_no_more(before: u64, after: u64) -> io::Result<()> {
    let message = "a write to the disk failed, and may have held this data too";
    match before == after {
        true => Ok(()),
        false => Err(io::Error::other(message)),
    }
}
