//! The inodes of a [`MemoryDisk`](super::MemoryDisk), and the names that lead to them.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Component, Path};
use std::time::{Duration, SystemTime};

use rustix::io::Errno;
use thumbring_store::disk::{FileKind, Metadata};

pub const ROOT: u64 = 1;
const DEVICE: u64 = 1;
const MAX_NAME_BYTES: usize = 255;

pub struct Tree {
    inodes: BTreeMap<u64, Inode>,
    /// Numbers are never reused.
    last_inode: u64,
    clock: SystemTime,
    pub capacity: u64,
    used_bytes: u64,
}

struct Inode {
    metadata: Metadata,
    /// Empty in a folder.
    bytes: Vec<u8>,
    /// Empty in a file.
    names: BTreeMap<OsString, u64>,
    /// How many names and open files lead here. The inode is freed when there are none.
    references: usize,
    is_locked: bool,
}

/// A name in a folder that exists. The name itself may be free.
struct Entry {
    folder: u64,
    name: OsString,
    inode: Option<u64>,
}

impl Default for Tree {
    fn default() -> Self {
        let mut tree = Self {
            inodes: BTreeMap::new(),
            last_inode: ROOT - 1,
            clock: SystemTime::UNIX_EPOCH,
            capacity: 1 << 40,
            used_bytes: 0,
        };
        let root = tree.allocate(FileKind::Folder);
        tree.open(root);
        tree
    }
}

impl Tree {
    pub fn now(&self) -> SystemTime {
        self.clock
    }

    pub fn advance_to(&mut self, time: SystemTime) {
        self.clock = self.clock.max(time);
    }

    pub fn free_bytes(&self) -> u64 {
        self.capacity.saturating_sub(self.used_bytes)
    }

    /// A relative path starts from the process's working directory, as it does on a real disk.
    pub fn find(&self, path: &Path) -> io::Result<u64> {
        self.find_in(ROOT, &std::path::absolute(path)?)
    }

    pub fn find_in(&self, folder: u64, path: &Path) -> io::Result<u64> {
        let (mut at, mut above) = (folder, Vec::new());
        for component in path.components() {
            match component {
                Component::Normal(name) => {
                    above.push(at);
                    at = self.look_up(at, name)?.ok_or(Errno::NOENT)?;
                }
                Component::ParentDir => at = above.pop().unwrap_or(at),
                _ => {}
            }
        }
        Ok(at)
    }

    pub fn metadata(&self, inode: u64) -> Metadata {
        self.inodes[&inode].metadata
    }

    pub fn bytes(&self, inode: u64) -> io::Result<&[u8]> {
        match self.is_folder(inode) {
            true => Err(Errno::ISDIR.into()),
            false => Ok(&self.inodes[&inode].bytes),
        }
    }

    pub fn names(&self, inode: u64) -> io::Result<&BTreeMap<OsString, u64>> {
        match self.is_folder(inode) {
            true => Ok(&self.inodes[&inode].names),
            false => Err(Errno::NOTDIR.into()),
        }
    }

    pub fn open(&mut self, inode: u64) {
        self.inode(inode).references += 1;
    }

    pub fn close(&mut self, inode: u64, had_lock: bool) {
        self.inode(inode).is_locked &= !had_lock;
        self.release(inode);
    }

    /// Returns whether the lock was free.
    pub fn try_lock(&mut self, inode: u64) -> bool {
        !std::mem::replace(&mut self.inode(inode).is_locked, true)
    }

    /// Writes all of the bytes or none.
    pub fn write(&mut self, inode: u64, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let (length, end) = (self.bytes(inode)?.len(), offset + bytes.len());
        if end.saturating_sub(length) as u64 > self.free_bytes() {
            return Err(Errno::NOSPC.into());
        }
        self.resize(inode, length.max(end));
        self.inode(inode).bytes[offset..end].copy_from_slice(bytes);
        Ok(())
    }

    pub fn truncate(&mut self, inode: u64, length: usize) -> io::Result<()> {
        self.bytes(inode)?;
        self.resize(inode, length);
        Ok(())
    }

    pub fn create(&mut self, path: &Path, kind: FileKind) -> io::Result<u64> {
        let entry = self.free_entry(path)?;
        let inode = self.allocate(kind);
        self.link(entry, inode);
        Ok(inode)
    }

    pub fn hard_link(&mut self, original: &Path, link: &Path) -> io::Result<()> {
        let (inode, entry) = (self.find(original)?, self.free_entry(link)?);
        if self.is_folder(inode) {
            return Err(Errno::PERM.into());
        }
        self.link(entry, inode);
        Ok(())
    }

    pub fn remove_file(&mut self, path: &Path) -> io::Result<()> {
        self.bytes(self.find(path)?)?;
        self.remove_all(path)
    }

