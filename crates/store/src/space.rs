//! Keeping room for deletes as a disk fills.
//!
//! Files are refused before the disk is full. In case something else fills it, the store also holds
//! ballast: small files that it gives up, one at a time, to write a tombstone.

use std::fs;
use std::path::PathBuf;

use crate::{Error, Store, paths};

const RESERVED_INODES: u64 = 64;
const BALLAST_FILES: usize = 32;
const BALLAST_FILE_BYTES: usize = 16 * 1024;

#[derive(Debug, Clone, Copy)]
pub struct Space {
    pub free_bytes: u64,
    pub total_bytes: u64,
    /// `None` on filesystems that make inodes as they need them.
    pub free_inodes: Option<u64>,
}

impl Store {
    pub fn space(&self) -> Result<Space, Error> {
        let stats = rustix::fs::fstatvfs(&self.files).map_err(std::io::Error::from)?;
        Ok(Space {
            free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
            total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            free_inodes: (stats.f_files != 0).then_some(stats.f_favail),
        })
    }

    /// Fails with [`Error::Full`] if a file of this length would eat into the reserve.
    pub fn ensure_room(&self, length: u64) -> Result<(), Error> {
        let space = self.space()?;
        let has_bytes = space.free_bytes >= self.options.reserve.saturating_add(length);
        let has_inodes = space.free_inodes.is_none_or(|free| free > RESERVED_INODES);
        (has_bytes && has_inodes).then_some(()).ok_or(Error::Full)
    }

    /// Runs a small write, giving up ballast for as long as it finds the disk full.
    pub fn with_ballast<T>(&self, mut write: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
        loop {
            match write() {
                Err(Error::Full) if self.ballast().any(|path| fs::remove_file(path).is_ok()) => {}
                other => return other,
            }
        }
    }

    /// Replaces the ballast that was given up, as far as there is room.
    pub fn restock_ballast(&self) {
        for path in self.ballast().filter(|path| !path.exists()) {
            // Random, so that a compressing filesystem really sets the space aside.
            let mut bytes = vec![0; BALLAST_FILE_BYTES];
            fastrand::fill(&mut bytes);
            if fs::write(&path, bytes).is_err() {
                let _ = fs::remove_file(path);
                break;
            }
        }
    }

    fn ballast(&self) -> impl Iterator<Item = PathBuf> {
        (0..BALLAST_FILES).map(|number| self.root.join(format!("{}/{number}", paths::BALLAST)))
    }
}
