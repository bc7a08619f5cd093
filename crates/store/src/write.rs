//! Changing a key's file: sync a draft, rename it, sync the folder.
//!
//! The bucket's lock is held from the comparison of stamps until the folder is synced. So whoever
//! takes the lock and finds a file may report it as being on disk. A commit of several files takes
//! their locks in the order of the ring, and nothing else holds two.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;
use thumbring_ring::{Key, Record, Span};

use crate::index::Bucket;
use crate::sync::SharedSync;
use crate::{Error, Sealed, Store, paths, sys};

/// A file alone has syncs of its own, which never wait for another program's writes.
const WORTH_SHARING: usize = 2;

/// What a key had before a commit.
type Outcome = Result<Option<Record>, Error>;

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
        let mut files: Vec<_> = files.into_iter().zip(&mut outcomes).collect();
        if !shared.is_some_and(SharedSync::join) {
            side_by_side(&mut files, threads, |(sealed, outcome)| {
                **outcome = sealed.sync().map(|()| None).map_err(Error::from);
            });
            files.retain(|(_, outcome)| outcome.is_ok());
        }

        files.sort_by_key(|(sealed, _)| sealed.key.position());
        let (mut locks, mut folders) = (Vec::new(), BTreeSet::new());
        for (sealed, outcome) in &mut files {
            let bucket = self.lock_next(&mut locks, sealed.key.position());
            **outcome = bucket.and_then(|bucket| self.place(bucket, sealed, &mut folders));
        }
        let synced = match shared.is_some_and(SharedSync::join) {
            true => Ok(()),
            false => self.sync_folders(folders, threads),
        };
        // One failure fails all, since a file may rest on a folder or a version that another made.
        for (sealed, outcome) in files.into_iter().filter(|(_, outcome)| outcome.is_ok()) {
            let durable = match &synced {
                Ok(()) => self.settle(&sealed.key),
                Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
            };
            if let Err(error) = durable {
                *outcome = Err(error.into());
            }
        }
        outcomes
    }

    /// The bucket of a position that is no lower than any locked so far.
    fn lock_next<'a, 'b>(
        &'a self,
        locks: &'b mut Vec<(Span, MutexGuard<'a, Bucket>)>,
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
        sealed: &mut Sealed,
        folders: &mut BTreeSet<PathBuf>,
    ) -> Outcome {
        let Sealed {
            key,
            record,
            path: draft,
            ..
        } = sealed;
        let before = self.record_in(bucket, key)?;
        if before.as_ref().is_some_and(|it| it.stamp >= record.stamp) {
            return Ok(before);
        }
        let path = self.path_of(key);
        let folder = path.parent().unwrap_or(&path);
        let mut rename = || match draft.rename(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                create_folder(folder, self.depth, folders)?;
                Ok(draft.rename(&path)?)
            }
            other => Ok(other?),
        };
        match record.stamp.deleted {
            true => self.with_ballast(rename)?,
            false => rename()?,
        }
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

    fn sync_folders(&self, folders: BTreeSet<PathBuf>, threads: usize) -> io::Result<()> {
        let folders = folders.into_iter().filter(|_| self.options.fsync);
        let mut syncs: Vec<_> = folders.map(|folder| (folder, Ok(()))).collect();
        side_by_side(&mut syncs, threads, |(folder, result)| {
            *result = sys::sync_folder(folder);
        });
        let result = syncs.into_iter().try_for_each(|(_, result)| result);
        // After a failed sync, nothing found on disk is trusted without syncing it again.
        result.inspect_err(|_| self.durability.settled.store(false, Ordering::Release))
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
    changed.insert(parent.to_owned());
    Ok(())
}
