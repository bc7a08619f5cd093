//! Drafts, commits and removals: the highest stamp wins, and a failure changes nothing.

use std::collections::BTreeMap;
use std::sync::Barrier;

use proptest::prelude::*;
use thumbring_ring::{Digest, Key};
use thumbring_store::{Error, Options, Wait};

use crate::disk::{Disk, cases, cat, drain, options, record, tombstone, write};

#[test]
fn the_highest_stamp_wins_in_any_order() {
    let disk = Disk::new(2);
    proptest!(cases(48), |(name in any::<[u8; 16]>(), writes in prop::collection::vec((0..4_u8, any::<bool>()), 1..8))| {
        let (key, mut winner) = (Key::public(&name), None);
        for (clock, deleted) in writes {
            let (record, body) = match deleted {
                true => (tombstone(clock.into()), vec![]),
                false => (record(clock.into(), &[clock]), vec![clock]),
            };
            let before = write(&disk.store, &key, &record, &body);
            prop_assert_eq!(before.map(|record| record.stamp), winner.as_ref().map(|(stamp, _)| *stamp));
            winner = winner.max(Some((record.stamp, body)));
        }
        let (stamp, body) = winner.unwrap();
        prop_assert_eq!(disk.get(&key).unwrap(), Some(body));
        prop_assert!(disk.store.remove(&key, stamp).unwrap());
    });
    assert!(disk.files_in("tmp").is_empty());
}

#[test]
fn an_abandoned_write_leaves_nothing() {
    let disk = Disk::new(2);
    disk.put(&cat(), 1, b"old");
    let draft = || disk.store.draft(cat(), record(2, b"new")).unwrap();
    let (mut partial, sealed) = (draft(), draft().seal(b"new").unwrap());
    partial.write(b"n").unwrap();
    assert_eq!(disk.files_in("tmp").len(), 2);
    drop((partial, sealed));
    assert!(disk.files_in("tmp").is_empty());
    assert_eq!(disk.get(&cat()).unwrap().unwrap(), b"old");
}

#[test]
fn a_dead_processs_draft_goes_at_the_next_start() {
    let disk = Disk::new(2);
    std::mem::forget(disk.store.draft(cat(), record(1, b"new")).unwrap());
    assert_eq!(disk.files_in("tmp").len(), 1);
    let disk = disk.reopen(options());
    assert!(disk.files_in("tmp").is_empty());
    assert_eq!(disk.get(&cat()).unwrap(), None);
}

#[test]
fn bytes_that_differ_from_their_record_are_refused() {
    let disk = Disk::new(2);
    let draft = || disk.store.draft(cat(), record(1, b"new")).unwrap();
    for body in ["", "ne", "news", "now"] {
        assert!(
            matches!(draft().seal(body.as_bytes()), Err(Error::Mismatch)),
            "{body}"
        );
    }
    assert!(matches!(draft().write(b"news"), Err(Error::Mismatch)));
    assert!(disk.files_in("tmp").is_empty());
}

#[test]
fn below_the_reserve_files_are_refused_but_reads_and_deletes_work() {
    let disk = Disk::new(2);
    disk.put(&cat(), 1, b"old");
    let disk = disk.reopen(Options {
        reserve: u64::MAX,
        ..options()
    });
    assert!(matches!(
        disk.store.draft(cat(), record(2, b"new")),
        Err(Error::Full)
    ));
    assert_eq!(disk.get(&cat()).unwrap().unwrap(), b"old");
    let sealed = disk.store.seal_tombstone(&cat(), &tombstone(3)).unwrap();
    disk.store.commit(sealed).unwrap();
    assert_eq!(
        disk.store.durable_record(&cat()).unwrap(),
        Some(tombstone(3))
    );
}

#[test]
fn ballast_is_given_up_until_it_runs_out_and_is_restocked() {
    let disk = Disk::new(2);
    let stock = disk.files_in("ballast").len();
    let mut attempts = 0;
    let result = disk.store.with_ballast(|| {
        attempts += 1;
        Err::<(), _>(Error::Full)
    });
    assert!(matches!(result, Err(Error::Full)));
    assert_eq!((attempts, disk.files_in("ballast").len()), (stock + 1, 0));
    disk.store.restock_ballast();
    assert!(stock > 0 && disk.files_in("ballast").len() == stock);
}

#[test]
fn a_removal_spares_any_other_stamp() {
    let disk = Disk::new(2);
    let (old, new) = (disk.put(&cat(), 1, b"old"), disk.put(&cat(), 2, b"new"));
    assert!(!disk.store.remove(&cat(), old.stamp).unwrap());
    assert!(!disk.store.set_aside(&cat(), tombstone(2).stamp).unwrap());
    assert!(disk.store.set_aside(&cat(), new.stamp).unwrap());
    assert_eq!(disk.get(&cat()).unwrap(), None);
    assert_eq!(disk.files_in("quarantine").len(), 1);
    assert_eq!(disk.store.total(), Digest::default());
}

