//! The real disk, with faults on demand. Syncs only take note of what a power cut would keep.

use std::collections::HashMap;
use std::fs::TryLockError;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::SystemTime;

use rustix::io::Errno;
use thumbring_store::disk::{DirEntry, Disk, DiskFile, FileHandle, Metadata, OsDisk, Space, Wait};

#[derive(Debug, Default)]
pub struct Faults {
    /// Runs the store as on a simulated disk, so that the index's writes pass through here too.
    pub is_simulated: bool,
    /// The process dies at this many changes from now, and every later change fails.
    pub changes_left: Option<u32>,
    pub syncs_to_fail: u32,
    /// An inode, and the bytes of it that cannot be read.
    pub unreadable: Option<(u64, Range<u64>)>,
    /// The disk's free bytes. Writes use them up, and removals give them back.
    pub free_bytes: Option<u64>,
    /// By inode, how much of a file that is written at offsets has been synced.
    pub synced: HashMap<u64, u64>,
    pub data_syncs: u32,
    pub writes_at: u32,
    pub bytes_read: u64,
}

#[derive(Debug, Clone, Default)]
pub struct FaultyDisk(Arc<Mutex<Faults>>);

#[derive(Debug)]
struct FaultyFile(FaultyDisk, FileHandle);

impl FaultyDisk {
    pub fn faults(&self) -> MutexGuard<'_, Faults> {
        self.0.lock().unwrap()
    }

    fn change<T>(&self, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        if let Some(left) = &mut self.faults().changes_left {
            *left = left.checked_sub(1).ok_or(Errno::IO)?;
        }
        change()
    }

    /// How many of these bytes fit.
    fn take_room(&self, bytes: usize) -> io::Result<usize> {
        let Some(free) = &mut self.faults().free_bytes else {
            return Ok(bytes);
        };
        let taken = bytes.min(*free as usize);
        *free -= taken as u64;
        (taken > 0 || bytes == 0)
            .then_some(taken)
            .ok_or(Errno::NOSPC.into())
    }

    fn free_after(&self, path: &Path, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        use std::os::unix::fs::MetadataExt;
        let freed = path
            .metadata()
            .ok()
            .filter(|it| it.nlink() == 1)
            .map_or(0, |it| it.len());
        self.change(change)?;
        self.faults()
            .free_bytes
            .iter_mut()
            .for_each(|free| *free += freed);
        Ok(())
    }

    fn wrap(&self, file: io::Result<FileHandle>) -> io::Result<FileHandle> {
        Ok(FileHandle::new(FaultyFile(self.clone(), file?)))
    }

    fn created(&self, file: io::Result<FileHandle>) -> io::Result<FileHandle> {
        let file = file?;
        self.faults().synced.remove(&file.metadata()?.inode);
        self.wrap(Ok(file))
    }
}

impl Disk for FaultyDisk {
    fn blocks(&self) -> bool {
        !self.faults().is_simulated
    }

    fn now(&self) -> SystemTime {
        OsDisk.now()
    }

    fn open(&self, path: &Path) -> io::Result<FileHandle> {
        self.wrap(OsDisk.open(path))
    }

    fn create(&self, path: &Path) -> io::Result<FileHandle> {
        self.created(self.change(|| OsDisk.create(path)))
    }

    fn create_new(&self, path: &Path) -> io::Result<FileHandle> {
        self.created(self.change(|| OsDisk.create_new(path)))
    }

    fn open_to_write(&self, path: &Path) -> io::Result<FileHandle> {
        self.wrap(OsDisk.open_to_write(path))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        OsDisk.metadata(path)
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        OsDisk.read(path)
    }

    fn read_dir(&self, path: &Path) -> io::Result<Vec<DirEntry>> {
        OsDisk.read_dir(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.change(|| OsDisk.create_dir(path))
    }

    fn create_dir_all(&self, path: &Path) -> io::Result<()> {
        self.change(|| OsDisk.create_dir_all(path))
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.free_after(path, || OsDisk.remove_file(path))
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.change(|| OsDisk.remove_dir(path))
    }

    fn remove_dir_all(&self, path: &Path) -> io::Result<()> {
        self.change(|| OsDisk.remove_dir_all(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.free_after(to, || OsDisk.rename(from, to))
    }

    fn exchange(&self, one: &Path, other: &Path) -> io::Result<()> {
        self.change(|| OsDisk.exchange(one, other))
    }

    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()> {
        self.change(|| OsDisk.hard_link(original, link))
    }
}

impl DiskFile for FaultyFile {
    fn metadata(&self) -> io::Result<Metadata> {
        self.1.metadata()
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64, wait: Wait) -> io::Result<()> {
        let mut faults = self.0.faults();
        faults.bytes_read += buffer.len() as u64;
        if let Some((inode, bad)) = &faults.unreadable
            && *inode == self.metadata()?.inode
            && bad.start < offset + buffer.len() as u64
            && offset < bad.end
        {
            return Err(if wait == Wait::Never {
                Errno::AGAIN
            } else {
                Errno::IO
            }
            .into());
        }
        drop(faults);
        self.1.read_exact_at(buffer, offset, Wait::ForDisk)
    }

    fn write_all(&self, bytes: &[u8]) -> io::Result<()> {
        let fits = self.0.take_room(bytes.len())?;
        self.0.change(|| self.1.write_all(&bytes[..fits]))?;
        (fits == bytes.len())
            .then_some(())
            .ok_or(Errno::NOSPC.into())
    }

    fn write_vectored(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.write_all(&parts[0]).map(|()| parts[0].len())
    }

    fn write_vectored_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        let bytes = parts
            .iter()
            .map(|part| &**part)
            .collect::<Vec<_>>()
            .concat();
        let Metadata { inode, length, .. } = self.metadata()?;
        let fits = if offset < length {
            bytes.len()
        } else {
            self.0.take_room(bytes.len())?
        };
        let mut faults = self.0.faults();
        faults.writes_at += 1;
        faults.synced.entry(inode).or_insert(length);
        drop(faults);
        self.0.change(|| {
            self.1
                .write_vectored_at(&[IoSlice::new(&bytes[..fits])], offset)
        })
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        let freed = self.metadata()?.length - length;
        self.0
            .faults()
            .free_bytes
            .iter_mut()
            .for_each(|free| *free += freed);
        self.0.change(|| self.1.set_length(length))
    }

    fn sync_data(&self) -> io::Result<()> {
        let Metadata { inode, length, .. } = self.0.change(|| self.metadata())?;
        let mut faults = self.0.faults();
        faults.data_syncs += 1;
        if faults.syncs_to_fail > 0 {
            faults.syncs_to_fail -= 1;
            return Err(Errno::IO.into());
        }
        faults
            .synced
            .entry(inode)
            .and_modify(|synced| *synced = length);
        Ok(())
    }

    fn sync_all(&self) -> io::Result<()> {
        self.0.change(|| Ok(()))
    }

    fn open_at(&self, path: &str, _: Wait) -> io::Result<FileHandle> {
        self.0.wrap(self.1.open_at(path, Wait::ForDisk))
    }

    fn try_lock(&self) -> Result<(), TryLockError> {
        self.1.try_lock()
    }

    fn space(&self) -> io::Result<Space> {
        let free_bytes = self.0.faults().free_bytes.unwrap_or(1 << 40);
        Ok(Space {
            free_bytes,
            total_bytes: 1 << 40,
            free_inodes: None,
        })
    }

    fn sync_filesystem(&self) -> io::Result<()> {
        self.sync_all()
    }

    fn is_filesystem_sync_reliable(&self) -> bool {
        false
    }
}
