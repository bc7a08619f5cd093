//! Reading the segments from the newest to the oldest, and noting what is wrong with them.
//!
//! A running node may compact a segment before its turn comes. That drops only records which later ones
//! have superseded, and those may have been written since the log's end was read. So the reader goes back
//! to the end of the log before it reads such a segment.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use thumbring_ring::{Key, Stamp};

use super::Found;
use super::folders::KeyId;
use crate::directory::{FORMAT, SEGMENTS};
use crate::disk::{Disk, OsDisk, if_found};
use crate::error::Error;
use crate::offline::marker_in;
use crate::packed::segment::manifest::Manifest;
use crate::packed::segment::read::SegmentFile;
use crate::packed::segment::record::Kind;
use crate::packed::segment::replay::Identified;
use crate::packed::segment::{LOST_RECORDS, Location, ids_in, path_of};

/// How often the folder is listed again because the manifest changed meanwhile.
const MAX_LISTINGS: usize = 16;
/// How many compactions a walk follows, and how many more for each segment that it begins with.
const MAX_COMPACTIONS: (usize, usize) = (1024, 4);

/// A record, without its key.
pub(super) struct Brief {
    pub key: KeyId,
    pub kind: Kind,
    pub stamp: Stamp,
    pub at: Location,
}

/// An open segment, and its records from oldest to newest.
pub(super) struct Segment {
    pub path: PathBuf,
    pub file: SegmentFile,
    pub records: Vec<Brief>,
}

/// What is left to read of a segment.
#[derive(Clone, Copy)]
struct Rest {
    /// Its generation before the log's end was last read.
    generation: u32,
    from: u32,
}

pub(super) struct NewestFirst<'a> {
    root: &'a Path,
    wanted: &'a dyn Fn(&Key) -> bool,
    manifest: Option<Manifest>,
    pending: BTreeMap<u32, Rest>,
    /// The lowest id above those that have been pending.
    next: u32,
    /// The newest segment that has been read, which may grow.
    newest: Option<(u32, Rest)>,
    /// A segment's id, and the length that the next segment's preamble gives it.
    sealed: Option<(u32, u32)>,
    compactions_left: usize,
    /// The caller takes these. Each is given once.
    pub flaws: Vec<Found>,
    reported: BTreeSet<String>,
}

impl<'a> NewestFirst<'a> {
    pub fn new(root: &'a Path, wanted: &'a dyn Fn(&Key) -> bool) -> Self {
        let mut log = Self {
            root,
            wanted,
            manifest: None,
            pending: BTreeMap::new(),
            next: 0,
            newest: None,
            sealed: None,
            compactions_left: 0,
            flaws: Vec::new(),
            reported: BTreeSet::new(),
        };
        // An upgrade writes the marker last, so this is read first.
        let has_log = marker_in(root)["format"] == FORMAT;
        let ids = log.catch_up();
        log.compactions_left = MAX_COMPACTIONS.0 + MAX_COMPACTIONS.1 * ids.len();
        match log.manifest.clone() {
            Some(manifest) => manifest.missing(&ids).for_each(|id| log.missing(id)),
            None if has_log || !ids.is_empty() => log.lost(format!(
                "{} is missing or damaged, so a missing segment would go unnoticed",
                Manifest::path().display()
            )),
            None => {}
        }
        if OsDisk.exists(&root.join(SEGMENTS).join(LOST_RECORDS)) {
            log.lost("the node has found that records are lost from its segments".into());
        }
        log
    }

    /// Makes all that has been written since the log's end was read come next. Returns the ids there are.
    pub fn catch_up(&mut self) -> Vec<u32> {
        let ids = self.list();
        let grown = self.newest.filter(|(id, _)| ids.binary_search(id).is_ok());
        if let Some((id, rest)) = grown {
            self.pending.entry(id).or_insert(rest);
        }
        for &id in ids.iter().filter(|&&id| id >= self.next) {
            let listed = self.manifest.as_ref().and_then(|it| it.find(id));
            let generation = listed.map_or(0, |it| it.generation);
            self.pending.insert(id, Rest::all_of(generation));
        }
        self.next = self.next.max(ids.last().map_or(0, |last| last + 1));
        ids
    }

