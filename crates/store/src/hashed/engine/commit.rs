//! The second half of a write: sync the draft, rename it into place, and sync its folder.
//!
//! A commit holds the bucket's lock from the comparison of stamps until the folder is synced. So a
//! caller that takes the lock and finds a file may report it as durable. A commit of several files
//! takes their locks in the order of the ring, and nothing else holds two buckets' locks.
//!
//! A commit fails if any write to the disk fails while it is under way. It then rolls its renames
//! back, so that a retry writes the file anew, and marks its folders to be written again.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

use parking_lot::MutexGuard;
use thumbring_ring::{FullRecord, Span};

use super::Hashed;
use super::draft::Sealed;
use super::parallel::in_parallel;
use crate::directory::DRAFTS;
use crate::disk::Wait;
use crate::error::{Error, Outcome};
use crate::hashed::durability::{GroupCommit, expect_no_more};
use crate::hashed::index::Bucket;

/// A single file has syncs of its own, which never wait for another program's writes.
const SMALLEST_GROUP: usize = 2;

/// What a commit has done with one file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Placed {
    /// The key already had that stamp or a higher one.
    No,
    Added,
    /// The older file has the draft's name, and is removed once the folder is synced. With no journal,
    /// its freed inode could otherwise reach the disk while the folder there still names it.
    Exchanged,
    /// The older file is gone, since syncs are off or the filesystem cannot exchange names.
    Replaced,
}

struct Change<'a> {
    sealed: Sealed,
    outcome: &'a mut Outcome,
    placed: Placed,
}

/// Buckets, in the order of the ring.
type Locks<'a> = Vec<(Span, MutexGuard<'a, Bucket>)>;

impl Hashed {
    /// Whether files that are committed together share their syncs, for now.
    pub fn can_group_commit(&self) -> bool {
        let group = self.durability.group_commit.as_ref();
        group.is_some_and(GroupCommit::is_available)
    }

    /// Commits each file, with two syncs for all of them if it can be done.
    pub fn commit_all(&self, files: Vec<Sealed>) -> Vec<Outcome> {
        let durability = &self.durability;
        let group = durability.group_commit.as_ref();
        let group = group.filter(|_| files.len() >= SMALLEST_GROUP);
        // If the group's sync is too slow, syncing each file on one thread would be slower still.
        let threads = if group.is_some() { files.len() } else { 1 };
        let mut outcomes: Vec<Outcome> = files.iter().map(|_| Ok(None)).collect();
        let change = |(sealed, outcome)| Change {
            sealed,
            outcome,
            placed: Placed::No,
        };
        let mut changes: Vec<_> = files.into_iter().zip(&mut outcomes).map(change).collect();

        // 1. Sync the drafts.
        if !group.is_some_and(GroupCommit::join) {
            in_parallel(&**self.disk(), &mut changes, threads, |change| {
                *change.outcome = change.sealed.sync().map(|()| None).map_err(Error::from);
            });
            changes.retain(|change| change.outcome.is_ok());
        }

        // 2. Lock each bucket, and rename each draft that wins into place.
        let failures = durability.latest_failures();
        changes.sort_by_key(|change| change.sealed.key.position());
        let (mut locks, mut folders) = (Vec::new(), BTreeSet::new());
        for change in &mut changes {
            *change.outcome = expect_no_more(change.sealed.failures_before, failures)
                .map_err(Error::from)
                .and_then(|()| self.lock_next(&mut locks, change.sealed.key.position()))
                .and_then(|bucket| self.place(bucket, change, &mut folders));
        }
        changes.retain(|change| change.outcome.is_ok());

        // 3. Sync the folders.
        let sync = || {
            if !group.is_some_and(GroupCommit::join) {
                self.sync_folders(&folders, threads)?;
            }
            for change in &changes {
                durability.sync_previous_run_for(&change.sealed.key)?;
            }
            Ok(expect_no_more(failures, durability.latest_failures())?)
        };
        // One failure fails every file, since a file may depend on a folder or a version that another
        // file of this commit made.
        if let Err(error) = sync() {
            folders.remove(&self.root().join(DRAFTS));
            for folder in &folders {
                durability.suspect.mark(folder, None);
            }
            for change in changes.drain(..).rev() {
                self.roll_back(change, &error, &mut locks);
            }
        }
        // The locks are dropped first, since removing a large older file takes time.
        drop((locks, changes));
        outcomes
    }

