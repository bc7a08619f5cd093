//! What both kinds of tree need from the disk: an empty folder, and knowing a file again.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::disk::{Disk, FileKind, Metadata, if_found};

/// An older tree that is merging can add a file to a folder while that is being removed.
const REMOVAL_ATTEMPTS: usize = 5;

pub fn replace_with_empty_folder(disk: &dyn Disk, folder: &Path) -> io::Result<()> {
    let remove = || match disk.metadata(folder) {
        Ok(found) if found.kind == FileKind::Folder => disk.remove_dir_all(folder),
        // This also removes a symbolic link that leads nowhere.
        _ => disk.remove_file(folder),
    };
    for attempt in 1.. {
        match if_found(remove()) {
            Ok(_) => break,
            Err(it) if it.kind() == ErrorKind::DirectoryNotEmpty && attempt < REMOVAL_ATTEMPTS => {}
            Err(error) => return Err(error),
        }
    }
    disk.create_dir_all(folder)?;
    disk.sync_folder(&folder.join(".."))
}

pub fn damaged(flaw: impl Display) -> io::Error {
    let message = format!("the index is damaged: {flaw}");
    io::Error::new(ErrorKind::InvalidData, message)
}

/// Whether an error shows that a file has gone. A shortage of file descriptors, say, does not.
pub fn is_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// A folder, or a file that never changes, as it was first seen.
#[derive(Clone)]
pub struct Known {
    path: PathBuf,
    metadata: Metadata,
}

impl Known {
    pub fn new(disk: &dyn Disk, path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            metadata: disk.metadata(path)?,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn length(&self) -> u64 {
        self.metadata.length
    }

    /// The time of the last change is left out, since a backup by hard links would move it.
    pub fn is_in_place(&self, disk: &dyn Disk) -> bool {
        let identity = |it: &Metadata| {
            let length = (it.kind == FileKind::File).then_some(it.length);
            (it.device, it.inode, it.created, length)
        };
        match disk.metadata(&self.path) {
            Ok(found) => identity(&found) == identity(&self.metadata),
            Err(error) => !is_gone(&error),
        }
    }
}
