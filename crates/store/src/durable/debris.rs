//! What a power cut can leave on ext4 with no journal.
//!
//! Such a filesystem reuses an inode at once, while a folder on the disk may still give it its old
//! name. After a cut, `fsck` can therefore turn a new folder into a file, or move it to a draft's name.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::{Error, Store, paths};

/// Counts the removals of temporary files, each of which frees an inode.
#[derive(Default)]
pub(crate) struct Removals {
    begun: AtomicU64,
    ended: AtomicU64,
}

impl Removals {
    pub fn remove(&self, path: &Path) {
        self.begun.fetch_add(1, SeqCst);
        // One that cannot be removed now goes at the next start.
        let _ = fs::remove_file(path);
        self.ended.fetch_add(1, SeqCst);
    }

    pub fn ended(&self) -> u64 {
        self.ended.load(SeqCst)
    }
}

impl Store {
    /// Whether the disk's copy of `tmp/` may name the inode of a folder that was just made. A draft's
    /// sync writes `tmp/` too, so only the removals since the draft began matter.
    pub(crate) fn may_reuse_inode(&self, removals_before: u64) -> bool {
        self.has_no_journal() && self.durability.removals.begun.load(SeqCst) != removals_before
    }

    /// Moves to quarantine each plain file that is where a hashed folder belongs, `levels` deep. It
    /// would keep the store from listing that folder or writing to it.
    pub(super) fn set_debris_aside(&self, folder: &Path, levels: u8) -> Result<(), Error> {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let (name, path) = (entry.file_name(), entry.path());
            let name = name.to_string_lossy();
            if name.len() != 2 || !name.bytes().all(|byte| byte.is_ascii_hexdigit()) {
                continue;
            }
            let kind = entry.file_type()?;
            if kind.is_file() {
                tracing::warn!("moving {} to quarantine: it is no folder", path.display());
                let aside = format!("{}/{:08x}-{name}", paths::QUARANTINE, fastrand::u32(..));
                self.with_ballast(|| Ok(fs::rename(&path, self.root.join(&aside))?))?;
            } else if kind.is_dir() && levels > 1 {
                self.set_debris_aside(&path, levels - 1)?;
            }
        }
        Ok(())
    }
}
