//! Walking over a segment's records, and finding the next sound one after damage.

use std::ops::Range;
use std::sync::Arc;

use super::record::{self, Anchor, Decoded, FIXED_BYTES, MAGIC};
use crate::disk::{FileHandle, Wait};
use crate::error::{Error, UNREADABLE};
use crate::hashed::file::read_at;

/// What is read at once among large records, and among small ones or in a search.
const NEAR_BYTES: u32 = 512;
const FAR_BYTES: u32 = 64 * 1024;
const SECTOR_BYTES: u32 = 4096;

#[derive(Debug)]
pub(crate) enum Item {
    /// Only its header has been checked.
    Record { offset: u32, found: Decoded },
    /// Bytes that hold no sound header.
    Gap {
        range: Range<u32>,
        is_unreadable: bool,
    },
}

pub(crate) struct Scanner {
    file: Arc<FileHandle>,
    seed: u64,
    /// What is left to scan.
    rest: Range<u32>,
    window: Vec<u8>,
    window_at: u32,
    /// The parts of the window that the disk could not read, and that hold zeros.
    holes: Vec<Range<u32>>,
    met_hole: bool,
    read_ahead: u32,
}

impl Scanner {
    pub fn new(file: &Arc<FileHandle>, seed: u64, range: Range<u32>) -> Self {
        Self {
            file: Arc::clone(file),
            seed,
            rest: range,
            window: Vec::new(),
            window_at: 0,
            holes: Vec::new(),
            met_hole: false,
            read_ahead: NEAR_BYTES,
        }
    }

    pub fn next(&mut self) -> Result<Option<Item>, Error> {
        let offset = self.rest.start;
        if self.rest.is_empty() {
            return Ok(None);
        }
        self.met_hole = false;
        if let Some(found) = self.header_at(offset)? {
            let length = found.record_bytes();
            self.rest.start += length;
            self.read_ahead = if length < SECTOR_BYTES {
                FAR_BYTES
            } else {
                NEAR_BYTES
            };
            return Ok(Some(Item::Record { offset, found }));
        }
        self.rest.start = self.search(offset + 1)?;
        Ok(Some(Item::Gap {
            range: offset..self.rest.start,
            is_unreadable: self.met_hole,
        }))
    }

    /// The header at an offset, if it is sound and its record ends within the scan.
    pub fn header_at(&mut self, offset: u32) -> Result<Option<Decoded>, Error> {
        let Ok(length) = record::header_bytes(self.bytes(offset, FIXED_BYTES as u32)?, offset)
        else {
            return Ok(None);
        };
        let (seed, room) = (self.seed, self.rest.end - offset);
        match record::decode(self.bytes(offset, length as u32)?, Anchor { seed, offset }) {
            Ok(found) => Ok(Some(found).filter(|it| it.record_bytes() <= room)),
            Err(Error::Damaged(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The offset of the next sound header, or the end.
    fn search(&mut self, mut from: u32) -> Result<u32, Error> {
        self.read_ahead = FAR_BYTES;
        while self.rest.end - from >= FIXED_BYTES as u32 {
            let bytes = self.bytes(from, SECTOR_BYTES)?;
            let searched = bytes.len().saturating_sub(MAGIC.len() - 1).max(1) as u32;
            match memchr::memmem::find(bytes, MAGIC).map(|at| from + at as u32) {
                Some(at) if self.header_at(at)?.is_some() => return Ok(at),
                Some(at) => from = at + 1,
                None => from += searched,
            }
        }
        self.bytes(from, FIXED_BYTES as u32)?;
        Ok(self.rest.end)
    }

    /// `length` bytes from an offset, or fewer at the end.
    fn bytes(&mut self, offset: u32, length: u32) -> Result<&[u8], Error> {
        let end = offset.saturating_add(length).min(self.rest.end).max(offset);
        if offset < self.window_at || end > self.window_at + self.window.len() as u32 {
            let ahead = offset.saturating_add(self.read_ahead).min(self.rest.end);
            self.fill(offset..ahead.max(end))?;
        }
        self.met_hole |= self
            .holes
            .iter()
            .any(|it| it.start < end && offset < it.end);
        Ok(&self.window[(offset - self.window_at) as usize..(end - self.window_at) as usize])
    }

    fn fill(&mut self, range: Range<u32>) -> Result<(), Error> {
        let read = |part: &Range<u32>| match read_at(
            &**self.file,
            part.start.into(),
            part.len(),
            Wait::ForDisk,
        ) {
            Err(Error::Damaged(UNREADABLE)) => Ok(None),
            other => other.map(Some),
        };
        let (mut window, mut holes) = (read(&range)?.unwrap_or_default(), Vec::new());
        // After an error, this reads sector by sector, so that one bad sector hides nothing else.
        while window.len() < range.len() {
            let start = range.start + window.len() as u32;
            let part = start
                ..(start | (SECTOR_BYTES - 1))
                    .saturating_add(1)
                    .min(range.end);
            match read(&part)? {
                Some(bytes) => window.extend(bytes),
                None => {
                    window.resize(window.len() + part.len(), 0);
                    holes.push(part);
                }
            }
        }
        (self.window, self.window_at, self.holes) = (window, range.start, holes);
        Ok(())
    }
}
