//! Finding files in `files/`, whose depth is not known without the marker.

use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use thumbring_ring::Key;
use walkdir::{DirEntry, WalkDir};
use xxhash_rust::xxh3::xxh3_128;

use super::Held;
use crate::directory::FILES;
use crate::disk::{Disk, OsDisk};
use crate::hashed::paths;
use crate::offline::is_stored;

/// A path, and what is wrong with it.
pub(super) type Failure = (PathBuf, String);

/// Stands for a key. It is a hash of the name that the key has in the hashed folders, so a file need
/// not be opened to find it. That name includes a SHA-256, so no client can make two keys share an id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct KeyId(u128);

impl KeyId {
    pub fn of(key: &Key) -> Self {
        Self(xxh3_128(paths::file(key, 0).as_bytes()))
    }

    pub fn of_file(path: &Path) -> Self {
        Self(xxh3_128(path.file_name().unwrap_or_default().as_bytes()))
    }
}

/// The path of every stored file. A running node may remove a file or a folder meanwhile.
pub(super) fn stored_files(root: &Path) -> impl Iterator<Item = Result<PathBuf, Failure>> {
    let files = root.join(FILES);
    let entries = WalkDir::new(&files).follow_links(true).into_iter();
    entries.filter_map(move |entry: walkdir::Result<DirEntry>| match entry {
        Ok(entry) => {
            let is_wanted = entry.file_type().is_file() && is_stored(entry.path());
            is_wanted.then(|| Ok(entry.into_path()))
        }
        Err(error) => {
            let path = error.path().unwrap_or(&files).to_owned();
            let cause = error.io_error().map(ToString::to_string);
            let failure = (path, cause.unwrap_or("it is a loop".into()));
            (error.depth() == 0 || !is_gone(&failure.0)).then_some(Err(failure))
        }
    })
}

/// `None` if nothing has this name.
pub(super) fn open(path: PathBuf) -> Result<Option<Held>, Failure> {
    match OsDisk.open(&path) {
        Ok(file) => Ok(Some(Held {
            path,
            file: Arc::new(file),
            start: 0,
            described: None,
        })),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err((path, error.to_string())),
    }
}

/// Opens a key's file, and reads its trailer.
pub(super) fn find(root: &Path, key: &Key) -> Result<Option<Held>, Failure> {
    for depth in 1..=3 {
        if let Some(mut held) = open(root.join(FILES).join(paths::file(key, depth)))? {
            let failed = |error: crate::Error| (held.path.clone(), error.to_string());
            held.described = Some(held.describe_full().map_err(failed)?);
            return Ok(Some(held));
        }
    }
    Ok(None)
}

/// A link to nowhere is not gone, since it may stand for a disk that is not mounted.
fn is_gone(path: &Path) -> bool {
    let metadata = path.symlink_metadata();
    metadata.is_err_and(|error| error.kind() == ErrorKind::NotFound)
}