#[test]
fn racing_commits_never_tear_a_file_or_turn_it_back() {
    let (disk, start) = (Disk::new(3), Barrier::new(4));
    let race = |store, thread: u64| {
        start.wait();
        for clock in (thread..200).step_by(4) {
            let body = clock.to_le_bytes();
            write(store, &cat(), &record(clock, &body), &body);
            let opened = store.read(&cat(), Wait::ForDisk).unwrap().unwrap();
            let found = opened.record.stamp.version.clock;
            assert!(found >= clock);
            assert_eq!(drain(opened.contents).unwrap(), found.to_le_bytes());
        }
    };
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let (race, store) = (&race, &disk.store);
            scope.spawn(move || race(store, thread));
        }
    });
    let last = record(199, &199_u64.to_le_bytes());
    assert_eq!(disk.store.total(), Digest::of(&cat(), &last));
    assert_eq!(disk.store.durable_record(&cat()).unwrap(), Some(last));
    assert!(disk.files_in("tmp").is_empty());
}

#[test]
fn files_committed_together_end_as_if_committed_in_turn() {
    // At depth 1 many keys share a bucket, and so a lock.
    for depth in 1..=3 {
        let synced = Options {
            fsync: true,
            ..options()
        };
        let disk = Disk::new(depth).reopen(synced);
        let mut random = fastrand::Rng::with_seed(depth.into());
        let mut winners = BTreeMap::new();
        for count in [0, 1, 2, 3, 200] {
            let (mut files, mut expected) = (Vec::new(), Vec::new());
            for _ in 0..count {
                let (key, clock) = (Key::public(&[b'k', random.u8(1..100)]), random.u8(..8));
                let record = record(clock.into(), &[clock]);
                let draft = disk.store.draft(key.clone(), record).unwrap();
                files.push(draft.seal_unsynced(&[clock]).unwrap());
                let winner = winners.entry(key).or_default();
                expected.push(*winner);
                *winner = Some(u64::from(clock)).max(*winner);
            }
            let outcomes = disk.store.commit_all(files).into_iter();
            let before = outcomes.map(|it| it.unwrap().map(|record| record.stamp.version.clock));
            assert_eq!(before.collect::<Vec<_>>(), expected);
        }
        for (key, winner) in &winners {
            assert_eq!(
                disk.get(key).unwrap(),
                winner.map(|clock| vec![clock as u8])
            );
        }
        assert_eq!(disk.store.total().files, winners.len() as u64);
        assert!(disk.files_in("tmp").is_empty());
    }
}

#[test]
fn a_file_that_cannot_be_placed_fails_alone() {
    let disk = Disk::new(2);
    let keys = [Key::public(b"dog.jpg"), cat(), Key::public(b"emu.gif")];
    let seal = |key: &Key| {
        let draft = disk.store.draft(key.clone(), record(1, b"new")).unwrap();
        draft.seal_unsynced(b"new").unwrap()
    };
    let files = keys.iter().map(seal).collect();
    // A stranger's file, where the cat's folder belongs.
    std::fs::write(disk.folder.path().join("files/6e/9f"), "").unwrap();

    let outcomes = disk.store.commit_all(files);

    let stored: Vec<_> = outcomes.iter().map(Result::is_ok).collect();
    assert_eq!(stored, [true, false, true]);
    assert_eq!(disk.get(&keys[2]).unwrap().unwrap(), b"new");
    assert!(disk.files_in("tmp").is_empty());
}

#[test]
fn a_file_that_fsck_left_in_a_folders_place_is_set_aside_at_the_start() {
    for (depth, place) in [(2, "6e/9f"), (3, "6e/9f"), (3, "6e/9f/59")] {
        let disk = Disk::new(depth);
        let files = disk.folder.path().join("files");
        std::fs::create_dir_all(files.join(place).parent().unwrap()).unwrap();
        std::fs::write(files.join(place), "debris").unwrap();
        std::fs::write(files.join("6e/notes"), "a stranger's").unwrap();

        disk.store.sync_previous_run().unwrap();

        disk.store.build_index().unwrap();
        disk.put(&cat(), 1, b"new");
        let aside = disk.files_in("quarantine");
        assert_eq!(std::fs::read(&aside[0]).unwrap(), b"debris");
        assert_eq!((aside.len(), disk.files_in("files").len()), (1, 2));
    }
}

#[test]
fn a_folder_that_fsck_left_among_the_drafts_is_set_aside_at_the_start() {
    let disk = Disk::new(2);
    let folder = disk.folder.path().join("tmp/7");
    std::fs::create_dir(&folder).unwrap();
    std::fs::write(folder.join("file"), "debris").unwrap();

    let disk = disk.reopen(options());

    assert!(disk.files_in("tmp").is_empty());
    assert_eq!(disk.files_in("quarantine").len(), 1);
}
