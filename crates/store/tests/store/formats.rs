//! Format 1 of a data directory, which every later release must open.
//!
//! The fixtures were packed by a separate program. Never regenerate them: a new format gets its own.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use thumbring_ring::{Key, Namespace, Record, Span};
use thumbring_store::{Check, Error, Marker};

use crate::disk::{
    Disk, cat, files_under, lock, marker, options, pattern, record, tombstone, write,
};

const CLOCK: u64 = 1_700_000_000_000_000;
/// Only its trailer is checked in.
const TWO_BLOCKS: &str = "files/a6/df/a6df06f2e724c3fb-51f3fb6d2581f841f7ff0ee4-two-blocks";
const TWO_BLOCKS_BYTES: usize = 70_000;

fn entries() -> [(Key, Record, Vec<u8>); 5] {
    let file = |key, n, body: &[u8]| (key, record(CLOCK + n, body), body.to_vec());
    let mut typed = file(cat(), 1, b"a cat");
    typed.1.content_type = "image/png".into();
    let deleted = (Key::public(b"dog.jpg"), tombstone(CLOCK + 2), vec![]);
    let mut expiring = file(
        Key::public("stories/caf\u{e9} 1.".as_bytes()),
        3,
        b"for a day",
    );
    expiring.1.expires = Some(1_700_086_400_000);
    let own = file(
        Key::new(Namespace::Cluster, &b"0123456789".repeat(7)).unwrap(),
        4,
        b"ours",
    );
    let long = file(Key::public(b"two-blocks"), 5, &pattern(TWO_BLOCKS_BYTES));
    [typed, deleted, expiring, own, long]
}

/// The marker and the stored files, by relative path.
fn contents(root: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = ["files", "marker.json"]
        .into_iter()
        .flat_map(|name| files_under(&root.join(name)));
    paths
        .map(|path| {
            (
                path.strip_prefix(root).unwrap().into(),
                fs::read(path).unwrap(),
            )
        })
        .collect()
}

fn fixture() -> Vec<(PathBuf, Vec<u8>)> {
    let mut files =
        contents(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/store/fixtures/format-1"));
    let trailer = include_bytes!("fixtures/two-blocks.trailer");
    files.push((
        TWO_BLOCKS.into(),
        [&pattern(TWO_BLOCKS_BYTES)[..], trailer].concat(),
    ));
    files.sort();
    files
}

fn open_fixture() -> Disk {
    let folder = TempDir::new().unwrap();
    for (path, bytes) in fixture() {
        let path = folder.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    Disk::open(folder, options())
}

#[test]
fn format_1_opens() {
    let disk = open_fixture();
    disk.store.build_index().unwrap();
    let total = disk.store.total();
    assert_eq!((total.files, total.tombstones), (4, 1));
    for (key, record, body) in entries() {
        assert_eq!(disk.store.verified(&key).unwrap(), Some(record));
        assert!(disk.get(&key).unwrap() == Some(body), "{key}");
    }
}

#[test]
fn the_writer_makes_format_1() {
    let folder = TempDir::new().unwrap();
    let marker = Marker {
        disk: "0123456789abcdef".into(),
        ..marker(2)
    };
    lock(folder.path()).unwrap().mark(marker).unwrap();
    let disk = Disk::open(folder, options());
    for (key, record, body) in entries() {
        write(&disk.store, &key, &record, &body);
    }
    let (written, expected) = (contents(disk.folder.path()), fixture());
    assert_eq!(written.len(), expected.len());
    for (written, expected) in written.iter().zip(&expected) {
        assert_eq!(written.0, expected.0);
        assert!(written.1 == expected.1, "{} differs", written.0.display());
    }
}

#[test]
fn a_later_format_is_refused_but_not_taken_for_damage() {
    let disk = open_fixture();
    let path = disk.path_of(&cat());
    let mut bytes = fs::read(&path).unwrap();
    let (key_at, footer) = (b"a cat".len() + 8, bytes.len() - 64);
    bytes[footer + 50] = 3;
    let seal = xxhash_rust::xxh3::xxh3_64(&bytes[key_at..footer + 52]);
    bytes[footer + 52..footer + 60].copy_from_slice(&seal.to_le_bytes());
    fs::write(&path, bytes).unwrap();

    assert!(matches!(disk.get(&cat()), Err(Error::Format(3))));
    let listing = disk.store.list(Span::ALL, Check::Quarantine, usize::MAX);
    assert!(matches!(listing, Err(Error::Format(3))));
    assert!(path.exists());
}
