//! Writing folders again after a failed sync.
//!
//! The kernel marks a block clean even if its write failed. The folder then looks right and the next
//! sync succeeds, while the disk still has the old block. Adding a name to the folder and taking it
//! away makes the kernel write that block and the folder's inode again.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use super::Durability;
use crate::directory::FILES;
use crate::disk::{FileKind, if_found};
use crate::error::Error;
use crate::hashed::temporary::Temporary;

const BLOCK_BYTES: u64 = 4096;
/// A large folder places each name by its hash, so it takes many names to reach every block.
const NAMES_PER_BLOCK: u64 = 32;
const MAX_NAMES: u64 = 8192;

/// The folders that a failed commit has changed, and that have not been written since.
#[derive(Default)]
pub(crate) struct SuspectFolders {
    folders: Mutex<HashMap<PathBuf, Mark>>,
    any: AtomicBool,
    marks: AtomicU64,
}

#[derive(Default)]
struct Mark {
    number: u64,
    /// The disk's copy of the folder may still name these files in place of the visible ones.
    kept: Vec<Temporary>,
}

impl SuspectFolders {
    pub fn mark(&self, folder: &Path, kept: Option<Temporary>) {
        let mut folders = self.folders.lock();
        self.any.store(true, Ordering::Release);
        let mark = folders.entry(folder.to_owned()).or_default();
        mark.number = self.marks.fetch_add(1, Ordering::AcqRel);
        mark.kept.extend(kept);
    }

    pub fn is_empty(&self) -> bool {
        !self.any.load(Ordering::Acquire)
    }

    /// How many marks have ever been made.
    pub fn marks(&self) -> u64 {
        self.marks.load(Ordering::Acquire)
    }

    pub fn mark_of(&self, folder: &Path) -> Option<u64> {
        self.folders.lock().get(folder).map(|mark| mark.number)
    }

    /// Clears a folder's mark, unless the folder was marked again after `number` was read.
    pub fn clear(&self, folder: &Path, number: u64) {
        let mut folders = self.folders.lock();
        if folders.get(folder).is_some_and(|it| it.number == number) {
            folders.remove(folder);
        }
        self.any.store(!folders.is_empty(), Ordering::Release);
    }
}

impl Durability {
    /// Writes and syncs a folder again. A folder that is gone needs neither.
    pub(super) fn rewrite(&self, folder: &Path) -> Result<(), Error> {
        self.unless_any_write_fails(|_| {
            if self.dirty(folder, &mut self.scratch_file()?)? {
                self.sync_folder(folder)?;
            }
            Ok(())
        })
    }

    /// Makes the next sync of the filesystem write every folder again.
    pub(super) fn dirty_all(&self) -> Result<(), Error> {
        let mut scratch = self.scratch_file()?;
        self.dirty(&self.folders.root, &mut scratch)?;
        let mut folders = vec![(self.folders.root.join(FILES), self.folders.depth)];
        while let Some((folder, levels_below)) = folders.pop() {
            if self.dirty(&folder, &mut scratch)? && levels_below > 0 {
                for entry in self.folders.disk.read_dir(&folder)? {
                    if entry.kind == FileKind::Folder {
                        folders.push((folder.join(entry.name), levels_below - 1));
                    }
                }
            }
        }
        Ok(())
    }

    fn scratch_file(&self) -> Result<Temporary, Error> {
        self.ballast
            .make_room_for(|| Ok(self.folders.temporary.create()?.1))
    }

    /// Moves a file through a folder, under names that no listing takes for a stored file's. Returns
    /// whether the folder exists.
    fn dirty(&self, folder: &Path, scratch: &mut Temporary) -> Result<bool, Error> {
        let Some(metadata) = if_found(self.folders.disk.metadata(folder))? else {
            return Ok(false);
        };
        let blocks = metadata.length.div_ceil(BLOCK_BYTES);
        let names = match blocks {
            0 | 1 => 1,
            _ => MAX_NAMES.min(blocks * NAMES_PER_BLOCK),
        };
        for _ in 0..names {
            let path = folder.join(format!(".{:x}", fastrand::u64(..)));
            self.ballast.make_room_for(|| Ok(scratch.move_to(&path)?))?;
        }
        Ok(true)
    }
}
