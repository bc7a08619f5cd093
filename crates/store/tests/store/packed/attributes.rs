//! Attributes and exact keys, through everything that a store does to a file.

use std::ops::ControlFlow;
use std::path::Path;

use thumbring_ring::{Attributes, FullRecord, Key, Namespace, Span};
use thumbring_store::offline::holdings::{Found, walk};
use thumbring_store::snapshot::Snapshot;
use thumbring_store::{Check, Error, Wait};

use super::rig::{PACK_UNDER, Rig, body, flip, key};
use crate::disk::{drain, record};

#[derive(Debug, Clone, PartialEq)]
struct File {
    key: Key,
    record: FullRecord,
    body: Vec<u8>,
}

/// The attribute's value is `body(1000 + clock, …)`, which a search of the disk can find.
fn file(name: &[u8], clock: u64, length: usize, attribute_bytes: usize) -> File {
    let value = (attribute_bytes > 0).then(|| (1, body(1000 + clock, attribute_bytes - 3)));
    let (mut record, body) = (record(clock, &body(clock, length)), body(clock, length));
    record.content_type = "image/png".into();
    File {
        key: Key::exact(Namespace::Public, name).unwrap(),
        record: FullRecord::new(record, Attributes::new(value).unwrap()),
        body,
    }
}

/// In the order of their names. The last but one is read in chunks.
fn files() -> Vec<File> {
    vec![
        file(b"a/", 1, 0, 40),
        file(b"a/../b", 2, 100, 8192),
        file(b"a//b", 3, PACK_UNDER + 1, 40),
        file(b"b", 4, 100, 0),
        file(&[b'k'; 1088], 5, 300_000, 8192),
        file(&[0xff; 1088], 6, 100, 0),
    ]
}

fn try_put(rig: &Rig, file: &File) -> Result<(), Error> {
    let File { key, record, body } = file.clone();
    let sealed = rig.seal_bytes(key, record, vec![body.into()])?;
    rig.commit(sealed).map(drop)
}

fn rig_with(pack_under: usize, files: &[File]) -> Rig {
    let rig = Rig::in_format_1(|rig| rig.packing.pack_under = pack_under as u64);
    rig.upgrade().unwrap();
    rig.build_index().unwrap();
    files.iter().for_each(|file| try_put(&rig, file).unwrap());
    rig
}

fn read_offline(root: &Path) -> Vec<File> {
    let mut files = Vec::new();
    walk(root, &|_| true, &mut |found| {
        let Found::Held(held) = found else {
            panic!("{found:?}");
        };
        let (key, record) = held.describe_full().unwrap();
        let mut body = vec![0; record.length as usize];
        held.read_exact_at(&mut body, 0).unwrap();
        files.push(File { key, record, body });
        ControlFlow::Continue(())
    });
    files.sort_by(|a, b| a.key.name().cmp(b.key.name()));
    files
}

#[track_caller]
fn assert_holds(rig: &Rig, files: &[File]) {
    for File { key, record, body } in files {
        let opened = rig.read_full(key, Wait::ForDisk).unwrap().unwrap();
        assert_eq!(opened.record, *record, "{key}");
        assert!(drain(opened.contents).unwrap() == *body, "{key}");
        for wait in [Wait::ForDisk, Wait::Never] {
            match rig.peek_full(key, wait) {
                Err(Error::WouldBlock) if wait == Wait::Never => {}
                found => assert_eq!(found.unwrap().as_ref(), Some(record), "{key}"),
            }
        }
    }
    let listed = rig.list_by_name(Namespace::Public, b"", b"", 99).unwrap();
    let expected = files.iter().map(|it| (it.key.clone(), it.record.clone()));
    assert_eq!(listed, Some(expected.collect()));
    assert!(read_offline(rig.path()) == files);
    let (scrubbed, _) = rig.list(Span::ALL, Check::Quarantine, 99).unwrap();
    assert_eq!(
        (scrubbed.entries.len(), scrubbed.damaged),
        (files.len(), vec![])
    );
}

#[test]
fn they_survive_restarts_rebuilds_packing_compaction_and_snapshots() {
    for pack_under in [0, PACK_UNDER] {
        let (mut rig, files) = (rig_with(pack_under, &files()), files());
        assert_holds(&rig, &files);
        rig.restart();
        assert_holds(&rig, &files);
        rig.rebuild();
        assert_holds(&rig, &files);

        rig.packing.pack_under = 1 << 20;
        rig.restart();
        assert!(rig.pack(Span::ALL, 99).unwrap().0 > 0 && rig.files_in("files").is_empty());
        for segment in rig.usage().segments {
            rig.compact(segment.id).unwrap();
        }
        rig.shrink_index().unwrap();
        rig.restart();
        assert_holds(&rig, &files);
        rig.rebuild();
        assert_holds(&rig, &files);
        rig.assert_no_alarm();

        rig.kill();
        let folder = tempfile::TempDir::new().unwrap();
        let copy = folder.path().join("copy");
        let mut snapshot = Snapshot::begin(rig.path(), &copy).unwrap();
        let marker = snapshot.read_marker().unwrap();
        snapshot.add_segments_of_stopped_node().unwrap();
        snapshot.link_files(&|| false).unwrap();
        snapshot.finish(&marker).unwrap();
        assert!(read_offline(&copy) == files);
    }
}

