//! Opening and listing folders by descriptor, through no symbolic link. These calls block.

use std::fs::File;
use std::os::fd::AsFd;

use rustix::fs::{Dir, Mode, OFlags, mkdirat, openat};
use rustix::io::Errno;

/// For every file and folder that an export opens inside its destination.
pub const OPEN_FLAGS: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);

pub fn slashes(path: &[u8]) -> impl Iterator<Item = usize> {
    (0..path.len()).filter(|&at| path[at] == b'/')
}

pub fn last_segment(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

pub fn open_folder(parent: &File, name: &[u8]) -> Result<File, Errno> {
    openat(parent, name, OPEN_FLAGS | OFlags::DIRECTORY, Mode::empty()).map(File::from)
}

pub fn make_folder(parent: &File, name: &[u8]) -> Result<File, Errno> {
    match mkdirat(parent, name, Mode::from_raw_mode(0o777)) {
        Ok(()) | Err(Errno::EXIST) => open_folder(parent, name),
        Err(error) => Err(error),
    }
}

pub fn names_in(folder: impl AsFd) -> Result<impl Iterator<Item = Result<Vec<u8>, Errno>>, Errno> {
    let names = Dir::read_from(folder)?.map(|entry| Ok(entry?.file_name().to_bytes().to_vec()));
    Ok(names.filter(|name| !matches!(name.as_deref(), Ok(b"." | b".."))))
}
