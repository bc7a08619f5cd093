//! What compaction drops, what it keeps, and who may be looking meanwhile.

use std::fs;

use thumbring_store::offline::log::Change;
use thumbring_store::{Error, Wait};

use super::rig::{PACK_UNDER, Rig, body, key};
use crate::disk::{cat, drain};

#[test]
fn a_removal_outlives_every_older_record_of_its_key() {
    let mut rig = Rig::new();
    rig.put(&cat(), 1, 100);
    rig.put(&key("dog"), 2, 100);
    rig.roll();
    rig.delete(&cat(), 3);
    rig.drop_key(&cat());

    // The tombstone goes, while the file is still in segment 0.
    rig.compact(1).unwrap();
    rig.rebuild();

    assert_eq!(rig.clock_of(&cat()), None);
    assert_eq!(rig.last_record(&cat()).change, Change::Removed);
    rig.compact_all().unwrap();
    assert_eq!(rig.records().len(), 1);
    rig.rebuild();
    assert_eq!(
        (rig.clock_of(&cat()), rig.clock_of(&key("dog"))),
        (None, Some(2))
    );
    rig.assert_no_alarm();
}

#[test]
fn a_removed_version_can_come_back_in_a_segment_or_a_folder() {
    for length in [100, PACK_UNDER + 1] {
        let mut rig = Rig::new();
        for (name, returns) in [("same", Some(5)), ("older", Some(4)), ("gone", None)] {
            rig.put(&key(name), 5, length);
            rig.roll();
            rig.drop_key(&key(name));
            rig.roll();
            returns
                .iter()
                .for_each(|&clock| rig.put(&key(name), clock, length));
        }
        // Newest first, which is the order that could put an old removal after a new record.
        for segment in rig.usage().segments.iter().rev() {
            rig.compact(segment.id).unwrap();
            rig.rebuild();
            let clocks = ["same", "older", "gone"].map(|name| rig.clock_of(&key(name)));
            assert_eq!(clocks, [Some(5), Some(4), None]);
        }
        rig.assert_no_alarm();
    }
}

#[test]
fn deleted_bytes_leave_the_disk_and_live_ones_take_little_more_than_their_size() {
    let rig = Rig::new();
    (1..=60).for_each(|clock| rig.put(&key(clock), clock, 7000));
    rig.put(&cat(), 99, PACK_UNDER + 1);
    (1..=60)
        .step_by(2)
        .for_each(|name| rig.delete(&key(name), 100));
    rig.delete(&cat(), 100);
    assert!(rig.has_bytes_of(1) && rig.usage().segments[0].dead_since.is_some());

    rig.compact_all().unwrap();

    assert!(!rig.has_bytes_of(99));
    assert!((1..=60).all(|clock| rig.has_bytes_of(clock) == (clock % 2 == 0)));
    let bytes: u64 = rig
        .segments()
        .iter()
        .map(|it| it.metadata().unwrap().len())
        .sum();
    assert!(bytes < 30 * 7000 * 105 / 100, "{bytes}");
    assert!(
        rig.usage()
            .segments
            .iter()
            .all(|it| it.dead_since.is_none())
    );
}

#[test]
fn the_age_of_dead_bytes_survives_a_restart_and_a_rebuild() {
    let mut rig = Rig::new();
    rig.put(&cat(), 1, 100);
    rig.delete(&cat(), 2);
    let since = rig.usage().segments[0].dead_since;
    std::thread::sleep(std::time::Duration::from_millis(3));

    rig.restart();
    assert_eq!(rig.usage().segments[0].dead_since, since);
    rig.rebuild();
    assert_eq!(rig.usage().segments[0].dead_since, since);
}

#[test]
fn a_read_completes_in_a_segment_that_compaction_has_removed() {
    let rig = Rig::in_format_1(|rig| rig.packing.pack_under = 1 << 20);
    rig.upgrade().unwrap();
    rig.put(&cat(), 1, 1 << 20);
    let opened = rig.read(&cat(), Wait::ForDisk).unwrap().unwrap();

    rig.delete(&cat(), 2);
    rig.compact_all().unwrap();

    assert!(!rig.segment(0).exists());
    assert!(drain(opened.contents).unwrap() == body(1, 1 << 20));
}

#[test]
fn a_record_that_dies_during_its_copy_is_compacted_again() {
    let rig = Rig::in_format_1(|rig| rig.packing.segment_bytes = 1 << 20);
    rig.upgrade().unwrap();
    (1..=300).for_each(|clock| rig.put(&key(clock), clock, 40));
    let mut compaction = rig.begin_compaction(0).unwrap().unwrap();
    assert_eq!(rig.compact_step(&mut compaction).unwrap(), None);

    rig.drop_key(&key(1));
    assert!(rig.compact_step(&mut compaction).unwrap().is_some());
    drop(compaction);

    assert_eq!(rig.clock_of(&key(1)), None);
    assert!(rig.has_bytes_of(1));
    rig.compact_all().unwrap();
    assert!(!rig.has_bytes_of(1));
}

#[test]
fn a_copy_that_compaction_overtakes_has_every_file_that_was_held_throughout() {
    for copied_first in 0..6 {
        let (rig, mut copy) = (Rig::new(), Rig::new());
        (1..=24).for_each(|clock| rig.put(&key(clock), clock, 7000));
        (1..=24)
            .filter(|name| name % 3 != 0 || *name < 9)
            .for_each(|name| rig.delete(&key(name), 50));
        copy.kill();
        for (count, path) in rig.files_in("segments").iter().rev().enumerate() {
            if count == copied_first {
                rig.compact_all().unwrap();
            }
            let _ = fs::copy(
                path,
                copy.path().join("segments").join(path.file_name().unwrap()),
            );
        }

        copy.start();

        assert!(
            (9..=24)
                .step_by(3)
                .all(|clock| copy.clock_of(&key(clock)) == Some(clock))
        );
    }
}

#[test]
fn a_frozen_store_takes_writes_and_leaves_its_sealed_segments_alone() {
    let rig = Rig::new();
    rig.put(&cat(), 1, 100);
    rig.put(&cat(), 2, 100);
    let mut compaction = rig.begin_compaction(0).unwrap().unwrap();
    let frozen = rig.freeze().unwrap().unwrap();
    let sealed = fs::read(rig.path().join(&frozen.segments[0])).unwrap();

    rig.put(&cat(), 3, 100);

    assert!(matches!(
        rig.compact_step(&mut compaction),
        Err(Error::WouldBlock)
    ));
    drop(compaction);
    assert!(rig.begin_compaction(0).unwrap().is_none());
    assert_eq!(fs::read(rig.segment(0)).unwrap(), sealed);
    drop(frozen);
    assert_eq!(rig.compact(0).unwrap(), sealed.len() as u64);
}

#[test]
fn a_later_delete_does_not_keep_an_earlier_removal() {
    let rig = Rig::new();
    rig.put(&key("dog"), 1, 100);
    rig.roll();
    rig.put(&cat(), 2, 100);
    rig.drop_key(&cat());
    rig.roll();
    rig.delete(&key("dog"), 3);

    rig.compact(1).unwrap();

    assert!(!rig.segment(1).exists());
}
