//! Reading a segment back after a crash, or with no index.
//!
//! A power cut can keep any part of the writes that were not synced. Each record says how much of the
//! segment was synced before it. A flaw before the highest such offset is damage. A flaw after it is a
//! write that was never acknowledged. There, a record counts only if all of its bytes are sound, since
//! half a write must not hide the version before it.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::manifest::{Listed, Manifest};
use super::preamble::{PREAMBLE_BYTES, Preamble};
use super::record::{self, Decoded, Header, Kind};
use super::scan::{Item, Scanner};
use super::{Location, path_of};
use crate::disk::{Disk, FileHandle, Metadata, Wait, with_path};
use crate::error::{Error, UNREADABLE};
use crate::hashed::file::read_at;

/// An open segment, checked against the manifest.
pub(crate) struct Identified {
    pub file: Arc<FileHandle>,
    pub metadata: Metadata,
    pub listed: Listed,
    /// `None` if it is damaged, or is not this segment's.
    pub preamble: Option<Preamble>,
    /// It is shorter or older than the manifest says, or is another segment altogether.
    pub is_short: bool,
}

/// What a replay found, apart from the records.
#[derive(Debug, Default)]
pub(crate) struct Replayed {
    /// Where the first damage is. Records that may have been acknowledged are lost there.
    pub damage: Option<u32>,
    /// All of the damage.
    pub gaps: Vec<Range<u32>>,
    /// Some of the last write is missing.
    pub is_torn: bool,
    /// How much of the segment is known to have been synced.
    pub synced: u32,
    /// The sound records after that.
    pub unsynced: Vec<Range<u32>>,
}

impl Identified {
    pub fn open(
        disk: &dyn Disk,
        root: &Path,
        id: u32,
        manifest: Option<&Manifest>,
    ) -> Result<Self, Error> {
        let path = root.join(path_of(id));
        let file = Arc::new(disk.open(&path).map_err(|error| with_path(&path, error))?);
        let (metadata, expected) = (file.metadata()?, manifest.and_then(|it| it.find(id)));
        let is_ours = |it: &Preamble| it.id == id && manifest.is_none_or(|all| all.log == it.log);
        let preamble = read_preamble(&file)?;
        let is_foreign = preamble.is_some_and(|it| !is_ours(&it));
        let preamble = preamble.filter(is_ours);
        let listed = match (preamble, expected) {
            (Some(found), Some(listed)) if found.seed == listed.seed => *listed,
            (Some(found), _) => Listed {
                id,
                generation: found.generation,
                seed: found.seed,
                length: None,
                // Compaction syncs a segment before it gives it its name.
                synced: if found.generation > 0 { u32::MAX } else { 0 },
            },
            (None, Some(listed)) => *listed,
            (None, None) => Listed {
                id,
                // The seed is lost. An upload could hold records that were made for any fixed one.
                seed: fastrand::u64(..),
                synced: u32::MAX,
                ..Listed::default()
            },
        };
        let is_older = |it: &Listed| it.seed != listed.seed && it.generation >= listed.generation;
        let is_cut = metadata.length < listed.length.unwrap_or(PREAMBLE_BYTES).into();
        Ok(Self {
            is_short: is_foreign || is_cut || expected.is_some_and(is_older),
            file,
            metadata,
            listed,
            preamble,
        })
    }

    /// Where its records end.
    pub fn end(&self) -> u32 {
        let length = u32::try_from(self.metadata.length).unwrap_or(u32::MAX);
        length.min(self.listed.length.unwrap_or(u32::MAX))
    }

    /// Calls `visit` with each record that counts, in order. `from` must be known to be synced.
    pub fn replay(
        &self,
        from: u32,
        mut visit: impl FnMut(Location, Header) -> Result<(), Error>,
    ) -> Result<Replayed, Error> {
        let (from, end) = (from.max(PREAMBLE_BYTES), self.end());
        let mut scanner = Scanner::new(&self.file, self.listed.seed, from..end);
        let mut result = Replayed {
            synced: self.listed.synced.max(from).min(end),
            ..Replayed::default()
        };
        if self.preamble.is_none() && scanner.header_at(from)?.is_none() {
            // Nothing shows that the seed is right, so this may be all of a segment.
            result.synced = end;
        }
        let start = |item: &Item| match item {
            Item::Record { offset, .. } => *offset,
            Item::Gap { range, .. } => range.start,
        };
        let mut undecided = VecDeque::new();
        while let Some(item) = scanner.next()? {
            if let Item::Record { found, .. } = &item {
                result.synced = result.synced.max(found.synced);
            }
            undecided.push_back(item);
            while let Some(item) = undecided.pop_front_if(|it| start(it) < result.synced) {
                match item {
                    Item::Record { offset, found } => visit(self.at(offset, &found), found.header)?,
                    Item::Gap { range, .. } => result.gaps.push(range),
                }
            }
        }
        for item in undecided {
            match item {
                Item::Record { offset, found } => {
                    match self.check_bytes(offset, &found) {
                        Ok(()) => result.unsynced.push(offset..offset + found.record_bytes()),
                        // That says nothing about the bytes, so the record stands until it is read.
                        Err(Error::Damaged(UNREADABLE)) => {}
                        Err(Error::Damaged(_)) => {
                            result.is_torn = true;
                            continue;
                        }
                        Err(error) => return Err(error),
                    }
                    visit(self.at(offset, &found), found.header)?;
                }
                Item::Gap {
                    range,
                    is_unreadable: true,
                } => result.gaps.push(range),
                Item::Gap { .. } => result.is_torn = true,
            }
        }
        result.damage = result.gaps.first().map(|gap| gap.start);
        Ok(result)
    }

    pub fn at(&self, offset: u32, found: &Decoded) -> Location {
        Location {
            segment: self.listed.id,
            generation: self.listed.generation,
            offset,
            length: found.record_bytes(),
        }
    }

    fn check_bytes(&self, offset: u32, found: &Decoded) -> Result<(), Error> {
        if found.header.kind != Kind::Data {
            return Ok(());
        }
        let (start, length) = (offset + found.header_bytes, found.header.payload_bytes());
        let payload = read_at(&**self.file, start.into(), length as usize, Wait::ForDisk)?;
        record::check_payload(&found.header.record, &payload)
    }
}

/// `None` if it is damaged.
pub(crate) fn read_preamble(file: &FileHandle) -> Result<Option<Preamble>, Error> {
    let bytes = read_at(&**file, 0, PREAMBLE_BYTES as usize, Wait::ForDisk);
    let mut preamble = [0; PREAMBLE_BYTES as usize];
    let decode = |bytes: Vec<u8>| {
        preamble.copy_from_slice(&bytes);
        Preamble::decode(&preamble)
    };
    match bytes.and_then(decode) {
        Err(Error::Damaged(_)) => Ok(None),
        other => other.map(Some),
    }
}
