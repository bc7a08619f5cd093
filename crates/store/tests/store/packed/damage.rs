//! Damaged records, segments and indexes.

use std::fs;

use thumbring_ring::Span;
use thumbring_store::{Check, Error, Flaw, OutsideChange, Wait};

use super::rig::{PACK_UNDER, Rig, cut, flip, key};
use crate::disk::{cat, record};

/// Keys 1 to 4 in segment 0, each written on its own.
fn with_four_files() -> Rig {
    let rig = Rig::new();
    (1..=4).for_each(|clock| rig.put(&key(clock), clock, 6000));
    rig
}

fn clocks(rig: &Rig) -> [Option<u64>; 4] {
    [1, 2, 3, 4].map(|name| rig.clock_of(&key(name)))
}

const ALL_FOUR: [Option<u64>; 4] = [Some(1), Some(2), Some(3), Some(4)];
const WITHOUT_2: [Option<u64>; 4] = [Some(1), None, Some(3), Some(4)];

#[test]
fn damaged_bytes_are_never_served_and_no_older_version_takes_their_place() {
    let mut rig = with_four_files();
    rig.put(&key(2), 9, 100);
    let damaged = rig.last_record(&key(2));
    flip(&damaged.segment, damaged.bytes.end - 1);

    assert!(matches!(
        rig.read(&key(2), Wait::ForDisk),
        Err(Error::Damaged(_))
    ));
    assert_eq!(rig.verified(&key(2)).unwrap(), None);

    let file = rig.quarantined().remove(0);
    assert_eq!(
        (file.position, file.flaw),
        (key(2).position(), Flaw::Damaged)
    );
    assert_eq!(
        rig.examine(&file).unwrap().unwrap().1.stamp.version.clock,
        9
    );
    assert_eq!(rig.successor_of(&file).unwrap(), None);
    assert!(rig.salvage(&file).is_err());
    rig.rebuild();
    assert_eq!(clocks(&rig), WITHOUT_2);
    assert!(!rig.has_lost_records());
}

#[test]
fn a_file_whose_header_alone_is_damaged_is_salvaged() {
    let rig = with_four_files();
    flip(&rig.segment(0), rig.last_record(&key(2)).bytes.start + 40);

    // Compaction finds the gap, and then the index tells it whose record that was.
    rig.compact(0).unwrap();

    assert_eq!(clocks(&rig), WITHOUT_2);
    rig.commit(rig.salvage(&rig.quarantined()[0]).unwrap())
        .unwrap();
    assert_eq!(clocks(&rig), ALL_FOUR);
}

#[test]
fn damage_in_the_middle_is_not_taken_for_a_torn_end() {
    let mut rig = with_four_files();
    rig.kill();
    flip(&rig.segment(0), rig.last_record(&key(2)).bytes.start + 40);

    rig.start();

    assert_eq!(clocks(&rig), WITHOUT_2);
    assert!(rig.has_lost_records());
    // The operator gets the only bytes that may be left of the file.
    rig.compact_all().unwrap();
    assert!(rig.has_bytes_of(2) && rig.files_in("quarantine").len() == 1);
}

#[test]
fn a_torn_end_raises_no_alarm_and_hides_no_older_version() {
    for keeps_length in [false, true] {
        let mut rig = with_four_files();
        rig.put(&key(2), 9, 500);
        rig.kill();
        let torn = rig.last_record(&key(2)).bytes.end - 10;
        (if keeps_length { flip } else { cut })(&rig.segment(0), torn);

        rig.start();
        assert_eq!(clocks(&rig), ALL_FOUR);
        rig.put(&cat(), 10, 100);
        rig.rebuild();

        assert_eq!(clocks(&rig), ALL_FOUR);
        rig.assert_no_alarm();
    }
}

#[test]
fn a_tombstone_that_damage_destroys_is_reported_until_the_node_has_taken_note() {
    let mut rig = with_four_files();
    rig.delete(&key(2), 9);
    // An idle store marks its last write as synced.
    (0..2).for_each(|_| _ = rig.maintain().unwrap());
    flip(&rig.segment(0), rig.last_record(&key(2)).bytes.start + 40);

    rig.rebuild();

    assert_eq!(clocks(&rig), ALL_FOUR);
    rig.restart();
    assert!(rig.has_lost_records());
    rig.forget_lost_records().unwrap();
    rig.restart();
    assert!(!rig.has_lost_records());
}

