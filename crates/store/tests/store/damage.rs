//! Damaged files are never served, and go to quarantine.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use thumbring_ring::{BLOCK_BYTES, Digest, Key, Record, Span};
use thumbring_store::{Check, Contents, Error, Flaw, Wait, inspect};

use crate::disk::{Disk, cat, options, pattern, record, tombstone, write};

fn flip(path: &Path, bit: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, bit / 8).unwrap();
    file.write_all_at(&[byte[0] ^ (1 << (bit % 8))], bit / 8)
        .unwrap();
}

fn is_damaged(disk: &Disk) -> bool {
    matches!(disk.get(&cat()), Err(Error::Damaged(_)))
}

#[test]
fn every_flipped_bit_and_every_other_length_is_caught() {
    let file = Record {
        content_type: "image/png".into(),
        ..record(1, b"a cat")
    };
    for (record, body) in [(file, &b"a cat"[..]), (tombstone(1), b"")] {
        let disk = Disk::new(2);
        write(&disk.store, &cat(), &record, body);
        let path = disk.path_of(&cat());
        let size = path.metadata().unwrap().len();
        for bit in 0..size * 8 {
            flip(&path, bit);
            assert!(is_damaged(&disk), "bit {bit}");
            flip(&path, bit);
        }
        assert_eq!(disk.get(&cat()).unwrap().unwrap(), body);
        let file = File::options().write(true).open(&path).unwrap();
        for length in (0..size).chain([size + 1]).rev() {
            file.set_len(length).unwrap();
            assert!(is_damaged(&disk), "{length} bytes");
        }
    }
}

#[test]
fn a_late_bad_block_stops_the_read_before_any_of_it_is_given() {
    let (disk, body) = (Disk::new(2), pattern(9 * BLOCK_BYTES));
    disk.put(&cat(), 1, &body);
    flip(&disk.path_of(&cat()), body.len() as u64 * 8 - 1);
    let opened = disk.store.read(&cat(), Wait::ForDisk).unwrap().unwrap();
    let Contents::Large(reader) = opened.contents else {
        panic!("a large file was read whole")
    };
    assert!(body.starts_with(&reader.chunk_at(0, Wait::ForDisk).unwrap()));
    let last = reader.chunk_at(8 * BLOCK_BYTES as u64, Wait::ForDisk);
    assert!(matches!(last, Err(Error::Damaged(_))));
    assert!(matches!(
        inspect(disk.path_of(&cat())),
        Err(Error::Damaged(_))
    ));
}

#[test]
fn a_damaged_file_is_quarantined_reported_and_replaceable() {
    let (disk, body) = (Disk::new(2), pattern(5 * BLOCK_BYTES));
    // In the bytes, in the block checksums, and in the footer.
    for (byte, count) in [0, body.len(), body.len() + 60].into_iter().zip(1..) {
        disk.put(&cat(), 1, &body);
        assert!(disk.get(&cat()).unwrap().unwrap() == body);
        flip(&disk.path_of(&cat()), byte as u64 * 8);
        assert!(is_damaged(&disk));

        assert_eq!(disk.store.verified(&cat()).unwrap(), None);
        assert_eq!(Vec::from_iter(disk.reports.try_iter()), [cat().position()]);
        assert_eq!(disk.files_in("quarantine").len(), count);
        assert_eq!(disk.store.total(), Digest::default());
    }
}

#[test]
fn a_listing_looks_as_closely_as_it_is_asked() {
    let disk = Disk::new(1);
    disk.put(&cat(), 1, b"a cat");
    flip(&disk.path_of(&cat()), 0);
    for (check, expected) in [
        (Check::Trailers, [1, 0, 0]),
        (Check::Report, [0, 1, 0]),
        (Check::Quarantine, [0, 1, 1]),
    ] {
        let (listing, _) = disk.store.list(Span::ALL, check, usize::MAX).unwrap();
        let found = [
            listing.entries.len(),
            listing.damaged.len(),
            disk.files_in("quarantine").len(),
        ];
        assert_eq!(found, expected, "{check:?}");
    }
}

#[test]
fn another_keys_file_is_not_served() {
    let (disk, dog) = (Disk::new(2), Key::public(b"dog.jpg"));
    disk.put(&cat(), 1, b"a cat");
    disk.put(&dog, 1, b"a dog");
    fs::copy(disk.path_of(&dog), disk.path_of(&cat())).unwrap();
    assert!(is_damaged(&disk));
    assert_eq!(disk.store.durable_record(&cat()).unwrap(), None);
    assert_eq!(disk.get(&dog).unwrap().unwrap(), b"a dog");
}

#[test]
fn a_start_quarantines_an_emptied_file_and_leaves_a_strangers_alone() {
    let disk = Disk::new(2);
    disk.put(&cat(), 1, b"a cat");
    let path = disk.path_of(&cat());
    let stranger = path.with_file_name(".DS_Store");
    fs::write(&path, "").unwrap();
    fs::write(&stranger, "").unwrap();
    let disk = disk.reopen(options());
    disk.store.build_index().unwrap();
    assert_eq!(Vec::from_iter(disk.reports.try_iter()), [cat().position()]);
    assert_eq!(disk.files_in("files"), [stranger]);
}

#[test]
fn a_quarantined_file_stays_open_through_a_restart_and_is_salvaged_once_it_passes() {
    for body in [pattern(100), pattern(9 * BLOCK_BYTES)] {
        let (disk, last_bit) = (Disk::new(2), body.len() as u64 * 8 - 1);
        let record = disk.put(&cat(), 1, &body);
        flip(&disk.path_of(&cat()), last_bit);
        assert_eq!(disk.store.verified(&cat()).unwrap(), None);
        let disk = disk.reopen(options());
        let (store, file) = (&disk.store, disk.store.quarantined().remove(0));
        assert!(file.flaw == Flaw::Damaged && store.has_quarantined(cat().position()));
        assert_eq!(store.examine(&file).unwrap(), Some((cat(), record.clone())));
        assert_eq!(store.successor_of(&file).unwrap(), None);
        assert!(matches!(store.salvage(&file), Err(Error::Damaged(_))));

        flip(&disk.files_in("quarantine")[0], last_bit);
        store.commit(store.salvage(&file).unwrap()).unwrap();
        assert_eq!(store.successor_of(&file).unwrap(), Some(record));
        store.discard_quarantined(&file).unwrap();

        assert!(disk.get(&cat()).unwrap().unwrap() == body);
        assert!(store.quarantined().is_empty() && disk.files_in("quarantine").is_empty());
    }
}

#[test]
fn a_file_that_is_closed_or_set_aside_is_kept_and_never_opened_again() {
    let (disk, dog) = (Disk::new(2), Key::public(b"dog,closed"));
    let stamp = disk.put(&cat(), 1, b"a cat").stamp;
    assert!(disk.store.set_aside(&cat(), stamp).unwrap());
    disk.put(&dog, 1, b"a dog");
    flip(&disk.path_of(&dog), 0);
    disk.store.verified(&dog).unwrap();
    let open = disk.store.quarantined();
    assert!(open.iter().map(|it| it.position).eq([dog.position()]));

    disk.store.close_quarantined(&open[0]).unwrap();

    let disk = disk.reopen(options());
    assert_eq!(disk.store.quarantined(), []);
    assert_eq!(disk.files_in("quarantine").len(), 2);
}
