//! What `export --from-data` finds in a data directory.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use tempfile::TempDir;
use thumbring_ring::{Key, Record, Span};
use thumbring_store::Store;
use thumbring_store::offline::holdings::count;

use super::bytes::{DATA, INTENT, POINTER, REMOVAL, Raw, Segment};
use super::{Holdings, PACK_UNDER, compact, holdings_of, open, upgrade, walk_with};
use crate::disk::{cat, files_under, pattern, record, tombstone, write};

type State = Option<(Record, Vec<u8>)>;

/// A store that does random work, and what it should hold.
struct Busy {
    store: Store,
    random: Rng,
    clock: u64,
    held: Holdings,
    /// The last version of each key that was removed, which may migrate back.
    removed: Holdings,
    /// Each key's states since this was last cleared.
    states: BTreeMap<Key, Vec<State>>,
}

impl Busy {
    const KEYS: u8 = 24;

    /// It begins in format 1, so some of its files have no record in the log.
    fn new(root: &Path, seed: u64) -> Self {
        let mut busy = Self {
            store: open(root),
            random: Rng::with_seed(seed),
            clock: 0,
            held: Holdings::new(),
            removed: Holdings::new(),
            states: BTreeMap::new(),
        };
        (0..20).for_each(|_| busy.step());
        assert_eq!(holdings_of(root), (busy.held.clone(), vec![]));
        upgrade(&busy.store);
        busy
    }

    fn step(&mut self) {
        let key = Key::public(&[b'a' + self.random.u8(..Self::KEYS)]);
        self.clock += 1;
        let body = pattern(self.random.usize(..PACK_UNDER * 3 / 2));
        let before = self.held.get(&key).cloned();
        let after = match (self.random.u8(..12), &before) {
            (0..=4, _) => Some((record(self.clock, &body), body)),
            (5, _) => Some((tombstone(self.clock), vec![])),
            (6..=8, Some(held)) => {
                assert!(self.store.remove(&key, held.0.stamp).unwrap());
                self.removed.insert(key.clone(), held.clone());
                self.held.remove(&key);
                None
            }
            (6..=8, None) => self.removed.get(&key).cloned(),
            (9, _) => {
                let span = Span::with_prefix(self.random.u64(..4), 2);
                self.store.pack(span, 4).unwrap();
                return;
            }
            _ => {
                let segments = self.store.usage().segments;
                let segment = self.random.choice(segments);
                return segment
                    .into_iter()
                    .for_each(|it| compact(&self.store, it.id));
            }
        };
        if let Some((record, body)) = &after {
            write(&self.store, &key, record, body);
            self.held
                .insert(key.clone(), (record.clone(), body.clone()));
        }
        self.states.entry(key).or_insert(vec![before]).push(after);
    }
}

#[test]
fn a_walk_finds_what_the_store_holds_with_no_index_marker_or_manifest() {
    for seed in 0..6 {
        let folder = TempDir::new().unwrap();
        let (root, mut busy) = (folder.path(), Busy::new(folder.path(), seed));
        for step in 0..100 {
            busy.step();
            assert_eq!(
                holdings_of(root),
                (busy.held.clone(), vec![]),
                "{seed}, {step}"
            );
        }
        assert_eq!(count(root, &|_| true).unwrap(), busy.held.len());
        drop(busy.store);
        fs::remove_dir_all(root.join("index")).unwrap();
        fs::remove_file(root.join("marker.json")).unwrap();
        fs::remove_file(root.join("segments/manifest.json")).unwrap();

        let (found, flaws) = holdings_of(root);
        assert_eq!(found, busy.held, "{seed}");
        assert_flaws(&flaws, &["manifest.json is missing"]);
    }
}

#[test]
fn a_walk_finds_each_key_as_it_was_at_some_time_while_the_node_works() {
    for seed in 0..8 {
        let folder = TempDir::new().unwrap();
        let mut busy = Busy::new(folder.path(), seed);
        (0..40).for_each(|_| busy.step());
        for round in 0..3 {
            busy.states.clear();
            let (found, flaws) = walk_with(folder.path(), || (0..4).for_each(|_| busy.step()));

            assert_flaws(&flaws, &[]);
            for key in (0..Busy::KEYS).map(|n| Key::public(&[b'a' + n])) {
                let unchanged = vec![busy.held.get(&key).cloned()];
                let states = busy.states.get(&key).unwrap_or(&unchanged);
                let state = found.get(&key).cloned();
                assert!(states.contains(&state), "{seed}, {round}, {key}: {state:?}");
            }
        }
    }
}

#[track_caller]
fn assert_flaws(flaws: &[String], wanted: &[&str]) {
    let matches = flaws.iter().zip(wanted).all(|(it, text)| it.contains(text));
    assert!(matches && flaws.len() == wanted.len(), "{flaws:?}");
}

/// Makes a directory whose log has records of these kinds and clocks for one key. `file` is the clock
/// of that key's file in the hashed folders.
fn directory(log: &[(u8, u64)], file: Option<u64>) -> TempDir {
    let (folder, mut segment) = (TempDir::new().unwrap(), Segment::new(7));
    let store = open(folder.path());
    if let Some(clock) = file {
        write(&store, &cat(), &record(clock, b"meow"), b"meow");
    }
    for &(kind, clock) in log {
        segment.push(&Raw::new(kind, &cat(), &record(clock, b"meow"), b"meow"));
    }
    let segments = folder.path().join("segments");
    fs::create_dir(&segments).unwrap();
    fs::write(segments.join("00000000.seg"), &segment.bytes).unwrap();
    fs::write(segments.join("manifest.json"), segment.manifest(true)).unwrap();
    folder
}

