//! The real disk. Every system call that the store makes is here.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{Mode, OFlags, Timespec, Timestamps};

use super::{
    DirEntry, Disk, DiskFile, ErrorCounter, FileHandle, FileKind, Handle, Metadata, Space, Wait,
    if_found,
};

const READ: OFlags = OFlags::RDONLY.union(OFlags::CLOEXEC);

/// The operating system's filesystems.
#[derive(Debug, Clone, Copy, Default)]
pub struct OsDisk;

impl Disk for OsDisk {
    fn blocks(&self) -> bool {
        true
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn open(&self, path: &Path) -> io::Result<FileHandle> {
        File::open(path).map(handle)
    }

    fn create(&self, path: &Path) -> io::Result<FileHandle> {
        File::create(path).map(handle)
    }

    fn create_new(&self, path: &Path) -> io::Result<FileHandle> {
        File::create_new(path).map(handle)
    }

    fn open_to_write(&self, path: &Path) -> io::Result<FileHandle> {
        File::options().write(true).open(path).map(handle)
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        fs::metadata(path).map(metadata)
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        fs::read(path)
    }

    fn read_dir(&self, path: &Path) -> io::Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(path)? {
            let entry = entry?;
            // Where a listing gives no types this looks the entry up, and it may have gone since.
            // The caller would take that error to mean that the folder has gone.
            if let Some(found) = if_found(entry.file_type())? {
                entries.push(DirEntry::new(entry.file_name(), kind(found)));
            }
        }
        Ok(entries)
    }

    fn read_names(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let entries = fs::read_dir(path)?;
        entries.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn create_dir_all(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn remove_dir_all(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir_all(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    #[cfg(any(target_os = "linux", target_vendor = "apple"))]
    fn exchange(&self, one: &Path, other: &Path) -> io::Result<()> {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        Ok(renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE)?)
    }

    #[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
    fn exchange(&self, _: &Path, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()> {
        fs::hard_link(original, link)
    }

    fn error_counter(&self, folder: &Path) -> Option<Box<dyn ErrorCounter>> {
        Some(Box::new(Ext4Errors::find(folder)?))
    }
}

#[derive(Debug)]
pub(crate) struct OsFile(pub File);

impl DiskFile for OsFile {
    fn metadata(&self) -> io::Result<Metadata> {
        self.0.metadata().map(metadata)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64, wait: Wait) -> io::Result<()> {
        match wait {
            Wait::ForDisk => self.0.read_exact_at(buffer, offset),
            Wait::Never => cached::read_exact_at(&self.0, buffer, offset),
        }
    }

    fn write_all(&self, bytes: &[u8]) -> io::Result<()> {
        (&self.0).write_all(bytes)
    }

    fn write_vectored(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        (&self.0).write_vectored(parts)
    }

    fn write_vectored_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        Ok(rustix::io::pwritev(&self.0, parts, offset)?)
    }

    #[cfg(target_os = "linux")]
    fn write_uncached_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        use rustix::io::{Errno, ReadWriteFlags};
        const RWF_DONTCACHE: ReadWriteFlags = ReadWriteFlags::from_bits_retain(0x80);
        match rustix::io::pwritev2(&self.0, parts, offset, RWF_DONTCACHE) {
            // Kernels before 6.14, and some filesystems, refuse the flag and write nothing.
            Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::NOSYS) => {
                self.write_vectored_at(parts, offset)
            }
            other => Ok(other?),
        }
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.0.set_len(length)
    }

    #[cfg(target_os = "linux")]
    fn preallocate(&self, bytes: u64) -> io::Result<()> {
        let keep_length = rustix::fs::FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(&self.0, keep_length, 0, bytes)?)
    }

    fn sync_data(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn sync_all(&self) -> io::Result<()> {
        self.0.sync_all()
    }

    fn open_at(&self, path: &str, wait: Wait) -> io::Result<FileHandle> {
        Ok(handle(match wait {
            Wait::ForDisk => rustix::fs::openat(&self.0, path, READ, Mode::empty())?.into(),
            Wait::Never => cached::open(&self.0, path)?,
        }))
    }

    fn try_lock(&self) -> Result<(), TryLockError> {
        self.0.try_lock()
    }

    fn space(&self) -> io::Result<Space> {
        let stats = rustix::fs::fstatvfs(&self.0)?;
        Ok(Space {
            free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
            total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            free_inodes: (stats.f_files != 0).then_some(stats.f_favail),
        })
    }

    fn sync_filesystem(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        rustix::fs::syncfs(&self.0)?;
        #[cfg(not(target_os = "linux"))]
        rustix::fs::sync();
        // With no journal, ext4 writes its inodes after the flush that ends `syncfs`. This flushes again.
        self.0.sync_all()
    }

    /// Some filesystems ignore `syncfs`, and before Linux 5.17 it could hide a failure.
    #[cfg(target_os = "linux")]
    fn is_filesystem_sync_reliable(&self) -> bool {
        const EXT4: rustix::fs::FsWord = 0xef53;
        const XFS: rustix::fs::FsWord = 0x5846_5342;
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let numbers = release.split(|c: char| !c.is_ascii_digit());
        numbers
            .map_while(|number| number.parse::<u32>().ok())
            .ge([5, 17])
            && rustix::fs::fstatfs(&self.0).is_ok_and(|stats| matches!(stats.f_type, EXT4 | XFS))
    }

    #[cfg(not(target_os = "linux"))]
    fn is_filesystem_sync_reliable(&self) -> bool {
        false
    }
}

fn handle(file: File) -> FileHandle {
    FileHandle(Handle::Os(OsFile(file)))
}

fn kind(found: fs::FileType) -> FileKind {
    if found.is_file() {
        FileKind::File
    } else if found.is_dir() {
        FileKind::Folder
    } else {
        FileKind::Other
    }
}

fn metadata(found: fs::Metadata) -> Metadata {
    let changed = Duration::new(found.ctime().max(0) as u64, found.ctime_nsec() as u32);
    Metadata {
        kind: kind(found.file_type()),
        length: found.len(),
        device: found.dev(),
        inode: found.ino(),
        links: found.nlink(),
        changed: SystemTime::UNIX_EPOCH + changed,
        created: found.created().ok(),
    }
}

/// The count of errors that ext4 keeps in its superblock, until `fsck` clears it.
struct Ext4Errors {
    count: File,
    folder: File,
}

impl Ext4Errors {
    /// `None` unless `folder` is on ext4 with no journal, and `/sys` shows that.
    fn find(folder: &Path) -> Option<Self> {
        let folder = File::open(folder).ok()?;
        let device = rustix::fs::fstat(&folder).ok()?.st_dev;
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let device = fs::read_link(format!("/sys/dev/block/{major}:{minor}")).ok()?;
        let facts = Path::new("/sys/fs/ext4").join(device.file_name()?);
        let journal = fs::read_to_string(facts.join("journal_task")).ok()?;
        let count = File::open(facts.join("errors_count")).ok()?;
        (journal.trim() == "<none>").then_some(Self { count, folder })
    }
}

impl ErrorCounter for Ext4Errors {
    fn count(&self) -> u64 {
        let mut text = [0; 24];
        let length = self.count.read_at(&mut text, 0).unwrap_or(0);
        let text = str::from_utf8(&text[..length]).unwrap_or_default();
        text.trim().parse().unwrap_or(0)
    }

    /// Ext4 looks for failed writes whenever it changes metadata, so this sets a folder's times.
    fn refresh(&self) {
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

/// Calls that use only the kernel's caches, for [`Wait::Never`].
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
