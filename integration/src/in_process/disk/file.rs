//! An open file or folder on a [`MemoryDisk`].

use std::fs::TryLockError;
use std::io::{self, ErrorKind, IoSlice};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use rustix::io::Errno;
use thumbring_store::disk::{DiskFile, FileHandle, Metadata, Space, Wait};

use super::MemoryDisk;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    Both,
}

/// Its atomics change only while the tree is locked.
#[derive(Debug)]
pub struct MemoryFile {
    disk: MemoryDisk,
    inode: u64,
    access: Access,
    /// Where the next write goes.
    offset: AtomicUsize,
    has_lock: AtomicBool,
}

impl MemoryFile {
    /// The caller has told the tree that the inode is open.
    pub fn new(disk: MemoryDisk, inode: u64, access: Access) -> Self {
        Self {
            disk,
            inode,
            access,
            offset: AtomicUsize::new(0),
            has_lock: AtomicBool::new(false),
        }
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if self.access == Access::Write {
            return Err(Errno::BADF.into());
        }
        let tree = self.disk.tree();
        let rest = tree.bytes(self.inode)?.get(offset as usize..);
        let bytes = rest.unwrap_or_default().get(..buffer.len());
        buffer.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }
}

impl DiskFile for MemoryFile {
    fn metadata(&self) -> io::Result<Metadata> {
        Ok(self.disk.tree().metadata(self.inode))
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64, wait: Wait) -> io::Result<()> {
        self.read(buffer, offset)
            .map_err(|error| as_seen(error, wait))
    }

    fn write_all(&self, bytes: &[u8]) -> io::Result<()> {
        if self.access == Access::Read {
            return Err(Errno::BADF.into());
        }
        let mut tree = self.disk.tree();
        tree.write(self.inode, self.offset.load(Relaxed), bytes)?;
        self.offset.fetch_add(bytes.len(), Relaxed);
        Ok(())
    }

    fn write_vectored(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        let parts: Vec<&[u8]> = parts.iter().map(|part| &**part).collect();
        let bytes = parts.concat();
        self.write_all(&bytes).map(|()| bytes.len())
    }

    fn write_vectored_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        if self.access == Access::Read {
            return Err(Errno::BADF.into());
        }
        let bytes = parts
            .iter()
            .map(|part| &**part)
            .collect::<Vec<_>>()
            .concat();
        let written = self.disk.tree().write(self.inode, offset as usize, &bytes);
        written.map(|()| bytes.len())
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.disk.tree().truncate(self.inode, length as usize)
    }

    fn sync_data(&self) -> io::Result<()> {
        Ok(())
    }

    fn sync_all(&self) -> io::Result<()> {
        Ok(())
    }

    fn open_at(&self, path: &str, wait: Wait) -> io::Result<FileHandle> {
        let path = Path::new(path);
        let opened = self
            .disk
            .open_with(Access::Read, |tree| tree.find_in(self.inode, path));
        opened.map_err(|error| as_seen(error, wait))
    }

    fn try_lock(&self) -> Result<(), TryLockError> {
        let mut tree = self.disk.tree();
        if !self.has_lock.load(Relaxed) && !tree.try_lock(self.inode) {
            return Err(TryLockError::WouldBlock);
        }
        self.has_lock.store(true, Relaxed);
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let tree = self.disk.tree();
        Ok(Space {
            free_bytes: tree.free_bytes(),
            total_bytes: tree.capacity,
            free_inodes: None,
        })
    }

    fn sync_filesystem(&self) -> io::Result<()> {
        Ok(())
    }

    /// So that nodes use group commit, as they do on ext4 and XFS.
    fn is_filesystem_sync_reliable(&self) -> bool {
        true
    }
}

impl Drop for MemoryFile {
    fn drop(&mut self) {
        self.disk.tree().close(self.inode, *self.has_lock.get_mut());
    }
}

/// A call that may not wait reports only a missing file as what it is.
fn as_seen(error: io::Error, wait: Wait) -> io::Error {
    match wait == Wait::Never && error.kind() != ErrorKind::NotFound {
        true => ErrorKind::WouldBlock.into(),
        false => error,
    }
}
