//! The seam between Thumbring and a filesystem.
//!
//! [`Disk`] has the calls that take a path, and [`DiskFile`] those that take an open file or folder.
//! Each method stands for one file operation and fails with the [`io::ErrorKind`] that Linux gives.
//! No method syncs unless its name says so, so a simulated disk can tell what a power cut would lose.
//!
//! [`OsDisk`] is the real implementation.

mod os;

use std::ffi::OsString;
use std::fmt::Debug;
use std::fs::TryLockError;
use std::io::{self, IoSlice};
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::time::SystemTime;

pub use self::os::OsDisk;
pub(crate) use self::os::OsFile;

/// A filesystem. A method with a namesake in [`std::fs`] behaves as that function does.
pub trait Disk: Debug + Send + Sync + RefUnwindSafe {
    /// Whether a call may keep its thread waiting. If not, async code should make its calls inline,
    /// and the store starts no threads. A simulation then runs in the same order every time.
    fn blocks(&self) -> bool;

    /// The time by the clock that sets [`Metadata::changed`].
    fn now(&self) -> SystemTime;

    /// Opens a file or a folder for reading.
    fn open(&self, path: &Path) -> io::Result<FileHandle>;

    /// Opens a file for writing. It creates the file, or empties the one that is there.
    fn create(&self, path: &Path) -> io::Result<FileHandle>;

    /// Creates a file for reading and writing, and fails if the name is taken.
    fn create_new(&self, path: &Path) -> io::Result<FileHandle>;

    /// Opens a file that exists for writing, and leaves its bytes as they are.
    fn open_to_write(&self, path: &Path) -> io::Result<FileHandle>;

    fn metadata(&self, path: &Path) -> io::Result<Metadata>;

    /// All the bytes of a file.
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;

    /// The entries of a folder, in no particular order.
    fn read_dir(&self, path: &Path) -> io::Result<Vec<DirEntry>>;

    /// The names alone. On a filesystem whose listings give no kinds, [`Disk::read_dir`] must look
    /// up each entry, and fails if one is damaged. This does neither.
    fn read_names(&self, path: &Path) -> io::Result<Vec<OsString>> {
        Ok(self.read_dir(path)?.into_iter().map(|it| it.name).collect())
    }

    fn create_dir(&self, path: &Path) -> io::Result<()>;

    fn create_dir_all(&self, path: &Path) -> io::Result<()>;

    fn remove_file(&self, path: &Path) -> io::Result<()>;

    fn remove_dir(&self, path: &Path) -> io::Result<()>;

    fn remove_dir_all(&self, path: &Path) -> io::Result<()>;

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Swaps two files' names in one step. Not every filesystem can.
    fn exchange(&self, one: &Path, other: &Path) -> io::Result<()>;

    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()>;

    /// `None` unless the filesystem that holds `folder` carries on after failing to write metadata.
    fn error_counter(&self, _folder: &Path) -> Option<Box<dyn ErrorCounter>> {
        None
    }

    fn exists(&self, path: &Path) -> bool {
        self.metadata(path).is_ok()
    }

    /// Replaces the bytes of a file, creating it if need be.
    fn write(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        self.create(path)?.write_all(bytes)
    }

    /// Makes the names in a folder durable.
    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        self.open(path)?.sync_all()
    }
}

/// An open file or folder. It stays usable after it is renamed or removed, and dropping it closes it.
pub trait DiskFile: Debug + Send + Sync + UnwindSafe + RefUnwindSafe {
    fn metadata(&self) -> io::Result<Metadata>;