#[test]
fn the_scrub_writes_a_damaged_tombstone_again_from_the_index() {
    let mut rig = with_four_files();
    rig.delete(&key(2), 9);
    flip(&rig.segment(0), rig.last_record(&key(2)).bytes.start + 40);

    let (listing, _) = rig.list(Span::ALL, Check::Quarantine, 100).unwrap();
    rig.compact_all().unwrap();
    rig.rebuild();

    assert_eq!((listing.entries.len(), rig.clock_of(&key(2))), (4, Some(9)));
    rig.assert_no_alarm();
}

#[test]
fn compaction_keeps_a_record_that_it_cannot_read_until_it_can() {
    let rig = with_four_files();
    let unreadable = rig.last_record(&key(2)).bytes.end - 3000;
    rig.make_unreadable(&rig.segment(0), unreadable..unreadable + 1);
    rig.delete(&key(1), 9);

    rig.compact(0).unwrap();

    let file = rig.quarantined().remove(0);
    assert!(file.flaw == Flaw::Unreadable && rig.salvage(&file).is_err());
    rig.disk.faults().unreadable = None;
    rig.commit(rig.salvage(&file).unwrap()).unwrap();
    rig.close_quarantined(&file).unwrap();
    assert_eq!(rig.clock_of(&key(2)), Some(2));
    assert!(!rig.has_bytes_of(1));
}

#[test]
fn a_read_error_during_a_rebuild_loses_nothing_once_it_has_passed() {
    for is_preamble in [false, true] {
        let mut rig = with_four_files();
        let unreadable = if is_preamble {
            0
        } else {
            rig.last_record(&key(2)).bytes.start
        };
        rig.make_unreadable(&rig.segment(0), unreadable..unreadable + 100);
        rig.rebuild();
        assert!(rig.has_lost_records() && clocks(&rig) != ALL_FOUR);

        rig.disk.faults().unreadable = None;
        rig.compact_all().unwrap();
        rig.maintain().unwrap();

        assert_eq!(clocks(&rig), ALL_FOUR);
    }
}

#[test]
fn the_manifest_stands_in_for_a_damaged_preamble() {
    let mut rig = with_four_files();
    flip(&rig.segment(0), 26);

    rig.rebuild();

    assert_eq!(clocks(&rig), ALL_FOUR);
    rig.assert_no_alarm();
}

#[test]
fn an_uploaded_segment_is_never_read_as_records() {
    let mut rig = Rig::new();
    rig.put(&cat(), 1, 100);
    let own_segment = fs::read(rig.segment(0)).unwrap();
    rig.drop_key(&cat());
    let upload = rig.seal_bytes(
        key("backup"),
        thumbring_ring::FullRecord::plain(record(2, &own_segment)),
        vec![own_segment.into()],
    );
    rig.commit(upload.unwrap()).unwrap();
    rig.put(&key("later"), 3, 100);
    flip(&rig.segment(0), rig.last_record(&key("backup")).bytes.start);

    rig.rebuild();

    assert_eq!(
        (rig.clock_of(&cat()), rig.clock_of(&key("later"))),
        (None, Some(3))
    );
}

#[test]
fn a_segment_that_is_removed_cut_or_replaced_is_noticed_running_or_stopped() {
    let stranger = with_four_files();
    stranger.put(&cat(), 7, 500);
    let changes: [&dyn Fn(&Rig); 3] = [
        &|rig| fs::remove_file(rig.segment(0)).unwrap(),
        &|rig| cut(&rig.segment(0), rig.last_record(&key(4)).bytes.start),
        &|rig| _ = fs::copy(stranger.segment(0), rig.segment(0)).unwrap(),
    ];
    let notices: [&dyn Fn(&mut Rig); 4] = [
        &|rig| _ = rig.maintain().unwrap(),
        &|rig| assert_eq!(rig.verified(&key(4)).unwrap(), None),
        &Rig::restart,
        &Rig::rebuild,
    ];
    for (change, notice) in changes
        .iter()
        .flat_map(|it| notices.map(|notice| (it, notice)))
    {
        let mut rig = with_four_files();
        rig.roll();
        rig.put(&key("kept"), 5, 100);
        rig.shrink_index().unwrap();

        change(&rig);
        notice(&mut rig);

        assert!(rig.has_lost_records());
        let clocks = [key(4), cat(), key("kept")].map(|key| rig.clock_of(&key));
        assert_eq!(clocks, [None, None, Some(5)]);
    }
}

