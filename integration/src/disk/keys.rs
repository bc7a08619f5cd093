//! What each key has, in either format, while the node appends, packs and compacts.
//!
//! The last record for a key counts, unless the hashed folders have a newer file. The index is never
//! read, so a test sees what a rebuild would find.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use thumbring_ring::{Checksummer, Key, Record};
use thumbring_store::offline::log::{Change, Logged};
use thumbring_store::{Wait, inspect_on};

use super::log::Log;
use super::{Disk, position_in, position_of};

/// A file or tombstone whose checksums are right.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stored {
    /// Its segment, or its own file in the hashed folders.
    pub path: PathBuf,
    /// Its version as `/locate` writes it. Versions sort as text.
    pub version: String,
    /// The uploaded bytes; `None` for a tombstone.
    pub body: Option<Vec<u8>>,
}

/// Where a key's file or tombstone is, sound or not.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Place {
    /// Its segment, or its own file in the hashed folders.
    pub path: PathBuf,
    /// Its record's bytes in the segment. `None` for a file of its own.
    pub record: Option<Range<u64>>,
}

enum Source<'a> {
    Record(&'a Logged),
    File(PathBuf),
}

impl Disk {
    /// Every file and tombstone by key. Panics at a damaged one.
    pub fn contents(&self) -> BTreeMap<String, Stored> {
        let (log, files) = self.survey();
        let read = |position: u64| {
            let source = self.choose(&log, position, files.get(&position).cloned())?;
            // A running node may have moved or removed it since the listing.
            let again = |_| self.look_up(position).transpose();
            let read = self.read(&source).map(Some).or_else(again);
            read.unwrap_or_else(|error| panic!("damaged: {error}"))
        };
        let positions = positions(&log, &files);
        positions.into_iter().filter_map(read).collect()
    }

    /// For each sound file and tombstone whose name begins so, its segment or its own file.
    pub fn paths_under(&self, prefix: &str) -> Vec<PathBuf> {
        let (log, files) = self.survey();
        let path = |position: u64| {
            let source = self.choose(&log, position, files.get(&position).cloned())?;
            let (name, stored) = self.read(&source).ok()?;
            name.starts_with(prefix).then_some(stored.path)
        };
        positions(&log, &files)
            .into_iter()
            .filter_map(path)
            .collect()
    }

    /// How many keys have a file or a tombstone, sound or not.
    pub fn count(&self) -> usize {
        let (log, files) = self.survey();
        positions(&log, &files).len()
    }

    /// Whether `key` has a file or a tombstone, sound or not. A record whose header is damaged no
    /// longer has a key.
    pub fn has(&self, key: &str) -> bool {
        self.place_of(key).is_some()
    }

    /// Where the file or tombstone for `key` is, sound or not.
    pub fn place_of(&self, key: &str) -> Option<Place> {
        let (file, log) = (self.path_of(key), self.log());
        Some(match self.choose(&log, position_of(key), file)? {
            Source::File(path) => Place { path, record: None },
            Source::Record(logged) => Place {
                path: logged.segment.clone(),
                record: Some(logged.bytes.clone()),
            },
        })
    }

    /// Whether the file or tombstone for `key` is a record in a segment.
    pub fn is_packed(&self, key: &str) -> bool {
        self.place_of(key).is_some_and(|it| it.record.is_some())
    }

    /// The file or tombstone for `key`, if there is a sound one.
    pub fn find(&self, key: &str) -> Option<Stored> {
        let found = self.look_up(position_of(key))?;
        found.ok().map(|(_, stored)| stored)
    }

    /// Whether there is a sound file for `key` with these bytes.
    pub fn holds(&self, key: &str, body: impl AsRef<[u8]>) -> bool {
        self.find(key)
            .is_some_and(|stored| stored.body.as_deref() == Some(body.as_ref()))
    }

    /// Whether there is a tombstone for `key`.
    pub fn holds_tombstone(&self, key: &str) -> bool {
        self.find(key).is_some_and(|stored| stored.body.is_none())
    }

