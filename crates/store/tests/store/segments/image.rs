//! A read-only disk in memory, with one file and perhaps a manifest. The fuzzer uses it too.

use std::ffi::OsString;
use std::fs::TryLockError;
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use thumbring_store::disk::{DirEntry, DiskFile, FileHandle, FileKind, Metadata};
use thumbring_store::offline::log::{self, Logged};
use thumbring_store::{Disk, Error, Space, Wait};

/// A reader may ask for this much more than the file has, which is enough for any header.
const READ_SLACK_BYTES: usize = 12 * 1024;
const EIO: i32 = 5;

/// Every path but the manifest's names the one file.
#[derive(Debug, Clone, Default)]
pub struct Image {
    pub bytes: Arc<Vec<u8>>,
    pub manifest: Option<Vec<u8>>,
    /// A read that touches these bytes fails.
    pub unreadable: Range<usize>,
}

impl Image {
    pub fn new(bytes: &[u8], manifest: Option<Vec<u8>>) -> Self {
        Self {
            bytes: Arc::new(bytes.to_vec()),
            manifest,
            unreadable: 0..0,
        }
    }

    /// The records, and whether the segment is reported as damaged.
    pub fn replay(&self) -> Result<(Vec<Logged>, bool), Error> {
        let mut records = Vec::new();
        let flawed = log::replay(self, Path::new("/"), |record| {
            records.push(record);
            Ok(())
        })?;
        Ok((records, !flawed.is_empty()))
    }
}

/// Methods that a reader has no reason to call.
macro_rules! unused {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $(_: $argument),*) -> $result {
            panic!("a reader called {}", stringify!($name))
        })*
    };
}

impl Disk for Image {
    fn open(&self, _: &Path) -> io::Result<FileHandle> {
        Ok(FileHandle::new(self.clone()))
    }

    fn read(&self, _: &Path) -> io::Result<Vec<u8>> {
        self.manifest.clone().ok_or(ErrorKind::NotFound.into())
    }

    fn read_names(&self, _: &Path) -> io::Result<Vec<OsString>> {
        Ok(vec!["00000000.seg".into()])
    }

    unused! {
        blocks() -> bool;
        now() -> SystemTime;
        create(&Path) -> io::Result<FileHandle>;
        create_new(&Path) -> io::Result<FileHandle>;
        open_to_write(&Path) -> io::Result<FileHandle>;
        metadata(&Path) -> io::Result<Metadata>;
        read_dir(&Path) -> io::Result<Vec<DirEntry>>;
        create_dir(&Path) -> io::Result<()>;
        create_dir_all(&Path) -> io::Result<()>;
        remove_file(&Path) -> io::Result<()>;
        remove_dir(&Path) -> io::Result<()>;
        remove_dir_all(&Path) -> io::Result<()>;
        rename(&Path, &Path) -> io::Result<()>;
        exchange(&Path, &Path) -> io::Result<()>;
        hard_link(&Path, &Path) -> io::Result<()>;
    }
}

impl DiskFile for Image {
    fn metadata(&self) -> io::Result<Metadata> {
        let mut metadata = Metadata::new(FileKind::File, 1, 1, UNIX_EPOCH);
        metadata.length = self.bytes.len() as u64;
        Ok(metadata)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64, _: Wait) -> io::Result<()> {
        let (length, range) = (
            buffer.len(),
            offset as usize..offset as usize + buffer.len(),
        );
        let is_modest = length <= self.bytes.len() + READ_SLACK_BYTES;
        assert!(is_modest, "a reader allocated {length} bytes");
        if range.start.max(self.unreadable.start) < range.end.min(self.unreadable.end) {
            return Err(io::Error::from_raw_os_error(EIO));
        }
        if length > 0 {
            buffer.copy_from_slice(self.bytes.get(range).ok_or(ErrorKind::UnexpectedEof)?);
        }
        Ok(())
    }

    unused! {
        write_all(&[u8]) -> io::Result<()>;
        write_vectored(&[IoSlice<'_>]) -> io::Result<usize>;
        write_vectored_at(&[IoSlice<'_>], u64) -> io::Result<usize>;
        set_length(u64) -> io::Result<()>;
        sync_data() -> io::Result<()>;
        sync_all() -> io::Result<()>;
        open_at(&str, Wait) -> io::Result<FileHandle>;
        try_lock() -> Result<(), TryLockError>;
        space() -> io::Result<Space>;
        sync_filesystem() -> io::Result<()>;
        is_filesystem_sync_reliable() -> bool;
    }
}