    /// The ids of the segments, and a manifest that did not change while they were listed.
    fn list(&mut self) -> Vec<u32> {
        let load = || Manifest::load(&OsDisk, self.root).ok().flatten();
        let (mut manifest, mut ids) = (load(), Ok(None));
        for _ in 0..MAX_LISTINGS {
            ids = if_found(ids_in(&OsDisk, self.root));
            let later = load();
            if std::mem::replace(&mut manifest, later) == manifest {
                break;
            }
        }
        self.manifest = manifest;
        let ids = ids.inspect_err(|error| self.lost(format!("{SEGMENTS}: {error}")));
        ids.ok().flatten().unwrap_or_default()
    }

    pub fn next(&mut self) -> Option<Segment> {
        while let Some((id, rest)) = self.pending.pop_last() {
            match Identified::open(&OsDisk, self.root, id, self.manifest.as_ref()) {
                Ok(segment) => {
                    let generation = segment.listed.generation;
                    if generation == rest.generation {
                        return Some(self.read(&segment, rest.from));
                    } else if !self.follow_compaction() {
                        return Some(self.read(&segment, 0));
                    }
                    self.pending.insert(id, Rest::all_of(generation));
                }
                Err(Error::Io(error)) if error.kind() == ErrorKind::NotFound => {
                    self.follow_compaction();
                    let is_dropped = |it: &Manifest| id < it.next && it.find(id).is_none();
                    let is_link = self.root.join(path_of(id)).is_symlink();
                    if is_link || !self.manifest.as_ref().is_some_and(is_dropped) {
                        self.missing(id);
                        self.pending.remove(&id);
                    }
                }
                Err(error) => self.unreadable(id, &error),
            }
        }
        None
    }

    /// Returns whether it went back to the end of the log.
    fn follow_compaction(&mut self) -> bool {
        // A running node keeps a manifest. Without one, every compacted segment would look new.
        if self.manifest.is_none() {
            return false;
        }
        let Some(left) = self.compactions_left.checked_sub(1) else {
            self.lost("the node compacts its segments faster than they can be read".into());
            return false;
        };
        self.compactions_left = left;
        self.catch_up();
        true
    }

    fn read(&mut self, segment: &Identified, from: u32) -> Segment {
        let (id, generation) = (segment.listed.id, segment.listed.generation);
        let (name, mut records) = (path_of(id).display().to_string(), Vec::new());
        let replayed = segment.replay(from, |at, header| {
            if header.kind != Kind::Mark && (self.wanted)(&header.key) {
                records.push(Brief {
                    key: KeyId::of(&header.key),
                    kind: header.kind,
                    stamp: header.record.stamp,
                    at,
                });
            }
            Ok(())
        });
        let is_cut = |(before, length): (u32, u32)| {
            before == id && generation == 0 && segment.metadata.length < length.into()
        };
        let is_short = segment.is_short || self.sealed.is_some_and(is_cut);
        let previous_length = segment.preamble.map(|it| it.previous_length);
        self.sealed = id.checked_sub(1).zip(previous_length);
        let from = replayed.as_ref().map_or(from, |it| it.synced);
        if self.newest.is_none_or(|(newest, _)| newest <= id) {
            self.newest = Some((id, Rest { generation, from }));
        }
        match replayed.map(|it| (it.damage, it.is_torn)) {
            Err(error) => self.unreadable(id, &error),
            Ok(_) if is_short => self.lost(format!("{name} is cut short or outdated")),
            Ok((Some(offset), _)) => self.lost(format!("{name} is damaged at byte {offset}")),
            Ok((_, true)) => self.remark(format!(
                "{name} ends in an unfinished write, which is left out"
            )),
            Ok(_) if segment.preamble.is_none() => self.remark(format!(
                "the preamble of {name} is damaged, and the manifest makes up for it"
            )),
            Ok(_) => {}
        }
        Segment {
            path: self.root.join(path_of(id)),
            file: SegmentFile {
                file: Arc::clone(&segment.file),
                seed: segment.listed.seed,
            },
            records,
        }
    }

    fn missing(&mut self, id: u32) {
        self.lost(format!("{} is missing", path_of(id).display()));
    }

    fn unreadable(&mut self, id: u32, error: &Error) {
        self.lost(format!("cannot read {}: {error}", path_of(id).display()));
    }

    fn lost(&mut self, why: String) {
        if self.reported.insert(why.clone()) {
            self.flaws.push(Found::LostRecords(why));
        }
    }

    fn remark(&mut self, what: String) {
        if self.reported.insert(what.clone()) {
            self.flaws.push(Found::Remark(what));
        }
    }
}

impl Rest {
    fn all_of(generation: u32) -> Self {
        Self {
            generation,
            from: 0,
        }
    }
}
