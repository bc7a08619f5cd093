//! Both kinds of tree, against a plain map and against damage.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;
use tempfile::TempDir;

use super::*;
use crate::OsDisk;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;
type Batch = Vec<(Vec<u8>, Option<Vec<u8>>)>;

const CACHE_BYTES: u64 = 1 << 20;
const KEYS: u32 = 600;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Lsm,
    Simulated,
}

const KINDS: [Kind; 2] = [Kind::Lsm, Kind::Simulated];

/// A folder for one tree. Both kinds use the real disk here, so that the same code can damage them.
struct Place(Kind, TempDir);

impl Place {
    fn new(kind: Kind) -> Self {
        // These tests sync thousands of times, which is quick in memory.
        let folder = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new());
        Self(kind, folder.unwrap())
    }

    fn folder(&self) -> PathBuf {
        self.1.path().join("index")
    }

    fn create(&self) -> Tree {
        let disk: Arc<dyn Disk> = Arc::new(OsDisk);
        if self.0 == Kind::Lsm {
            return Tree::create(&disk, &self.folder(), CACHE_BYTES).unwrap();
        }
        files::replace_with_empty_folder(&*disk, &self.folder()).unwrap();
        let tree = Simulated::create(&disk, &self.folder()).unwrap();
        Tree::new(Backend::Simulated(tree))
    }

    fn open(&self) -> io::Result<Tree> {
        let disk: Arc<dyn Disk> = Arc::new(OsDisk);
        match self.0 {
            Kind::Lsm => Tree::open(&disk, &self.folder(), CACHE_BYTES),
            Kind::Simulated => Simulated::open(&disk, &self.folder())
                .map(|tree| Tree::new(Backend::Simulated(tree))),
        }
    }

    /// Creates a tree with a merged table and three unmerged ones.
    fn fill(&self, seed: u64) -> (Tree, Model) {
        let (tree, mut model, mut rng) = (self.create(), Model::new(), Rng::with_seed(seed));
        for round in 0..6 {
            write(&tree, &mut model, batch(&mut rng, 150));
            if round == 2 {
                tree.shrink().unwrap();
            }
        }
        (tree, model)
    }

    fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        files_under(&self.folder())
    }
}

fn files_under(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut files, mut folders) = (BTreeMap::new(), vec![folder.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()) {
            match path.is_dir() {
                true => folders.push(path),
                false => drop(files.insert(path.clone(), fs::read(path).unwrap())),
            }
        }
    }
    files
}

fn key(number: u32) -> Vec<u8> {
    format!("{}{number}", ["m", "n", "p"][number as usize % 3]).into_bytes()
}

fn batch(rng: &mut Rng, size: usize) -> Batch {
    let change = |_| {
        let value = (rng.u8(..4) > 0).then(|| vec![rng.u8(..); rng.usize(..120)]);
        (key(rng.u32(..KEYS)), value)
    };
    let sorted: BTreeMap<_, _> = (0..size).map(change).collect();
    sorted.into_iter().collect()
}

fn write(tree: &Tree, model: &mut Model, batch: Batch) {
    tree.write(batch.clone()).unwrap();
    for (key, value) in batch {
        match value {
            Some(value) => model.insert(key, value),
            None => model.remove(&key),
        };
    }
}

fn scan(tree: &Tree, from: &[u8], until: &[u8], limit: usize) -> io::Result<Vec<[Vec<u8>; 2]>> {
    let mut found = Vec::new();
    tree.scan(from, until, &mut |key, value| {
        found.push([key.to_vec(), value.to_vec()]);
        found.len() < limit
    })?;
    Ok(found)
}

/// Reads everything both ways, and panics at a wrong answer. Returns whether no read failed.
fn reads_fully(tree: &Tree, model: &Model) -> bool {
    let mut expected = model.iter();
    let scanned = tree.scan(b"", b"z", &mut |key, value| {
        assert_eq!(Some((&key.to_vec(), &value.to_vec())), expected.next());
        true
    });
    assert!(scanned.is_err() || expected.next().is_none());
    let gets = (0..KEYS).map(key).filter_map(|key| {
        let found = tree.get(&key).ok()?;
        assert_eq!(found.as_ref(), model.get(&key));
        Some(())
    });
    gets.count() == KEYS as usize && scanned.is_ok()
}