#[test]
fn a_file_in_the_folders_is_weighed_against_the_last_record() {
    let (sound, missing): (&[&str], &[&str]) = (&[], &["missing public/cat.png"]);
    let check = |log: &[(u8, u64)], file, clock: Option<u64>, flaws| {
        let (found, found_flaws) = holdings_of(directory(log, file).path());
        let found = found.get(&cat()).map(|it| it.0.stamp.version.clock);
        assert_eq!(found, clock, "{log:?} and {file:?}");
        assert_flaws(&found_flaws, flaws);
    };
    check(&[], Some(1), Some(1), sound);
    check(&[(DATA, 2)], Some(1), Some(2), sound);
    check(&[(DATA, 2)], Some(3), Some(3), sound);
    check(&[(DATA, 2), (INTENT, 3)], None, Some(2), sound);
    // The last record counts, and not the highest stamp.
    check(&[(DATA, 2), (REMOVAL, 2), (DATA, 1)], None, Some(1), sound);
    check(&[(DATA, 2), (REMOVAL, 2)], None, None, sound);
    check(&[(POINTER, 2), (REMOVAL, 2)], Some(2), None, sound);
    check(&[(POINTER, 2), (REMOVAL, 2)], Some(3), Some(3), sound);
    check(&[(REMOVAL, 2), (INTENT, 2)], Some(2), Some(2), sound);
    check(&[(INTENT, 2), (POINTER, 2)], Some(2), Some(2), sound);
    check(&[(POINTER, 2), (INTENT, 2)], None, None, sound);
    check(&[(DATA, 1), (INTENT, 2), (POINTER, 2)], None, None, missing);
    check(&[(POINTER, 2), (INTENT, 3)], None, None, missing);
    check(&[(POINTER, 2)], Some(1), None, missing);
}

#[test]
fn a_file_that_was_being_packed_stands_in_for_its_damaged_record() {
    let folder = directory(&[(DATA, 2)], Some(2));
    edit(&segments_in(folder.path())[0], |bytes| {
        *bytes.last_mut().unwrap() ^= 1
    });

    let (found, flaws) = holdings_of(folder.path());
    assert_eq!(found[&cat()].1, b"meow");
    assert_flaws(&flaws, &["fail their checksum"]);
}

#[test]
fn each_kind_of_lost_records_is_reported_and_the_other_keys_are_found() {
    let check = |harm: &dyn Fn(&[PathBuf]), lost: usize, flaws: &[&str]| {
        let folder = TempDir::new().unwrap();
        let store = open(folder.path());
        upgrade(&store);
        // Four records fill a segment.
        for n in 0..16 {
            write(
                &store,
                &Key::public(&[n]),
                &record(1, &pattern(99)),
                &pattern(99),
            );
        }
        drop(store);
        harm(&segments_in(folder.path()));
        let (found, found_flaws) = holdings_of(folder.path());
        assert_flaws(&found_flaws, flaws);
        assert_eq!(found.len(), 16 - lost, "{flaws:?}");
    };
    let remove = |path: &Path| fs::remove_file(path).unwrap();
    let beside = |segments: &[PathBuf], name| segments[0].with_file_name(name);
    let cut = |bytes: &mut Vec<u8>| bytes.truncate(48 + 200);

    let both = ["0.seg is missing", "2.seg is missing"];
    check(
        &|it| [0, 2].into_iter().for_each(|n| remove(&it[n])),
        8,
        &both,
    );
    check(&|it| remove(&it[3]), 4, &["3.seg is missing"]);
    check(&|it| edit(&it[1], cut), 3, &["1.seg is cut short"]);
    check(
        &|it| edit(&it[1], |it| it[300] ^= 1),
        1,
        &["1.seg is damaged at byte 248"],
    );
    check(
        &|it| edit(&it[1], |it| it[9] ^= 1),
        0,
        &["Remark(\"the preamble of"],
    );
    check(
        &|it| edit(&it[3], |it| it.extend(b"TREC")),
        0,
        &["Remark(\"segments/00000003"],
    );
    let noted = |it: &[PathBuf]| fs::write(beside(it, "lost-records"), b"").unwrap();
    check(&noted, 0, &["records are lost"]);
    let cut_and_unlisted = |it: &[PathBuf]| {
        edit(&it[1], cut);
        remove(&beside(it, "manifest.json"));
    };
    check(
        &cut_and_unlisted,
        3,
        &["manifest.json", "1.seg is cut short"],
    );
    let all = |it: &[PathBuf]| fs::remove_dir_all(it[0].parent().unwrap()).unwrap();
    check(&all, 16, &["manifest.json"]);
}

fn segments_in(root: &Path) -> Vec<PathBuf> {
    let mut paths = files_under(&root.join("segments"));
    paths.retain(|path| path.extension().is_some_and(|it| it == "seg"));
    paths
}

fn edit(path: &Path, change: impl Fn(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}
