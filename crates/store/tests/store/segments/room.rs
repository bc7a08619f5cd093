//! The room that format 2 keeps for S3 and for history, in segments and in stored files.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use proptest::prelude::*;
use proptest::sample::Index;
use tempfile::TempDir;
use thumbring_ring::{Key, Record, Span};
use thumbring_store::offline::holdings;
use thumbring_store::{Check, Error, Wait, inspect_on};
use xxhash_rust::xxh3::xxh3_64;

use super::bytes::{DATA, POINTER, Raw, Segment};
use super::image::Image;
use super::{compact, open, upgrade};
use crate::disk::{Disk, cases, cat, drain, pattern, record, write};

fn plain(length: usize) -> Raw {
    let mut record = record(1, &pattern(length));
    record.content_type = "t".repeat(255);
    Raw::new(DATA, &cat(), &record, &pattern(length))
}

/// As many attributes as fit, none of them critical.
fn full(length: usize) -> Raw {
    let raw = plain(length).with_attribute(1, &[0x80; 8 * 1024 - 3]);
    raw.with_attribute(0x7f, &[0xff; 1024 - 3])
}

/// The history entry of the largest S3 object: it has the longest name, is placed by its base key, adds
/// a reference to the object's own attributes, and has no bytes.
fn history_entry() -> Raw {
    let (base, object) = (
        [b'k'; 1024],
        plain(0).with_attribute(0x81, &[1; 8 * 1024 - 3]),
    );
    let mut entry = object.with_attribute(0x82, &[2; 1024 - 3]);
    (entry.name, entry.position) = ([&base[..], &[b'v'; 64]].concat(), xxh3_64(&base));
    (entry.kind, entry.namespace, entry.revision) = (POINTER, 2, u32::MAX);
    entry
}

/// Each uses one thing that this release does not know, and comes with what the error must say.
fn of_later_releases() -> Vec<(Raw, &'static str)> {
    let with = |change: fn(&mut Raw)| {
        let mut raw = plain(10);
        change(&mut raw);
        raw
    };
    let critical = plain(10).with_attribute(1, b"a").with_attribute(0x80, b"");
    vec![
        (critical, "critical attribute"),
        (with(|it| it.revision = 1), "attribute revision"),
        (with(|it| it.namespace = 2), "namespace"),
        (with(|it| it.position ^= 1), "position"),
        (with(|it| it.flags |= 4), "flag"),
        (history_entry(), "namespace"),
    ]
}

fn segment_with(raw: &Raw) -> Segment {
    let mut segment = Segment::new(7);
    segment.push(raw);
    segment
}

fn inspect(bytes: &[u8]) -> Result<(Key, Record), Error> {
    inspect_on(&Image::new(bytes, None), Path::new("file"))
}

#[track_caller]
fn assert_needs_upgrade<T: std::fmt::Debug>(result: Result<T, Error>, feature: &str) {
    let error = result.unwrap_err();
    let is_unsupported = matches!(&error, Error::Io(it) if it.kind() == ErrorKind::Unsupported);
    let text = error.to_string();
    let is_clear = text.contains(feature) && text.contains("upgrade Thumbring");
    assert!(is_unsupported && is_clear, "{feature}: {error:?}");
}

#[test]
fn what_a_later_release_writes_is_refused_and_not_taken_for_damage() {
    for (raw, feature) in of_later_releases() {
        assert_needs_upgrade(
            Image::new(&segment_with(&raw).bytes, None).replay(),
            feature,
        );
        assert_needs_upgrade(inspect(&raw.stored_file()), feature);
    }
    let (mut new_kind, mut largest) = (plain(0), history_entry());
    (new_kind.kind, largest.record.length) = (6, 16 << 30);
    for (raw, feature) in [(new_kind, "kind"), (largest, "namespace")] {
        assert_needs_upgrade(
            Image::new(&segment_with(&raw).bytes, None).replay(),
            feature,
        );
    }
}