#[test]
fn a_tree_behaves_as_a_map() {
    for (kind, seed) in KINDS
        .into_iter()
        .flat_map(|it| (0..6).map(move |n| (it, n)))
    {
        println!("{kind:?}, seed {seed}");
        let (place, mut rng) = (Place::new(kind), Rng::with_seed(seed));
        let (mut tree, mut model) = (place.create(), Model::new());
        for _ in 0..120 {
            match rng.u8(..20) {
                0 => tree.shrink().unwrap(),
                1..=2 => {
                    drop(tree);
                    tree = place.open().unwrap();
                }
                3..=6 => drop(tree.tidy().unwrap()),
                _ => {
                    let size = [0, 1, 3, 200][rng.usize(..4)];
                    write(&tree, &mut model, batch(&mut rng, size));
                }
            }
            let (from, until) = (key(rng.u32(..KEYS)), key(rng.u32(..KEYS)));
            let limit = rng.usize(1..300);
            let expected = model.iter().filter(|it| (&from..&until).contains(&it.0));
            let expected = expected.map(|(key, value)| [key.clone(), value.clone()]);
            let expected: Vec<_> = expected.take(limit).collect();
            assert_eq!(scan(&tree, &from, &until, limit).unwrap(), expected);
            assert_eq!(tree.get(&from).unwrap().as_ref(), model.get(&from));
            assert!(tree.is_in_place());
        }
        assert!(reads_fully(&tree, &model));
    }
}

#[test]
fn damage_to_any_file_gives_an_error_or_the_right_answer() {
    for kind in KINDS {
        let (place, mut rng) = (Place::new(kind), Rng::with_seed(7));
        let model = place.fill(1).1;
        // Opening removes the lists that are no longer in force.
        assert!(reads_fully(&place.open().unwrap(), &model));
        let files = place.files();
        let goes_unnoticed = |changes: &[(&PathBuf, Option<&[u8]>)]| {
            for (path, bytes) in changes {
                bytes
                    .map_or_else(|| fs::remove_file(path), |it| fs::write(path, it))
                    .unwrap();
            }
            let is_whole = place.open().is_ok_and(|it| reads_fully(&it, &model));
            (files.iter()).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
            is_whole
        };
        for (path, bytes) in &files {
            println!("{}", path.display());
            assert!(!goes_unnoticed(&[(path, None)]));
            for length in [0, 7, bytes.len() / 2, bytes.len() - 2] {
                assert!(!goes_unnoticed(&[(path, Some(&bytes[..length]))]));
            }
            for (other, others) in files.iter().filter(|it| it.0 != path) {
                assert!(!goes_unnoticed(&[(path, Some(others))]));
                assert!(!goes_unnoticed(&[
                    (path, Some(others)),
                    (other, Some(bytes))
                ]));
            }
            // The end of a table says where its parts are. A few bytes there are never read.
            let tail = bytes.len().saturating_sub(260)..bytes.len();
            let anywhere: Vec<_> = (0..40).map(|_| rng.usize(..bytes.len())).collect();
            let unnoticed = tail.chain(anywhere).filter(|&at| {
                let mut flipped = bytes.clone();
                flipped[at] ^= rng.u8(1..);
                goes_unnoticed(&[(path, Some(&flipped))])
            });
            assert!(unnoticed.count() < 16);
        }
        assert!(goes_unnoticed(&[]));
    }
}

#[test]
fn a_table_from_a_copy_of_the_tree_is_refused() {
    let place = Place::new(Kind::Lsm);
    drop(place.fill(1));
    let common = place.files();
    let diverge = |value: &[u8]| {
        (common.iter()).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        let batch = vec![(key(1), Some(value.to_vec()))];
        place.open().unwrap().write(batch).unwrap();
        let mut added = place
            .files()
            .into_iter()
            .filter(|it| !common.contains_key(&it.0));
        added
            .find(|it| it.0.parent().unwrap().ends_with("tables"))
            .unwrap()
    };
    let (theirs, ours) = (diverge(b"theirs"), diverge(b"ours.."));
    fs::write(ours.0, theirs.1).unwrap();
    assert!(place.open().is_err());
}

#[test]
fn a_merge_that_meets_damage_fails_and_leaves_no_files() {
    let place = Place::new(Kind::Lsm);
    let (tree, model) = place.fill(1);
    let (path, bytes) = place
        .files()
        .into_iter()
        .max_by_key(|it| it.1.len())
        .unwrap();
    let mut flipped = bytes.clone();
    flipped[bytes.len() / 2] ^= 1;
    fs::write(&path, flipped).unwrap();
    let before = place.files();
    assert_eq!(
        tree.shrink().unwrap_err().kind(),
        io::ErrorKind::InvalidData
    );
    assert!(place.files() == before);

    fs::write(&path, bytes).unwrap();
    tree.shrink().unwrap();
    assert!(reads_fully(&tree, &model));
}

