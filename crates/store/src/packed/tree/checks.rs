//! What `lsm-tree` does not check for itself.
//!
//! Its folder holds sorted tables in `tables/`, lists of tables named `v<number>`, and `current`,
//! which gives the number and the checksum of the list in force. The crate checks each block of a
//! table as it reads it. But it never checks the list, it takes a missing `current` for a new tree,
//! and it allocates by a count in each table before it has checked that count.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_128;

use super::files::{damaged, is_gone};
use crate::disk::{Disk, FileKind, Wait};

pub const TABLES: &str = "tables";
const CURRENT: &str = "current";
/// A list takes 33 bytes for each table.
const MAX_LIST_BYTES: u64 = 16 << 20;
/// A table has about eight.
const MAX_SECTIONS: u32 = 64;

/// Calls into the crate, and turns its errors and its panics into ours.
pub fn guarded<T>(call: impl FnOnce() -> lsm_tree::Result<T>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(lsm_tree::Error::Io(error))) => Err(error),
        Ok(Err(error)) => Err(damaged(format_args!("{error:?}"))),
        Err(_) => Err(damaged("using it caused a panic")),
    }
}

/// The contents of `current`.
#[derive(PartialEq, Eq)]
pub struct Current {
    pub version: u64,
    checksum: u128,
}

impl Current {
    pub fn read(disk: &dyn Disk, root: &Path) -> io::Result<Self> {
        let bytes = read_small(disk, &root.join(CURRENT), 25)?;
        let parse = || {
            let (version, rest) = bytes.split_first_chunk()?;
            Some(Self {
                version: u64::from_le_bytes(*version),
                checksum: u128::from_le_bytes(*rest.first_chunk()?),
            })
        };
        parse().ok_or_else(|| damaged("`current` is cut short"))
    }

    fn list_path(&self, root: &Path) -> PathBuf {
        root.join(format!("v{}", self.version))
    }

    fn check_list(&self, disk: &dyn Disk, root: &Path) -> io::Result<()> {
        match xxh3_128(&read_small(disk, &self.list_path(root), MAX_LIST_BYTES)?) == self.checksum {
            true => Ok(()),
            false => Err(damaged("its list of tables fails its checksum")),
        }
    }
}

/// Fails unless the folder is safe to hand to the crate.
pub fn before_opening(disk: &dyn Disk, root: &Path) -> io::Result<()> {
    Current::read(disk, root)?.check_list(disk, root)?;
    for entry in disk.read_dir(&root.join(TABLES))? {
        let path = root.join(TABLES).join(&entry.name);
        if entry.kind != FileKind::File || section_count(disk, &path)? > Some(MAX_SECTIONS) {
            return Err(damaged(format_args!("{:?} is not a table", entry.name)));
        }
    }
    Ok(())
}

/// Whether the list in force is sound, and no older than `version`. The tree may be changing.
pub fn has_list_since(disk: &dyn Disk, root: &Path, version: u64) -> bool {
    let check = || {
        let current = Current::read(disk, root)?;
        match current.check_list(disk, root) {
            // A merge removes the list that it has replaced.
            Err(_) if Current::read(disk, root)? != current => Ok(true),
            checked => checked.map(|()| current.version >= version),
        }
    };
    check().unwrap_or_else(|it| !is_gone(&it) && it.kind() != io::ErrorKind::InvalidData)
}

/// The count that opens a table's contents page. It is `None` if there is no such page, as in a table
/// that a crash left unfinished. The crate removes that table, or fails if the list names it.
fn section_count(disk: &dyn Disk, path: &Path) -> io::Result<Option<u32>> {
    let file = disk.open(path)?;
    let length = file.metadata()?.length;
    let mut word = [0; 8];
    // A table ends with the offset and the length of that page.
    let Some(trailer) = length.checked_sub(16) else {
        return Ok(None);
    };
    file.read_exact_at(&mut word, trailer, Wait::ForDisk)?;
    let offset = u64::from_le_bytes(word);
    if offset > length - 8 {
        return Ok(None);
    }
    file.read_exact_at(&mut word, offset, Wait::ForDisk)?;
    let count = word.strip_prefix(b"TOC!").and_then(|it| it.first_chunk());
    Ok(count.map(|it| u32::from_le_bytes(*it)))
}

fn read_small(disk: &dyn Disk, path: &Path, max_bytes: u64) -> io::Result<Vec<u8>> {
    let found = disk.metadata(path)?;
    match found.kind == FileKind::File && found.length <= max_bytes {
        true => disk.read(path),
        false => Err(damaged(format_args!("{} was replaced", path.display()))),
    }
}
