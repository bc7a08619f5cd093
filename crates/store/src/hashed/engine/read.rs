//! Reading a key's file, or only its record.

use thumbring_ring::{FullRecord, Key};

use super::Hashed;
use crate::disk::Wait;
use crate::error::Error;
use crate::hashed::file::OpenFile;

impl Hashed {
    /// Opens a key's file or tombstone. After [`Error::Damaged`], call [`Hashed::verified`], which
    /// moves the file to quarantine.
    pub fn read(&self, key: &Key, wait: Wait) -> Result<Option<OpenFile>, Error> {
        self.folders.read(key, wait)
    }

    /// A key's record, without reading its bytes. The file may not be synced yet: see
    /// [`Hashed::durable_record`].
    pub fn peek(&self, key: &Key, wait: Wait) -> Result<Option<FullRecord>, Error> {
        self.folders.peek(key, wait)
    }

    /// A key's record, once its file is synced. A file with a damaged trailer goes to quarantine.
    pub fn durable_record(&self, key: &Key) -> Result<Option<FullRecord>, Error> {
        let mut bucket = self.lock_bucket(key.position())?;
        self.durability.rewrite_folders_of(key)?;
        let record = self.record_in(&mut bucket, key)?;
        if record.is_some() {
            self.durability.sync_previous_run_for(key)?;
        }
        Ok(record)
    }

    /// As [`Hashed::durable_record`], and quicker for a key that has no file.
    pub fn find(&self, key: &Key) -> Result<Option<FullRecord>, Error> {
        match self.peek(key, Wait::ForDisk) {
            Ok(None) => Ok(None),
            _ => self.durable_record(key),
        }
    }

    /// As [`Hashed::durable_record`], but it fails rather than wait for the disk or for a write.
    pub fn try_durable_record(&self, key: &Key) -> Result<Option<FullRecord>, Error> {
        // A file that is not visible is surely not there. A visible file is synced if its bucket is
        // unlocked afterwards, since a commit holds the lock from before its rename until after its
        // sync. A commit that fails marks its folders as suspect before it releases the lock.
        let suspect = &self.durability.suspect;
        let marks = suspect.marks();
        let record = self.peek(key, Wait::Never)?;
        let is_synced = || {
            self.index.is_unlocked(key.position())
                && self.durability.are_folders_durable(key)
                && suspect.marks() == marks
        };
        match record.is_none() || is_synced() {
            true => Ok(record),
            false => Err(Error::WouldBlock),
        }
    }

    /// As [`Hashed::durable_record`], but every byte is checked too.
    pub fn verified(&self, key: &Key) -> Result<Option<FullRecord>, Error> {
        let Some(record) = self.durable_record(key)? else {
            return Ok(None);
        };
        if self.check_file(key, true)? {
            Ok(Some(record))
        } else {
            self.durable_record(key)
        }
    }
}
