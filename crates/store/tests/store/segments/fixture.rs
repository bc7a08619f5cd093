//! Format 2 of a data directory, which every later release must open.
//!
//! The first release with format 2 wrote the fixture, apart from `attributes.bin`, which is a stored file
//! in format 2. It has no `index/`. Never regenerate it: a new format gets its own.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use thumbring_ring::{Key, Namespace};
use thumbring_store::{Store, Wait};

use super::{Holdings, compact, holdings_of, open};
use crate::disk::{cat, drain, files_under, pattern, record, tombstone};

const CLOCK: u64 = 1_700_000_000_000_000;

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/store/fixtures/format-2")
}

/// The fixture also has older versions of two of these, and the records of two removed keys.
fn entries() -> Holdings {
    let file = |n, body: &[u8]| (record(CLOCK + n, body), body.to_vec());
    let (mut typed, mut expiring) = (file(1, b"a cat"), file(2, b"for a day"));
    typed.0.content_type = "image/png".into();
    (expiring.0.expires, expiring.0.lasting) = (Some(1_700_086_400_000), true);
    Holdings::from([
        (cat(), typed),
        (Key::public("stories/caf\u{e9} 1.".as_bytes()), expiring),
        (Key::public(b"dog.jpg"), (tombstone(CLOCK + 3), vec![])),
        (
            Key::new(Namespace::Cluster, b"/own").unwrap(),
            file(4, b"ours"),
        ),
        (Key::public(b"empty"), file(5, b"")),
        (Key::public(b"large.bin"), file(6, &pattern(300))),
        (Key::public(b"attributes.bin"), file(7, &pattern(200))),
        (Key::public(b"not-packed"), file(8, b"from format 1")),
    ])
}

fn assert_holds_entries(store: &Store) {
    let total = store.total();
    assert_eq!((total.files, total.tombstones), (7, 1));
    assert!(store.format() == 2 && !store.has_lost_records());
    for (key, (record, body)) in entries() {
        assert_eq!(store.verified(&key).unwrap(), Some(record));
        let opened = store.read_full(&key, Wait::ForDisk).unwrap().unwrap();
        assert_eq!(drain(opened.contents).unwrap(), body, "{key}");
    }
}

#[test]
fn format_2_opens() {
    let folder = TempDir::new().unwrap();
    for path in files_under(&source()) {
        let copy = folder.path().join(path.strip_prefix(source()).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(path, copy).unwrap();
    }
    let store = open(folder.path());
    assert_holds_entries(&store);

    for segment in store.usage().segments {
        compact(&store, segment.id);
    }
    assert_holds_entries(&store);
}

#[test]
fn format_2_is_read_with_no_store_open() {
    assert_eq!(holdings_of(&source()), (entries(), vec![]));
}

#[test]
fn the_fixture_has_every_kind_of_record_and_a_compacted_segment() {
    let (mut kinds, mut generations) = (BTreeSet::new(), BTreeSet::new());
    for path in files_under(&source().join("segments")) {
        let bytes = fs::read(path).unwrap();
        generations.extend(bytes.starts_with(b"THMBSG").then(|| bytes[20]));
        let headers = bytes.windows(92).filter(|it| it.starts_with(b"TREC"));
        kinds.extend(headers.map(|header| header[25]));
    }
    assert_eq!(
        (kinds, generations),
        ([1, 2, 3, 4, 5].into(), [0, 1].into())
    );
}
