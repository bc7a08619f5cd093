//! Syncs: how many there are, and what follows one that fails. And a full disk.

use std::fs;

use thumbring_store::Error;

use super::rig::{Rig, SEGMENT_BYTES, key};
use crate::disk::cat;

#[test]
fn a_batch_takes_one_write_and_one_sync() {
    let rig = Rig::new();
    rig.put(&cat(), 1, 100);
    let counts = |rig: &Rig| {
        let faults = rig.disk.faults();
        (faults.writes_at, faults.data_syncs)
    };
    let (writes, syncs) = counts(&rig);

    let batch = (2..52).map(|clock| rig.sealed(&key(clock % 40), clock, 300).unwrap());
    assert!(rig.commit_all(batch.collect()).iter().all(Result::is_ok));

    assert_eq!(counts(&rig), (writes + 1, syncs + 1));
    assert_eq!((rig.total().files, rig.clock_of(&key(2))), (41, Some(42)));
}

#[test]
fn a_start_reads_only_the_log_after_the_checkpoint() {
    let mut rig = Rig::new();
    (1..=200).for_each(|clock| rig.put(&key(clock), clock, 1000));
    rig.shrink_index().unwrap();
    rig.put(&cat(), 201, 1000);
    rig.disk.faults().bytes_read = 0;

    rig.restart();

    assert!(rig.disk.faults().bytes_read < 5000);
    assert_eq!((rig.total().files, rig.usage().rebuilds), (201, 0));
}

#[test]
fn a_failed_sync_seals_the_segment_and_acknowledges_nothing_in_it() {
    let mut rig = Rig::new();
    rig.put(&cat(), 1, 100);
    rig.disk.faults().syncs_to_fail = 1;

    let batch = [(cat(), 3), (cat(), 2), (key("dog"), 4)]
        .map(|(key, clock)| rig.sealed(&key, clock, 100).unwrap());
    assert!(rig.commit_all(batch.into()).iter().all(Result::is_err));

    let sealed = fs::read(rig.segment(0)).unwrap();
    rig.put(&key("bird"), 5, 100);
    assert_eq!(fs::read(rig.segment(0)).unwrap(), sealed);
    // The page cache still shows the failed write, which the disk may not have.
    for reopen in [|_: &mut Rig| (), Rig::restart, Rig::rebuild] {
        reopen(&mut rig);
        let clocks = [cat(), key("dog"), key("bird")].map(|key| rig.clock_of(&key));
        assert_eq!(clocks, [Some(1), None, Some(5)]);
    }
    rig.assert_no_alarm();
}

#[test]
fn removals_that_a_failed_sync_has_undone_are_not_reported_as_durable() {
    let rig = Rig::new();
    rig.put(&cat(), 1, 100);
    assert!(
        rig.remove(&cat(), rig.durable_record(&cat()).unwrap().unwrap().stamp)
            .unwrap()
    );
    rig.disk.faults().syncs_to_fail = 1;

    rig.put(&key("dog"), 2, 100);

    assert!(rig.sync_removals().is_err());
    assert_eq!(rig.clock_of(&cat()), Some(1));
    rig.drop_key(&cat());
    rig.assert_no_alarm();
}

#[test]
fn deletes_and_compaction_work_from_the_reserve() {
    let rig = Rig::in_format_1(|rig| rig.reserve = 2 * SEGMENT_BYTES);
    rig.upgrade().unwrap();
    rig.disk.faults().free_bytes = Some(10 * SEGMENT_BYTES);
    let full_at = (1..)
        .find(|&clock| rig.try_put(&key(clock), clock, 7000).is_err())
        .unwrap();
    assert!(matches!(rig.try_put(&cat(), 100, 7000), Err(Error::Full)));

    (1..full_at)
        .step_by(4)
        .for_each(|name| rig.delete(&key(name), 101));
    rig.compact_all().unwrap();

    rig.put(&cat(), 102, 7000);
    assert_eq!(rig.clock_of(&key(2)), Some(2));
}

#[test]
fn a_disk_that_another_program_has_filled_takes_deletes_and_frees_empty_segments() {
    let mut rig = Rig::new();
    (1..=5).for_each(|clock| rig.put(&key(clock), clock, 7000));
    // The file passes the check for room, and its header then does not fit.
    rig.disk.faults().free_bytes = Some(7010);
    assert!(matches!(rig.try_put(&cat(), 6, 7000), Err(Error::Full)));
    rig.disk.faults().free_bytes = Some(0);

    (1..=4).for_each(|name| rig.delete(&key(name), 9));
    rig.disk.faults().free_bytes = Some(0);
    rig.compact(0).unwrap();

    assert!(!rig.segment(0).exists());
    rig.rebuild();
    let clocks = [key(1), key(5), cat()].map(|key| rig.clock_of(&key));
    assert_eq!(clocks, [Some(9), Some(5), None]);
    rig.assert_no_alarm();
}

#[test]
fn compaction_does_not_fill_the_disk_with_copies_of_a_snapshots_segments() {
    let rig = Rig::new();
    (1..=20).for_each(|clock| rig.put(&key(clock), clock, 7000));
    fs::hard_link(rig.segment(0), rig.path().join("snapshot")).unwrap();
    rig.delete(&key(1), 30);
    rig.disk.faults().free_bytes = Some(2 * SEGMENT_BYTES);

    assert!(
        rig.compact(0)
            .unwrap_err()
            .to_string()
            .contains("remove the snapshot")
    );

    fs::remove_file(rig.path().join("snapshot")).unwrap();
    assert!(rig.compact(0).unwrap() >= 7000);
}
