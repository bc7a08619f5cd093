//! A store in format 2 with small segments, on a disk that can fail.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use tempfile::TempDir;
use thumbring_ring::{Key, Record};
use thumbring_store::offline::log::{self, Logged};
use thumbring_store::{
    Directory, Error, Options, OsDisk, OutsideChange, Packing, Sealed, Store, Wait,
};

use super::faulty::FaultyDisk;
use crate::disk::{drain, files_under, marker, record, tombstone};

pub const PACK_UNDER: usize = 8000;
pub const SEGMENT_BYTES: u64 = 32_000;

pub struct Rig {
    store: Option<Store>,
    pub disk: FaultyDisk,
    pub packing: Packing,
    pub reserve: u64,
    pub outside_changes: Arc<Mutex<Vec<OutsideChange>>>,
    folder: TempDir,
}

pub fn key(name: impl ToString) -> Key {
    Key::public(name.to_string().as_bytes())
}

/// Bytes that no other clock gives, so that a search of the disk finds only this version.
pub fn body(clock: u64, length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(clock);
    (0..length).map(|_| random.u8(..)).collect()
}

impl std::ops::Deref for Rig {
    type Target = Store;

    fn deref(&self) -> &Store {
        self.store.as_ref().expect("the store is open")
    }
}

impl Rig {
    pub fn new() -> Self {
        let rig = Self::in_format_1(|_| ());
        rig.upgrade().unwrap();
        rig
    }

    pub fn in_format_1(configure: impl FnOnce(&mut Self)) -> Self {
        let mut packing = Packing::default();
        (packing.pack_under, packing.segment_bytes) = (PACK_UNDER as u64, SEGMENT_BYTES);
        packing.index_cache = 1 << 20;
        let mut rig = Self {
            store: None,
            disk: FaultyDisk::default(),
            packing,
            reserve: 0,
            outside_changes: Arc::default(),
            folder: TempDir::new().unwrap(),
        };
        configure(&mut rig);
        rig.lock().mark(marker(2)).unwrap();
        rig.start();
        rig
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    fn lock(&self) -> Directory {
        let disk = Arc::new(self.disk.clone());
        Directory::lock_on(disk, self.path(), "thumbs", &"a".parse().unwrap()).unwrap()
    }

    /// The store saves nothing when it is dropped, so this is a `kill -9`.
    pub fn kill(&mut self) {
        self.store = None;
    }

    pub fn start(&mut self) {
        let options = Options {
            fsync: true,
            reserve: self.reserve,
            on_quarantine: Box::new(drop),
        };
        let store = Store::open_with(self.lock(), options, self.packing).unwrap();
        let changes = Arc::clone(&self.outside_changes);
        store.on_outside_change(move |_, change| changes.lock().unwrap().push(change));
        store.sync_previous_run().unwrap();
        store.build_index().unwrap();
        self.store = Some(store);
    }

    pub fn restart(&mut self) {
        self.kill();
        self.start();
    }

    pub fn rebuild(&mut self) {
        self.kill();
        fs::remove_dir_all(self.path().join("index")).unwrap();
        self.start();
    }

    pub fn sealed(&self, key: &Key, clock: u64, length: usize) -> Result<Sealed, Error> {
        let body = body(clock, length);
        let record = thumbring_ring::FullRecord::plain(record(clock, &body));
        self.seal_bytes(key.clone(), record, vec![body.into()])
    }

    pub fn try_put(&self, key: &Key, clock: u64, length: usize) -> Result<Option<Record>, Error> {
        self.commit(self.sealed(key, clock, length)?)
    }

    pub fn put(&self, key: &Key, clock: u64, length: usize) {
        self.try_put(key, clock, length).unwrap();
    }

    pub fn delete(&self, key: &Key, clock: u64) {
        self.commit(self.seal_tombstone(key, &tombstone(clock)).unwrap())
            .unwrap();
    }

    /// Removes whatever a key has.
    pub fn drop_key(&self, key: &Key) {
        let stamp = self.durable_record(key).unwrap().unwrap().stamp;
        assert!(self.remove(key, stamp).unwrap());
        self.sync_removals().unwrap();
    }

    /// The clock of a key's file or tombstone, after checking that its bytes belong to that clock.
    pub fn clock_of(&self, key: &Key) -> Option<u64> {
        let opened = self.read(key, Wait::ForDisk).unwrap()?;
        let (clock, length) = (opened.record.stamp.version.clock, opened.record.length);
        assert!(
            drain(opened.contents).unwrap() == body(clock, length as usize),
            "{key} has wrong bytes"
        );
        Some(clock)
    }

    /// Seals the active segment.
    pub fn roll(&self) {
        self.freeze().unwrap();
    }

    pub fn compact(&self, id: u32) -> Result<u64, Error> {
        let Some(mut compaction) = self.begin_compaction(id)? else {
            return Ok(0);
        };
        loop {
            if let Some(freed) = self.compact_step(&mut compaction)? {
                return Ok(freed);
            }
        }
    }

    pub fn compact_all(&self) -> Result<(), Error> {
        for id in self.usage().segments.iter().map(|it| it.id) {
            if self
                .usage()
                .segments
                .iter()
                .any(|it| it.id == id && it.dead_bytes > 0)
            {
                self.compact(id)?;
            }
        }
        self.shrink_index()
    }

    pub fn segment(&self, id: u32) -> PathBuf {
        self.path().join(format!("segments/{id:08x}.seg"))
    }

    pub fn segments(&self) -> Vec<PathBuf> {
        let mut files = self.files_in("segments");
        files.retain(|path| path.extension().is_some_and(|it| it == "seg"));
        files
    }

    pub fn files_in(&self, folder: &str) -> Vec<PathBuf> {
        files_under(&self.path().join(folder))
    }

    pub fn records(&self) -> Vec<Logged> {
        let mut all = Vec::new();
        let keep = |record| {
            all.push(record);
            Ok(())
        };
        log::replay(&OsDisk, self.path(), keep).unwrap();
        all
    }

    pub fn last_record(&self, key: &Key) -> Logged {
        self.records()
            .into_iter()
            .rfind(|it| it.key == *key)
            .unwrap()
    }

    pub fn make_unreadable(&self, path: &Path, bytes: Range<u64>) {
        self.disk.faults().unreadable = Some((path.metadata().unwrap().ino(), bytes));
    }

    /// Whether any file in the data directory has the start of this version's bytes.
    pub fn has_bytes_of(&self, clock: u64) -> bool {
        let has = |path: &PathBuf| {
            memchr::memmem::find(&fs::read(path).unwrap(), &body(clock, 32)).is_some()
        };
        files_under(self.path()).iter().any(has)
    }

    #[track_caller]
    pub fn assert_no_alarm(&self) {
        assert!(!self.has_lost_records());
        assert_eq!(*self.outside_changes.lock().unwrap(), []);
        assert_eq!(self.quarantined(), []);
    }
}

pub fn flip(path: &Path, offset: u64) {
    let (file, mut byte) = (
        fs::File::options()
            .read(true)
            .write(true)
            .open(path)
            .unwrap(),
        [0],
    );
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

pub fn cut(path: &Path, length: u64) {
    fs::File::options()
        .write(true)
        .open(path)
        .unwrap()
        .set_len(length)
        .unwrap();
}
