//! What is written reads back, whatever its size or name.

use std::collections::BTreeSet;

use thumbring_ring::{BLOCK_BYTES, Key, Namespace, Record};
use thumbring_store::{Contents, Error, Options, Wait, inspect};

use crate::disk::{Disk, cat, drain, options, pattern, record, write};

const CHUNK_BYTES: usize = 4 * BLOCK_BYTES;

#[test]
fn sizes_round_each_boundary_read_back_at_each_depth() {
    // The trailer counts towards the size up to which a file is read whole.
    let largest_whole = CHUNK_BYTES - (4 * 8 + cat().name().len() + 64);
    let edges = [1, BLOCK_BYTES, largest_whole, CHUNK_BYTES, 2 * CHUNK_BYTES];
    let bytes = pattern(2 * CHUNK_BYTES + 1);
    for depth in 1..=3 {
        let disk = Disk::new(depth);
        assert_eq!(disk.get(&cat()).unwrap(), None);
        for length in edges.into_iter().flat_map(|edge| edge - 1..=edge + 1) {
            let record = disk.put(&cat(), length as u64, &bytes[..length]);
            assert!(
                disk.get(&cat()).unwrap().unwrap() == bytes[..length],
                "{length} bytes"
            );
            assert_eq!(disk.store.verified(&cat()).unwrap(), Some(record));
        }
        let folder = ["files/6e", "files/6e/9f", "files/6e/9f/59"][usize::from(depth) - 1];
        assert!(disk.path_of(&cat()).parent().unwrap().ends_with(folder));
    }
}

#[test]
fn the_longest_trailer_survives_a_synced_write_and_a_restart() {
    let disk = Disk::new(3).reopen(Options {
        fsync: true,
        ..options()
    });
    let (key, body) = (Key::public(&[b'k'; 1024]), pattern(CHUNK_BYTES));
    let record = Record {
        expires: Some(u64::MAX),
        content_type: "t".repeat(255),
        ..record(1, &body)
    };
    write(&disk.store, &key, &record, &body);
    let disk = disk.reopen(options());
    assert_eq!(
        disk.store.durable_record(&key).unwrap().as_ref(),
        Some(&record)
    );
    assert_eq!(inspect(disk.path_of(&key)).unwrap(), (key, record));
}

#[test]
fn awkward_names_are_independent_files_with_portable_paths() {
    let names = [
        "a",
        "A",
        "a/b",
        "a/",
        "",
        ".",
        "..",
        "../../x",
        "/x",
        "a b+%#?*:\\",
        "end.",
        "\u{e9}",
        "e\u{301}",
        "\0\n",
        "CON",
    ];
    let mut keys: Vec<_> = names.map(|name| Key::public(name.as_bytes())).into();
    keys.extend([Key::public(&[0xff; 1024]), Key::public(&[0xff; 1023])]);
    keys.push(Key::new(Namespace::Cluster, b"a").unwrap());
    let disk = Disk::new(2);
    for key in &keys {
        disk.put(key, 1, key.to_string().as_bytes());
    }
    for key in &keys {
        assert_eq!(disk.get(key).unwrap(), Some(key.to_string().into_bytes()));
    }
    let mut folded = BTreeSet::new();
    for path in disk.files_in("files") {
        let name = path.file_name().unwrap().to_str().unwrap();
        assert!(
            name.bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b)),
            "{name}"
        );
        assert!(name.len() < 128 && !name.ends_with('.'), "{name}");
        folded.insert(name.to_lowercase());
    }
    assert_eq!(folded.len(), keys.len());
}

#[test]
fn a_reader_starts_anywhere_and_outlives_an_overwrite() {
    let (disk, body) = (Disk::new(2), pattern(CHUNK_BYTES + 5));
    disk.put(&cat(), 1, &body);
    let opened = disk.store.read(&cat(), Wait::ForDisk).unwrap().unwrap();
    let Contents::Large(reader) = opened.contents else {
        panic!("a large file was read whole")
    };
    disk.put(&cat(), 2, b"newer");
    for offset in [0, 1, BLOCK_BYTES - 1, BLOCK_BYTES, body.len() - 1] {
        let chunk = reader.chunk_at(offset as u64, Wait::ForDisk).unwrap();
        assert!(
            !chunk.is_empty() && body[offset..].starts_with(&chunk),
            "at {offset}"
        );
    }
    assert!(reader.chunk_at(u64::MAX, Wait::ForDisk).unwrap().is_empty());
}

#[test]
fn a_read_that_may_not_wait_is_right_or_declines() {
    let disk = Disk::new(2);
    disk.put(&cat(), 1, b"a cat");
    match disk.store.read(&cat(), Wait::Never) {
        Ok(opened) => assert_eq!(drain(opened.unwrap().contents).unwrap(), b"a cat"),
        Err(error) => assert!(matches!(error, Error::WouldBlock), "{error}"),
    }
    let missing = disk.store.read(&Key::public(b"dog.jpg"), Wait::Never);
    assert!(matches!(missing, Ok(None) | Err(Error::WouldBlock)));
}
