//! Taking a key's file out of the store.

use std::io;
use std::path::Path;

use thumbring_ring::{Key, Stamp};

use super::Store;
use crate::error::Error;

impl Store {
    /// Deletes a key's file or tombstone if it still has this stamp. Returns whether it did.
    pub fn remove(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        self.take_out(key, stamp, |path| self.disk().remove_file(path))
    }

    /// As [`Store::remove`], but the file is kept in quarantine.
    pub fn set_aside(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        self.take_out(key, stamp, |path| self.quarantine.admit_closed(path))
    }

    /// Makes earlier removals durable. They are not synced one by one, since a file that comes back
    /// is harmless until the work that removed it is reported as done.
    pub fn sync_removals(&self) -> Result<(), Error> {
        self.durability.sync_everything()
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
            .replace(&mut bucket, key, Some(&record), None, now);
        Ok(true)
    }
}
