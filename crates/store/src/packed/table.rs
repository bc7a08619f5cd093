//! What the engine knows about each segment, and its open files.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use super::segment::manifest::{Listed, Manifest};
use super::segment::preamble::PREAMBLE_BYTES;
use super::segment::read::SegmentFile;
use super::segment::replay::read_preamble;
use super::segment::{Location, path_of};
use crate::disk::{Disk, Wait, if_found};
use crate::error::Error;
use crate::hashed::file::open_error;

const MAX_OPEN_FILES: usize = 512;

/// One segment. This is checkpointed with the index.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Segment {
    pub listed: Listed,
    pub inode: u64,
    /// The size of its file.
    pub bytes: u64,
    /// The records that the index points to.
    pub live_records: u64,
    pub live_bytes: u64,
    pub removal_bytes: u64,
    /// When a record in it first lost its place in the index, in milliseconds since 1970.
    pub dead_since: Option<u64>,
    /// No record in it was superseded from a segment before this one.
    pub dead_from: Option<u32>,
    /// Where a replay found damage. The index never knew what was there.
    pub gaps: Vec<Range<u32>>,
    /// It was compacted, and the index may still have places in the generation before. The number is
    /// the segment that was active when the compaction began.
    pub moving_from: Option<u32>,
}

/// The segments by id.
#[derive(Default)]
pub(crate) struct Table {
    segments: BTreeMap<u32, Segment>,
    /// Those that have changed or gone since the last checkpoint.
    changed: BTreeSet<u32>,
    /// The generation that a compaction has just replaced. It has no name any more.
    pub replaced: Option<(u32, u32, SegmentFile)>,
}

pub(crate) struct Segments {
    table: Mutex<Table>,
    /// By id and generation.
    open: Cache<(u32, u32), SegmentFile>,
}

impl Segment {
    /// `from` is the segment whose record superseded one here, or 0 if that is not known.
    pub fn mark_dead(&mut self, when: u64, from: u32) {
        self.dead_from = Some(self.dead_from.map_or(from, |first| first.min(from)));
        self.dead_since = Some(self.dead_since.map_or(when, |since| since.min(when)));
    }

    /// What a compaction would free. Marks and intents alone are not worth one.
    pub fn dead_bytes(&self, keeps_removals: bool) -> u64 {
        let needed = self.live_bytes
            + if keeps_removals {
                self.removal_bytes
            } else {
                0
            };
        let is_empty = needed == 0 && self.listed.length.is_some();
        match self.dead_since.is_some() || (self.removal_bytes > 0 && !keeps_removals) {
            _ if is_empty => self.bytes.max(1),
            true => self
                .bytes
                .saturating_sub(needed + u64::from(PREAMBLE_BYTES))
                .max(1),
            false => 0,
        }
    }
}

impl Table {
    pub fn get(&self, id: u32) -> Option<&Segment> {
        self.segments.get(&id)
    }

    /// Oldest first.
    pub fn from(&self, id: u32) -> impl Iterator<Item = &Segment> {
        self.segments.range(id..).map(|(_, segment)| segment)
    }

    pub fn insert(&mut self, segment: Segment) {
        self.changed.insert(segment.listed.id);
        self.segments.insert(segment.listed.id, segment);
    }

    pub fn edit(&mut self, id: u32, edit: impl FnOnce(&mut Segment)) {
        if let Some(segment) = self.segments.get_mut(&id) {
            self.changed.insert(id);
            edit(segment);
        }
    }

    pub fn remove(&mut self, id: u32) {
        self.changed.insert(id);
        self.segments.remove(&id);
    }

    /// The segments that have changed since the last call. `None` stands for one that has gone.
    pub fn take_changes(&mut self) -> Vec<(u32, Option<Segment>)> {
        let changed = std::mem::take(&mut self.changed).into_iter();
        changed.map(|id| (id, self.get(id).cloned())).collect()
    }

    /// Whether a replay may need this segment's removals. It does while an older segment has a record
    /// that died no later than they were written, since that record could otherwise come back.
    pub fn needs_removals_of(&self, id: u32) -> bool {
        self.segments
            .range(..id)
            .any(|(_, it)| it.dead_from.is_some_and(|from| from <= id))
    }

    /// Notes a record that takes the place of `before`. A removal is not live itself.
    pub fn supersede(&mut self, before: Option<Location>, by: Location, is_live: bool, when: u64) {
        if let Some(dead) = before {
            self.edit(dead.segment, |segment| {
                segment.live_records = segment.live_records.saturating_sub(1);
                segment.live_bytes = segment.live_bytes.saturating_sub(dead.length.into());
                segment.mark_dead(when, by.segment);
            });
        }
        if is_live {
            self.edit(by.segment, |segment| {
                segment.live_records += 1;
                segment.live_bytes += u64::from(by.length);
            });
        }
    }

    pub fn manifest(&self, log: u64, next: u32) -> Manifest {
        let segments = self.segments.values().map(|it| it.listed).collect();
        Manifest {
            log,
            next,
            segments,
        }
    }
}

impl Segments {
    pub fn new() -> Self {
        Self {
            table: Mutex::default(),
            open: Cache::new(MAX_OPEN_FILES),
        }
    }

    /// Nobody holds this while waiting for the disk.
    pub fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock()
    }

    pub fn keep_open(&self, listed: &Listed, file: SegmentFile) {
        self.open.insert((listed.id, listed.generation), file);
    }

    pub fn close(&self, id: u32, generation: u32) {
        self.open.remove(&(id, generation));
    }

    /// The file of a generation of a segment. `None` if no file has that generation now.
    pub fn file(
        &self,
        (disk, root): (&dyn Disk, &std::path::Path),
        (id, generation): (u32, u32),
        wait: Wait,
    ) -> Result<Option<SegmentFile>, Error> {
        if let Some(file) = self.open.get(&(id, generation)) {
            return Ok(Some(file));
        }
        let table = self.table();
        if let Some((.., file)) = table
            .replaced
            .as_ref()
            .filter(|it| (it.0, it.1) == (id, generation))
        {
            return Ok(Some(file.clone()));
        }
        let current = |table: &Table| {
            table
                .get(id)
                .filter(|it| it.listed.generation == generation)
                .cloned()
        };
        let Some(segment) = current(&table) else {
            return Ok(None);
        };
        drop(table);
        if wait == Wait::Never {
            return Err(Error::WouldBlock);
        }
        let (path, seed) = (root.join(path_of(id)), segment.listed.seed);
        let Some(file) = if_found(disk.open(&path)).map_err(|error| open_error(error, &path))?
        else {
            return Ok(None);
        };
        if file.metadata()?.inode != segment.inode
            && read_preamble(&file)?.is_none_or(|it| it.seed != seed)
        {
            return Ok(None);
        }
        let file = SegmentFile {
            file: Arc::new(file),
            seed,
        };
        // Under the lock, so that a file which compaction has just replaced does not stay open.
        let table = self.table();
        if current(&table).is_some() {
            self.keep_open(&segment.listed, file.clone());
        }
        Ok(Some(file))
    }
}