#[test]
fn a_stored_file_of_a_later_release_is_not_quarantined() {
    let disk = Disk::new(2);
    disk.put(&cat(), 1, b"meow");
    let path = disk.path_of(&cat());
    fs::write(&path, plain(10).with_attribute(0x80, b"").stored_file()).unwrap();

    assert_needs_upgrade(disk.get(&cat()), "critical");
    assert_needs_upgrade(
        disk.store.list(Span::ALL, Check::Quarantine, 9).map(drop),
        "critical",
    );
    assert!(path.exists());
}

#[test]
fn a_log_of_a_later_release_is_not_exported() {
    let folder = TempDir::new().unwrap();
    fs::create_dir(folder.path().join("segments")).unwrap();
    let segment = segment_with(&history_entry()).bytes;
    fs::write(folder.path().join("segments/00000000.seg"), segment).unwrap();
    assert_needs_upgrade(holdings::count(folder.path(), &|_| true), "namespace");
}

#[test]
fn other_attributes_are_accepted_in_a_stored_file() {
    // The last of these is read in chunks, and its trailer takes two reads.
    for raw in [plain(0), plain(10), full(10), full(300_000)] {
        assert_eq!(inspect(&raw.stored_file()).unwrap(), (cat(), raw.record));
    }
}

#[test]
fn other_attributes_in_a_segment_survive_compaction() {
    let (folder, raw) = (TempDir::new().unwrap(), full(50));
    let (root, segment) = (folder.path(), segment_with(&raw));
    upgrade(&open(root));
    let path = root.join("segments/00000000.seg");
    fs::write(&path, &segment.bytes).unwrap();
    fs::write(root.join("segments/manifest.json"), segment.manifest(true)).unwrap();
    fs::remove_dir_all(root.join("index")).unwrap();
    let store = open(root);
    write(&store, &Key::public(b"other"), &record(1, b""), b"");

    compact(&store, 0);

    let opened = store.read_full(&cat(), Wait::ForDisk).unwrap().unwrap();
    assert_eq!(*opened.record, raw.record);
    assert_eq!(opened.record.attributes.as_bytes(), raw.attributes);
    assert_eq!(drain(opened.contents).unwrap(), raw.body);
    // Only the preamble, and the first fields of the header, tie a record to its place.
    let compacted = fs::read(path).unwrap();
    assert!(compacted[..48] != segment.bytes[..48] && compacted[68..] == segment.bytes[68..]);
}

#[test]
fn attributes_that_overrun_their_block_or_its_limit_are_damage() {
    let mut overrun = plain(10).with_attribute(1, b"abc");
    overrun.attributes.pop();
    for raw in [overrun, full(10).with_attribute(1, b"")] {
        let segment = segment_with(&raw);
        let image = Image::new(&segment.bytes, Some(segment.manifest(true)));
        assert_eq!(image.replay().unwrap(), (vec![], true));
        assert!(matches!(
            inspect(&raw.stored_file()),
            Err(Error::Damaged(_))
        ));
    }
}

/// The first release checks the footer's checksum within the last 1,343 bytes, and then the format.
#[test]
fn the_first_release_finds_a_sound_footer_with_a_later_format() {
    let file = history_entry().stored_file();
    let tail = &file[file.len() - 1343..];
    let (before, footer) = tail.split_at(tail.len() - 64);
    let number = |at: usize| usize::from(u16::from_le_bytes([footer[at], footer[at + 1]]));
    let covered = &tail[before.len() - number(46) - number(48)..tail.len() - 12];
    assert_eq!(
        (xxh3_64(covered).to_le_bytes().as_slice(), number(50)),
        (&footer[52..60], 2)
    );
}

proptest! {
    #![proptest_config(cases(256))]

    #[test]
    fn any_flip_or_cut_of_a_stored_file_is_damage(at in any::<Index>(), bit in 0..9u8) {
        let mut file = plain(40).with_attribute(1, &[7; 40]).stored_file();
        match (at.index(file.len()), 1u8.checked_shl(bit.into())) {
            (at, Some(mask)) => file[at] ^= mask,
            (at, None) => file.truncate(at),
        }
        prop_assert!(matches!(inspect(&file), Err(Error::Damaged(_))));
    }
}
