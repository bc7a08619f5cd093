//! [`Hashed`], with a file for each group of its methods. It takes the locks, compares versions and
//! keeps its digests current.
//!
//! In format 1 it is the whole store. In format 2 it keeps the large files for the packed engine.
//!
//! Two files here are shared by the others: `scan` locks and counts buckets, and `parallel` spreads
//! work over threads.

mod audit;
mod commit;
mod draft;
mod list;
mod parallel;
mod read;
mod remove;
mod salvage;
mod scan;
mod space;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use thumbring_ring::Span;

pub(crate) use self::draft::{Draft, Sealed};
pub use self::list::Check;
pub use self::scan::Listing;
use crate::ballast::Ballast;
use crate::directory::{Directory, OpenError};
use crate::disk::{Disk, FileHandle};
use crate::error::Error;
use crate::hashed::debris;
use crate::hashed::durability::{Durability, expect_no_more};
use crate::hashed::folders::HashedFolders;
use crate::hashed::index::{Index, OutsideChange};
use crate::hashed::quarantine::Quarantine;
use crate::hashed::temporary::Temporary;

pub struct Options {
    pub fsync: bool,
    /// Files are refused when fewer bytes than this would be left. Tombstones are not.
    pub reserve: u64,
    /// Told the position of each damaged file that is moved to quarantine.
    pub on_quarantine: Box<dyn Fn(u64) + Send + Sync>,
}

type Observer = Box<dyn Fn(Span, OutsideChange) + Send + Sync>;

pub(crate) struct Hashed {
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

impl Hashed {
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

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// Whether writes are synced before they are acknowledged.
    pub fn fsync(&self) -> bool {
        self.durability.fsync
    }

    /// Whether syncs are on and the filesystem is ext4 with no journal.
    pub fn lacks_journal(&self) -> bool {
        self.durability.lacks_journal()
    }

    /// A new file in `tmp/`.
    pub fn temporary(&self) -> io::Result<(FileHandle, Temporary)> {
        self.folders.temporary.create()
    }

    /// How many writes to the disk have failed. Take this before writing what will be synced.
    pub fn failures(&self) -> u64 {
        self.durability.failures()
    }

    /// Runs a sync of `path`. It fails too if any write to the disk has failed since `failures`.
    pub fn durably_since(
        &self,
        failures: u64,
        path: &Path,
        sync: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        self.durability.failed_syncs.watch(path, sync)?;
        expect_no_more(failures, self.durability.latest_failures())
    }

    pub fn durably(&self, path: &Path, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.durably_since(self.failures(), path, sync)
    }
}
