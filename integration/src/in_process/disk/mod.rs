//! A filesystem in memory, for nodes and proxies that run inside a test.
//!
//! It has folders, hard links, inodes, advisory locks and a capacity, and fails as Linux does. It has
//! no symbolic links or permissions. Every write is durable at once, so it cannot show a missing sync.
//!
//! - `tree`: inodes and names
//! - `file`: an open file or folder

mod file;
#[cfg(test)]
mod tests;
mod tree;

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use rustix::io::Errno;
use thumbring_store::Disk;
use thumbring_store::disk::{DirEntry, FileHandle, FileKind, Metadata};

use self::file::{Access, MemoryFile};
use self::tree::{ROOT, Tree};

/// One machine's disk. Clones share the files, so a node that restarts on a clone finds them again.
#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<Tree>>);

impl MemoryDisk {
    /// An empty disk of 1 TiB.
    pub fn new() -> Self {
        Self::default()
    }

    /// Writes fail with "no space left" once the files' lengths would add up to more than this.
    pub fn set_capacity(&self, bytes: u64) {
        self.tree().capacity = bytes;
    }

    /// Removes everything. Files that are open stay readable, as they do after `rm -r`.
    pub fn wipe(&self) {
        self.tree().empty(ROOT);
    }

    /// Removes a file, or a folder with all that is in it.
    pub fn remove_all(&self, path: impl AsRef<Path>) {
        let removed = self.tree().remove_all(path.as_ref());
        removed.unwrap_or_else(|error| panic!("{}: {error}", path.as_ref().display()));
    }

    /// Copies a folder's contents into a folder of `target`, which may be this disk. As with `cp -r`,
    /// files that are there already are overwritten in place, and other files stay.
    pub fn copy_folder(&self, from: impl AsRef<Path>, target: &Self, to: impl AsRef<Path>) {
        let (from, to) = (from.as_ref(), to.as_ref());
        // A copy is newer than its original, so a node cannot mistake the one for the other.
        let now = self.now();
        target.tree().advance_to(now);
        let copy = || {
            let found = self.walk(from)?;
            target.create_dir_all(to)?;
            found.iter().try_for_each(|(path, kind)| match kind {
                FileKind::Folder => target.create_dir_all(&to.join(path)),
                _ => target.write(&to.join(path), &self.read(&from.join(path))?),
            })
        };
        copy().unwrap_or_else(|error| panic!("cannot copy {}: {error}", from.display()));
    }

    /// The files at any depth under a folder, in order. A missing folder has none.
    pub fn files_under(&self, folder: impl AsRef<Path>) -> Vec<PathBuf> {
        let found = self.walk(folder.as_ref()).unwrap_or_default().into_iter();
        let files = found.filter(|(_, kind)| *kind == FileKind::File);
        files.map(|(path, _)| folder.as_ref().join(path)).collect()
    }

    /// Everything under a folder, by relative path. A folder comes before its contents.
    fn walk(&self, folder: &Path) -> io::Result<Vec<(PathBuf, FileKind)>> {
        let mut found = Vec::new();
        for DirEntry { name, kind, .. } in self.read_dir(folder)? {
            let name = PathBuf::from(name);
            found.push((name.clone(), kind));
            if kind == FileKind::Folder {
                let below = self.walk(&folder.join(&name))?.into_iter();
                found.extend(below.map(|(path, kind)| (name.join(path), kind)));
            }
        }
        Ok(found)
    }

    /// A test that panics must still be able to drop its open files.
    fn tree(&self) -> MutexGuard<'_, Tree> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Opens the inode that `find` returns.
    fn open_with(
        &self,
        access: Access,
        find: impl FnOnce(&mut Tree) -> io::Result<u64>,
    ) -> io::Result<FileHandle> {
        let mut tree = self.tree();
        let inode = find(&mut tree)?;
        tree.open(inode);
        Ok(FileHandle::new(MemoryFile::new(
            self.clone(),
            inode,
            access,
        )))
    }
}

impl Disk for MemoryDisk {
    fn blocks(&self) -> bool {
        false
    }

    /// This clock moves only when the disk changes, so it is the same in every run.
    fn now(&self) -> SystemTime {
        self.tree().now()
    }

    fn open(&self, path: &Path) -> io::Result<FileHandle> {
        self.open_with(Access::Read, |tree| tree.find(path))
    }

    fn create(&self, path: &Path) -> io::Result<FileHandle> {
        self.open_with(Access::Write, |tree| match tree.find(path) {
            Ok(inode) => tree.truncate(inode, 0).map(|()| inode),
            Err(_) => tree.create(path, FileKind::File),
        })
    }

    fn create_new(&self, path: &Path) -> io::Result<FileHandle> {
        self.open_with(Access::Both, |tree| tree.create(path, FileKind::File))
    }

    fn open_to_write(&self, path: &Path) -> io::Result<FileHandle> {
        self.open_with(Access::Write, |tree| {
            let inode = tree.find(path)?;
            tree.bytes(inode).map(|_| inode)
        })
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let tree = self.tree();
        Ok(tree.metadata(tree.find(path)?))
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let tree = self.tree();
        Ok(tree.bytes(tree.find(path)?)?.to_vec())
    }

    fn read_dir(&self, path: &Path) -> io::Result<Vec<DirEntry>> {
        let tree = self.tree();
        let names = tree.names(tree.find(path)?)?.iter();
        let entries = names.map(|(name, &it)| DirEntry::new(name.clone(), tree.metadata(it).kind));
        Ok(entries.collect())
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.tree().create(path, FileKind::Folder).map(drop)
    }

    fn create_dir_all(&self, path: &Path) -> io::Result<()> {
        let is_folder = || {
            self.metadata(path)
                .is_ok_and(|it| it.kind == FileKind::Folder)
        };
        match self.create_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.create_dir_all(std::path::absolute(path)?.parent().ok_or(Errno::NOENT)?)?;
                self.create_dir_all(path)
            }
            Err(_) if is_folder() => Ok(()),
            other => other,
        }
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.tree().remove_file(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        let mut tree = self.tree();
        match tree.names(tree.find(path)?)?.is_empty() {
            true => tree.remove_all(path),
            false => Err(Errno::NOTEMPTY.into()),
        }
    }

    fn remove_dir_all(&self, path: &Path) -> io::Result<()> {
        let mut tree = self.tree();
        tree.names(tree.find(path)?)?;
        tree.remove_all(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.tree().rename(from, to)
    }

    fn exchange(&self, one: &Path, other: &Path) -> io::Result<()> {
        self.tree().exchange(one, other)
    }

    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()> {
        self.tree().hard_link(original, link)
    }
}

impl fmt::Debug for MemoryDisk {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("MemoryDisk")
    }
}