    /// Fills `buffer`, or fails with [`io::ErrorKind::UnexpectedEof`] if the file is too short.
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64, wait: Wait) -> io::Result<()>;

    /// Writes after whatever was last written through this handle.
    fn write_all(&self, bytes: &[u8]) -> io::Result<()>;

    /// As [`DiskFile::write_all`] for several parts in one call. It may stop early, and returns how
    /// many bytes it wrote.
    fn write_vectored(&self, parts: &[IoSlice<'_>]) -> io::Result<usize>;

    /// As [`DiskFile::write_vectored`], at an offset.
    fn write_vectored_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize>;

    /// As [`DiskFile::write_vectored_at`]. The bytes may leave the page cache once they are on the disk.
    fn write_uncached_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        self.write_vectored_at(parts, offset)
    }

    fn set_length(&self, length: u64) -> io::Result<()>;

    /// Sets blocks aside for the file's first bytes, where that can be done. Its length stays as it is.
    fn preallocate(&self, _bytes: u64) -> io::Result<()> {
        Ok(())
    }

    /// Makes the file's bytes and length durable, but not its name.
    fn sync_data(&self) -> io::Result<()>;

    /// Makes a file's bytes and metadata durable, or the names in a folder.
    fn sync_all(&self) -> io::Result<()>;

    /// Opens a file for reading, by its path relative to this folder.
    fn open_at(&self, path: &str, wait: Wait) -> io::Result<FileHandle>;

    /// Takes an exclusive advisory lock, which lasts until this handle is dropped.
    fn try_lock(&self) -> Result<(), TryLockError>;

    /// The room on the filesystem that holds this file.
    fn space(&self) -> io::Result<Space>;

    /// Syncs the whole filesystem that holds this file.
    fn sync_filesystem(&self) -> io::Result<()>;

    /// Whether [`DiskFile::sync_filesystem`] is as good as syncing each file and folder.
    fn is_filesystem_sync_reliable(&self) -> bool;
}

/// A filesystem's own count of its failed writes.
///
/// A filesystem with a journal stops when it cannot write its metadata. Ext4 with no journal carries
/// on, and reports the failure only to the sync that made the write, if a sync made it. Yet one block
/// holds the inodes of many files. This count shows the failure to every caller, and to the next
/// process too.
pub trait ErrorCounter: Send + Sync + UnwindSafe + RefUnwindSafe {
    fn count(&self) -> u64;

    /// Makes the filesystem count any failure that it has not noticed yet.
    fn refresh(&self);
}

/// Owns a [`DiskFile`]. It is a `Box`, except that a real file needs no allocation.
#[derive(Debug)]
pub struct FileHandle(Handle);

#[derive(Debug)]
enum Handle {
    Os(OsFile),
    Boxed(Box<dyn DiskFile>),
}

impl FileHandle {
    pub fn new(file: impl DiskFile + 'static) -> Self {
        Self(Handle::Boxed(Box::new(file)))
    }
}

impl Deref for FileHandle {
    type Target = dyn DiskFile;

    fn deref(&self) -> &Self::Target {
        match &self.0 {
            Handle::Os(file) => file,
            Handle::Boxed(file) => &**file,
        }
    }
}

/// Whether a call may wait for the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// Use only the kernel's caches, so that the call is safe on an async thread. Any failure but a
    /// missing file comes back as "would block", which also covers kernels without these calls.
    Never,
    ForDisk,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileKind {
    File,
    Folder,
    /// A symbolic link, a device or the like.
    Other,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    pub name: OsString,
    pub kind: FileKind,
}

impl DirEntry {
    pub fn new(name: OsString, kind: FileKind) -> Self {
        Self { name, kind }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    pub kind: FileKind,
    pub length: u64,
    /// The device and the inode together identify a file, whatever its name.
    pub device: u64,
    pub inode: u64,
    /// How many names it has.
    pub links: u64,
    /// When the inode last changed. Unlike the modification time, no copying tool can set this back.
    pub changed: SystemTime,
    /// `None` on filesystems that do not record it.
    pub created: Option<SystemTime>,
}

impl Metadata {
    /// The metadata of an empty file or folder that has just been created.
    pub fn new(kind: FileKind, device: u64, inode: u64, created: SystemTime) -> Self {
        Self {
            kind,
            length: 0,
            device,
            inode,
            links: 1,
            changed: created,
            created: Some(created),
        }
    }

    /// Text that stays the same for as long as a folder is neither copied nor restored.
    pub(crate) fn fingerprint(&self) -> String {
        let made = self
            .created
            .and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        format!("{}-{}", self.inode, made.unwrap_or_default().as_nanos())
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Space {
    pub free_bytes: u64,
    pub total_bytes: u64,
    /// `None` on filesystems that make inodes as they need them.
    pub free_inodes: Option<u64>,
}

/// Turns the error for a missing file into `None`.
pub(crate) fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Puts a path in front of an error's message.
pub(crate) fn with_path(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
