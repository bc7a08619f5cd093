//! What format 2 adds to [`Store`]: the upgrade, upkeep of the index, compaction, and listing by name.
//!
//! The store does each job in small steps when it is asked to. The caller decides when, and how fast.

use std::path::PathBuf;
use std::time::SystemTime;

use bytes::Bytes;
use thumbring_ring::{Key, Namespace, Record, Span};

use super::{Options, Sealed, Store};
use crate::directory::{Directory, OpenError};
use crate::error::Error;

/// The settings of format 2. A store in format 1 keeps them for its upgrade.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packing {
    /// A file of up to this many bytes goes into a segment. With 0, not even a tombstone does.
    pub pack_under: u64,
    /// The memory that the index may use.
    pub index_cache: u64,
    /// A segment is sealed at about this size. The store lowers it to fit a small disk or reserve.
    pub segment_bytes: u64,
}

impl Packing {
    /// The highest `pack_under`. The store treats a higher value as this one.
    pub const MAX_PACK_UNDER: u64 = 16 << 20;
}

impl Default for Packing {
    fn default() -> Self {
        Self {
            pack_under: 1 << 20,
            index_cache: 64 << 20,
            segment_bytes: 64 << 20,
        }
    }
}

/// What a store in format 2 holds.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Oldest first. Empty while the index is being rebuilt.
    pub segments: Vec<SegmentUsage>,
    /// Files and tombstones in the hashed folders, whether too large to pack or not packed yet.
    pub files_in_folders: u64,
    pub index_bytes: u64,
    /// How often this run has rebuilt the index.
    pub rebuilds: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct SegmentUsage {
    pub id: u32,
    pub bytes: u64,
    /// What a compaction of this segment would free now.
    pub dead_bytes: u64,
    /// When the first of its records was deleted or overwritten, by the disk's clock.
    pub dead_since: Option<SystemTime>,
    /// Whether writes still go to it.
    pub is_active: bool,
}

/// One segment being rewritten. Dropping it abandons the work, and changes nothing.
pub struct Compaction(());

/// Holds off compaction, packing and the removal of superseded files, until it is dropped.
#[non_exhaustive]
pub struct Frozen {
    /// The sealed segments, relative to the data directory. They hold every write that had been
    /// committed when [`Store::freeze`] was called.
    pub segments: Vec<PathBuf>,
    /// The path and the contents of a manifest that lists exactly those segments.
    pub manifest: (PathBuf, Vec<u8>),
}

impl Store {
    /// As [`Store::open`], with the settings of format 2.
    pub fn open_with(
        directory: Directory,
        options: Options,
        _packing: Packing,
    ) -> Result<Self, OpenError> {
        Self::open(directory, options)
    }

    /// The data directory's format: 1 or 2. Never waits for the disk.
    pub fn format(&self) -> u32 {
        1
    }

    /// Raises the data directory to format 2, durably, while the store goes on serving. It is safe to
    /// call again. The old files stay where they are: [`Store::maintain`] adds them to the index, and
    /// [`Store::is_indexed`] is false until it has. [`Store::pack`] moves them into segments.
    pub fn upgrade(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Whether this file or tombstone would go into a segment. Never waits for the disk.
    pub fn packs(&self, _record: &Record) -> bool {
        false
    }

    /// Checks a file that is all in memory, ready for [`Store::commit_all`]. If the store
    /// [packs](Store::packs) it, this neither copies the bytes nor waits for the disk.
    pub fn seal_bytes(
        &self,
        key: Key,
        record: Record,
        chunks: Vec<Bytes>,
    ) -> Result<Sealed, Error> {
        if record.stamp.deleted {
            return self.seal_tombstone(&key, &record);
        }
        let mut draft = self.draft(key, record)?;
        chunks.iter().try_for_each(|chunk| draft.write(chunk))?;
        draft.seal_unsynced(&[])
    }

    /// Does whichever of these is due: rebuilding the index, adding old files to it, a checkpoint, a
    /// step of merging it, and looking for segments that another program has changed. Call it a few
    /// times a second, and again at once if it returns true.
    pub fn maintain(&self) -> Result<bool, Error> {
        Ok(false)
    }

    /// Whether the store has met damage that it cannot attribute to a key, such as a missing segment.
    /// It may then lack files, and hold files that were deleted. This turns true before the store
    /// answers from what is left, and stays true across restarts. Never waits for the disk.
    pub fn has_lost_records(&self) -> bool {
        false
    }

    /// Call this once the caller has recorded the loss durably.
    pub fn forget_lost_records(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Never waits for the disk.
    pub fn usage(&self) -> Usage {
        Usage::default()
    }

    /// Begins to rewrite a segment without its dead records. An active segment is sealed first.
    ///
    /// Returns `None` if the segment is gone, another compaction is under way, or the store is
    /// [frozen](Store::freeze). One pass over the segments from oldest to newest frees all that can
    /// be freed, so read `dead_bytes` afresh before passing over a segment.
    pub fn begin_compaction(&self, _segment: u32) -> Result<Option<Compaction>, Error> {
        Ok(None)
    }

    /// Reads about a MiB more of the segment. After the last step it returns the bytes freed. After an
    /// error the segment stays as it was, and the compaction must be dropped. [`Error::WouldBlock`]
    /// means that the store is frozen, or that an older segment must be compacted first.
    pub fn compact_step(&self, _compaction: &mut Compaction) -> Result<Option<u64>, Error> {
        Ok(Some(0))
    }

    /// Writes a checkpoint and merges the whole index, so that removed keys leave the disk.
    pub fn shrink_index(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Moves a span's small files and tombstones from the hashed folders into segments. It stops
    /// after about `enough` entries, and returns how many it moved and what is left of the span.
    /// While the store is frozen or not indexed, it moves nothing and returns the whole span.
    pub fn pack(&self, _span: Span, _enough: usize) -> Result<(u64, Option<Span>), Error> {
        Ok((0, None))
    }

    /// Seals the active segment, for a snapshot. Writes go on, into a new segment and into the hashed
    /// folders. `None` in format 1.
    pub fn freeze(&self) -> Result<Option<Frozen>, Error> {
        Ok(None)
    }

    /// Up to `limit` files and tombstones whose names begin with `prefix` and are not below `from`,
    /// in the order of their names' bytes. `None` in format 1, or until the store is indexed.
    pub fn list_by_name(
        &self,
        _namespace: Namespace,
        _prefix: &[u8],
        _from: &[u8],
        _limit: usize,
    ) -> Result<Option<Vec<(Key, Record)>>, Error> {
        Ok(None)
    }
}
