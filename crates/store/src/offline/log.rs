//! Reading the segments of a data directory in format 2, with no index.

use std::ops::Range;
use std::path::{Path, PathBuf};

use thumbring_ring::{Attributes, Key, Record};

use crate::disk::{Disk, if_found};
use crate::error::Error;
use crate::packed::segment::manifest::Manifest;
use crate::packed::segment::record::Kind;
use crate::packed::segment::replay::Identified;
use crate::packed::segment::{ids_in, path_of};

/// What a record says about its key. The last record for a key counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// The record is the key's file or tombstone.
    Stored,
    /// The key's file or tombstone is in the hashed folders.
    InFolders,
    /// The node no longer holds the key.
    Removed,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Logged {
    pub change: Change,
    pub key: Key,
    pub record: Record,
    pub attributes: Attributes,
    pub segment: PathBuf,
    /// Where the whole record is in the segment. A stored file's bytes are at the end of this range,
    /// and have not been checked.
    pub bytes: Range<u64>,
}

/// Calls `visit` with each record, oldest first. Returns the segments that are damaged or missing.
/// A directory in format 1 has no records.
pub fn replay(
    disk: &dyn Disk,
    root: &Path,
    mut visit: impl FnMut(Logged) -> Result<(), Error>,
) -> Result<Vec<PathBuf>, Error> {
    let manifest = Manifest::load(disk, root)?;
    let ids = if_found(ids_in(disk, root))?.unwrap_or_default();
    let mut flawed = Vec::from_iter(manifest.as_ref().and_then(|it| it.first_missing(&ids)));
    for id in ids {
        let segment = Identified::open(disk, root, id, manifest.as_ref())?;
        let replayed = segment.replay(0, |at, header| {
            let change = match header.kind {
                Kind::Data => Change::Stored,
                Kind::Pointer => Change::InFolders,
                Kind::Removal => Change::Removed,
                Kind::Intent | Kind::Mark => return Ok(()),
            };
            visit(Logged {
                change,
                key: header.key,
                record: header.record.record,
                attributes: header.record.attributes,
                segment: root.join(path_of(id)),
                bytes: at.offset.into()..u64::from(at.offset) + u64::from(at.length),
            })
        })?;
        if segment.is_short || replayed.damage.is_some() {
            flawed.push(id);
        }
    }
    Ok(flawed
        .into_iter()
        .map(|id| root.join(path_of(id)))
        .collect())
}