    pub fn remove_all(&mut self, path: &Path) -> io::Result<()> {
        let entry = self.entry(path)?;
        self.empty(entry.inode.ok_or(Errno::NOENT)?);
        self.unlink(entry.folder, &entry.name);
        Ok(())
    }

    /// Removes all that is in a folder.
    pub fn empty(&mut self, folder: u64) {
        for (name, inode) in self.inodes[&folder].names.clone() {
            self.empty(inode);
            self.unlink(folder, &name);
        }
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let (source, target) = (self.entry(from)?, self.entry(to)?);
        let moved = source.inode.ok_or(Errno::NOENT)?;
        if target.inode == Some(moved) {
            return Ok(());
        }
        self.refuse_loop(moved, target.folder)?;
        if let Some(replaced) = target.inode {
            if !self.is_folder(moved) {
                self.bytes(replaced)?;
            } else if !self.names(replaced)?.is_empty() {
                return Err(Errno::NOTEMPTY.into());
            }
        }
        self.link(target, moved);
        self.unlink(source.folder, &source.name);
        Ok(())
    }

    pub fn exchange(&mut self, one: &Path, other: &Path) -> io::Result<()> {
        let (one, other) = (self.entry(one)?, self.entry(other)?);
        let (first, second) = one.inode.zip(other.inode).ok_or(Errno::NOENT)?;
        self.refuse_loop(first, other.folder)?;
        self.refuse_loop(second, one.folder)?;
        // This keeps the first inode alive while it has no name.
        self.open(first);
        self.link(one, second);
        self.link(other, first);
        self.release(first);
        Ok(())
    }

    /// Refuses to move a folder into itself.
    fn refuse_loop(&self, moved: u64, destination: u64) -> io::Result<()> {
        if moved == destination {
            return Err(Errno::INVAL.into());
        }
        let mut below = self.inodes[&moved].names.values();
        below.try_for_each(|&inode| self.refuse_loop(inode, destination))
    }

    fn entry(&self, path: &Path) -> io::Result<Entry> {
        let path = std::path::absolute(path)?;
        // Only the root and a path that ends in `..` have no name of their own.
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::EXIST)?;
        let folder = self.find(parent)?;
        Ok(Entry {
            folder,
            name: name.to_owned(),
            inode: self.look_up(folder, name)?,
        })
    }

    fn free_entry(&self, path: &Path) -> io::Result<Entry> {
        let entry = Some(self.entry(path)?).filter(|entry| entry.inode.is_none());
        Ok(entry.ok_or(Errno::EXIST)?)
    }

    fn look_up(&self, folder: u64, name: &OsStr) -> io::Result<Option<u64>> {
        let names = self.names(folder)?;
        match name.len() > MAX_NAME_BYTES {
            true => Err(Errno::NAMETOOLONG.into()),
            false => Ok(names.get(name).copied()),
        }
    }

    /// Gives an inode a name, in place of any inode that had it.
    fn link(&mut self, entry: Entry, inode: u64) {
        self.unlink(entry.folder, &entry.name);
        self.touch(inode).references += 1;
        self.touch(entry.folder).names.insert(entry.name, inode);
    }

    fn unlink(&mut self, folder: u64, name: &OsStr) {
        if let Some(inode) = self.touch(folder).names.remove(name) {
            self.touch(inode);
            self.release(inode);
        }
    }

    fn allocate(&mut self, kind: FileKind) -> u64 {
        self.last_inode += 1;
        let inode = Inode {
            metadata: Metadata::new(kind, DEVICE, self.last_inode, self.tick()),
            bytes: Vec::new(),
            names: BTreeMap::new(),
            references: 0,
            is_locked: false,
        };
        self.inodes.insert(self.last_inode, inode);
        self.last_inode
    }

    fn release(&mut self, inode: u64) {
        self.inode(inode).references -= 1;
        if self.inode(inode).references == 0 {
            self.resize(inode, 0);
            self.inodes.remove(&inode);
        }
    }

    fn resize(&mut self, inode: u64, length: usize) {
        self.used_bytes = self.used_bytes - self.metadata(inode).length + length as u64;
        let file = self.touch(inode);
        file.bytes.resize(length, 0);
        file.metadata.length = length as u64;
    }

    /// Notes that an inode changes now.
    fn touch(&mut self, inode: u64) -> &mut Inode {
        let now = self.tick();
        let inode = self.inode(inode);
        inode.metadata.changed = now;
        inode
    }

    fn tick(&mut self) -> SystemTime {
        self.clock += Duration::from_micros(1);
        self.clock
    }

    fn is_folder(&self, inode: u64) -> bool {
        self.metadata(inode).kind == FileKind::Folder
    }

    fn inode(&mut self, inode: u64) -> &mut Inode {
        self.inodes
            .get_mut(&inode)
            .expect("an inode that is named or open")
    }
}
