//! Files in `tmp/`. Each is removed when it is dropped, unless it was renamed into place.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::directory::DRAFTS;
use crate::disk::{Disk, FileHandle};

/// Makes temporary files, and counts their removals, each of which frees an inode.
pub(crate) struct TemporaryFiles {
    disk: Arc<dyn Disk>,
    root: PathBuf,
    next_number: AtomicU64,
    removals_begun: AtomicU64,
    removals_ended: AtomicU64,
}

impl TemporaryFiles {
    pub fn new(disk: &Arc<dyn Disk>, root: &Path) -> Self {
        Self {
            disk: Arc::clone(disk),
            root: root.to_owned(),
            next_number: AtomicU64::new(0),
            removals_begun: AtomicU64::new(0),
            removals_ended: AtomicU64::new(0),
        }
    }

    pub fn create(self: &Arc<Self>) -> io::Result<(FileHandle, Temporary)> {
        let number = self.next_number.fetch_add(1, Relaxed);
        let path = self.root.join(format!("{DRAFTS}/{number}"));
        let removals_before = self.removals_ended.load(SeqCst);
        let file = self.disk.create_new(&path)?;
        let temporary = Temporary {
            path,
            has_file: true,
            all: Arc::clone(self),
            removals_before,
        };
        Ok((file, temporary))
    }

    fn remove(&self, path: &Path) {
        self.removals_begun.fetch_add(1, SeqCst);
        // A file that cannot be removed now is removed at the next start.
        let _ = self.disk.remove_file(path);
        self.removals_ended.fetch_add(1, SeqCst);
    }
}

/// A name whose file, if it still has one, is removed when this is dropped.
pub(crate) struct Temporary {
    path: PathBuf,
    has_file: bool,
    all: Arc<TemporaryFiles>,
    /// How many temporary files had been removed when this one was made.
    removals_before: u64,
}

impl Temporary {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether any temporary file may have been removed since this one was made.
    pub fn has_seen_removals(&self) -> bool {
        self.all.removals_begun.load(SeqCst) != self.removals_before
    }

    /// Gives the file a permanent name.
    pub fn rename(&mut self, to: &Path) -> io::Result<()> {
        self.all.disk.rename(&self.path, to)?;
        self.has_file = false;
        Ok(())
    }

    /// Undoes [`Temporary::rename`].
    pub fn take_back(&mut self, from: &Path) -> io::Result<()> {
        self.all.disk.rename(from, &self.path)?;
        self.has_file = true;
        Ok(())
    }

    /// Puts the file at `path`. The file that was there becomes the temporary one.
    pub fn exchange(&mut self, path: &Path) -> io::Result<()> {
        self.all.disk.exchange(&self.path, path)
    }

    /// Moves the file, which stays temporary.
    pub fn move_to(&mut self, path: &Path) -> io::Result<()> {
        self.all.disk.rename(&self.path, path)?;
        path.clone_into(&mut self.path);
        Ok(())
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if self.has_file {
            self.all.remove(&self.path);
        }
    }
}
