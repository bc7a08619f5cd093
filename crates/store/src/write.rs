//! Changing a key's file: sync a draft, rename it, sync the folder.
//!
//! The bucket's lock is held from the comparison of stamps until the folder is synced. So whoever
//! takes the lock and finds a file may report it as being on disk. A commit of several files takes
//! their locks in the order of the ring, and nothing else holds two.
//!
//! A commit fails if any write to the disk fails while it is under way. It then takes its renames
//! back, so that a retry writes the file anew, and marks its folders to be written again.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::MutexGuard;
use thumbring_ring::{Key, Record, Span};

use crate::durable::expect_no_more;
use crate::index::Bucket;
use crate::sync::SharedSync;
use crate::{Error, Sealed, Store, Wait, paths};

/// A file alone has syncs of its own, which never wait for another program's writes.
const WORTH_SHARING: usize = 2;

/// What a key had before a commit.
type Outcome = Result<Option<Record>, Error>;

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

impl Store {
    /// Makes a file the key's own, unless the key already has that stamp or a higher one. Returns
    /// what the key had before. Either way, the winner is on disk on return.
    pub fn commit(&self, sealed: Sealed) -> Outcome {
        self.commit_all(vec![sealed]).remove(0)
    }

    /// Whether [`Store::commit_all`] is quicker, for now, than commits on several threads.
    pub fn shares_syncs(&self) -> bool {
        self.is_indexed()
            && self
                .shared_sync
                .as_ref()
                .is_some_and(SharedSync::is_available)
    }

    /// As [`Store::commit`] for each file, with two syncs for all of them if it can be done.
    pub fn commit_all(&self, files: Vec<Sealed>) -> Vec<Outcome> {
        let shared = self.shared_sync.as_ref();
        let shared = shared.filter(|_| files.len() >= WORTH_SHARING);
        let threads = if shared.is_some() { files.len() } else { 1 };
        let mut outcomes: Vec<Outcome> = files.iter().map(|_| Ok(None)).collect();
        let change = |(sealed, outcome)| Change {
            sealed,
            outcome,
            placed: Placed::No,
        };
        let mut changes: Vec<_> = files.into_iter().zip(&mut outcomes).map(change).collect();
        if !shared.is_some_and(SharedSync::join) {
            side_by_side(&mut changes, threads, |change| {
                *change.outcome = change.sealed.sync().map(|()| None).map_err(Error::from);
            });
            changes.retain(|change| change.outcome.is_ok());
        }

        let failures = self.latest_failures();
        changes.sort_by_key(|change| change.sealed.key.position());
        let (mut locks, mut folders) = (Vec::new(), BTreeSet::new());
        for change in &mut changes {
            *change.outcome = expect_no_more(change.sealed.failures_before, failures)
                .map_err(Error::from)
                .and_then(|()| self.lock_next(&mut locks, change.sealed.key.position()))
                .and_then(|bucket| self.place(bucket, change, &mut folders));
        }
        changes.retain(|change| change.outcome.is_ok());
        let sync = || {
            if !shared.is_some_and(SharedSync::join) {
                self.sync_folders(&folders, threads)?;
            }
            for change in &changes {
                self.settle(&change.sealed.key)?;
            }
            Ok(expect_no_more(failures, self.latest_failures())?)
        };
        // One failure fails all, since a file may rest on a folder or a version that another made.
        if let Err(error) = sync() {
            folders.remove(&self.root.join(paths::DRAFTS));
            for folder in &folders {
                self.durability.unwritten.mark(folder, None);
            }
            for change in changes.drain(..).rev() {
                self.fail(change, &error, &mut locks);
            }
        }
        // The locks go first, since removing a large older file takes time.
        drop((locks, changes));
        outcomes
    }

