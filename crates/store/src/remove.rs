//! Taking a key's file out of the store.

use std::fs;
use std::io;
use std::path::Path;

use thumbring_ring::{Key, Record, Stamp};

use crate::index::Bucket;
use crate::{Error, Store, Wait};

impl Store {
    /// Deletes a key's file or tombstone if it still has this stamp. Returns whether it did.
    pub fn remove(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        self.take_out(key, stamp, |path| fs::remove_file(path))
    }

    /// As [`Store::remove`], but the file is kept in quarantine.
    pub fn set_aside(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        self.take_out(key, stamp, |path| self.shelve(path))
    }

    fn take_out(
        &self,
        key: &Key,
        stamp: Stamp,
        action: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<bool, Error> {
        let mut bucket = self.bucket(key.position())?;
        let record = self.record_in(&mut bucket, key)?;
        let Some(record) = record.filter(|record| record.stamp == stamp) else {
            return Ok(false);
        };
        action(&self.path_of(key))?;
        self.index.replace(&mut bucket, key, Some(&record), None);
        Ok(true)
    }

    pub(crate) fn record_in(
        &self,
        bucket: &mut Bucket,
        key: &Key,
    ) -> Result<Option<Record>, Error> {
        match self.peek(key, Wait::ForDisk) {
            Err(Error::Damaged(_)) => {
                self.rescan(bucket, key.position())?;
                self.peek(key, Wait::ForDisk)
            }
            other => other,
        }
    }
}
