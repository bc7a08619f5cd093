//! Work that the store avoids must not change what it answers.

use thumbring_store::Wait;

use super::rig::{Rig, key};

#[test]
fn every_file_of_a_bulk_write_reads_back_wherever_the_cached_part_begins() {
    let mut rig = Rig::in_format_1(|rig| rig.packing.segment_bytes = 1 << 20);
    rig.upgrade().unwrap();
    let mut written = Vec::new();
    for (length, writes) in [(0, 1), (1700, 2), (4096, 2), (8000, 2)] {
        let (first, before) = (written.len() as u64 + 1, rig.disk.faults().writes_at);
        let clocks = first..first + 40;
        let seal = |clock| rig.sealed(&key(clock), clock, length).unwrap();
        for outcome in rig.commit_all(clocks.clone().map(seal).collect()) {
            assert_eq!(outcome.unwrap(), None);
        }
        assert_eq!(rig.disk.faults().writes_at - before, writes, "{length}");
        written.extend(clocks);
    }

    rig.rebuild();

    for clock in written {
        assert_eq!(rig.clock_of(&key(clock)), Some(clock));
    }
    rig.assert_no_alarm();
}

#[test]
fn a_key_in_an_empty_part_of_the_ring_is_absent_without_a_wait() {
    let mut rig = Rig::new();
    rig.put(&key("here"), 1, 10);
    rig.restart();

    assert!(matches!(rig.peek(&key("elsewhere"), Wait::Never), Ok(None)));
    assert!(!matches!(rig.peek(&key("here"), Wait::Never), Ok(None)));
}

#[test]
fn a_start_saves_what_it_has_replayed() {
    let mut rig = Rig::new();
    rig.put(&key("cat"), 1, 10);
    rig.maintain().unwrap();
    rig.restart();
    let (before, digest) = (rig.usage().index_bytes, rig.total());

    rig.maintain().unwrap();

    assert!(rig.usage().index_bytes > before);
    rig.restart();
    assert_eq!((rig.total(), rig.usage().rebuilds), (digest, 0));
}
