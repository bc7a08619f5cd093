//! Raising a directory to format 2, and moving its files into segments.

use std::fs;

use thumbring_ring::{Key, Namespace, Span};
use thumbring_store::Check;

use super::rig::{PACK_UNDER, Rig, flip, key};
use crate::disk::cat;

fn pack_all(rig: &Rig) -> u64 {
    let (mut rest, mut moved) = (Some(Span::ALL), 0);
    while let Some(span) = rest {
        let step = rig.pack(span, 100).unwrap();
        (moved, rest) = (moved + step.0, step.1);
    }
    moved
}

#[test]
fn old_files_are_served_and_changed_before_the_index_has_them() {
    let mut rig = Rig::in_format_1(|_| ());
    (1..=700).for_each(|clock| rig.put(&key(clock), clock, 50));
    rig.put(&cat(), 701, PACK_UNDER + 1);
    let mut last: Vec<Key> = (1..=700).map(key).collect();
    last.sort();
    let [older, deleted, removed, kept] = last.split_off(696).try_into().unwrap();
    let clocks = [&older, &kept].map(|key| rig.clock_of(key));

    rig.upgrade().unwrap();
    assert!(rig.format() == 2 && !rig.is_indexed());
    rig.put(&older, 0, 50);
    rig.delete(&deleted, 900);
    rig.drop_key(&removed);
    let check = |rig: &Rig| {
        let found = [&older, &kept, &deleted, &removed].map(|key| rig.clock_of(key));
        assert_eq!(found, [clocks[0], clocks[1], Some(900), None]);
    };
    check(&rig);
    rig.restart();
    check(&rig);

    let total = rig.total();
    assert_eq!((total.files, pack_all(&rig)), (699, 698));
    assert_eq!(
        (rig.files_in("files").len(), rig.usage().files_in_folders),
        (1, 1)
    );
    let folders = fs::read_dir(rig.path().join("files")).unwrap();
    assert!(
        folders
            .flat_map(|top| fs::read_dir(top.unwrap().path()).unwrap())
            .count()
            < 10
    );
    rig.rebuild();
    check(&rig);
    assert_eq!(rig.digest(Span::ALL).unwrap(), total);
    rig.assert_no_alarm();
}

#[test]
fn a_damaged_old_file_goes_to_quarantine_and_not_into_a_segment() {
    let rig = Rig::in_format_1(|_| ());
    rig.put(&cat(), 1, 100);
    flip(&rig.files_in("files")[0], 5);
    rig.put(&key("dog"), 2, 100);
    rig.upgrade().unwrap();

    assert_eq!(pack_all(&rig), 1);

    assert_eq!((rig.quarantined().len(), rig.total().files), (1, 1));
}

#[test]
fn with_packing_off_files_and_tombstones_stay_in_the_folders() {
    let mut rig = Rig::in_format_1(|rig| rig.packing.pack_under = 0);
    rig.upgrade().unwrap();
    rig.put(&cat(), 1, 100);
    rig.delete(&key("dog"), 2);

    rig.rebuild();

    assert_eq!((pack_all(&rig), rig.files_in("files").len()), (0, 2));
    assert_eq!(
        rig.list_by_name(Namespace::Public, b"", b"", 9)
            .unwrap()
            .unwrap()
            .len(),
        2
    );
}

#[test]
fn pages_by_name_and_by_position_cover_the_checkpoint_and_what_came_after() {
    let rig = Rig::new();
    let name = |number: u64| Key::public(&[b"p\xff", &number.to_be_bytes()[6..]].concat());
    (1..=600).for_each(|clock| rig.put(&name(clock), clock, 10));
    ["p", "q", "q\u{0}"]
        .iter()
        .for_each(|other| rig.put(&key(other), 1, 10));
    rig.shrink_index().unwrap();
    (100..400).for_each(|number| rig.drop_key(&name(number)));
    (601..=700).for_each(|clock| rig.put(&name(clock), clock, 10));
    let expected: Vec<_> = (1..100).chain(400..=700).map(name).collect();

    let (mut by_name, mut from) = (Vec::new(), Vec::new());
    while let page @ [.., (last, _)] = &rig
        .list_by_name(Namespace::Public, b"p\xff", &from, 70)
        .unwrap()
        .unwrap()[..]
    {
        from = [last.name(), &[0]].concat();
        by_name.extend(page.iter().map(|it| it.0.clone()));
    }
    let (mut by_position, mut rest) = (Vec::new(), Some(Span::ALL));
    while let Some(span) = rest {
        let page;
        (page, rest) = rig.list(span, Check::Trailers, 70).unwrap();
        assert!(page.entries.len() < 80);
        by_position.extend(page.entries.into_iter().map(|it| it.0));
    }

    assert_eq!(by_name, expected);
    assert!(by_position.len() == 403 && by_position.is_sorted());
}

#[test]
fn a_copy_that_takes_the_folders_first_has_every_file_that_packing_moves() {
    let (rig, mut copy) = (Rig::in_format_1(|_| ()), Rig::new());
    (1..=20).for_each(|clock| rig.put(&key(clock), clock, 50));
    rig.upgrade().unwrap();
    copy.kill();
    let mut take = |path: &std::path::PathBuf| {
        let to = copy.path().join(path.strip_prefix(rig.path()).unwrap());
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        let _ = fs::copy(path, to);
    };

    let listed = rig.files_in("files");
    listed[..10].iter().for_each(&mut take);
    pack_all(&rig);
    listed[10..]
        .iter()
        .chain(&rig.files_in("segments"))
        .for_each(take);
    copy.start();

    assert!((1..=20).all(|clock| copy.clock_of(&key(clock)) == Some(clock)));
    copy.assert_no_alarm();
}
