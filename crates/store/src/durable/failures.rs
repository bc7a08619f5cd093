//! Counting the disk's failed writes.
//!
//! A failed write may have held other callers' data too, and only one caller is told. So a sync that
//! succeeds counts only if this number has not moved since the data was written.

use std::io;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::sync::SharedSync;
use crate::sys::{self, Ext4Errors};
use crate::{Store, paths};

#[derive(Default)]
pub(crate) struct Failures {
    syncs: AtomicU64,
    ext4: OnceLock<Option<Ext4Errors>>,
    /// Syncs of this path and of those below it fail.
    #[cfg(test)]
    pub broken: parking_lot::Mutex<Option<std::path::PathBuf>>,
}

impl Failures {
    /// Runs a sync of `path`, and counts it if it fails.
    pub fn watch(&self, path: &Path, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let result = sync();
        #[cfg(test)]
        let result = match &*self.broken.lock() {
            Some(broken) if path.starts_with(broken) => Err(rustix::io::Errno::IO.into()),
            _ => result,
        };
        result.map_err(|error| {
            self.syncs.fetch_add(1, Ordering::AcqRel);
            let message = format!("cannot sync {}: {error}", path.display());
            io::Error::new(error.kind(), message)
        })
    }

    pub fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.watch(folder, || sys::sync_folder(folder))
    }
}

impl Store {
    /// The count to take before writing. It is never too high.
    pub(crate) fn failures(&self) -> u64 {
        let shared = self.shared_sync.as_ref();
        self.durability.failures.syncs.load(Ordering::Acquire)
            + u64::from(shared.is_some_and(SharedSync::has_failed))
            + self.ext4_errors().map_or(0, Ext4Errors::count)
    }

    /// The count to take after a sync. It is never too low.
    pub(crate) fn latest_failures(&self) -> u64 {
        if let Some(errors) = self.ext4_errors() {
            errors.refresh();
        }
        self.failures()
    }

    /// Runs writes and their syncs, and fails if any write to the disk failed meanwhile.
    pub(crate) fn unless_any_write_fails<E: From<io::Error>>(
        &self,
        work: impl FnOnce(u64) -> Result<(), E>,
    ) -> Result<(), E> {
        let before = self.latest_failures();
        work(before)?;
        Ok(expect_no_more(before, self.latest_failures())?)
    }

    pub(super) fn has_no_journal(&self) -> bool {
        self.ext4_errors().is_some()
    }

    fn ext4_errors(&self) -> Option<&Ext4Errors> {
        let find = || sys::ext4_errors(&self.root.join(paths::DRAFTS));
        let errors = &self.durability.failures.ext4;
        let errors = self.options.fsync.then(|| errors.get_or_init(find));
        errors?.as_ref()
    }
}

pub(crate) fn expect_no_more(before: u64, after: u64) -> io::Result<()> {
    let message = "a write to the disk failed, and may have held this data too";
    match before == after {
        true => Ok(()),
        false => Err(io::Error::other(message)),
    }
}
