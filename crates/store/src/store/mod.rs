//! [`Store`], with a file for each group of its methods. The crate's docs list them.
//!
//! Two files here are shared by the others: `scan` locks and counts buckets, and `parallel` spreads
//! work over threads.

mod audit;
mod commit;
mod draft;
mod list;
mod packing;
mod parallel;
mod read;
mod remove;
mod salvage;
mod scan;
mod space;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::{Arc, OnceLock};

use thumbring_ring::Span;

pub use self::draft::{Draft, Sealed};
pub use self::list::Check;
pub use self::packing::{Compaction, Frozen, Packing, SegmentUsage, Usage};
pub use self::scan::Listing;
use crate::ballast::Ballast;
use crate::directory::{Directory, OpenError};
use crate::disk::Disk;
use crate::error::Error;
use crate::hashed::debris;
use crate::hashed::durability::Durability;
use crate::hashed::folders::HashedFolders;
use crate::index::{Index, OutsideChange};
use crate::quarantine::Quarantine;

pub struct Options {
    pub fsync: bool,
    /// Files are refused when fewer bytes than this would be left. Tombstones are not.
    pub reserve: u64,
    /// Told the position of each damaged file that is moved to quarantine.
    pub on_quarantine: Box<dyn Fn(u64) + Send + Sync>,
}

type Observer = Box<dyn Fn(Span, OutsideChange) + Send + Sync>;

/// An open data directory.
pub struct Store {
    folders: Arc<HashedFolders>,
    durability: Durability,
    index: Index,
    quarantine: Quarantine,
    ballast: Ballast,
    reserve: u64,
    observer: OnceLock<Observer>,
    /// Dropped last, since it holds the lock.
    directory: Directory,
}

impl Store {
    /// Opens a directory that has a marker, on the disk that it was locked on. Reads and writes work
    /// at once. [`Store::sync_previous_run`] and [`Store::build_index`] should follow in the background.
    pub fn open(directory: Directory, options: Options) -> Result<Self, OpenError> {
        let (disk, root) = (directory.disk(), directory.path());
        let no_marker = || OpenError::NoMarker(root.to_owned());
        let depth = directory.marker().ok_or_else(no_marker)?.depth;
        let failed = |error| OpenError::Io(root.to_owned(), error);
        let ballast = Ballast::new(disk, root);
        let folders = Arc::new(HashedFolders::open(disk, root, depth).map_err(failed)?);
        let durability = Durability::start(&folders, &ballast, options.fsync).map_err(failed)?;
        let quarantine =
            Quarantine::open(disk, root, &ballast, options.on_quarantine).map_err(failed)?;
        ballast.restock();
        Ok(Self {
            folders,
            durability,
            index: Index::new(depth),
            quarantine,
            ballast,
            reserve: options.reserve,
            observer: OnceLock::new(),
            directory,
        })
    }

    /// Syncs what the previous run may have left unsynced. Until then, each write syncs more folders.
    /// It is safe to call again after a failure.
    pub fn sync_previous_run(&self) -> Result<(), Error> {
        // If this cannot read or move something, building the index fails too and reports the cause.
        let _ = debris::clear_folders(
            &**self.disk(),
            self.root(),
            self.folders.depth,
            &self.ballast,
        );
        self.durability.sync_previous_run()
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        self.directory.disk()
    }

    pub fn root(&self) -> &Path {
        self.directory.path()
    }
}