#[test]
fn a_write_is_not_acknowledged_into_a_segment_that_has_lost_its_name() {
    let mut rig = with_four_files();
    fs::remove_file(rig.segment(0)).unwrap();

    rig.put(&cat(), 5, 100);

    assert!(rig.has_lost_records());
    rig.restart();
    assert_eq!(rig.clock_of(&cat()), Some(5));
}

#[test]
fn the_index_may_be_deleted_or_damaged_at_any_time() {
    let mut rig = with_four_files();
    rig.put(&cat(), 5, PACK_UNDER + 1);
    rig.shrink_index().unwrap();

    fs::remove_dir_all(rig.path().join("index")).unwrap();
    rig.delete(&key(1), 6);
    rig.maintain().unwrap();
    assert_eq!(rig.usage().rebuilds, 1);
    for part in 0..rig.files_in("index").len() {
        rig.kill();
        let file = rig.files_in("index").into_iter().cycle().nth(part).unwrap();
        flip(&file, file.metadata().unwrap().len() / 3);
        rig.start();
        assert_eq!(clocks(&rig), [Some(6), Some(2), Some(3), Some(4)]);
        assert_eq!((rig.clock_of(&cat()), rig.total().entries()), (Some(5), 5));
    }
    rig.assert_no_alarm();
}

#[test]
fn a_large_file_that_is_removed_is_reported_and_can_be_stored_again() {
    let mut rig = Rig::new();
    rig.put(&cat(), 1, 100);
    rig.put(&cat(), 2, PACK_UNDER + 1);
    rig.kill();
    fs::remove_file(&rig.files_in("files")[0]).unwrap();

    rig.rebuild();

    assert_eq!(
        *rig.outside_changes.lock().unwrap(),
        [OutsideChange::Removed]
    );
    assert_eq!(rig.clock_of(&cat()), None);
    rig.put(&cat(), 2, PACK_UNDER + 1);
    assert_eq!(rig.clock_of(&cat()), Some(2));
}

#[test]
fn a_segment_stays_while_a_part_that_the_index_lacks_is_unreadable() {
    let mut rig = with_four_files();
    rig.roll();
    let [second, fourth] = [2, 4].map(|name| rig.last_record(&key(name)).bytes.start);
    // One flaw lasts, and must not hide that the other has passed.
    flip(&rig.segment(0), second + 40);
    rig.make_unreadable(&rig.segment(0), fourth + 40..fourth + 41);
    rig.rebuild();

    assert!(
        rig.compact(0)
            .unwrap_err()
            .to_string()
            .contains("last copy")
    );
    rig.disk.faults().unreadable = None;
    rig.maintain().unwrap();

    assert_eq!(clocks(&rig), WITHOUT_2);
}

#[test]
fn an_unreadable_record_is_kept_when_only_an_older_version_replaces_it() {
    let rig = with_four_files();
    rig.make_unreadable(&rig.segment(0), rig.last_record(&key(4)).bytes);
    assert_eq!(rig.verified(&key(4)).unwrap(), None);
    rig.put(&key(4), 3, 100);

    rig.close_quarantined(&rig.quarantined()[0]).unwrap();
    rig.disk.faults().unreadable = None;
    rig.compact_all().unwrap();

    assert!(rig.has_bytes_of(4));
}

#[test]
fn a_damaged_manifest_is_reported_and_written_again() {
    let mut rig = with_four_files();
    let path = rig.path().join("segments/manifest.json");
    let damaged = fs::read_to_string(&path)
        .unwrap()
        .replace("\"format\": 2", "\"format\": 3");
    fs::write(&path, damaged).unwrap();

    rig.restart();

    assert!(rig.has_lost_records() && clocks(&rig) == ALL_FOUR);
    rig.forget_lost_records().unwrap();
    rig.restart();
    rig.assert_no_alarm();
}

#[test]
fn an_emptied_segment_and_a_half_saved_manifest_do_not_stay() {
    let mut rig = with_four_files();
    rig.roll();
    cut(&rig.segment(0), 0);
    fs::write(rig.path().join("segments/manifest.41.tmp"), "{").unwrap();

    rig.restart();
    rig.forget_lost_records().unwrap();
    rig.compact_all().unwrap();

    assert_eq!(
        rig.files_in("segments"),
        [rig.path().join("segments/manifest.json")]
    );
}