#[test]
fn a_file_that_is_removed_or_replaced_is_noticed() {
    for kind in KINDS {
        let place = Place::new(kind);
        drop(place.fill(1));
        let (tree, aside) = (place.open().unwrap(), place.1.path().join("aside"));
        for path in place.files().keys().chain([&place.folder()]) {
            fs::rename(path, &aside).unwrap();
            assert!(!tree.is_in_place(), "{}", path.display());
            fs::write(path, b"another file").unwrap();
            assert!(!tree.is_in_place(), "{}", path.display());
            fs::remove_file(path).unwrap();
            fs::rename(&aside, path).unwrap();
            assert!(tree.is_in_place());
        }
    }
}

#[test]
fn an_older_tree_cannot_change_the_one_that_replaced_it() {
    for kind in KINDS {
        let place = Place::new(kind);
        fs::write(place.folder(), b"a stray file").unwrap();
        assert!(place.open().is_err());
        let (old, _) = place.fill(1);
        let (new, model) = place.fill(2);
        assert!(!old.is_in_place());
        assert!(old.write(vec![(key(1), Some(vec![1]))]).is_err());
        let _ = (old.tidy(), old.shrink());
        drop(old);
        assert!(new.is_in_place());
        drop(new);
        assert!(reads_fully(&place.open().unwrap(), &model));
    }
}

#[test]
fn writes_alone_keep_the_files_few_and_shrinking_frees_deleted_entries() {
    let (place, mut rng) = (Place::new(Kind::Lsm), Rng::with_seed(1));
    let (tree, mut model) = (place.open().unwrap(), Model::new());
    for _ in 0..100 {
        write(&tree, &mut model, batch(&mut rng, 50));
        // Each batch adds a table and a list.
        assert!(place.files().len() <= 2 * lsm::STALL_AT + 3);
    }
    assert!(reads_fully(&tree, &model) && tree.bytes_on_disk() > 10_000);

    let deletions = model.keys().map(|key| (key.clone(), None)).collect();
    write(&tree, &mut model, deletions);
    tree.shrink().unwrap();
    assert_eq!(tree.bytes_on_disk(), 0);
    assert!(place.files().values().map(Vec::len).sum::<usize>() < 1_000);
    assert!(reads_fully(&tree, &model));
}

#[test]
fn readers_see_whole_batches_beside_writes_and_merges() {
    let place = Place::new(Kind::Lsm);
    let (tree, is_done) = (place.create(), AtomicBool::new(false));
    let write =
        |round: u8| tree.write((0..200).map(|n| (vec![n], Some(vec![round; 99]))).collect());
    write(0).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                tree.tidy().unwrap();
            }
        });
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                let found = scan(&tree, &[0], &[255], usize::MAX).unwrap();
                assert!(found.len() == 200 && found.iter().all(|it| it[1] == found[0][1]));
                assert!(tree.is_in_place());
            }
        });
        let is_visible = |round| matches!(tree.get(&[7]), Ok(Some(it)) if it[0] == round);
        let all_written = (1..=200).all(|round| write(round).is_ok() && is_visible(round));
        is_done.store(true, Ordering::Relaxed);
        assert!(all_written);
    });
}

#[test]
fn a_batch_with_bad_keys_is_refused() {
    let place = Place::new(Kind::Lsm);
    let tree = place.create();
    let long = "k".repeat(MAX_KEY_BYTES + 1);
    for keys in [["b", "a"], ["a", "a"], ["", "a"], ["a", &long]] {
        let refused = tree.write(keys.map(|it| (it.into(), Some(vec![]))).into());
        assert_eq!(refused.unwrap_err().kind(), io::ErrorKind::InvalidInput);
    }
    assert_eq!(tree.get(b"a").unwrap(), None);
}

/// A later version of the crate must still read these files, or every node would rebuild its index.
#[test]
fn a_stored_tree_in_format_3_of_the_crate_still_reads() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/store/fixtures/lsm-tree-3");
    let place = Place::new(Kind::Lsm);
    for (path, bytes) in files_under(&fixture) {
        let copy = place.folder().join(path.strip_prefix(&fixture).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, bytes).unwrap();
    }
    // Its second table replaces "b" and deletes "c".
    let model = Model::from([("a", "kept"), ("b", "new")].map(|(k, v)| (k.into(), v.into())));
    let tree = place.open().unwrap();
    assert!(reads_fully(&tree, &model));
    assert_eq!(tree.get(b"b").unwrap().unwrap(), b"new");
}
