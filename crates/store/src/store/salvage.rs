//! Looking at quarantined files, and bringing back those that now pass their check. The store only
//! keeps these files: the node decides what becomes of each.

use std::sync::Arc;

use thumbring_ring::{FullRecord, Key, Record, Span};

use super::{Sealed, Store};
use crate::disk::{FileHandle, Wait, if_found};
use crate::error::{ANOTHER_KEY, Error};
use crate::hashed::engine::Check;
use crate::hashed::file::{Contents, OpenFile, open, read_trailer};
use crate::hashed::quarantine::{Quarantined, Slice};
use crate::packed::segment::read::SegmentFile;

impl Store {
    /// The open files in quarantine. Never waits for the disk.
    pub fn quarantined(&self) -> Vec<Quarantined> {
        self.hashed.quarantined()
    }

    /// Whether an open file in quarantine has this position. Never waits for the disk.
    pub fn has_quarantined(&self, position: u64) -> bool {
        self.hashed.has_quarantined(position)
    }

    /// The record that the store now has for a quarantined file's key.
    pub fn successor_of(&self, file: &Quarantined) -> Result<Option<Record>, Error> {
        let (first, last) = (file.position, file.position);
        let listing = match self.packed.get() {
            Some(packed) => packed.run(|engine| engine.list_at(file.position))?,
            None => {
                self.list(Span { first, last }, Check::Trailers, usize::MAX)?
                    .0
            }
        };
        let found = listing.entries.iter().find(|(key, _)| file.is_of(key));
        found.map_or(Ok(None), |(key, _)| self.durable_record(key))
    }

    /// What a quarantined file says it is. `None` if someone has removed the file.
    pub fn examine(&self, file: &Quarantined) -> Result<Option<(Key, Record)>, Error> {
        let Some(opened) = if_found(self.hashed.open_quarantined(file))? else {
            return Ok(None);
        };
        let found = match file.slice() {
            Some(slice) => describe(&segment(opened, slice), slice)?,
            None => read_trailer(&*opened, Wait::ForDisk)?,
        };
        match file.is_of(&found.0) {
            true => Ok(Some((found.0, found.1.into_record()))),
            false => Err(Error::Damaged(ANOTHER_KEY)),
        }
    }

    /// Copies a quarantined file, if every byte passes its check, ready for [`Store::commit`].
    /// A copy does not depend on the sectors that failed once.
    pub fn salvage(&self, file: &Quarantined) -> Result<Sealed, Error> {
        let opened = self.hashed.open_quarantined(file)?;
        let (key, OpenFile { record, contents }) = match file.slice() {
            Some(slice) => {
                let segment = segment(opened, slice);
                let (key, _) = describe(&segment, slice)?;
                let opened = segment.open(&key, slice.offset, slice.length, Wait::ForDisk)?;
                (key, opened)
            }
            None => open(opened, Wait::ForDisk)?,
        };
        match contents {
            _ if record.stamp.deleted => self.seal_bytes(key, record, Vec::new()),
            Contents::Whole(bytes) => self.draft_full(key, record)?.seal(&bytes),
            Contents::Large(reader) => {
                let mut draft = self.draft_full(key, record)?;
                reader.for_each_chunk(|chunk| draft.write(chunk))?;
                draft.seal(&[])
            }
        }
    }

    /// Keeps a quarantined file for the operator, and never looks at it again.
    pub fn close_quarantined(&self, file: &Quarantined) -> Result<(), Error> {
        // A link to a whole segment would keep other keys' deleted bytes on the disk.
        let is_replaced = match file.slice() {
            Some(slice) => self
                .successor_of(file)?
                .is_some_and(|it| it.stamp.version >= slice.version),
            None => false,
        };
        match is_replaced {
            true => self.hashed.discard_quarantined(file),
            false => self.hashed.close_quarantined(file),
        }
    }

    /// Deletes a quarantined file, once its salvaged copy is committed.
    pub fn discard_quarantined(&self, file: &Quarantined) -> Result<(), Error> {
        self.hashed.discard_quarantined(file)
    }
}

fn segment(file: FileHandle, slice: Slice) -> SegmentFile {
    SegmentFile {
        file: Arc::new(file),
        seed: slice.seed,
    }
}

fn describe(segment: &SegmentFile, slice: Slice) -> Result<(Key, FullRecord), Error> {
    let header = segment
        .header(slice.offset, slice.length, Wait::ForDisk)?
        .header;
    Ok((header.key, header.record))
}