    /// The folders are listed first, since packing writes the record before it removes the file.
    fn survey(&self) -> (Arc<Log>, HashMap<u64, PathBuf>) {
        let paths = self.paths().into_iter();
        let named = |path: PathBuf| match position_in(&path) {
            Some(position) => (position, path),
            None => panic!("{} is not named like a stored file", path.display()),
        };
        let files = paths.map(named).collect();
        (self.log(), files)
    }

    /// Reads what is at a position, and starts again if the node moves it meanwhile.
    fn look_up(&self, position: u64) -> Option<Result<(String, Stored), String>> {
        loop {
            let (file, log) = (self.file_at(position), self.log());
            let source = self.choose(&log, position, file)?;
            let read = self.read(&source);
            let has_moved = read.is_err()
                && match &source {
                    Source::Record(_) => self.has_compacted_since(&log),
                    Source::File(path) => !self.filesystem().exists(path),
                };
            if !has_moved {
                return Some(read);
            }
        }
    }

    /// `file` was listed before the log was read.
    fn choose<'a>(&self, log: &'a Log, position: u64, file: Option<PathBuf>) -> Option<Source<'a>> {
        match log.last.get(&position) {
            Some(logged) if logged.change == Change::Stored => {
                let is_newer = |path: &PathBuf| {
                    let found = inspect_on(self.filesystem(), path);
                    // After a power cut, an old name may lead to another key's file.
                    found.is_ok_and(|(key, it)| key == logged.key && it.stamp > logged.record.stamp)
                };
                let file = file.filter(is_newer);
                Some(file.map_or(Source::Record(logged), Source::File))
            }
            Some(logged) if logged.change == Change::InFolders => {
                file.or_else(|| self.file_at(position)).map(Source::File)
            }
            _ => file.map(Source::File),
        }
    }

    fn read(&self, source: &Source) -> Result<(String, Stored), String> {
        let (path, read) = match source {
            Source::Record(logged) => (&logged.segment, self.read_record(logged)),
            Source::File(path) => (path, self.read_file(path)),
        };
        let (key, record, body) = read.map_err(|error| format!("{}: {error}", path.display()))?;
        let stored = Stored {
            path: path.clone(),
            version: record.stamp.version.to_string(),
            body: (!record.stamp.deleted).then_some(body),
        };
        Ok((String::from_utf8_lossy(key.name()).into_owned(), stored))
    }

    fn read_record(&self, logged: &Logged) -> Read {
        let (key, record) = (logged.key.clone(), logged.record.clone());
        let mut body = vec![0; usize::try_from(record.length)?];
        let segment = self.filesystem().open(&logged.segment)?;
        segment.read_exact_at(&mut body, logged.bytes.end - record.length, Wait::ForDisk)?;
        let mut checksummer = Checksummer::default();
        checksummer.update(&body);
        match Checksummer::combine(&checksummer.finish()) == record.checksum {
            true => Ok((key, record, body)),
            false => Err(format!("the record of {key} fails its checksum").into()),
        }
    }

    fn read_file(&self, path: &Path) -> Read {
        loop {
            let mut bytes = self.filesystem().read(path)?;
            let inspected = inspect_on(self.filesystem(), path);
            if bytes != self.filesystem().read(path)? {
                // Replaced meanwhile, so the record may not describe these bytes.
                continue;
            }
            let (key, record) = inspected?;
            bytes.truncate(usize::try_from(record.length)?);
            return Ok((key, record, bytes));
        }
    }
}

type Read = Result<(Key, Record, Vec<u8>), Box<dyn std::error::Error>>;

/// The positions that have a record or a file.
fn positions(log: &Log, files: &HashMap<u64, PathBuf>) -> BTreeSet<u64> {
    let packed = log.last.iter().filter(|it| it.1.change == Change::Stored);
    packed.map(|it| it.0).chain(files.keys()).copied().collect()
}
