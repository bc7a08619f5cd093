//! Knowing that a file which is visible is also on the disk.
//!
//! A visible file may not be durable for two reasons. The previous run may have died between a rename
//! and its sync. Or a sync may have failed, after which a second sync can succeed with the data gone.
//!
//! - `failures` counts the failed writes, so that a caller can tell whether one overlapped its own
//! - `rewrite` writes a folder again after a failure, before any file in it is reported as durable
//! - `group_commit` lets many writes share one sync

mod failures;
mod group_commit;
mod rewrite;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use thumbring_ring::Key;

pub(crate) use self::failures::{FailedSyncs, expect_no_more};
pub(crate) use self::group_commit::GroupCommit;
use self::rewrite::SuspectFolders;
use super::folders::HashedFolders;
use super::temporary::Temporary;
use crate::ballast::Ballast;
use crate::directory::FILES;
use crate::disk::ErrorCounter;
use crate::error::Error;

/// A failure that the previous run did not live to see is reported to this run, once.
const ATTEMPTS_AT_START: usize = 3;

pub(crate) struct Durability {
    folders: Arc<HashedFolders>,
    ballast: Ballast,
    pub fsync: bool,
    /// `None` with syncs off, or where a sync of the whole filesystem cannot be relied on.
    pub group_commit: Option<GroupCommit>,
    pub failed_syncs: Arc<FailedSyncs>,
    error_counter: OnceLock<Option<Box<dyn ErrorCounter>>>,
    pub suspect: SuspectFolders,
    /// Set once whatever the previous run renamed but did not sync is known to be on the disk.
    is_previous_run_synced: AtomicBool,
    /// The count of failures when every folder was last known to be on the disk.
    failures_repaired: AtomicU64,
}

impl Durability {
    pub fn start(folders: &Arc<HashedFolders>, ballast: &Ballast, fsync: bool) -> io::Result<Self> {
        Ok(Self {
            folders: Arc::clone(folders),
            ballast: ballast.clone(),
            fsync,
            group_commit: start_group_commit(folders, fsync)?,
            failed_syncs: Arc::default(),
            error_counter: OnceLock::new(),
            suspect: SuspectFolders::default(),
            is_previous_run_synced: AtomicBool::new(false),
            failures_repaired: AtomicU64::new(0),
        })
    }

    /// Syncs a folder, and counts a failure.
    pub fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let sync = || self.folders.disk.sync_folder(folder);
        self.failed_syncs.watch(folder, sync)
    }

    /// Whether the disk's copy of `tmp/` may name the inode of a folder that was just made for this
    /// draft. A draft's sync writes `tmp/` too, so only the removals since the draft began matter.
    pub fn may_reuse_inode(&self, draft: &Temporary) -> bool {
        self.lacks_journal() && draft.has_seen_removals()
    }

    /// Whether syncs are on and the filesystem is ext4 with no journal.
    pub fn lacks_journal(&self) -> bool {
        self.error_counter().is_some()
    }

    /// Whether a key's folders need neither a sync nor a rewrite, apart from any commit under way.
    pub fn are_folders_durable(&self, key: &Key) -> bool {
        self.is_previous_run_synced.load(Ordering::Acquire)
            && self.suspect_folders_of(key).is_empty()
    }

    /// Writes again those of a key's folders that a failed commit has changed.
    pub fn rewrite_folders_of(&self, key: &Key) -> Result<(), Error> {
        for (folder, mark) in self.suspect_folders_of(key) {
            self.rewrite(&folder)?;
            self.suspect.clear(&folder, mark);
        }
        Ok(())
    }

    fn suspect_folders_of(&self, key: &Key) -> Vec<(PathBuf, u64)> {
        if self.suspect.is_empty() {
            return Vec::new();
        }
        let path = self.folders.path_of(key);
        let folders = path.ancestors().skip(1).take(self.folders.depth.into());
        let marked = |folder: &Path| Some((folder.to_owned(), self.suspect.mark_of(folder)?));
        folders.filter_map(marked).collect()
    }

    /// Syncs a key's folders, unless [`Durability::sync_previous_run`] has synced every folder.
    pub fn sync_previous_run_for(&self, key: &Key) -> Result<(), Error> {
        if !self.fsync || self.is_previous_run_synced.load(Ordering::Acquire) {
            return Ok(());
        }
        let path = self.folders.path_of(key);
        let (folders, depth) = (path.ancestors().skip(1), usize::from(self.folders.depth));
        self.unless_any_write_fails(|failures| {
            if failures > 0 {
                // This includes `files/` and the data directory, which the start synced only once.
                return folders.take(depth + 2).try_for_each(|it| self.rewrite(it));
            }
            Ok(folders
                .take(depth)
                .try_for_each(|it| self.sync_folder(it))?)
        })
    }

    pub fn sync_previous_run(&self) -> Result<(), Error> {
        let retry = |result: Result<(), Error>, _| result.or_else(|_| self.sync_everything());
        (1..ATTEMPTS_AT_START).fold(self.sync_everything(), retry)?;
        self.is_previous_run_synced.store(true, Ordering::Release);
        Ok(())
    }

    /// The store does not know which folders a removal or the previous run has changed. So after a
    /// failure, this writes every folder again.
    pub fn sync_everything(&self) -> Result<(), Error> {
        if !self.fsync {
            return Ok(());
        }
        let mut covered = 0;
        self.unless_any_write_fails(|failures| {
            covered = failures;
            if failures != self.failures_repaired.load(Ordering::Acquire) {
                tracing::warn!("writes to this disk have failed, so every folder is written again");
                self.dirty_all()?;
            }
            let sync = || self.folders.files.sync_filesystem();
            Ok(self.failed_syncs.watch(&self.folders.root, sync)?)
        })?;
        self.failures_repaired.store(covered, Ordering::Release);
        Ok(())
    }
}

fn start_group_commit(folders: &HashedFolders, fsync: bool) -> io::Result<Option<GroupCommit>> {
    // The kernel reports a failure once to each open file. So the group commit opens its own, where
    // no other caller can use up the report.
    let files = folders.disk.open(&folders.root.join(FILES))?;
    if !fsync || !files.is_filesystem_sync_reliable() {
        return Ok(None);
    }
    tracing::info!("on this filesystem, concurrent writes share syncs");
    let sync = move || files.sync_filesystem();
    match folders.disk.blocks() {
        true => GroupCommit::start(sync).map(Some),
        false => Ok(Some(GroupCommit::inline(sync))),
    }
}
