//! Choosing what counts for each key: its last record in the log, or its file in the hashed folders.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow::{self, Continue};
use std::path::Path;
use std::sync::Arc;

use thumbring_ring::{Key, Stamp};

use super::folders::{self, KeyId};
use super::segments::{Brief, NewestFirst, Segment};
use super::{Found, Held};
use crate::disk::Wait;
use crate::packed::segment::record::{Header, Kind};

/// Beyond this many, a missing file is reported at once.
const MAX_AWAITED: usize = 1 << 16;
/// How often the end of the log is read again to explain missing files.
const MAX_LAST_LOOKS: usize = 4;

/// A pointer whose file is not there. A running node may have just packed or removed that file.
struct Awaited {
    key: Key,
    stamp: Stamp,
    segment: u32,
}

pub(super) struct Walk<'a> {
    root: &'a Path,
    log: NewestFirst<'a>,
    visit: &'a mut dyn FnMut(Found) -> ControlFlow<()>,
    /// The keys whose last record, or whose file, has been found.
    decided: BTreeSet<KeyId>,
    /// The last intent of each key for which no later record has been found.
    intents: BTreeMap<KeyId, Stamp>,
    awaited: BTreeMap<KeyId, Awaited>,
}

impl<'a> Walk<'a> {
    pub fn new(
        root: &'a Path,
        wanted: &'a dyn Fn(&Key) -> bool,
        visit: &'a mut dyn FnMut(Found) -> ControlFlow<()>,
    ) -> Self {
        Self {
            root,
            log: NewestFirst::new(root, wanted),
            visit,
            decided: BTreeSet::new(),
            intents: BTreeMap::new(),
            awaited: BTreeMap::new(),
        }
    }

    pub fn run(mut self) -> ControlFlow<()> {
        self.read_log()?;
        self.read_folders()?;
        // A running node may have moved files out of the folders before they were reached.
        for _ in 0..MAX_LAST_LOOKS {
            self.log.catch_up();
            self.read_log()?;
            if self.awaited.is_empty() {
                break;
            }
        }
        let mut missing = self.awaited.into_values();
        missing.try_for_each(|it| (self.visit)(Found::Missing(it.key)))
    }

    fn read_log(&mut self) -> ControlFlow<()> {
        loop {
            let segment = self.log.next();
            self.log.flaws.drain(..).try_for_each(&mut *self.visit)?;
            let Some(segment) = segment else {
                return Continue(());
            };
            let records = segment.records.iter().rev();
            let last: Vec<_> = records.filter(|record| self.is_last(record)).collect();
            // The disk is read forwards.
            for record in last.into_iter().rev() {
                self.settle(&segment, record)?;
            }
        }
    }

    /// Whether a record decides its key. Later records must be given first.
    fn is_last(&mut self, record: &Brief) -> bool {
        let awaited = self.awaited.get(&record.key);
        let awaited = awaited.filter(|it| it.segment <= record.at.segment);
        if record.kind != Kind::Intent {
            let was_awaited = awaited.is_some() && self.awaited.remove(&record.key).is_some();
            return self.decided.insert(record.key) || was_awaited;
        }
        if awaited.is_some_and(|it| it.stamp == record.stamp) {
            // The node has begun to remove the file.
            self.awaited.remove(&record.key);
        } else if !self.decided.contains(&record.key) {
            self.intents.entry(record.key).or_insert(record.stamp);
        }
        false
    }

    /// Compares a key's last record with its file in the hashed folders, and reports the winner.
    fn settle(&mut self, segment: &Segment, record: &Brief) -> ControlFlow<()> {
        let (at, intent) = (record.at, self.intents.remove(&record.key));
        let failed = |error| Found::Failed(segment.path.clone(), format!("{error}"));
        let header = match segment.file.header(at.offset, at.length, Wait::ForDisk) {
            Ok(found) => found.header,
            Err(error) => return (self.visit)(failed(error)),
        };
        let file = match folders::find(self.root, &header.key) {
            Ok(file) => file,
            Err((path, why)) => {
                (self.visit)(Found::Failed(path, why))?;
                if record.kind != Kind::Data {
                    return Continue(());
                }
                None
            }
        };
        let stamp_of = |file: &Held| file.described.as_ref().map(|it| it.1.stamp);
        let (in_folder, logged) = (file.as_ref().and_then(stamp_of), Some(record.stamp));
        let file_counts = match record.kind {
            // Packing has yet to delete the file, which stands in if the record is damaged.
            Kind::Data if in_folder == logged => {
                let whole = segment.file.whole(at.offset, at.length, Wait::ForDisk);
                let damage = whole.err().map(failed);
                let is_damaged = damage.is_some();
                damage.into_iter().try_for_each(&mut *self.visit)?;
                is_damaged
            }
            Kind::Pointer => in_folder >= logged,
            // After an intent the folder decides, since a removed version may have come back.
            Kind::Removal if intent.is_some() => true,
            _ => in_folder > logged,
        };
        match (file.filter(|_| file_counts), record.kind) {
            (Some(file), _) => (self.visit)(Found::Held(file)),
            (None, Kind::Data) => (self.visit)(Found::Held(held(segment, record, header))),
            // An intent with the pointer's own stamp announces the file's removal.
            (None, Kind::Pointer) if intent != logged => self.miss(record, header.key),
            (None, _) => Continue(()),
        }
    }

    fn miss(&mut self, pointer: &Brief, key: Key) -> ControlFlow<()> {
        if self.awaited.len() >= MAX_AWAITED {
            return (self.visit)(Found::Missing(key));
        }
        let awaited = Awaited {
            key,
            stamp: pointer.stamp,
            segment: pointer.at.segment,
        };
        self.awaited.insert(pointer.key, awaited);
        Continue(())
    }

    /// Reports the files of the keys that the log does not mention.
    fn read_folders(&mut self) -> ControlFlow<()> {
        for path in folders::stored_files(self.root) {
            let opened = match path {
                Ok(path) if self.decided.contains(&KeyId::of_file(&path)) => continue,
                path => path.and_then(folders::open),
            };
            match opened {
                Ok(Some(file)) => {
                    self.decided.insert(KeyId::of_file(&file.path));
                    (self.visit)(Found::Held(file))?;
                }
                Ok(None) => {}
                Err((path, why)) => (self.visit)(Found::Failed(path, why))?,
            }
        }
        Continue(())
    }
}

/// A file's bytes end its record.
fn held(segment: &Segment, record: &Brief, header: Header) -> Held {
    let end = u64::from(record.at.offset) + u64::from(record.at.length);
    Held {
        path: segment.path.clone(),
        file: Arc::clone(&segment.file.file),
        start: end - header.record.length,
        described: Some((header.key, header.record)),
    }
}
