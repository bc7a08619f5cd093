//! Reading one record whose place is known. No byte is handed out before it has passed its checksum.

use std::sync::Arc;

use bytes::Bytes;
use thumbring_ring::{FullRecord, Key};

use super::record::{self, Anchor, Decoded, FIXED_BYTES, Kind};
use crate::disk::{FileHandle, Wait};
use crate::error::{ANOTHER_KEY, Error};
use crate::hashed::file::{CHUNK_BYTES, Contents, OpenFile, Reader, read_at};
use crate::hashed::trailer::checksum_bytes;

/// Enough for most headers.
const HEADER_GUESS: usize = 512;

/// An open segment. Its records stay readable after compaction has replaced or removed it.
#[derive(Debug, Clone)]
pub(crate) struct SegmentFile {
    pub file: Arc<FileHandle>,
    pub seed: u64,
}

impl SegmentFile {
    /// The header at an offset. It reads no more than `limit` bytes at first.
    pub fn header(&self, offset: u32, limit: u32, wait: Wait) -> Result<Decoded, Error> {
        let first = (limit as usize).clamp(FIXED_BYTES, HEADER_GUESS);
        let mut bytes = read_at(&**self.file, offset.into(), first, wait)?;
        let length = record::header_bytes(&bytes, offset)?;
        if length > first {
            bytes = read_at(&**self.file, offset.into(), length, wait)?;
        }
        record::decode(&bytes, self.anchor(offset))
    }

    /// All the bytes of a record of a known length, checked.
    pub fn whole(&self, offset: u32, length: u32, wait: Wait) -> Result<(Decoded, Vec<u8>), Error> {
        let bytes = read_at(&**self.file, offset.into(), length as usize, wait)?;
        let found = record::decode(&bytes, self.anchor(offset))?;
        if found.header.kind == Kind::Data {
            record::check_payload(&found.header.record, &bytes[found.header_bytes as usize..])?;
        }
        Ok((found, bytes))
    }

    /// Opens the file or tombstone in a record of a known length. A small one takes one read.
    pub fn open(&self, key: &Key, offset: u32, length: u32, wait: Wait) -> Result<OpenFile, Error> {
        if length as usize <= CHUNK_BYTES + HEADER_GUESS {
            let (found, bytes) = self.whole(offset, length, wait)?;
            let record = data_of(key, found)?;
            let body = bytes.len() - record.length as usize;
            let contents = Contents::Whole(Bytes::from(bytes).slice(body..));
            return Ok(OpenFile { record, contents });
        }
        let found = self.header(offset, length, wait)?;
        let checksums_at = u64::from(offset) + u64::from(found.header_bytes);
        let record = data_of(key, found)?;
        let body_at = checksums_at + checksum_bytes(record.length) as u64;
        let reader = Reader::open(Arc::clone(&self.file), &record, body_at, checksums_at, wait)?;
        let contents = Contents::Large(reader);
        Ok(OpenFile { record, contents })
    }

    fn anchor(&self, offset: u32) -> Anchor {
        let seed = self.seed;
        Anchor { seed, offset }
    }
}

/// The record in a header, which must be that of this key's file or tombstone.
pub(crate) fn data_of(key: &Key, found: Decoded) -> Result<FullRecord, Error> {
    match found.header.kind == Kind::Data && found.header.key == *key {
        true => Ok(found.header.record),
        false => Err(Error::Damaged(ANOTHER_KEY)),
    }
}
