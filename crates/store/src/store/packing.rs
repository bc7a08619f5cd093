//! What format 2 adds to [`Store`]: the upgrade, upkeep of the index, compaction, and listing by name.
//!
//! The store does each job in small steps when it is asked to. The caller decides when, and how fast.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use thumbring_ring::{FullRecord, Key, Namespace, Span};

use super::Store;
use crate::directory::FORMAT;
use crate::error::Error;
use crate::packed::Packed;
use crate::packed::engine::Engine;
use crate::packed::engine::compact::Compaction;
use crate::packed::engine::freeze::Frozen;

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

impl Store {
    /// The data directory's format: 1 or 2. Never waits for the disk.
    pub fn format(&self) -> u32 {
        if self.packed.get().is_some() {
            FORMAT
        } else {
            1
        }
    }

    /// Raises the data directory to format 2, durably, while the store goes on serving. It is safe to
    /// call again. The old files stay where they are: [`Store::maintain`] adds them to the index, and
    /// [`Store::is_indexed`] is false until it has. [`Store::pack`] moves them into segments.
    pub fn upgrade(&self) -> Result<(), Error> {
        let _no_changes = self.upgrading.write();
        if self.packed.get().is_none() {
            let packed = Packed::create(&self.hashed, self.packing)?;
            self.hashed.directory().raise_format()?;
            self.packed.get_or_init(|| packed);
        }
        Ok(())
    }

    /// Does whichever of these is due: rebuilding the index, adding old files to it, a checkpoint, a
    /// step of merging it, and looking for segments that another program has changed. Call it a few
    /// times a second, and again at once if it returns true.
    pub fn maintain(&self) -> Result<bool, Error> {
        let Some(packed) = self.packed.get() else {
            return Ok(false);
        };
        let engine = packed.eventually()?;
        match engine.maintain() {
            Err(_) if engine.stopped().is_some() => packed.eventually().map(|_| false),
            result => result,
        }
    }

    /// Whether the store has met damage that it cannot attribute to a key, such as a missing segment.
    /// It may then lack files, and hold files that were deleted. This turns true before the store
    /// answers from what is left, and stays true across restarts. Never waits for the disk.
    pub fn has_lost_records(&self) -> bool {
        self.packed
            .get()
            .is_some_and(|it| it.context.has_lost_records())
    }

    /// Call this once the caller has recorded the loss durably.
    pub fn forget_lost_records(&self) -> Result<(), Error> {
        self.packed
            .get()
            .map_or(Ok(()), |it| it.context.forget_lost_records())
    }

    /// Never waits for the disk.
    pub fn usage(&self) -> Usage {
        let Some(packed) = self.packed.get() else {
            return Usage::default();
        };
        let mut usage = Usage {
            rebuilds: packed.context.rebuilds.load(Ordering::Relaxed),
            ..Usage::default()
        };
        if let Some(engine) = packed.running() {
            usage.files_in_folders = engine.index.summary.lock().total.in_folders;
            usage.index_bytes = engine.index.map.tree.bytes_on_disk();
            // As `needs_removals_of` for each segment, in one pass.
            let mut dead_from = u32::MAX;
            for segment in engine.segments.table().from(0) {
                usage.segments.push(SegmentUsage {
                    id: segment.listed.id,
                    bytes: segment.bytes,
                    dead_bytes: segment.dead_bytes(dead_from <= segment.listed.id),
                    dead_since: segment
                        .dead_since
                        .map(|at| UNIX_EPOCH + Duration::from_millis(at)),
                    is_active: segment.listed.length.is_none(),
                });
                dead_from = dead_from.min(segment.dead_from.unwrap_or(u32::MAX));
            }
        }
        usage
    }

    /// Begins to rewrite a segment without its dead records. An active segment is sealed first.
    ///
    /// Returns `None` if the segment is gone, another compaction is under way, or the store is
    /// [frozen](Store::freeze). One pass over the segments from oldest to newest frees all that can
    /// be freed, so read `dead_bytes` afresh before passing over a segment.
    pub fn begin_compaction(&self, segment: u32) -> Result<Option<Compaction>, Error> {
        self.in_format_2(None, |engine| engine.begin_compaction(segment))
    }

    /// Reads about a MiB more of the segment. After the last step it returns the bytes freed. After an
    /// error the segment stays as it was, and the compaction must be dropped. [`Error::WouldBlock`]
    /// means that the store is frozen, or that an older segment must be compacted first.
    pub fn compact_step(&self, compaction: &mut Compaction) -> Result<Option<u64>, Error> {
        compaction.step()
    }

    /// Writes a checkpoint and merges the whole index, so that removed keys leave the disk.
    pub fn shrink_index(&self) -> Result<(), Error> {
        self.in_format_2((), |engine| engine.shrink_index())
    }

    /// Moves a span's small files and tombstones from the hashed folders into segments. It stops
    /// after about `enough` entries, and returns how many it moved and what is left of the span.
    /// While the store is frozen or not indexed, it moves nothing and returns the whole span.
    pub fn pack(&self, span: Span, enough: usize) -> Result<(u64, Option<Span>), Error> {
        self.in_format_2((0, None), |engine| engine.pack(span, enough))
    }

    /// Seals the active segment, for a snapshot. Writes go on, into a new segment and into the hashed
    /// folders. `None` in format 1.
    pub fn freeze(&self) -> Result<Option<Frozen>, Error> {
        self.in_format_2(None, |engine| engine.freeze().map(Some))
    }

    /// Up to `limit` files and tombstones whose names begin with `prefix` and are not below `from`,
    /// in the order of their names' bytes. `None` in format 1, or until the store is indexed. It reads
    /// only the index.
    pub fn list_by_name(
        &self,
        namespace: Namespace,
        prefix: &[u8],
        from: &[u8],
        limit: usize,
    ) -> Result<Option<Vec<(Key, FullRecord)>>, Error> {
        if !self.is_indexed() {
            return Ok(None);
        }
        self.in_format_2(None, |engine| {
            let list = || engine.list_by_name(namespace, prefix, from, limit);
            engine.is_adopted(u64::MAX).then(list).transpose()
        })
    }

    fn in_format_2<T>(
        &self,
        otherwise: T,
        work: impl Fn(&Arc<Engine>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.packed
            .get()
            .map_or(Ok(otherwise), |packed| packed.run(work))
    }
}
