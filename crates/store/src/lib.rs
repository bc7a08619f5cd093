//! One node's disk: a file for each key, written atomically and checked when read.
//!
//! The files are the only truth. The digests that owners compare are kept in memory and rebuilt
//! from the files at each start. Every call blocks, except those given [`Wait::Never`].
//!
//! - `marker`: whose directory this is
//! - `paths` and `trailer`: where a key's file is, and what is in it
//! - `read`, `draft`, `write` and `remove`: a key's file
//! - `sync` and `durable`: one sync for many files, and what is known to be on disk
//! - `index`: digests and listings of spans
//! - `quarantine` and `outside`: files that fail a check, and changes that the store did not make
//! - `space`: what happens as the disk fills
//! - [`offline`]: reading a directory with no store open

mod draft;
mod durable;
mod index;
mod marker;
pub mod offline;
mod outside;
mod paths;
mod quarantine;
mod read;
mod remove;
mod space;
mod sync;
mod sys;
mod trailer;
mod write;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

pub use draft::{Draft, Sealed};
pub use index::{Check, Listing};
pub use marker::{Directory, Marker, OpenError};
pub use outside::OutsideChange;
pub use quarantine::{Flaw, Quarantined};
pub use read::{Contents, Opened, Reader, inspect};
pub use space::Space;
pub use sys::Wait;

use sync::SharedSync;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Only with [`Wait::Never`]: ask again from a thread that may block.
    #[error("the file is not in the page cache")]
    WouldBlock,
    #[error("the disk is full")]
    Full,
    #[error("the stored file is damaged: {0}")]
    Damaged(&'static str),
    #[error("the bytes received do not match their length and checksum")]
    Mismatch,
    #[error("the stored file has format {0}, which needs a later release")]
    Format(u16),
    #[error("disk error: {0}")]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            io::ErrorKind::WouldBlock => Self::WouldBlock,
            _ => Self::Io(error),
        }
    }
}

pub struct Options {
    pub fsync: bool,
    /// Files are refused when fewer bytes than this would be left. Tombstones are not.
    pub reserve: u64,
    /// Told the position of each damaged file that is moved to quarantine.
    pub on_quarantine: Box<dyn Fn(u64) + Send + Sync>,
}

pub struct Store {
    root: PathBuf,
    /// `files/`, which reads start from.
    files: File,
    depth: u8,
    options: Options,
    /// `None` with syncs off, or where it cannot be relied on.
    shared_sync: Option<SharedSync>,
    index: index::Index,
    quarantine: quarantine::Quarantine,
    observer: OnceLock<outside::Observer>,
    durability: durable::Durability,
    next_draft: AtomicU64,
    _directory: Directory,
}

impl Store {
    /// Opens a directory that has a marker. Reads and writes work at once, and
    /// [`Store::build_index`] should follow in the background.
    pub fn open(directory: Directory, options: Options) -> Result<Self, OpenError> {
        let root = directory.path().to_owned();
        let marker = directory.marker();
        let depth = marker
            .ok_or_else(|| OpenError::NoMarker(root.clone()))?
            .depth;
        let failed = |error| OpenError::Io(root.clone(), error);
        let files = prepare(&root).map_err(failed)?;
        let shared_sync = shared_sync(&root, &options).map_err(failed)?;
        let quarantine = quarantine::Quarantine::open(&root).map_err(failed)?;
        let store = Self {
            root,
            files,
            depth,
            options,
            shared_sync,
            index: index::Index::new(depth),
            quarantine,
            observer: OnceLock::new(),
            durability: Default::default(),
            next_draft: AtomicU64::new(0),
            _directory: directory,
        };
        store.restock_ballast();
        Ok(store)
    }

    pub fn root(&self) -> &Path {
        &self.root
    }
}

fn shared_sync(root: &Path, options: &Options) -> io::Result<Option<SharedSync>> {
    // Opened anew: each open file is told of a failure once, and no other caller may take that.
    let files = File::open(root.join(paths::FILES))?;
    if !options.fsync || !sys::syncs_filesystem_faithfully(&files) {
        return Ok(None);
    }
    tracing::info!("on this filesystem, concurrent writes share syncs");
    SharedSync::start(move || sys::sync_filesystem(&files)).map(Some)
}

/// Drops unfinished writes and makes the fixed folders. The top level of `files/` is made here so
/// that no two writers, holding different locks, race to make and sync one folder.
fn prepare(root: &Path) -> io::Result<File> {
    let files = root.join(paths::FILES);
    let fixed = [paths::DRAFTS, paths::QUARANTINE, paths::BALLAST].map(|name| root.join(name));
    let top = (0..=u8::MAX).map(|byte| files.join(format!("{byte:02x}")));
    for folder in fixed.into_iter().chain(top) {
        fs::create_dir_all(folder)?;
    }
    for draft in fs::read_dir(root.join(paths::DRAFTS))? {
        let draft = draft?;
        // On ext4 with no journal, `fsck` may give a draft's name to a folder that was being made.
        if draft.file_type()?.is_dir() {
            let aside = format!("{}/{:08x}-folder", paths::QUARANTINE, fastrand::u32(..));
            fs::rename(draft.path(), root.join(aside))?;
        } else {
            fs::remove_file(draft.path())?;
        }
    }
    sys::sync_folder(&files)?;
    sys::sync_folder(root)?;
    File::open(files)
}
