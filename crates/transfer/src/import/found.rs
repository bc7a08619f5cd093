//! Sorting what a walk finds into files to import, and entries to leave out or report.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use walkdir::DirEntry;

use crate::format::META_DIR;

pub enum Found {
    /// `name` is relative to the folder, and no longer escaped.
    File {
        path: PathBuf,
        name: Vec<u8>,
    },
    /// A file, or a folder with all that is in it.
    Excluded(PathBuf),
    Skipped(PathBuf, &'static str),
    Failed(PathBuf, String),
}

/// `None` for a folder.
pub fn classify(top: &Path, entry: walkdir::Result<DirEntry>) -> Option<Found> {
    let entry = match entry {
        Ok(entry) => entry,
        Err(error) => {
            let why = error.io_error().map(ToString::to_string);
            let why = why.unwrap_or("it is a link to a folder that it is in".into());
            return Some(Found::Failed(error.path().unwrap_or(top).into(), why));
        }
    };
    let (kind, path) = (entry.file_type(), entry.into_path());
    if kind.is_dir() {
        // Its files are not under their keys, and some may be private or deleted.
        let why = "it is an export's own folder; import that export by itself, manifest included";
        is_meta_dir(&path).then(|| Found::Failed(path, why.into()))
    } else if kind.is_file() {
        let name = relative(top, &path).to_vec();
        Some(Found::File { path, name })
    } else if kind.is_symlink() {
        let why = "it is a symbolic link; --follow-links imports what it leads to";
        Some(Found::Skipped(path, why))
    } else {
        Some(Found::Skipped(path, "it is a socket, a pipe or a device"))
    }
}

pub fn is_meta_dir(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name == META_DIR)
}

pub fn relative<'a>(top: &Path, path: &'a Path) -> &'a [u8] {
    let path = path.strip_prefix(top).expect("it was found under there");
    path.as_os_str().as_bytes()
}
