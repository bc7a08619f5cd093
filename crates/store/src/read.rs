//! Reading a key. No byte is handed out before its block has passed its checksum.

use std::fs::File;
use std::io;
use std::path::Path;

use bytes::Bytes;
use thumbring_ring::{BLOCK_BYTES, Checksummer, Key, Record};

use crate::sys::{self, Wait};
use crate::{Error, Store, paths, trailer};

/// A file up to this size is read in one call, and a larger one in chunks of this size.
const CHUNK_BYTES: usize = 4 * BLOCK_BYTES;

pub(crate) const UNREADABLE: &str = "the disk cannot read it";
const BAD_BLOCK: Error = Error::Damaged("its bytes fail their checksum");

#[derive(Debug)]
pub struct Opened {
    pub record: Record,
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
    file: File,
    checksums: Vec<u8>,
    length: u64,
}

impl Reader {
    /// Some of the bytes from `offset` on. Empty at the end of the file.
    pub fn chunk_at(&self, offset: u64, wait: Wait) -> Result<Bytes, Error> {
        if offset >= self.length {
            return Ok(Bytes::new());
        }
        let block = offset / BLOCK_BYTES as u64;
        let start = block * BLOCK_BYTES as u64;
        let length = (self.length - start).min(CHUNK_BYTES as u64) as usize;
        let bytes = read_at(&self.file, start, length, wait)?;
        if !Checksummer::matches(&bytes, &self.checksums[block as usize * 8..]) {
            return Err(BAD_BLOCK);
        }
        Ok(Bytes::from(bytes).slice((offset - start) as usize..))
    }
}

impl Store {
    /// Opens a key's file or tombstone. After [`Error::Damaged`], call [`Store::verified`], which
    /// moves the file to quarantine.
    pub fn read(&self, key: &Key, wait: Wait) -> Result<Option<Opened>, Error> {
        let Some(file) = self.open_file(key, wait)? else {
            return Ok(None);
        };
        let (found, opened) = open(file, wait)?;
        expect_key(key, &found)?;
        Ok(Some(opened))
    }

    /// A key's record, without reading its bytes. It may not be synced yet: see [`Store::held`].
    pub fn peek(&self, key: &Key, wait: Wait) -> Result<Option<Record>, Error> {
        let Some(file) = self.open_file(key, wait)? else {
            return Ok(None);
        };
        let (found, record) = read_trailer(&file, wait)?;
        expect_key(key, &found)?;
        Ok(Some(record))
    }

    /// As [`Store::held`], but every byte is checked too.
    pub fn verified(&self, key: &Key) -> Result<Option<Record>, Error> {
        let Some(record) = self.held(key)? else {
            return Ok(None);
        };
        if self.check_file(&self.path_of(key), key.position(), true)? {
            Ok(Some(record))
        } else {
            self.held(key)
        }
    }

    fn open_file(&self, key: &Key, wait: Wait) -> Result<Option<File>, Error> {
        match sys::open(&self.files, &paths::file(key, self.depth), wait) {
            Ok(file) => Ok(Some(file)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

/// Reads a stored file from anywhere, with no store open, and checks every checksum.
pub fn inspect(path: impl AsRef<Path>) -> Result<(Key, Record), Error> {
    let (key, opened) = open(File::open(path)?, Wait::ForDisk)?;
    if let Contents::Large(reader) = &opened.contents {
        let mut offset = 0;
        while offset < reader.length {
            offset += reader.chunk_at(offset, Wait::ForDisk)?.len() as u64;
        }
    }
    Ok((key, opened.record))
}

pub(crate) fn read_trailer(file: &File, wait: Wait) -> Result<(Key, Record), Error> {
    let size = file.metadata()?.len();
    let length = size.min(trailer::MAX_TAIL_BYTES as u64);
    trailer::decode(&read_at(file, size - length, length as usize, wait)?, size)
}

pub(crate) fn open(file: File, wait: Wait) -> Result<(Key, Opened), Error> {
    let size = file.metadata()?.len();
    let (key, record, contents);
    if size <= CHUNK_BYTES as u64 {
        let mut bytes = read_at(&file, 0, size as usize, wait)?;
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
        (key, record) = read_trailer(&file, wait)?;
        let length = record.length;
        let checksums = read_at(&file, length, trailer::checksum_bytes(length), wait)?;
        expect_checksums(&record, &checksums)?;
        contents = Contents::Large(Reader {
            file,
            checksums,
            length,
        });
    }
    Ok((key, Opened { record, contents }))
}

fn read_at(file: &File, offset: u64, length: usize, wait: Wait) -> Result<Vec<u8>, Error> {
    sys::read_at(file, offset, length, wait).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::Damaged("it was cut short"),
        _ if is_unreadable(&error) => Error::Damaged(UNREADABLE),
        _ => error.into(),
    })
}

/// Why a file could not be opened. A bad sector is damage to one file; anything else, such as a
/// wrong owner, is for the operator to mend and so names the file.
pub(crate) fn failure(error: io::Error, path: &Path) -> Error {
    match is_unreadable(&error) {
        true => Error::Damaged(UNREADABLE),
        false => io::Error::new(error.kind(), format!("{}: {error}", path.display())).into(),
    }
}

fn is_unreadable(error: &io::Error) -> bool {
    error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error())
}

fn expect_key(wanted: &Key, found: &Key) -> Result<(), Error> {
    let same = wanted == found;
    same.then_some(())
        .ok_or(Error::Damaged("it holds another key"))
}

fn expect_checksums(record: &Record, checksums: &[u8]) -> Result<(), Error> {
    let intact = Checksummer::combine(checksums) == record.checksum;
    intact.then_some(()).ok_or(BAD_BLOCK)
}
