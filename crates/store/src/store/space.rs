//! Keeping room for deletes as a disk fills.

use super::Store;
use crate::disk::Space;
use crate::error::Error;

const RESERVED_INODES: u64 = 64;

impl Store {
    pub fn space(&self) -> Result<Space, Error> {
        Ok(self.folders.files.space()?)
    }

    /// Fails with [`Error::Full`] if a file of this length would eat into the reserve.
    pub fn ensure_room(&self, length: u64) -> Result<(), Error> {
        let space = self.space()?;
        let has_bytes = space.free_bytes >= self.reserve.saturating_add(length);
        let has_inodes = space.free_inodes.is_none_or(|free| free > RESERVED_INODES);
        (has_bytes && has_inodes).then_some(()).ok_or(Error::Full)
    }

    /// Runs a small write. For as long as the write finds the disk full, the store deletes one of its
    /// ballast files and runs the write again.
    pub fn with_ballast<T>(&self, write: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
        self.ballast.make_room_for(write)
    }

    /// Replaces the ballast that was given up, as far as there is room.
    pub fn restock_ballast(&self) {
        self.ballast.restock();
    }
}
