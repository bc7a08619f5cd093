//! Whether this process could write to a path, found without changing anything.

use std::path::Path;
use std::{fs, io};

use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;

/// Fails unless this process could make the folder, if it is missing, and write in it.
pub fn folder(path: &Path) -> io::Result<()> {
    let is_missing = |path: &&Path| {
        let found = fs::symlink_metadata(path);
        found.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    };
    let nearest = path.ancestors().find(|path| !is_missing(path));
    existing_folder(nearest.unwrap_or(Path::new("."))).map_err(|error| cannot_use(path, &error))
}

pub(crate) fn cannot_use(folder: &Path, error: &io::Error) -> io::Error {
    let folder = folder.display();
    let message = format!("cannot use {folder}: {error}; name a folder that this user may write");
    io::Error::new(error.kind(), message)
}

pub(crate) fn existing_folder(path: &Path) -> io::Result<()> {
    if !fs::metadata(path)?.is_dir() {
        return Err(Errno::NOTDIR.into());
    }
    // By their permissions root may write here, but these hold only the kernel's own files.
    let real = fs::canonicalize(path)?;
    if real.starts_with("/proc") || real.starts_with("/sys") {
        return Err(Errno::PERM.into());
    }
    check_access(path, Access::WRITE_OK | Access::EXEC_OK)
}

pub(crate) fn check_access(path: &Path, access: Access) -> io::Result<()> {
    Ok(accessat(CWD, path, access, AtFlags::EACCESS)?)
}
