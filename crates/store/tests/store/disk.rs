//! A store in a temporary directory, and ways to fill it and look at it.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use proptest::test_runner::{Config, RngSeed};
use tempfile::TempDir;
use thumbring_ring::{Checksummer, Key, Record, Stamp, Version};
use thumbring_store::{Contents, Directory, Error, Marker, OpenError, Options, Store, Wait};

pub struct Disk {
    pub store: Store,
    /// The positions that the store reported as quarantined.
    pub reports: mpsc::Receiver<u64>,
    pub folder: TempDir,
}

impl Disk {
    pub fn new(depth: u8) -> Self {
        let folder = TempDir::new().unwrap();
        lock(folder.path()).unwrap().mark(marker(depth)).unwrap();
        Self::open(folder, options())
    }

    pub fn open(folder: TempDir, mut options: Options) -> Self {
        let (sender, reports) = mpsc::channel();
        options.on_quarantine = Box::new(move |position| sender.send(position).unwrap());
        let store = Store::open(lock(folder.path()).unwrap(), options).unwrap();
        Self {
            store,
            reports,
            folder,
        }
    }

    pub fn reopen(self, options: Options) -> Self {
        drop(self.store);
        Self::open(self.folder, options)
    }

    pub fn put(&self, key: &Key, clock: u64, body: &[u8]) -> Record {
        let record = record(clock, body);
        write(&self.store, key, &record, body);
        record
    }

    pub fn get(&self, key: &Key) -> Result<Option<Vec<u8>>, Error> {
        let opened = self.store.read(key, Wait::ForDisk)?;
        opened.map(|opened| drain(opened.contents)).transpose()
    }

    pub fn files_in(&self, folder: &str) -> Vec<PathBuf> {
        files_under(&self.folder.path().join(folder))
    }

    pub fn path_of(&self, key: &Key) -> PathBuf {
        let position = format!("{:016x}", key.position());
        let mut files = self.files_in("files").into_iter();
        files
            .find(|path| path.to_string_lossy().contains(&position))
            .unwrap()
    }
}

pub fn cases(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Unsynced, for speed: only a power cut could tell the difference.
pub fn options() -> Options {
    Options {
        fsync: false,
        reserve: 0,
        on_quarantine: Box::new(drop),
    }
}

pub fn marker(depth: u8) -> Marker {
    Marker::new("thumbs", &"a".parse().unwrap(), depth)
}

pub fn lock(path: &Path) -> Result<Directory, OpenError> {
    Directory::lock(path, "thumbs", &"a".parse().unwrap())
}

pub fn cat() -> Key {
    Key::public(b"cat.png")
}

/// No two nearby blocks are alike, so bytes from the wrong offset show.
pub fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|n| (n % 251) as u8).collect()
}

pub fn record(clock: u64, body: &[u8]) -> Record {
    let mut checksummer = Checksummer::default();
    checksummer.update(body);
    Record {
        stamp: Stamp {
            version: Version {
                clock,
                proxy: 0x0a0b_0c0d,
            },
            deleted: false,
        },
        length: body.len() as u64,
        checksum: Checksummer::combine(&checksummer.finish()),
        modified: 1_700_000_000_000,
        expires: None,
        lasting: false,
        content_type: String::new(),
    }
}

pub fn tombstone(clock: u64) -> Record {
    let file = record(clock, b"");
    Record::tombstone(file.stamp.version, file.modified)
}

/// Returns what the key had before.
pub fn write(store: &Store, key: &Key, record: &Record, body: &[u8]) -> Option<Record> {
    let (first, last) = body.split_at(body.len() / 3);
    let mut draft = store.draft(key.clone(), record.clone()).unwrap();
    draft.write(first).unwrap();
    store.commit(draft.seal(last).unwrap()).unwrap()
}

pub fn drain(contents: Contents) -> Result<Vec<u8>, Error> {
    let reader = match contents {
        Contents::Whole(bytes) => return Ok(bytes.into()),
        Contents::Large(reader) => reader,
    };
    let mut bytes = Vec::new();
    loop {
        match reader.chunk_at(bytes.len() as u64, Wait::ForDisk)? {
            chunk if chunk.is_empty() => return Ok(bytes),
            chunk => bytes.extend_from_slice(&chunk),
        }
    }
}

pub fn files_under(path: &Path) -> Vec<PathBuf> {
    if !path.is_dir() {
        return vec![path.to_owned()];
    }
    let entries = fs::read_dir(path).unwrap();
    let mut files: Vec<_> = entries
        .flat_map(|entry| files_under(&entry.unwrap().path()))
        .collect();
    files.sort();
    files
}
