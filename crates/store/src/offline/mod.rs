//! Reading a data directory with no store open. Nothing here locks or changes it.
//!
//! This serves commands such as `export`, so it reads the real disk unless it is given another.
//!
//! - [`holdings`]: the file or tombstone that counts for each key
//! - [`log`]: every record in the segments, in order

pub mod holdings;
pub mod log;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use thumbring_ring::{FullRecord, Key, Record};

use crate::directory::{FILES, MARKER, OpenError, QUARANTINE, SEGMENTS, check_format};
use crate::disk::{Disk, DiskFile, OsDisk, OsFile, Wait, if_found};
use crate::error::{ANOTHER_KEY, Error};
use crate::hashed::file::read_trailer;
use crate::hashed::paths;
use crate::hashed::quarantine::CLOSED;

/// The folder to search for stored files. Each of them describes itself, so a marker that is
/// missing or damaged is no obstacle, but one from a later release is.
///
/// In format 2 this folder has only some of the keys. [`holdings`] finds them all.
pub fn files_in(directory: &Path) -> Result<PathBuf, OpenError> {
    check_format(&directory.join(MARKER), &marker_in(directory))?;
    let files = directory.join(FILES);
    match fs::read_dir(&files) {
        Ok(_) => Ok(files),
        Err(error) => Err(OpenError::Io(files, error)),
    }
}

/// Fails unless this is a data directory that this release may read. As for [`files_in`], but segments
/// alone are enough.
pub fn check(directory: &Path) -> Result<(), OpenError> {
    match files_in(directory) {
        Err(OpenError::Io(..)) if directory.join(SEGMENTS).is_dir() => Ok(()),
        other => other.map(drop),
    }
}

/// The id of the node whose directory this is, if its marker can be read.
pub fn node_of(directory: &Path) -> Option<String> {
    marker_in(directory)["node"].as_str().map(str::to_owned)
}

/// How many files the node has taken out of service, and may yet need. None of them is among
/// [`files_in`].
pub fn quarantined(directory: &Path) -> io::Result<usize> {
    let is_open = |name: &OsString| !name.as_bytes().ends_with(CLOSED.as_bytes());
    let entries = if_found(OsDisk.read_names(&directory.join(QUARANTINE)))?;
    Ok(entries.into_iter().flatten().filter(is_open).count())
}

fn marker_in(directory: &Path) -> serde_json::Value {
    let json = fs::read(directory.join(MARKER)).unwrap_or_default();
    serde_json::from_slice(&json).unwrap_or_default()
}

/// Whether this is named like a stored file. Files that other programs left are not.
pub fn is_stored(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str());
    name.and_then(paths::position_in).is_some()
}

/// Opens a stored file and checks its trailer. The upload is the first `length` bytes, which the
/// caller must check against the record's `checksum`.
pub fn open(path: &Path) -> Result<(Key, Record, File), Error> {
    let file = OsFile(File::open(path)?);
    let (key, record) = describe(path, &file)?;
    Ok((key, record.into_record(), file.0))
}

fn describe(path: &Path, file: &dyn DiskFile) -> Result<(Key, FullRecord), Error> {
    let (key, record) = read_trailer(file, Wait::ForDisk)?;
    match (1..=3).any(|depth| path.ends_with(paths::file(&key, depth))) {
        true => Ok((key, record)),
        false => Err(Error::Damaged(ANOTHER_KEY)),
    }
}
