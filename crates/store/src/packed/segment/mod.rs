//! The stored format of `segments/`, and reading it with no index.
//!
//! - `preamble`: the first bytes of a segment, which say which one it is
//! - `record`: what follows, over and over
//! - `manifest`: the list of the segments that must exist
//! - `read`: one record, whose place is known
//! - `scan`: walking over the records, and past damage
//! - `replay`: telling damage from a write that a crash cut short

pub(crate) mod manifest;
pub(crate) mod preamble;
pub(crate) mod read;
pub(crate) mod record;
pub(crate) mod replay;
pub(crate) mod scan;

use std::io;
use std::path::{Path, PathBuf};

use crate::directory::SEGMENTS;
use crate::disk::Disk;

/// An empty file in `segments/`, which says that the node has yet to record a loss.
pub(crate) const LOST_RECORDS: &str = "lost-records";

/// Where a record is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Location {
    pub segment: u32,
    /// How often the segment had been compacted. Offsets differ from one generation to the next.
    pub generation: u32,
    pub offset: u32,
    /// Of the whole record.
    pub length: u32,
}

/// A segment's path, relative to the data directory.
pub(crate) fn path_of(id: u32) -> PathBuf {
    format!("{SEGMENTS}/{id:08x}.seg").into()
}

/// The segments in a data directory, oldest first. Files that other programs left are passed over.
pub(crate) fn ids_in(disk: &dyn Disk, root: &Path) -> io::Result<Vec<u32>> {
    let id = |name: std::ffi::OsString| {
        let id = u32::from_str_radix(name.to_str()?.strip_suffix(".seg")?, 16).ok()?;
        (id < u32::MAX && path_of(id).ends_with(&name)).then_some(id)
    };
    let names = disk.read_names(&root.join(SEGMENTS))?;
    let mut ids: Vec<u32> = names.into_iter().filter_map(id).collect();
    ids.sort_unstable();
    Ok(ids)
}
