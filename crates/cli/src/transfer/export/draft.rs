//! A file that is being written, under a name that no import reads. These calls block.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{AtFlags, Mode, OFlags, openat, unlinkat};
use thumbring_ring::Checksummer;

use super::tree::OPEN;
use crate::transfer::catalog::Entry;
use crate::transfer::total;

/// Removed when dropped, unless it has been renamed.
pub struct Draft {
    folder: Arc<File>,
    name: String,
}

/// A draft that is taking a file's bytes.
pub struct Filling {
    draft: Draft,
    file: File,
    size: u64,
    sums: Checksummer,
}

impl Draft {
    pub fn new(folder: &Arc<File>) -> io::Result<(Self, File)> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self::named(folder, NEXT.fetch_add(1, Ordering::Relaxed).to_string())
    }

    pub fn named(folder: &Arc<File>, name: String) -> io::Result<(Self, File)> {
        let flags = OPEN | OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        let file = openat(&**folder, &name, flags, Mode::from_raw_mode(0o666))?;
        let folder = Arc::clone(folder);
        Ok((Self { folder, name }, file.into()))
    }

    pub fn name(&self) -> &str {
        &self.name
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = unlinkat(&*self.folder, &self.name, AtFlags::empty());
    }
}

impl Filling {
    pub fn new(folder: &Arc<File>) -> io::Result<Self> {
        let (draft, file) = Draft::new(folder)?;
        Ok(Self {
            draft,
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

    /// `None` if these are not the entry's bytes.
    pub fn seal(self, entry: &Entry) -> io::Result<Option<Draft>> {
        if let Some(time) = UNIX_EPOCH.checked_add(Duration::from_secs(entry.modified)) {
            self.file.set_modified(time)?;
        }
        let is_right = entry.describes(self.size, total(self.sums));
        Ok(is_right.then_some(self.draft))
    }
}
