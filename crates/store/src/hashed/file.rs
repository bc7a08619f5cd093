//! Reading one stored file. No byte is handed out before its block has passed its checksum.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use thumbring_ring::{BLOCK_BYTES, Checksummer, FullRecord, Key, Record};

use super::trailer;
use crate::disk::{Disk, DiskFile, FileHandle, OsDisk, Wait, with_path};
use crate::error::{Error, UNREADABLE};

/// A file up to this size is read in one call, and a larger one in chunks of this size.
pub(crate) const CHUNK_BYTES: usize = 4 * BLOCK_BYTES;

pub(crate) const BAD_BLOCK: Error = Error::Damaged("its bytes fail their checksum");

/// A file or tombstone that has no attributes.
#[derive(Debug)]
pub struct Opened {
    pub record: Record,
    pub contents: Contents,
}

/// Any file or tombstone.
#[derive(Debug)]
#[non_exhaustive]
pub struct OpenFile {
    pub record: FullRecord,
    pub contents: Contents,
}

#[derive(Debug)]
pub enum Contents {
    Whole(Bytes),
    Large(Reader),
}

/// An open file. It keeps reading the same version if the key is overwritten meanwhile.
#[derive(Debug)]
pub struct Reader {
    file: Arc<FileHandle>,
    /// Where in `file` the bytes begin.
    start: u64,
    checksums: Vec<u8>,
    length: u64,
}

impl Contents {
    /// Reads all of the bytes into memory.
    pub(crate) fn into_chunks(self) -> Result<Vec<Bytes>, Error> {
        match self {
            Self::Whole(bytes) => Ok(vec![bytes]),
            Self::Large(reader) => {
                let offsets = (0..reader.length).step_by(CHUNK_BYTES);
                offsets
                    .map(|offset| reader.chunk_at(offset, Wait::ForDisk))
                    .collect()
            }
        }
    }
}

impl Reader {
    /// Reads and checks the block checksums of a file whose bytes are at `start`.
    pub(crate) fn open(
        file: Arc<FileHandle>,
        record: &Record,
        start: u64,
        checksums_at: u64,
        wait: Wait,
    ) -> Result<Self, Error> {
        let length = record.length;
        let checksums = read_at(&**file, checksums_at, trailer::checksum_bytes(length), wait)?;
        expect_checksums(record, &checksums)?;
        Ok(Self {
            file,
            start,
            checksums,
            length,
        })
    }

    /// Some of the bytes from `offset` on. Empty at the end of the file.
    pub fn chunk_at(&self, offset: u64, wait: Wait) -> Result<Bytes, Error> {
        if offset >= self.length {
            return Ok(Bytes::new());
        }
        let block = offset / BLOCK_BYTES as u64;
        let start = block * BLOCK_BYTES as u64;
        let length = (self.length - start).min(CHUNK_BYTES as u64) as usize;
        let bytes = read_at(&**self.file, self.start + start, length, wait)?;
        if !Checksummer::matches(&bytes, &self.checksums[block as usize * 8..]) {
            return Err(BAD_BLOCK);
        }
        Ok(Bytes::from(bytes).slice((offset - start) as usize..))
    }

    pub(crate) fn for_each_chunk(
        &self,
        mut take: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut offset = 0;
        while offset < self.length {
            let chunk = self.chunk_at(offset, Wait::ForDisk)?;
            offset += chunk.len() as u64;
            take(&chunk)?;
        }
        Ok(())
    }
}

/// Reads a stored file from anywhere, with no store open, and checks every checksum.
pub fn inspect(path: impl AsRef<Path>) -> Result<(Key, Record), Error> {
    inspect_on(&OsDisk, path.as_ref())
}

/// As [`inspect`], on any disk.
pub fn inspect_on(disk: &dyn Disk, path: &Path) -> Result<(Key, Record), Error> {
    let (key, opened) = open(disk.open(path)?, Wait::ForDisk)?;
    if let Contents::Large(reader) = &opened.contents {
        reader.for_each_chunk(|_| Ok(()))?;
    }
    Ok((key, opened.record.into_record()))
}

pub(crate) fn read_trailer(file: &dyn DiskFile, wait: Wait) -> Result<(Key, FullRecord), Error> {
    let size = file.metadata()?.length;
    let read_tail = |length: usize| {
        let length = size.min(length as u64);
        read_at(file, size - length, length as usize, wait)
    };
    let mut tail = read_tail(trailer::MAX_TAIL_BYTES)?;
    let needed = trailer::tail_bytes(&tail)?;
    if needed > tail.len() {
        tail = read_tail(needed)?;
    }
    trailer::decode(&tail, size)
}

pub(crate) fn open(file: FileHandle, wait: Wait) -> Result<(Key, OpenFile), Error> {
    let size = file.metadata()?.length;
    let (key, record, contents);
    if size <= CHUNK_BYTES as u64 {
        let mut bytes = read_at(&*file, 0, size as usize, wait)?;
        (key, record) = trailer::decode(&bytes, size)?;
        let (body, rest) = bytes.split_at(record.length as usize);
        let checksums = &rest[..trailer::checksum_bytes(record.length)];
        expect_checksums(&record, checksums)?;
        if !Checksummer::matches(body, checksums) {
            return Err(BAD_BLOCK);
        }
        bytes.truncate(record.length as usize);
        contents = Contents::Whole(bytes.into());
    } else {
        (key, record) = read_trailer(&*file, wait)?;
        let reader = Reader::open(Arc::new(file), &record, 0, record.length, wait)?;
        contents = Contents::Large(reader);
    }
    Ok((key, OpenFile { record, contents }))
}

pub(crate) fn read_at(
    file: &dyn DiskFile,
    offset: u64,
    length: usize,
    wait: Wait,
) -> Result<Vec<u8>, Error> {
    let mut bytes = vec![0; length];
    match file.read_exact_at(&mut bytes, offset, wait) {
        Ok(()) => Ok(bytes),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Err(Error::Damaged("it was cut short"))
        }
        Err(error) if is_unreadable(&error) => Err(Error::Damaged(UNREADABLE)),
        Err(error) => Err(error.into()),
    }
}

/// Why a file could not be opened. A bad sector is damage to one file. The operator must mend
/// anything else, such as a wrong owner, so that error names the file.
pub(crate) fn open_error(error: io::Error, path: &Path) -> Error {
    match is_unreadable(&error) {
        true => Error::Damaged(UNREADABLE),
        false => with_path(path, error).into(),
    }
}

fn is_unreadable(error: &io::Error) -> bool {
    error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error())
}

fn expect_checksums(record: &Record, checksums: &[u8]) -> Result<(), Error> {
    let intact = Checksummer::combine(checksums) == record.checksum;
    intact.then_some(()).ok_or(BAD_BLOCK)
}
