//! Keeping room for deletes as a disk fills.

use super::Hashed;
use crate::disk::Space;
use crate::error::Error;

const RESERVED_INODES: u64 = 64;

impl Hashed {
    pub fn space(&self) -> Result<Space, Error> {
        Ok(self.folders.files.space()?)
    }

    /// Fails with [`Error::Full`] if a file of this length would eat into the reserve.
    pub fn ensure_room(&self, length: u64) -> Result<(), Error> {
        let fits = self.room()?.is_some_and(|room| room >= length);
        fits.then_some(()).ok_or(Error::Full)
    }

    /// The bytes that files may still take. `None` if there is no room even for an empty one.
    pub fn room(&self) -> Result<Option<u64>, Error> {
        let space = self.space()?;
        let has_inodes = space.free_inodes.is_none_or(|free| free > RESERVED_INODES);
        Ok(space
            .free_bytes
            .checked_sub(self.reserve)
            .filter(|_| has_inodes))
    }

    pub fn reserve(&self) -> u64 {
        self.reserve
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