    /// Takes a file back out of its place. If that cannot be done it stays, and the folder's mark
    /// keeps anything from vouching for it too early.
    fn fail(&self, change: Change, error: &Error, locks: &mut Locks) {
        let error = match error {
            Error::Full => Error::Full,
            Error::Io(error) => io::Error::new(error.kind(), error.to_string()).into(),
            other => io::Error::other(other.to_string()).into(),
        };
        let before = std::mem::replace(change.outcome, Err(error));
        let Sealed {
            key,
            record,
            path: mut draft,
            ..
        } = change.sealed;
        let path = self.path_of(&key);
        let undo = match change.placed {
            Placed::No | Placed::Replaced => return,
            // A later file of this commit could not be taken back.
            _ if !self
                .peek(&key, Wait::ForDisk)
                .is_ok_and(|it| it.as_ref() == Some(&record)) =>
            {
                None
            }
            Placed::Added => draft.take_back(&path).ok(),
            Placed::Exchanged => draft.exchange(&path).ok(),
        };
        let lock = locks.iter_mut().find(|it| it.0.contains(key.position()));
        if let (Some(()), Ok(before), Some((_, bucket))) = (undo, before, lock) {
            self.index
                .replace(bucket, &key, Some(&record), before.as_ref());
        }
        let folder = path.parent().unwrap_or(&path);
        self.durability.unwritten.mark(folder, Some(draft));
    }

    /// The bucket of a position that is no lower than any locked so far.
    fn lock_next<'a, 'b>(
        &'a self,
        locks: &'b mut Locks<'a>,
        position: u64,
    ) -> Result<&'b mut Bucket, Error> {
        if !locks
            .last()
            .is_some_and(|(span, _)| span.contains(position))
        {
            locks.push((self.index.span_of(position), self.bucket(position)?));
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
            path: draft,
            ..
        } = &mut change.sealed;
        self.rewrite_folders_of(key)?;
        let before = self.record_in(bucket, key)?;
        if before.as_ref().is_some_and(|it| it.stamp >= record.stamp) {
            return Ok(before);
        }
        let path = self.path_of(key);
        let folder = path.parent().unwrap_or(&path);
        let is_exchanged = before.is_some() && self.options.fsync && draft.exchange(&path).is_ok();
        let mut rename = || match draft.rename(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                create_folder(folder, self.depth, folders)?;
                if self.may_reuse_inode(draft.removals_before) {
                    folders.insert(self.root.join(paths::DRAFTS));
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
        self.index
            .replace(bucket, key, before.as_ref(), Some(record));
        Ok(before)
    }

    pub(crate) fn path_of(&self, key: &Key) -> PathBuf {
        let mut path = self.root.join(paths::FILES);
        path.push(paths::file(key, self.depth));
        path
    }

    fn sync_folders(&self, folders: &BTreeSet<PathBuf>, threads: usize) -> io::Result<()> {
        let folders = folders.iter().filter(|_| self.options.fsync);
        let mut syncs: Vec<_> = folders.map(|folder| (folder, Ok(()))).collect();
        side_by_side(&mut syncs, threads, |(folder, result)| {
            *result = self.durability.failures.sync_folder(folder);
        });
        syncs.into_iter().try_for_each(|(_, result)| result)
    }
}

/// A batch whose shared sync has let it down would take many times as long on one thread.
fn side_by_side<T: Send>(items: &mut [T], threads: usize, work: impl Fn(&mut T) + Sync) {
    let share = items.len().div_ceil(threads).max(1);
    let work = |part: &mut [T]| part.iter_mut().for_each(&work);
    std::thread::scope(|scope| {
        let mut parts = items.chunks_mut(share);
        let own = parts.next().unwrap_or_default();
        for part in parts {
            scope.spawn(move || work(part));
        }
        work(own);
    });
}

/// Makes at most `levels` folders. Past the hashed ones, the data directory itself is gone, and
/// making it again would hide that.
fn create_folder(folder: &Path, levels: u8, changed: &mut BTreeSet<PathBuf>) -> io::Result<()> {
    let parent = folder.parent().unwrap_or(folder);
    match fs::create_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && levels > 1 => {
            create_folder(parent, levels - 1, changed)?;
            fs::create_dir(folder)?;
        }
        other => other?,
    }
    changed.extend([parent, folder].map(Path::to_owned));
    Ok(())
}
