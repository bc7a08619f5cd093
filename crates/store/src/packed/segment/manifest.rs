//! `segments/manifest.json`: which segments must exist, and how long they are. This is a stored format.
//!
//! No record depends on it. It shows that a segment has gone or was cut short, which the other
//! segments cannot show. It also has a second copy of each seed.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::directory::SEGMENTS;
use crate::disk::{Disk, if_found};
use crate::error::Error;
use crate::hashed::file::open_error;
use crate::state_file;

const FORMAT: u16 = 2;

/// One segment, as the manifest has it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub id: u32,
    pub generation: u32,
    pub seed: u64,
    /// `None` until it is sealed. Bytes past this length are from a write that failed.
    pub length: Option<u32>,
    /// A flaw before this offset is damage. A flaw after it may be a write that was cut short.
    pub synced: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// See [`super::preamble::Preamble::log`].
    pub log: u64,
    /// Segments from this id on are newer than the manifest.
    pub next: u32,
    /// Oldest first.
    pub segments: Vec<Listed>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u16,
    /// A flipped digit in a length would otherwise hide records.
    checksum: u64,
    #[serde(flatten)]
    manifest: Manifest,
}

impl Manifest {
    /// Relative to the data directory.
    pub fn path() -> PathBuf {
        Path::new(SEGMENTS).join("manifest.json")
    }

    pub fn new() -> Self {
        Self {
            log: fastrand::u64(..),
            next: 0,
            segments: Vec::new(),
        }
    }

    /// `None` if it is missing or fails its checksum. A bad sector gives [`Error::Damaged`].
    pub fn load(disk: &dyn Disk, root: &Path) -> Result<Option<Self>, Error> {
        let path = root.join(Self::path());
        let bytes = if_found(disk.read(&path)).map_err(|error| open_error(error, &path))?;
        let bytes = bytes.unwrap_or_default();
        let saved = serde_json::from_slice::<Saved>(&bytes).ok();
        // The marker and the preambles refuse a later format. Here it may be a flipped digit.
        let saved = saved.filter(|it| it.format == FORMAT && it.checksum == it.manifest.checksum());
        Ok(saved.map(|it| it.manifest))
    }

    pub fn save(&self, disk: &dyn Disk, root: &Path) -> io::Result<()> {
        state_file::save(disk, &root.join(Self::path()), &self.saved())
    }

    /// Removes the temporary files of saves that a crash cut short.
    pub fn clear_drafts(disk: &dyn Disk, root: &Path) -> io::Result<()> {
        let folder = root.join(SEGMENTS);
        for name in disk.read_names(&folder)? {
            let rest = name
                .to_str()
                .and_then(|name| name.strip_prefix("manifest."));
            let parts = rest.and_then(|rest| rest.split_once('.'));
            if parts.is_some_and(|(pid, kind)| {
                pid.parse::<u32>().is_ok() && matches!(kind, "tmp" | "old")
            }) {
                disk.remove_file(&folder.join(name))?;
            }
        }
        Ok(())
    }

    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        Ok(serde_json::to_vec_pretty(&self.saved())?)
    }

    pub fn find(&self, id: u32) -> Option<&Listed> {
        let at = self.segments.binary_search_by_key(&id, |it| it.id);
        at.ok().map(|at| &self.segments[at])
    }

    /// A segment that must exist and is not among `found`, which is in order.
    pub fn first_missing(&self, found: &[u32]) -> Option<u32> {
        self.missing(found).next()
    }

    /// Each listed segment that is not among `found`, and the first such segment that is newer.
    pub fn missing(&self, found: &[u32]) -> impl Iterator<Item = u32> {
        let listed = self.segments.iter().map(|it| it.id);
        // No segment is removed before the manifest knows of it, so newer ids have no holes.
        let newer = found.iter().filter(|&&id| id >= self.next);
        let hole = newer.zip(self.next..).find(|(id, due)| *id != due);
        listed
            .filter(|id| found.binary_search(id).is_err())
            .chain(hole.map(|(_, due)| due))
    }

    fn saved(&self) -> Saved {
        Saved {
            format: FORMAT,
            checksum: self.checksum(),
            manifest: self.clone(),
        }
    }

    /// The XXH3 of all the numbers in order, each as eight little-endian bytes.
    fn checksum(&self) -> u64 {
        let segments = self.segments.iter().flat_map(|it| {
            let length = it.length.unwrap_or(0).into();
            [
                it.id.into(),
                it.generation.into(),
                it.seed,
                length,
                it.synced.into(),
            ]
        });
        let numbers = [self.log, self.next.into()].into_iter().chain(segments);
        xxh3_64(&numbers.flat_map(u64::to_le_bytes).collect::<Vec<u8>>())
    }
}
