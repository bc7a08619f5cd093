//! Knowing that what is visible is also on disk.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use thumbring_ring::{Key, Record};

use crate::sys::{self, Wait};
use crate::{Error, Store};

#[derive(Default)]
pub(crate) struct Durability {
    /// Set once whatever an earlier process renamed but did not sync is known to be on disk.
    pub settled: AtomicBool,
}

impl Store {
    /// A key's record, once it is synced to disk. A file with a damaged trailer goes to quarantine.
    pub fn held(&self, key: &Key) -> Result<Option<Record>, Error> {
        let mut bucket = self.bucket(key.position())?;
        let record = self.record_in(&mut bucket, key)?;
        if record.is_some() {
            self.settle(key)?;
        }
        Ok(record)
    }

    /// As [`Store::held`], but it fails rather than wait for the disk or for a write.
    pub fn held_now(&self, key: &Key) -> Result<Option<Record>, Error> {
        // What is not visible is surely not there. What is visible was synced if no one holds its
        // lock afterwards, since a write keeps that from before its rename until after its sync.
        let record = self.peek(key, Wait::Never)?;
        let is_synced = || {
            self.index.is_unlocked(key.position())
                && self.durability.settled.load(Ordering::Acquire)
        };
        match record.is_none() || is_synced() {
            true => Ok(record),
            false => Err(Error::WouldBlock),
        }
    }

    /// Syncs a key's folders if an earlier process may have died between its rename and its sync.
    pub(crate) fn settle(&self, key: &Key) -> io::Result<()> {
        if self.options.fsync && !self.durability.settled.load(Ordering::Acquire) {
            let path = self.path_of(key);
            let mut folders = path.ancestors().skip(1).take(self.depth.into());
            folders.try_for_each(sys::sync_folder)?;
        }
        Ok(())
    }

    /// Syncs what an earlier process may have left unsynced. Until then each write syncs more.
    pub fn settle_all(&self) -> Result<(), Error> {
        if self.options.fsync {
            sys::sync_filesystem(&self.files)?;
        }
        self.durability.settled.store(true, Ordering::Release);
        Ok(())
    }

    /// Makes earlier removals durable. They are not synced one by one, since a file that comes back
    /// is harmless until the work that removed it is reported as done.
    pub fn sync_removals(&self) -> Result<(), Error> {
        if self.options.fsync {
            sys::sync_filesystem(&self.files)?;
        }
        Ok(())
    }
}
