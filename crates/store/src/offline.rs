//! Reading a data directory with no store open. Nothing here locks or changes it.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use thumbring_ring::{Key, Record};

use crate::marker::{FORMAT, MARKER};
use crate::quarantine::CLOSED;
use crate::read::read_trailer;
use crate::{Error, OpenError, Wait, paths};

/// The folder to search for stored files. Each of them describes itself, so a marker that is
/// missing or damaged is no obstacle, but one from a later release is.
pub fn files_in(directory: &Path) -> Result<PathBuf, OpenError> {
    let (marker, files) = (directory.join(MARKER), directory.join(paths::FILES));
    let json = marker_in(directory);
    if let Some(format) = json["format"]
        .as_u64()
        .filter(|&format| format != u64::from(FORMAT))
    {
        return Err(OpenError::Format(marker, format));
    }
    match fs::read_dir(&files) {
        Ok(_) => Ok(files),
        Err(error) => Err(OpenError::Io(files, error)),
    }
}

/// The id of the node whose directory this is, if its marker can be read.
pub fn node_of(directory: &Path) -> Option<String> {
    marker_in(directory)["node"].as_str().map(str::to_owned)
}

/// How many files the node has taken out of service, and may yet need. None of them is among
/// [`files_in`].
pub fn quarantined(directory: &Path) -> io::Result<usize> {
    let is_open = |entry: fs::DirEntry| !entry.file_name().as_bytes().ends_with(CLOSED.as_bytes());
    match fs::read_dir(directory.join(paths::QUARANTINE)) {
        Ok(entries) => entries.map(|entry| Ok(usize::from(is_open(entry?)))).sum(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        Err(error) => Err(error),
    }
}

fn marker_in(directory: &Path) -> serde_json::Value {
    let json = fs::read(directory.join(MARKER)).unwrap_or_default();
    serde_json::from_slice(&json).unwrap_or_default()
}

/// Whether this is named like a stored file. Strangers' files are not.
pub fn is_stored(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str());
    name.and_then(paths::position_in).is_some()
}

/// Opens a stored file and checks its trailer. The upload is the first `length` bytes, which the
/// caller must hold against the record's `checksum`.
pub fn open(path: &Path) -> Result<(Key, Record, File), Error> {
    let file = File::open(path)?;
    let (key, record) = read_trailer(&file, Wait::ForDisk)?;
    match (1..=3).any(|depth| path.ends_with(paths::file(&key, depth))) {
        true => Ok((key, record, file)),
        false => Err(Error::Damaged("it holds another key")),
    }
}
