//! Changing a key's file: write a draft, sync it, rename it, sync the folder.
//!
//! The bucket's lock is held from the comparison of stamps until the folder is synced. So whoever
//! takes the lock and finds a file may report it as being on disk.

use std::fs::{self, File};
use std::io::{self, IoSlice, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use thumbring_ring::{Checksummer, Key, Record, Stamp};

use crate::index::Bucket;
use crate::sys::{self, Wait};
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

/// A whole, checked and synced file that is not yet visible.
pub struct Sealed {
    key: Key,
    record: Record,
    path: Temporary,
}

struct Temporary(Option<PathBuf>);

impl Temporary {
    fn rename(&mut self, to: &Path) -> io::Result<()> {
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
    pub fn seal(mut self, last: &[u8]) -> Result<Sealed, Error> {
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
        if self.fsync {
            self.file.sync_data()?;
        }
        Ok(Sealed {
            key: self.key,
            record: self.record,
            path: self.path,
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
    pub fn key(&self) -> &Key {
        &self.key
    }

    pub fn record(&self) -> &Record {
        &self.record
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

    /// Makes a file the key's own, unless the key already has that stamp or a higher one. Returns
    /// what the key had before. Either way, the winner is on disk on return.
    pub fn commit(&self, mut sealed: Sealed) -> Result<Option<Record>, Error> {
        let key = &sealed.key;
        let mut bucket = self.bucket(key.position())?;
        let before = self.record_in(&mut bucket, key)?;
        if before
            .as_ref()
            .is_none_or(|b| b.stamp < sealed.record.stamp)
        {
            let path = self.path_of(key);
            let folder = path.parent().unwrap_or(&path);
            let mut place = || match sealed.path.rename(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    self.create_folder(folder)?;
                    Ok(sealed.path.rename(&path)?)
                }
                other => Ok(other?),
            };
            if sealed.record.stamp.deleted {
                self.with_ballast(place)?;
            } else {
                place()?;
            }
            let after = Some(&sealed.record);
            self.index.replace(&mut bucket, key, before.as_ref(), after);
            self.sync_folder(folder)?;
        }
        self.settle(key)?;
        Ok(before)
    }

    /// Deletes a key's file or tombstone if it still has this stamp. Returns whether it did.
    pub fn remove(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        self.take_out(key, stamp, |path| fs::remove_file(path))
    }

    /// As [`Store::remove`], but the file is kept in quarantine.
    pub fn set_aside(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        self.take_out(key, stamp, |path| self.move_to_quarantine(path))
    }

    /// Makes earlier removals durable. They are not synced one by one, since a file that comes back
    /// is harmless until the work that removed it is reported as done.
    pub fn sync_removals(&self) -> Result<(), Error> {
        if self.options.fsync {
            sys::sync_filesystem(&self.files)?;
        }
        Ok(())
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

    pub(crate) fn path_of(&self, key: &Key) -> PathBuf {
        let mut path = self.root.join(paths::FILES);
        path.push(paths::file(key, self.depth));
        path
    }

    pub(crate) fn move_to_quarantine(&self, path: &Path) -> io::Result<()> {
        let mut name = std::ffi::OsString::from(format!("{:08x}-", fastrand::u32(..)));
        name.push(path.file_name().unwrap_or_default());
        fs::rename(path, self.root.join(paths::QUARANTINE).join(name))
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        let missing = folder.ancestors().take_while(|path| !path.exists()).count();
        // Past the hashed levels, the data directory itself is gone. Making it again would hide that.
        if missing > self.depth.into() {
            return Err(io::ErrorKind::NotFound.into());
        }
        fs::create_dir_all(folder)?;
        let mut parents = folder.ancestors().skip(1).take(missing);
        parents.try_for_each(|parent| self.sync_folder(parent))
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        if self.options.fsync {
            // After a failed sync, nothing found on disk is trusted without syncing it again.
            sys::sync_folder(folder)
                .inspect_err(|_| self.settled.store(false, Ordering::Release))?;
        }
        Ok(())
    }
}
