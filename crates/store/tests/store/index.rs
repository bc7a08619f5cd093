//! Digests and listings, checked against a map of what was written.

use std::collections::BTreeMap;

use proptest::prelude::*;
use thumbring_ring::{Digest, Key, Record, Span};
use thumbring_store::{Check, OutsideChange};

use crate::disk::{Disk, cases, cat, options, record, tombstone, write};

type Model = BTreeMap<Key, Record>;

/// Crowded into a few folders, so that spans cut through buckets.
fn keys() -> Vec<Key> {
    let all = (0..).map(|n: u32| Key::public(&n.to_le_bytes()));
    let at_an_end = |key: &Key| matches!(key.position() >> 52, 0 | 0xfff);
    all.filter(at_an_end).take(48).collect()
}

/// Uploads, deletes and removes keys, differently for each clock.
fn churn(disk: &Disk, model: &mut Model, keys: &[Key], clock: u64) {
    for (key, n) in keys.iter().zip(clock..) {
        let record = match n % 4 {
            0 => {
                if let Some(old) = model.remove(key) {
                    assert!(disk.store.remove(key, old.stamp).unwrap());
                }
                continue;
            }
            1 => {
                write(&disk.store, key, &tombstone(clock), b"");
                tombstone(clock)
            }
            _ => disk.put(key, clock, &vec![0; n as usize]),
        };
        model.insert(key.clone(), record);
    }
}

fn recount(model: &Model, span: Span) -> Digest {
    let inside = model
        .iter()
        .filter(|(key, _)| span.contains(key.position()));
    inside.map(|(key, record)| Digest::of(key, record)).sum()
}

fn assert_digests(disk: &Disk, model: &Model, keys: &[Key]) {
    for at in keys.iter().step_by(4).map(Key::position) {
        for (first, last) in [
            (at, at),
            (at + 1, at.saturating_add(1 << 50)),
            (at.saturating_sub(1 << 57), at - 1),
        ] {
            let span = Span { first, last };
            assert_eq!(
                disk.store.digest(span).unwrap(),
                recount(model, span),
                "{span:x?}"
            );
        }
    }
}

#[test]
fn digests_equal_a_recount_through_changes_and_a_restart() {
    let keys = keys();
    for depth in 1..=3 {
        let (disk, mut model) = (Disk::new(depth), Model::new());
        for clock in 1..=3 {
            churn(&disk, &mut model, &keys, clock);
            assert_eq!(disk.store.total(), recount(&model, Span::ALL));
            assert_digests(&disk, &model, &keys);
        }
        let disk = disk.reopen(options());
        assert_digests(&disk, &model, &keys[..5]);
        churn(&disk, &mut model, &keys[5..9], 4);
        assert!(!disk.store.is_indexed());
        disk.store.build_index().unwrap();
        assert!(disk.store.is_indexed());
        assert_eq!(disk.store.total(), recount(&model, Span::ALL));
        assert_eq!(disk.store.digest(Span::ALL).unwrap(), disk.store.total());
    }
}

#[test]
fn pages_give_each_entry_of_a_span_once_and_in_order() {
    let keys = keys();
    let edges: Vec<_> = keys
        .iter()
        .map(Key::position)
        .chain([0, u64::MAX])
        .collect();
    for depth in 1..=3 {
        let (disk, mut model) = (Disk::new(depth), Model::new());
        churn(&disk, &mut model, &keys, 1);
        let edge = || prop::sample::select(edges.clone());
        proptest!(cases(10), |(a in edge(), b in edge(), enough in 1..12_usize)| {
            let span = Span { first: a.min(b), last: a.max(b) };
            let (mut found, mut rest) = (Vec::new(), Some(span));
            while let Some(page) = rest {
                let listing;
                (listing, rest) = disk.store.list(page, Check::Trailers, enough).unwrap();
                prop_assert!(rest.is_none_or(|rest| rest.first > page.first && listing.entries.len() >= enough));
                found.extend(listing.entries);
            }
            let expected = model.clone().into_iter().filter(|(key, _)| span.contains(key.position()));
            prop_assert_eq!(found, expected.collect::<Vec<_>>());
        });
        let (page, rest) = disk.store.list(Span::ALL, Check::Trailers, 1).unwrap();
        assert!(page.entries.len() < model.len() && rest.is_some());
    }
}

#[test]
fn a_listing_mends_the_digest_of_a_folder_removed_by_hand() {
    let disk = Disk::new(2);
    disk.put(&cat(), 1, b"a cat");
    std::fs::remove_dir_all(disk.path_of(&cat()).parent().unwrap()).unwrap();
    disk.store
        .list(Span::ALL, Check::Trailers, usize::MAX)
        .unwrap();
    assert_eq!(disk.store.total(), Digest::default());
}

#[test]
fn a_listing_reports_each_change_from_outside_and_none_of_the_stores_own() {
    let (disk, (sender, changes)) = (Disk::new(2), std::sync::mpsc::channel());
    let observer = move |span: Span, change| sender.send((span, change)).unwrap();
    disk.store.on_outside_change(observer);
    let list = |check| {
        disk.store.list(Span::ALL, check, usize::MAX).unwrap();
        let changes = changes.try_iter();
        let here = changes.inspect(|(span, _)| assert!(span.contains(cat().position())));
        Vec::from_iter(here.map(|(_, change)| change))
    };
    churn(&disk, &mut Model::new(), &keys(), 1);
    disk.put(&cat(), 1, b"a cat");
    let path = disk.path_of(&cat());
    let mut old = std::fs::read(&path).unwrap();
    disk.put(&cat(), 2, b"a newer cat");
    assert_eq!(list(Check::Trailers), []);

    let audit = || {
        assert_eq!(disk.store.audit(Span::ALL, usize::MAX).unwrap(), None);
        Vec::from_iter(changes.try_iter().map(|(_, change)| change))
    };
    assert_eq!(audit(), []);
    // A file's times come from a clock that ticks only every few milliseconds.
    std::thread::sleep(std::time::Duration::from_millis(20));
    std::fs::write(&path, &old).unwrap();
    assert_eq!(audit(), [OutsideChange::Replaced]);
    std::fs::remove_file(&path).unwrap();
    assert_eq!(audit(), [OutsideChange::Removed]);
    disk.put(&cat(), 1, b"a cat");
    std::fs::remove_file(&path).unwrap();
    assert_eq!(list(Check::Trailers), [OutsideChange::Removed]);

    old[0] ^= 1;
    for damaged in [&old[..], b""] {
        disk.put(&cat(), 1, b"a cat");
        std::fs::write(&path, damaged).unwrap();
        assert_eq!(list(Check::Quarantine), []);
    }
}

#[test]
fn expiries_and_old_tombstones_are_found_by_time() {
    let (disk, bucket) = (Disk::new(2), Span::with_prefix(0x6e9f, 16));
    write(
        &disk.store,
        &cat(),
        &Record {
            expires: Some(50),
            ..record(1, b"")
        },
        b"",
    );
    assert_eq!(
        [49, 50].map(|time| disk.store.expiring_by(time)),
        [vec![], vec![bucket]]
    );
    write(
        &disk.store,
        &cat(),
        &Record {
            modified: 70,
            ..tombstone(2)
        },
        b"",
    );
    assert_eq!(
        [69, 70].map(|time| disk.store.deleted_by(time)),
        [vec![], vec![bucket]]
    );
    disk.store
        .list(bucket, Check::Trailers, usize::MAX)
        .unwrap();
    assert_eq!(disk.store.expiring_by(u64::MAX), []);
}
