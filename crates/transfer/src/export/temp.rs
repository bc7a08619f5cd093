//! Files that are being written, in a folder that no import reads. These calls block.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{AtFlags, Mode, OFlags, openat, renameat, unlinkat};
use rustix::io::Errno;
use thumbring_ring::Checksummer;

use super::dir::OPEN_FLAGS;
use crate::catalog::Entry;
use crate::disk::file_checksum;

pub struct TempDir {
    pub folder: File,
    next_name: AtomicU64,
}

/// Removed when dropped, unless it has been renamed.
pub struct TempFile {
    dir: Arc<TempDir>,
    name: String,
}

/// Writes a temporary file, and checksums its bytes on the way.
pub struct ChecksumWriter {
    temp: TempFile,
    file: File,
    size: u64,
    sums: Checksummer,
}

impl TempDir {
    /// The folder must be empty, and locked against other runs.
    pub fn new(folder: File) -> Arc<Self> {
        let next_name = AtomicU64::new(0);
        Arc::new(Self { folder, next_name })
    }

    pub fn create(self: &Arc<Self>) -> io::Result<(TempFile, File)> {
        self.create_named(self.next_name.fetch_add(1, Ordering::Relaxed).to_string())
    }

    pub fn create_named(self: &Arc<Self>, name: String) -> io::Result<(TempFile, File)> {
        let flags = OPEN_FLAGS | OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        let file = openat(&self.folder, &name, flags, Mode::from_raw_mode(0o666))?;
        let dir = Arc::clone(self);
        Ok((TempFile { dir, name }, file.into()))
    }
}

impl TempFile {
    pub fn rename_to(&self, folder: &File, name: &[u8]) -> Result<(), Errno> {
        renameat(&self.dir.folder, &self.name, folder, name)
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        let _ = unlinkat(&self.dir.folder, &self.name, AtFlags::empty());
    }
}

impl ChecksumWriter {
    pub fn new(dir: &Arc<TempDir>) -> io::Result<Self> {
        let (temp, file) = dir.create()?;
        Ok(Self {
            temp,
            file,
            size: 0,
            sums: Checksummer::default(),
        })
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.size += bytes.len() as u64;
        self.sums.update(bytes);
        self.file.write_all(bytes)
    }

    /// Gives the file the entry's time. Returns `None` if its bytes are not the entry's.
    pub fn finish(self, entry: &Entry) -> io::Result<Option<TempFile>> {
        if let Some(time) = UNIX_EPOCH.checked_add(Duration::from_secs(entry.modified)) {
            self.file.set_modified(time)?;
        }
        let is_right = entry.has_contents(self.size, file_checksum(self.sums));
        Ok(is_right.then_some(self.temp))
    }
}
