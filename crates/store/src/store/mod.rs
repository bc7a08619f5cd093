//! [`Store`], with a file for each group of its methods. The crate's docs list them.

mod list;
mod packing;
mod read;
mod salvage;
mod write;

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

pub use self::packing::{SegmentUsage, Usage};
pub use self::write::{Draft, Sealed};
use crate::directory::{Directory, FORMAT, OpenError};
use crate::disk::{Disk, Space};
use crate::error::Error;
use crate::hashed::engine::{Hashed, Options};
use crate::packed::Packed;
use crate::packed::context::Packing;

/// An open data directory.
pub struct Store {
    /// Set in format 2.
    packed: OnceLock<Packed>,
    packing: Packing,
    /// Each change in format 1 holds this, so that an upgrade finds every one of them complete.
    upgrading: RwLock<()>,
    hashed: Arc<Hashed>,
}

impl Store {
    /// As [`Store::open_with`], with the default settings of format 2.
    pub fn open(directory: Directory, options: Options) -> Result<Self, OpenError> {
        Self::open_with(directory, options, Packing::default())
    }

    /// Opens a directory that has a marker, on the disk that it was locked on. Reads and writes work
    /// at once. [`Store::sync_previous_run`] and [`Store::build_index`] should follow in the background.
    pub fn open_with(
        directory: Directory,
        options: Options,
        packing: Packing,
    ) -> Result<Self, OpenError> {
        let is_packed = directory.marker().is_some_and(|it| it.format == FORMAT);
        let hashed = Arc::new(Hashed::open(directory, options)?);
        let failed = |error| match error {
            Error::Io(error) => OpenError::Io(hashed.root().to_owned(), error),
            other => OpenError::Io(hashed.root().to_owned(), io::Error::other(other)),
        };
        let packed = is_packed
            .then(|| Packed::open(&hashed, packing))
            .transpose()
            .map_err(failed)?;
        Ok(Self {
            packed: packed.map_or_else(OnceLock::new, OnceLock::from),
            packing,
            upgrading: RwLock::default(),
            hashed,
        })
    }

    /// Syncs what the previous run may have left unsynced in the hashed folders. Until then, each write
    /// there syncs more folders. It is safe to call again after a failure.
    pub fn sync_previous_run(&self) -> Result<(), Error> {
        self.hashed.sync_previous_run()
    }

    /// In format 1, reads every trailer once. In format 2, rebuilds the index if that is needed.
    /// Until it ends, digests are slow and totals are too low.
    pub fn build_index(&self) -> Result<(), Error> {
        if self.packed.get().is_none() {
            self.hashed.build_index()?;
        }
        // The store may have been upgraded meanwhile.
        self.packed
            .get()
            .map_or(Ok(()), |it| it.eventually()?.check_folders_at_start())
    }

    /// Whether the index has every key. Never waits for the disk.
    pub fn is_indexed(&self) -> bool {
        match self.packed.get() {
            Some(packed) => packed.running().is_some_and(|it| it.is_adopted(u64::MAX)),
            None => self.hashed.is_indexed(),
        }
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        self.hashed.disk()
    }

    pub fn root(&self) -> &Path {
        self.hashed.root()
    }

    pub fn space(&self) -> Result<Space, Error> {
        self.hashed.space()
    }

    /// Fails with [`Error::Full`] if a file of this length would eat into the reserve.
    pub fn ensure_room(&self, length: u64) -> Result<(), Error> {
        self.hashed.ensure_room(length)
    }

    /// Runs a small write. For as long as the write finds the disk full, the store deletes one of its
    /// ballast files and runs the write again.
    pub fn with_ballast<T>(&self, write: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
        self.hashed.with_ballast(write)
    }

    /// Replaces the ballast that was given up, as far as there is room.
    pub fn restock_ballast(&self) {
        self.hashed.restock_ballast();
    }

    /// Makes a change with the engine of the directory's format, which cannot change meanwhile.
    fn change<T>(&self, change: impl FnOnce(Option<&Packed>) -> T) -> T {
        let format_1 = self.packed.get().is_none().then(|| self.upgrading.read());
        let packed = self.packed.get();
        let _format_1 = format_1.filter(|_| packed.is_none());
        change(packed)
    }
}
