//! Taking a key's file out of the store.

use std::io;
use std::path::Path;

use thumbring_ring::{Key, Stamp};

use super::Hashed;
use crate::disk::if_found;
use crate::error::Error;

const SYNCED_ONE_BY_ONE: usize = 8;

impl Hashed {
    /// Deletes a key's file or tombstone if it still has this stamp. Returns whether it did.
    pub fn remove(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        self.take_out(key, stamp, |path| self.disk().remove_file(path))
    }

    /// As [`Hashed::remove`] for each file, and then [`Hashed::sync_removals_of`].
    pub fn remove_durably(&self, files: &[(&Key, Stamp)]) -> Result<(), Error> {
        let keys: Vec<_> = files.iter().map(|it| it.0).collect();
        // With no journal, a file's inode must give up its blocks on the disk before they are reused.
        // They stay the file's while it is open. After many removals the whole filesystem is synced.
        let are_held = self.lacks_journal() && keys.len() <= SYNCED_ONE_BY_ONE;
        let open = |key: &&Key| self.disk().open(&self.folders.path_of(key)).ok();
        let held: Vec<_> = keys.iter().filter(|_| are_held).filter_map(open).collect();
        for (key, stamp) in files {
            self.remove(key, *stamp)?;
        }
        self.sync_removals_of(&keys)?;
        held.iter().for_each(|file| _ = file.sync_all());
        Ok(())
    }

    /// As [`Hashed::remove`], but the file is kept in quarantine.
    pub fn set_aside(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        self.take_out(key, stamp, |path| {
            self.disk().rename(path, &self.quarantine.closed_path(path))
        })
    }

    /// Makes earlier removals durable. They are not synced one by one, since a file that comes back
    /// is harmless until the work that removed it is reported as done.
    pub fn sync_removals(&self) -> Result<(), Error> {
        self.durability.sync_everything()
    }

    /// Makes the removal of these keys' files durable. After many, it also removes the folders that
    /// they left empty.
    pub fn sync_removals_of(&self, keys: &[&Key]) -> Result<(), Error> {
        if keys.len() <= SYNCED_ONE_BY_ONE {
            for key in keys.iter().filter(|_| self.durability.fsync) {
                self.durability.rewrite_folders_of(key)?;
                let path = self.folders.path_of(key);
                let folder = path.parent().unwrap_or(&path);
                let synced = self.durably(folder, || {
                    if_found(self.disk().sync_folder(folder)).map(drop)
                });
                synced.inspect_err(|_| self.durability.suspect.mark(folder, None))?;
            }
            return Ok(());
        }
        for key in keys {
            // A commit makes and uses the folders below the top level under this lock.
            let (_bucket, path) = (self.index.lock(key.position()), self.folders.path_of(key));
            let mut folders = path
                .ancestors()
                .skip(1)
                .take(usize::from(self.folders.depth) - 1);
            let _ = folders.try_for_each(|folder| self.disk().remove_dir(folder));
        }
        self.sync_removals()
    }

    fn take_out(
        &self,
        key: &Key,
        stamp: Stamp,
        action: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<bool, Error> {
        let mut bucket = self.lock_bucket(key.position())?;
        let record = self.record_in(&mut bucket, key)?;
        let Some(record) = record.filter(|record| record.stamp == stamp) else {
            return Ok(false);
        };
        action(&self.folders.path_of(key))?;
        let now = self.disk().now();
        self.index
            .replace(&mut bucket, key, Some(&record.record), None, now);
        Ok(true)
    }
}
