//! A file on its way in: written under a temporary name, and checked against its record.

use std::fs::{self, File};
use std::io::{self, IoSlice, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use thumbring_ring::{Checksummer, Key, Record};

use crate::{Error, Store, paths, trailer};

/// A file being received. Dropping it leaves nothing behind.
pub struct Draft {
    key: Key,
    record: Record,
    file: File,
    path: Temporary,
    checksummer: Checksummer,
    written: u64,
    fsync: bool,
}

/// A whole and checked file that is not yet visible.
pub struct Sealed {
    pub(crate) key: Key,
    pub(crate) record: Record,
    pub(crate) path: Temporary,
    /// The file, while it still needs a sync.
    pub(crate) unsynced: Option<File>,
}

pub(crate) struct Temporary(Option<PathBuf>);

impl Temporary {
    pub fn rename(&mut self, to: &Path) -> io::Result<()> {
        let path = self.0.as_ref().ok_or(io::ErrorKind::NotFound)?;
        fs::rename(path, to)?;
        self.0 = None;
        Ok(())
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            // One that cannot be removed now goes at the next start.
            let _ = fs::remove_file(path);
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
            unsynced: self.fsync.then_some(self.file),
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
        self.unsynced.take().map_or(Ok(()), |file| file.sync_data())
    }
}

impl Store {
    /// Begins the file that `record` describes.
    pub fn draft(&self, key: Key, record: Record) -> Result<Draft, Error> {
        if !record.stamp.deleted {
            self.ensure_room(record.length)?;
        }
        let number = self.next_draft.fetch_add(1, Ordering::Relaxed);
        let path = self.root.join(format!("{}/{number}", paths::DRAFTS));
        Ok(Draft {
            key,
            record,
            file: File::create_new(&path)?,
            path: Temporary(Some(path)),
            checksummer: Checksummer::default(),
            written: 0,
            fsync: self.options.fsync,
        })
    }

    /// Seals a tombstone, even on a disk that something else has filled.
    pub fn seal_tombstone(&self, key: &Key, record: &Record) -> Result<Sealed, Error> {
        self.with_ballast(|| self.draft(key.clone(), record.clone())?.seal(&[]))
    }
}