#[test]
fn a_listing_with_attributes_reads_no_file() {
    let rig = rig_with(PACK_UNDER, &files());
    let before = rig.disk.faults().bytes_read;
    let listed = rig.list_by_name(Namespace::Public, b"", b"", 99).unwrap();
    assert_eq!(listed.unwrap().len(), files().len());
    assert_eq!(rig.disk.faults().bytes_read, before);
}

#[test]
fn damaged_attributes_in_a_segment_are_never_served_and_come_back_from_the_index() {
    let files = [file(&[b'k'; 1088], 1, 100, 400)];
    let (rig, key) = (rig_with(PACK_UNDER, &files), &files[0].key);
    let logged = rig.last_record(key);
    flip(&logged.segment, logged.bytes.end - 200);

    assert!(matches!(
        rig.read_full(key, Wait::ForDisk),
        Err(Error::Damaged(_))
    ));
    assert_eq!(rig.verified(key).unwrap(), None);

    let quarantined = rig.quarantined().remove(0);
    assert_eq!(rig.examine(&quarantined).unwrap().unwrap().0, *key);
    rig.commit(rig.salvage(&quarantined).unwrap()).unwrap();
    let salvaged = rig.read_full(key, Wait::ForDisk).unwrap().unwrap();
    assert_eq!(salvaged.record, files[0].record);
}

#[test]
fn damaged_attributes_in_a_stored_file_are_never_served_or_salvaged() {
    let files = [file(b"a/", 1, 100, 400)];
    let (rig, key) = (rig_with(0, &files), &files[0].key);
    let path = rig.files_in("files").remove(0);
    flip(&path, path.metadata().unwrap().len() - 200);

    assert!(matches!(
        rig.peek_full(key, Wait::ForDisk),
        Err(Error::Damaged(_))
    ));
    assert_eq!(rig.verified(key).unwrap(), None);
    assert!(matches!(
        rig.salvage(&rig.quarantined()[0]),
        Err(Error::Damaged(_))
    ));
}

#[test]
fn a_file_that_was_unreadable_for_a_while_is_salvaged_with_them() {
    for pack_under in [0, PACK_UNDER] {
        let files = [file(&[b'k'; 1088], 1, 3000, 8192)];
        let rig = rig_with(pack_under, &files);
        let (path, offset) = match rig.files_in("files").pop() {
            Some(path) => (path, 0),
            None => (rig.segment(0), rig.last_record(&files[0].key).bytes.end - 1),
        };
        rig.make_unreadable(&path, offset..offset + 1);
        assert_eq!(rig.verified(&files[0].key).unwrap(), None);

        rig.disk.faults().unreadable = None;
        let quarantined = rig.quarantined().remove(0);
        rig.commit(rig.salvage(&quarantined).unwrap()).unwrap();

        assert_holds(&rig, &files);
    }
}

#[test]
fn a_damaged_pointer_is_written_again_with_them() {
    let files = [file(b"large", 1, PACK_UNDER + 1, 400)];
    let mut rig = rig_with(PACK_UNDER, &files);
    flip(
        &rig.segment(0),
        rig.last_record(&files[0].key).bytes.end - 1,
    );

    rig.compact(0).unwrap();
    rig.rebuild();

    assert_holds(&rig, &files);
}

#[test]
fn a_removal_that_outlives_its_file_does_not_keep_them() {
    let rig = rig_with(PACK_UNDER, &[file(b"secret", 1, 100, 40)]);
    assert!(rig.has_bytes_of(1001));
    rig.roll();
    rig.drop_key(&key("secret"));

    assert_eq!(rig.last_record(&key("secret")).attributes, Attributes::NONE);
    rig.compact(0).unwrap();
    rig.shrink_index().unwrap();
    assert!(!rig.has_bytes_of(1001));
}

#[test]
fn the_released_read_refuses_to_drop_them() {
    let rig = rig_with(PACK_UNDER, &[file(b"private", 1, 100, 40)]);
    let error = rig.read(&key("private"), Wait::ForDisk).unwrap_err();
    assert!(error.to_string().contains("read_full"), "{error}");
}

#[test]
fn format_1_refuses_them_and_stores_nothing() {
    let rig = Rig::in_format_1(|_| ());
    for file in [file(b"a", 1, 100, 40), file(&[b'k'; 1025], 2, 100, 0)] {
        let error = try_put(&rig, &file).unwrap_err().to_string();
        assert!(error.contains("thumbring ring upgrade"), "{error}");
    }
    assert!(rig.files_in("files").is_empty() && rig.files_in("tmp").is_empty());
}

/// The first release with attributes wrote the fixture. It has no `index/`. Never regenerate it.
#[test]
fn a_directory_with_attributes_from_the_first_such_release_is_read() {
    let files = [file(b"a//b", 1, 20, 40), file(&[b'k'; 1088], 2, 200, 40)];
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/store/fixtures");
    assert!(read_offline(&fixtures.join("attributes")) == files);
}