    /// Takes a file back out of its place. If that cannot be done the file stays, and the folder's
    /// mark keeps it from being reported as durable until the folder is written again.
    fn roll_back(&self, change: Change, error: &Error, locks: &mut Locks) {
        let before = std::mem::replace(change.outcome, Err(error.duplicate()));
        let Sealed {
            key,
            record,
            temporary: mut draft,
            ..
        } = change.sealed;
        let path = self.folders.path_of(&key);
        let is_in_place = || {
            let found = self.peek(&key, Wait::ForDisk);
            found.is_ok_and(|it| it.as_ref() == Some(&record))
        };
        let is_undone = match change.placed {
            Placed::No | Placed::Replaced => return,
            // A later file of this commit could not be taken back.
            _ if !is_in_place() => false,
            Placed::Added => draft.take_back(&path).is_ok(),
            Placed::Exchanged => draft.exchange(&path).is_ok(),
        };
        let lock = locks.iter_mut().find(|it| it.0.contains(key.position()));
        if let (true, Ok(before), Some((_, bucket))) = (is_undone, before, lock) {
            let now = self.disk().now();
            self.index
                .replace(bucket, &key, Some(&record.record), before.as_ref(), now);
        }
        let folder = path.parent().unwrap_or(&path);
        self.durability.suspect.mark(folder, Some(draft));
    }

    /// Locks a position's bucket, if it is not locked yet. Positions must come in the order of the ring.
    fn lock_next<'a, 'b>(
        &'a self,
        locks: &'b mut Locks<'a>,
        position: u64,
    ) -> Result<&'b mut Bucket, Error> {
        if !locks
            .last()
            .is_some_and(|(span, _)| span.contains(position))
        {
            locks.push((self.index.span_of(position), self.lock_bucket(position)?));
        }
        let last = locks.len() - 1;
        Ok(&mut locks[last].1)
    }

    /// Renames a file into place if it wins, and notes the folders that then need a sync.
    fn place(
        &self,
        bucket: &mut Bucket,
        change: &mut Change,
        folders: &mut BTreeSet<PathBuf>,
    ) -> Outcome {
        let Sealed {
            key,
            record,
            temporary: draft,
            ..
        } = &mut change.sealed;
        self.durability.rewrite_folders_of(key)?;
        let before = self.record_in(bucket, key)?.map(FullRecord::into_record);
        if before.as_ref().is_some_and(|it| it.stamp >= record.stamp) {
            return Ok(before);
        }
        let path = self.folders.path_of(key);
        let folder = path.parent().unwrap_or(&path);
        let is_exchanged =
            before.is_some() && self.durability.fsync && draft.exchange(&path).is_ok();
        let mut rename = || match draft.rename(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.folders.create(folder, folders)?;
                if self.durability.may_reuse_inode(draft) {
                    folders.insert(self.root().join(DRAFTS));
                }
                Ok(draft.rename(&path)?)
            }
            other => Ok(other?),
        };
        match record.stamp.deleted {
            _ if is_exchanged => {}
            true => self.with_ballast(rename)?,
            false => rename()?,
        }
        change.placed = match before {
            None => Placed::Added,
            Some(_) if is_exchanged => Placed::Exchanged,
            Some(_) => Placed::Replaced,
        };
        folders.insert(folder.to_owned());
        let now = self.disk().now();
        self.index
            .replace(bucket, key, before.as_ref(), Some(&record.record), now);
        Ok(before)
    }

    fn sync_folders(&self, folders: &BTreeSet<PathBuf>, threads: usize) -> io::Result<()> {
        let folders = folders.iter().filter(|_| self.durability.fsync);
        let mut syncs: Vec<_> = folders.map(|folder| (folder, Ok(()))).collect();
        in_parallel(&**self.disk(), &mut syncs, threads, |(folder, result)| {
            *result = self.durability.sync_folder(folder);
        });
        syncs.into_iter().try_for_each(|(_, result)| result)
    }
}
