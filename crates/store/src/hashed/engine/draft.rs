//! The first half of a write: the file is written under a temporary name, and checked against its
//! record. `commit.rs` then makes it visible.

use std::io::{self, IoSlice};
use std::sync::Arc;

use thumbring_ring::{Checksummer, FullRecord, Key};

use super::Hashed;
use crate::disk::FileHandle;
use crate::error::Error;
use crate::hashed::durability::FailedSyncs;
use crate::hashed::temporary::Temporary;
use crate::hashed::trailer;

/// A file being received. Dropping it leaves nothing behind.
pub(crate) struct Draft {
    key: Key,
    record: FullRecord,
    file: FileHandle,
    temporary: Temporary,
    checksummer: Checksummer,
    written: u64,
    /// `None` with syncs off.
    failed_syncs: Option<Arc<FailedSyncs>>,
    failures_before: u64,
}

/// A whole and checked file that is not yet visible.
pub(crate) struct Sealed {
    pub key: Key,
    pub record: FullRecord,
    pub(super) temporary: Temporary,
    /// The file, while it still needs a sync.
    unsynced: Option<(FileHandle, Arc<FailedSyncs>)>,
    /// How many writes to the disk had failed when the file was begun.
    pub(super) failures_before: u64,
}

impl Hashed {
    /// Begins the file that `record` describes.
    pub fn draft(&self, key: Key, record: FullRecord) -> Result<Draft, Error> {
        if !record.stamp.deleted {
            self.ensure_room(record.length)?;
        }
        let (file, temporary) = self.folders.temporary.create()?;
        let durability = &self.durability;
        Ok(Draft {
            key,
            record,
            file,
            temporary,
            checksummer: Checksummer::default(),
            written: 0,
            failed_syncs: durability
                .fsync
                .then(|| Arc::clone(&durability.failed_syncs)),
            failures_before: durability.failures(),
        })
    }

    /// Seals a tombstone, even on a disk that another program has filled.
    pub fn seal_tombstone(&self, key: &Key, record: &FullRecord) -> Result<Sealed, Error> {
        self.with_ballast(|| self.draft(key.clone(), record.clone())?.seal(&[]))
    }
}

impl Draft {
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.count(bytes)?;
        Ok(self.file.write_all(bytes)?)
    }

    /// Writes the last of the bytes with the trailer, if the whole matches its record, and syncs.
    pub fn seal(self, last: &[u8]) -> Result<Sealed, Error> {
        let mut sealed = self.seal_unsynced(last)?;
        sealed.sync()?;
        Ok(sealed)
    }

    /// As [`Draft::seal`], but the sync is left to the commit, which may be a group commit.
    pub fn seal_unsynced(mut self, last: &[u8]) -> Result<Sealed, Error> {
        self.count(last)?;
        let mut trailer = self.checksummer.finish();
        if self.written != self.record.length
            || Checksummer::combine(&trailer) != self.record.checksum
        {
            return Err(Error::Mismatch);
        }
        trailer::encode(&self.key, &self.record, &mut trailer);
        let parts = [IoSlice::new(last), IoSlice::new(&trailer)];
        let written = self.file.write_vectored(&parts)?;
        self.file.write_all(&last[written.min(last.len())..])?;
        self.file
            .write_all(&trailer[written.saturating_sub(last.len())..])?;
        Ok(Sealed {
            key: self.key,
            record: self.record,
            temporary: self.temporary,
            unsynced: self.failed_syncs.map(|failed| (self.file, failed)),
            failures_before: self.failures_before,
        })
    }

    fn count(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.written += bytes.len() as u64;
        if self.written > self.record.length {
            return Err(Error::Mismatch);
        }
        self.checksummer.update(bytes);
        Ok(())
    }
}

impl Sealed {
    pub fn sync(&mut self) -> io::Result<()> {
        match self.unsynced.take() {
            Some((file, failed)) => failed.watch(self.temporary.path(), || file.sync_data()),
            None => Ok(()),
        }
    }
}
