//! A file on its way in: written under a temporary name, and checked against its record.

use std::fs::{self, File};
use std::io::{self, IoSlice, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use thumbring_ring::{Checksummer, Key, Record};

use crate::durable::{Failures, Removals};
use crate::{Error, Store, paths, sys, trailer};

/// A file being received. Dropping it leaves nothing behind.
pub struct Draft {
    key: Key,
    record: Record,
    file: File,
    path: Temporary,
    checksummer: Checksummer,
    written: u64,
    /// `None` with syncs off.
    failures: Option<Arc<Failures>>,
    failures_before: u64,
}

/// A whole and checked file that is not yet visible.
pub struct Sealed {
    pub(crate) key: Key,
    pub(crate) record: Record,
    pub(crate) path: Temporary,
    /// The file, while it still needs a sync.
    unsynced: Option<(File, Arc<Failures>)>,
    /// How many writes to the disk had failed when the file was begun.
    pub(crate) failures_before: u64,
}

/// A name whose file, if it still has one, is removed when this is dropped.
pub(crate) struct Temporary {
    path: PathBuf,
    has_file: bool,
    removals: Arc<Removals>,
    /// How many temporary files had been removed when this one was made.
    pub removals_before: u64,
}

impl Temporary {
    /// Gives the file up for good.
    pub fn rename(&mut self, to: &Path) -> io::Result<()> {
        fs::rename(&self.path, to)?;
        self.has_file = false;
        Ok(())
    }

    /// Undoes [`Temporary::rename`].
    pub fn take_back(&mut self, from: &Path) -> io::Result<()> {
        fs::rename(from, &self.path)?;
        self.has_file = true;
        Ok(())
    }

    /// Gives the file up, and takes the one that was at `path` in its place.
    pub fn exchange(&mut self, path: &Path) -> io::Result<()> {
        sys::exchange(&self.path, path)
    }

    /// Moves the file, which stays temporary.
    pub fn move_to(&mut self, path: &Path) -> io::Result<()> {
        fs::rename(&self.path, path)?;
        path.clone_into(&mut self.path);
        Ok(())
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if self.has_file {
            self.removals.remove(&self.path);
        }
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

    /// As [`Draft::seal`], but the sync is left to the commit, which may share it.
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
            path: self.path,
            unsynced: self.failures.map(|failures| (self.file, failures)),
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
    pub(crate) fn sync(&mut self) -> io::Result<()> {
        match self.unsynced.take() {
            Some((file, failures)) => failures.watch(&self.path.path, || file.sync_data()),
            None => Ok(()),
        }
    }
}

impl Store {
    /// Begins the file that `record` describes.
    pub fn draft(&self, key: Key, record: Record) -> Result<Draft, Error> {
        if !record.stamp.deleted {
            self.ensure_room(record.length)?;
        }
        let (file, path) = self.temporary_file()?;
        let failures = &self.durability.failures;
        Ok(Draft {
            key,
            record,
            file,
            path,
            checksummer: Checksummer::default(),
            written: 0,
            failures: self.options.fsync.then(|| Arc::clone(failures)),
            failures_before: self.failures(),
        })
    }

    pub(crate) fn temporary_file(&self) -> io::Result<(File, Temporary)> {
        let number = self.next_draft.fetch_add(1, Ordering::Relaxed);
        let path = self.root.join(format!("{}/{number}", paths::DRAFTS));
        let removals = Arc::clone(&self.durability.removals);
        let removals_before = removals.ended();
        let file = File::create_new(&path)?;
        let temporary = Temporary {
            path,
            has_file: true,
            removals,
            removals_before,
        };
        Ok((file, temporary))
    }

    /// Seals a tombstone, even on a disk that something else has filled.
    pub fn seal_tombstone(&self, key: &Key, record: &Record) -> Result<Sealed, Error> {
        self.with_ballast(|| self.draft(key.clone(), record.clone())?.seal(&[]))
    }
}
