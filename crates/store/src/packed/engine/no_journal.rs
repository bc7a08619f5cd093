//! Keeping segments whole through a power cut on ext4 with no journal. Elsewhere this does nothing.
//!
//! Such a filesystem writes each block of metadata by itself, and `e2fsck` discards synced bytes when
//! two blocks disagree:
//!
//! - A file that grows by many appends gets more extents than its inode holds. If the block with the
//!   extents reaches the disk and the inode does not, a whole extent is cleared. So the active segment
//!   gets all its blocks at once.
//! - A deleted file's blocks are reused while its inode on the disk still claims them. `e2fsck` then
//!   copies those blocks, and may copy them over new files. So the inode is synced once it has no name,
//!   and before closing the file frees the blocks.
//!
//! No record depends on these calls, so their errors are left to the next sync to find.

use super::Engine;
use crate::disk::FileHandle;

impl Engine {
    /// Gives a new segment its blocks, unless they would come out of the reserve.
    pub(super) fn preallocate(&self, segment: &FileHandle) {
        let (hashed, bytes) = (&self.context.hashed, self.context.segment_bytes);
        if hashed.lacks_journal() && hashed.room().is_ok_and(|room| room >= Some(bytes)) {
            let _ = segment.preallocate(bytes);
        }
    }

    /// Frees the blocks that a segment has not used.
    pub(super) fn trim(&self, segment: &FileHandle) {
        if self.context.hashed.lacks_journal() {
            // A file with another name may be the active segment of the node that this one is a copy of.
            let trimmed = segment.metadata().and_then(|it| match it.links {
                1 => segment.set_length(it.length),
                _ => Ok(()),
            });
            let _ = trimmed.and_then(|()| segment.sync_all());
        }
    }

    /// Call this for a segment that has lost its name, before it is closed.
    pub(super) fn sync_deleted(&self, segment: &FileHandle) {
        if self.context.hashed.lacks_journal() {
            let _ = segment.sync_all();
        }
    }
}
