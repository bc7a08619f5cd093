//! Knowing that what is visible is also on disk.
//!
//! A sync that follows a failed one can succeed with the data gone. So [`failures`] tells whether any
//! write failed, and [`rewrite`] writes again what it may have held before anything vouches for that.

mod debris;
mod failures;
mod rewrite;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use thumbring_ring::{Key, Record};

pub(crate) use self::debris::Removals;
pub(crate) use self::failures::{Failures, expect_no_more};
use self::rewrite::Unwritten;
use crate::sys::{self, Wait};
use crate::{Error, Store, paths};

/// A failure that the last process did not live to see is reported to this one, once.
const ATTEMPTS_AT_START: usize = 3;

#[derive(Default)]
pub(crate) struct Durability {
    /// Set once whatever an earlier process renamed but did not sync is known to be on disk.
    settled: AtomicBool,
    /// The count of failures when every folder was last known to be on disk.
    made_good: AtomicU64,
    pub failures: Arc<Failures>,
    pub removals: Arc<Removals>,
    pub unwritten: Unwritten,
}

impl Store {
    /// A key's record, once it is synced to disk. A file with a damaged trailer goes to quarantine.
    pub fn held(&self, key: &Key) -> Result<Option<Record>, Error> {
        let mut bucket = self.bucket(key.position())?;
        self.rewrite_folders_of(key)?;
        let record = self.record_in(&mut bucket, key)?;
        if record.is_some() {
            self.settle(key)?;
        }
        Ok(record)
    }

    /// As [`Store::held`], but it fails rather than wait for the disk or for a write.
    pub fn held_now(&self, key: &Key) -> Result<Option<Record>, Error> {
        // What is not visible is surely not there. What is visible was synced if no one holds its
        // lock afterwards, since a write keeps that from before its rename until after its sync. A
        // write that fails leaves a mark before it lets go.
        let unwritten = &self.durability.unwritten;
        let marks = unwritten.marks();
        let record = self.peek(key, Wait::Never)?;
        let is_synced = || {
            self.index.is_unlocked(key.position())
                && self.durability.settled.load(Ordering::Acquire)
                && self.marked_folders_of(key).is_empty()
                && unwritten.marks() == marks
        };
        match record.is_none() || is_synced() {
            true => Ok(record),
            false => Err(Error::WouldBlock),
        }
    }

    /// Writes again those of a key's folders that a failed commit has changed.
    pub(crate) fn rewrite_folders_of(&self, key: &Key) -> Result<(), Error> {
        let mut marked = self.marked_folders_of(key).into_iter();
        marked.try_for_each(|(folder, mark)| {
            self.rewrite(&folder)?;
            self.durability.unwritten.clear(&folder, mark);
            Ok(())
        })
    }

    fn marked_folders_of(&self, key: &Key) -> Vec<(PathBuf, u64)> {
        let unwritten = &self.durability.unwritten;
        if unwritten.is_empty() {
            return Vec::new();
        }
        let path = self.path_of(key);
        let folders = path.ancestors().skip(1).take(self.depth.into());
        let marked = |folder: &Path| Some((folder.to_owned(), unwritten.number_of(folder)?));
        folders.filter_map(marked).collect()
    }

    /// Syncs a key's folders if an earlier process may have died between its rename and its sync.
    pub(crate) fn settle(&self, key: &Key) -> Result<(), Error> {
        if !self.options.fsync || self.durability.settled.load(Ordering::Acquire) {
            return Ok(());
        }
        let path = self.path_of(key);
        let (folders, depth) = (path.ancestors().skip(1), usize::from(self.depth));
        self.unless_any_write_fails(|failures| {
            if failures > 0 {
                // With `files/` and the data directory, which the start has synced only once.
                return folders.take(depth + 2).try_for_each(|it| self.rewrite(it));
            }
            let sync = |folder| self.durability.failures.sync_folder(folder);
            Ok(folders.take(depth).try_for_each(sync)?)
        })
    }

    /// Syncs what an earlier process may have left unsynced. Until then each write syncs more. It is
    /// safe to call again after a failure.
    pub fn settle_all(&self) -> Result<(), Error> {
        let files = self.root.join(paths::FILES);
        // Whatever this cannot read or move, the index reports with its cause.
        let _ = self.set_debris_aside(&files, self.depth);
        let retry = |result: Result<(), Error>, _| result.or_else(|_| self.sync_everything());
        (1..ATTEMPTS_AT_START).fold(self.sync_everything(), retry)?;
        self.durability.settled.store(true, Ordering::Release);
        Ok(())
    }

    /// Makes earlier removals durable. They are not synced one by one, since a file that comes back
    /// is harmless until the work that removed it is reported as done.
    pub fn sync_removals(&self) -> Result<(), Error> {
        self.sync_everything()
    }

    /// No one knows which folders a removal or an earlier process has changed. So after a failure,
    /// every folder is written again.
    fn sync_everything(&self) -> Result<(), Error> {
        if !self.options.fsync {
            return Ok(());
        }
        let (durability, mut covered) = (&self.durability, 0);
        self.unless_any_write_fails(|failures| {
            covered = failures;
            if failures != durability.made_good.load(Ordering::Acquire) {
                tracing::warn!("writes to this disk have failed, so every folder is written again");
                self.dirty_all()?;
            }
            let sync = || sys::sync_filesystem(&self.files);
            Ok::<(), Error>(durability.failures.watch(&self.root, sync)?)
        })?;
        durability.made_good.store(covered, Ordering::Release);
        Ok(())
    }
}
