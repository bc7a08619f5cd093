//! The system calls that differ between Linux and the rest.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags, Timespec, Timestamps};

/// Whether a call may wait for the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// Use only the kernel's caches, so that the call is safe on an async thread. Any failure but a
    /// missing file comes back as "would block", which also covers kernels without these calls.
    Never,
    ForDisk,
}

const READ: OFlags = OFlags::RDONLY.union(OFlags::CLOEXEC);

pub(crate) fn open(folder: &File, path: &str, wait: Wait) -> io::Result<File> {
    match wait {
        Wait::ForDisk => Ok(rustix::fs::openat(folder, path, READ, Mode::empty())?.into()),
        Wait::Never => cached::open(folder, path),
    }
}

pub(crate) fn read_at(file: &File, offset: u64, length: usize, wait: Wait) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    match wait {
        Wait::ForDisk => file.read_exact_at(&mut bytes, offset)?,
        Wait::Never => cached::read_exact_at(file, &mut bytes, offset)?,
    }
    Ok(bytes)
}

pub(crate) fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Swaps two files' names in one step. Not every filesystem can.
#[cfg(any(target_os = "linux", target_vendor = "apple"))]
pub(crate) fn exchange(one: &Path, other: &Path) -> io::Result<()> {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    Ok(renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE)?)
}

#[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
pub(crate) fn exchange(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// The count of errors that ext4 keeps in its superblock, until `fsck` clears it.
///
/// A filesystem with a journal stops when it cannot write its metadata. Ext4 with none goes on, and
/// tells only the sync that made the write, if a sync made it. Yet one block holds many files' inodes.
/// This count shows such a failure to everyone, and to the next process too.
pub(crate) struct Ext4Errors {
    count: File,
    folder: File,
}

/// `None` unless `folder` is on ext4 with no journal, and `/sys` shows that.
pub(crate) fn ext4_errors(folder: &Path) -> Option<Ext4Errors> {
    let folder = File::open(folder).ok()?;
    let device = rustix::fs::fstat(&folder).ok()?.st_dev;
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let device = std::fs::read_link(format!("/sys/dev/block/{major}:{minor}")).ok()?;
    let facts = Path::new("/sys/fs/ext4").join(device.file_name()?);
    let journal = std::fs::read_to_string(facts.join("journal_task")).ok()?;
    let count = File::open(facts.join("errors_count")).ok()?;
    (journal.trim() == "<none>").then_some(Ext4Errors { count, folder })
}

impl Ext4Errors {
    pub fn count(&self) -> u64 {
        let mut text = [0; 24];
        let length = self.count.read_at(&mut text, 0).unwrap_or(0);
        let text = str::from_utf8(&text[..length]).unwrap_or_default();
        text.trim().parse().unwrap_or(0)
    }

    /// Ext4 looks for failed writes whenever it changes metadata, so this changes some.
    pub fn refresh(&self) {
        let now = Timespec {
            tv_sec: 0,
            tv_nsec: rustix::fs::UTIME_NOW,
        };
        let times = Timestamps {
            last_access: now,
            last_modification: now,
        };
        // It fails on a filesystem that has gone read-only, which has counted its error by then.
        let _ = rustix::fs::futimens(&self.folder, &times);
    }
}

/// Syncs the whole filesystem that holds `file`.
pub(crate) fn sync_filesystem(file: &File) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(file)?;
    #[cfg(not(target_os = "linux"))]
    rustix::fs::sync();
    // With no journal, ext4 writes its inodes after the flush that ends `syncfs`. This flushes again.
    file.sync_all()
}

/// Whether [`sync_filesystem`] is as good as syncing each file. Some filesystems ignore it, and
/// before Linux 5.17 it could hide a failure.
#[cfg(target_os = "linux")]
pub(crate) fn syncs_filesystem_faithfully(file: &File) -> bool {
    const EXT4: rustix::fs::FsWord = 0xef53;
    const XFS: rustix::fs::FsWord = 0x5846_5342;
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let numbers = release.split(|c: char| !c.is_ascii_digit());
    numbers
        .map_while(|number| number.parse::<u32>().ok())
        .ge([5, 17])
        && rustix::fs::fstatfs(file).is_ok_and(|stats| matches!(stats.f_type, EXT4 | XFS))
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn syncs_filesystem_faithfully(_: &File) -> bool {
    false
}

#[cfg(target_os = "linux")]
mod cached {
    use std::io::IoSliceMut;
    use std::sync::atomic::{AtomicBool, Ordering};

    use rustix::fs::ResolveFlags;
    use rustix::io::{Errno, ReadWriteFlags};

    use super::*;

    /// Cleared at the first file that belongs to another user, where `NOATIME` is not allowed.
    static SKIP_ACCESS_TIME: AtomicBool = AtomicBool::new(true);

    pub fn open(folder: &File, path: &str) -> io::Result<File> {
        let mut flags = READ;
        flags.set(OFlags::NOATIME, SKIP_ACCESS_TIME.load(Ordering::Relaxed));
        match rustix::fs::openat2(folder, path, flags, Mode::empty(), ResolveFlags::CACHED) {
            Ok(file) => Ok(file.into()),
            Err(Errno::NOENT) => Err(io::ErrorKind::NotFound.into()),
            Err(error) => {
                if error == Errno::PERM {
                    SKIP_ACCESS_TIME.store(false, Ordering::Relaxed);
                }
                Err(io::ErrorKind::WouldBlock.into())
            }
        }
    }

    pub fn read_exact_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        let wanted = bytes.len();
        let buffers = &mut [IoSliceMut::new(bytes)];
        match rustix::io::preadv2(file, buffers, offset, ReadWriteFlags::NOWAIT) {
            Ok(read) if read == wanted => Ok(()),
            _ => Err(io::ErrorKind::WouldBlock.into()),
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod cached {
    use super::*;

    pub fn open(_: &File, _: &str) -> io::Result<File> {
        Err(io::ErrorKind::WouldBlock.into())
    }

    pub fn read_exact_at(_: &File, _: &mut [u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::WouldBlock.into())
    }
}
