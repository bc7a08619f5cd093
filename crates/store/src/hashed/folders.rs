//! The tree of hashed folders under `files/`.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use thumbring_ring::{FullRecord, Key, Record};

use super::file::{self, OpenFile};
use super::temporary::TemporaryFiles;
use super::{debris, paths};
use crate::directory::{BALLAST, DRAFTS, FILES, QUARANTINE};
use crate::disk::{DirEntry, Disk, FileHandle, FileKind, Wait, if_found};
use crate::error::{ANOTHER_KEY, Error};

pub(crate) struct HashedFolders {
    pub disk: Arc<dyn Disk>,
    /// The data directory.
    pub root: PathBuf,
    /// `files/`, which reads start from.
    pub files: FileHandle,
    /// Levels of folders under `files/`.
    pub depth: u8,
    pub temporary: Arc<TemporaryFiles>,
}

impl HashedFolders {
    /// Makes the fixed folders and drops unfinished writes. The top level of `files/` is made here so
    /// that no two writers, holding different locks, race to make and sync one folder.
    pub fn open(disk: &Arc<dyn Disk>, root: &Path, depth: u8) -> io::Result<Self> {
        let files = root.join(FILES);
        let fixed = [DRAFTS, QUARANTINE, BALLAST].map(|name| root.join(name));
        let top = (0..=u8::MAX).map(|byte| files.join(format!("{byte:02x}")));
        for folder in fixed.into_iter().chain(top) {
            disk.create_dir_all(&folder)?;
        }
        debris::clear_drafts(&**disk, root)?;
        disk.sync_folder(&files)?;
        disk.sync_folder(root)?;
        Ok(Self {
            disk: Arc::clone(disk),
            root: root.to_owned(),
            files: disk.open(&files)?,
            depth,
            temporary: Arc::new(TemporaryFiles::new(disk, root)),
        })
    }

    pub fn path_of(&self, key: &Key) -> PathBuf {
        let mut path = self.root.join(FILES);
        path.push(paths::file(key, self.depth));
        path
    }

    /// Opens a key's file or tombstone.
    pub fn read(&self, key: &Key, wait: Wait) -> Result<Option<OpenFile>, Error> {
        self.with_file(key, wait, |file| file::open(file, wait))
    }

    /// Reads only the trailer of a key's file or tombstone.
    pub fn peek(&self, key: &Key, wait: Wait) -> Result<Option<FullRecord>, Error> {
        self.with_file(key, wait, |file| file::read_trailer(&*file, wait))
    }

    fn with_file<T>(
        &self,
        key: &Key,
        wait: Wait,
        read: impl FnOnce(FileHandle) -> Result<(Key, T), Error>,
    ) -> Result<Option<T>, Error> {
        let Some(file) = if_found(self.files.open_at(&paths::file(key, self.depth), wait))? else {
            return Ok(None);
        };
        match read(file)? {
            (found, value) if found == *key => Ok(Some(value)),
            _ => Err(Error::Damaged(ANOTHER_KEY)),
        }
    }

    /// Reads the trailer of a file that a listing found. `None` if the file has gone since.
    pub fn peek_path(&self, path: &Path) -> Result<Option<(Key, Record)>, Error> {
        let opened = self
            .disk
            .open(path)
            .map_err(|error| file::open_error(error, path));
        match opened.and_then(|file| file::read_trailer(&*file, Wait::ForDisk)) {
            Ok((key, it)) if self.path_of(&key) == path => Ok(Some((key, it.into_record()))),
            Ok(_) => Err(Error::Damaged(ANOTHER_KEY)),
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Checks every byte of a file, and says what is wrong with it. A missing file is not damaged.
    pub fn find_damage(&self, path: &Path) -> Result<Option<&'static str>, Error> {
        match file::inspect_on(&*self.disk, path) {
            Err(Error::Damaged(why)) => Ok(Some(why)),
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(|_| None),
        }
    }

    /// The position and path of each stored file whose position starts with the same `levels` bytes
    /// as `position`. Files that other programs left are passed over.
    pub fn files_near(&self, position: u64, levels: u8) -> io::Result<Vec<(u64, PathBuf)>> {
        let mut files = Vec::new();
        self.collect_files(&self.folder_of(position, levels), &mut files)?;
        Ok(files)
    }

    /// Which second-level folders exist in the top-level folder of a position.
    pub fn second_level(&self, position: u64) -> io::Result<[bool; 256]> {
        let mut exists = [false; 256];
        let names = if_found(self.disk.read_names(&self.folder_of(position, 1)))?;
        for name in names.unwrap_or_default() {
            if let Some(Ok(byte)) = name.to_str().map(|name| u8::from_str_radix(name, 16)) {
                exists[usize::from(byte)] = true;
            }
        }
        Ok(exists)
    }

    /// Makes a key's folder, and adds each folder that then needs a sync to `changed`.
    pub fn create(&self, folder: &Path, changed: &mut BTreeSet<PathBuf>) -> io::Result<()> {
        self.create_levels(folder, self.depth, changed)
    }

    /// Makes at most `levels` folders. If more are missing, the data directory itself is gone, and
    /// making it again would hide that.
    fn create_levels(
        &self,
        folder: &Path,
        levels: u8,
        changed: &mut BTreeSet<PathBuf>,
    ) -> io::Result<()> {
        let parent = folder.parent().unwrap_or(folder);
        match self.disk.create_dir(folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && levels > 1 => {
                self.create_levels(parent, levels - 1, changed)?;
                self.disk.create_dir(folder)?;
            }
            other => other?,
        }
        changed.extend([parent, folder].map(Path::to_owned));
        Ok(())
    }

    fn collect_files(&self, folder: &Path, files: &mut Vec<(u64, PathBuf)>) -> io::Result<()> {
        let entries = if_found(self.disk.read_dir(folder))?;
        for DirEntry { name, kind } in entries.unwrap_or_default() {
            if kind == FileKind::Folder {
                self.collect_files(&folder.join(name), files)?;
            } else if let Some(position) = name.to_str().and_then(paths::position_in) {
                files.push((position, folder.join(name)));
            }
        }
        Ok(())
    }

    fn folder_of(&self, position: u64, levels: u8) -> PathBuf {
        self.root.join(FILES).join(paths::folder(position, levels))
    }
}
