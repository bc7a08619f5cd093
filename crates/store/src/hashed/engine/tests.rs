//! A store whose syncs fail on demand. A folder's modification time shows when it is written again.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use tempfile::TempDir;
use thumbring_ring::{Checksummer, Digest, FullRecord, Key, Record, Version};

use super::{Hashed, Sealed};
use crate::directory::DRAFTS;
use crate::error::Outcome;
use crate::{Directory, Marker, Options, Wait};

fn open(folder: &TempDir) -> Hashed {
    let node = "a".parse().unwrap();
    let mut directory = Directory::lock(folder.path(), "thumbs", &node).unwrap();
    if directory.marker().is_none() {
        directory.mark(Marker::new("thumbs", &node, 2)).unwrap();
    }
    let options = Options {
        fsync: true,
        reserve: 0,
        on_quarantine: Box::new(drop),
    };
    let mut store = Hashed::open(directory, options).unwrap();
    store.durability.group_commit = None;
    store
}

fn started(folder: &TempDir) -> Hashed {
    let store = open(folder);
    store.sync_previous_run().unwrap();
    store
}

fn cat() -> Key {
    Key::public(b"cat.png")
}

fn dog() -> Key {
    Key::public(b"dog.jpg")
}

fn record(clock: u64) -> FullRecord {
    let mut checksummer = Checksummer::default();
    checksummer.update(b"body");
    let mut record = Record::tombstone(Version { clock, proxy: 1 }, 1);
    record.stamp.deleted = false;
    (record.length, record.checksum) = (4, Checksummer::combine(&checksummer.finish()));
    FullRecord::plain(record)
}

fn seal(store: &Hashed, key: Key, clock: u64) -> Sealed {
    let draft = store.draft(key, record(clock)).unwrap();
    draft.seal_unsynced(b"body").unwrap()
}

fn commit(store: &Hashed, sealed: Sealed) -> Outcome {
    store.commit_all(vec![sealed]).remove(0)
}

fn put(store: &Hashed, key: Key, clock: u64) -> bool {
    commit(store, seal(store, key, clock)).is_ok()
}

fn while_syncs_fail<T>(store: &Hashed, under: &Path, work: impl FnOnce() -> T) -> T {
    *store.durability.failed_syncs.broken.lock() = Some(under.to_owned());
    let result = work();
    *store.durability.failed_syncs.broken.lock() = None;
    result
}

fn folder_of(store: &Hashed, key: &Key) -> PathBuf {
    store.folders.path_of(key).parent().unwrap().to_owned()
}

fn is_written_by(folder: &Path, work: impl FnOnce()) -> bool {
    let folder = File::open(folder).unwrap();
    folder.set_modified(UNIX_EPOCH).unwrap();
    work();
    folder.metadata().unwrap().modified().unwrap() != UNIX_EPOCH
}

fn count(folder: &Path) -> usize {
    fs::read_dir(folder).unwrap().count()
}

#[test]
fn a_commit_whose_sync_fails_is_taken_back() {
    let folder = TempDir::new().unwrap();
    let store = started(&folder);
    assert!(put(&store, cat(), 1));
    let files = [(cat(), 2), (dog(), 2), (cat(), 3)].map(|(key, clock)| seal(&store, key, clock));

    let group = || store.commit_all(files.into());
    let outcomes = while_syncs_fail(&store, &folder_of(&store, &cat()), group);

    assert!(outcomes.iter().all(Result::is_err));
    assert_eq!(store.peek(&dog(), Wait::ForDisk).unwrap(), None);
    assert_eq!(store.verified(&cat()).unwrap(), Some(record(1)));
    assert_eq!(store.total(), Digest::of(&cat(), &record(1)));
    // The retries are stored anew, rather than found to be there.
    assert_eq!(commit(&store, seal(&store, dog(), 2)).unwrap(), None);
    let before = commit(&store, seal(&store, cat(), 3)).unwrap();
    assert_eq!(before, Some(record(1).into_record()));
    assert_eq!(count(&folder.path().join(DRAFTS)), 0);
}

#[test]
fn nothing_is_reported_as_durable_until_its_folder_is_written_again() {
    let folder = TempDir::new().unwrap();
    let store = started(&folder);
    assert!(put(&store, cat(), 1));
    let (cats, drafts) = (folder_of(&store, &cat()), folder.path().join(DRAFTS));

    while_syncs_fail(&store, &cats, || {
        assert!(!put(&store, cat(), 2) && !put(&store, cat(), 2) && !put(&store, cat(), 1));
        assert!(store.durable_record(&cat()).is_err() && store.try_durable_record(&cat()).is_err());
        assert_eq!(count(&drafts), 1, "the disk may name the first new file");
        assert!(put(&store, dog(), 1), "one bad folder stops no other");
    });

    let held = || assert_eq!(store.durable_record(&cat()).unwrap(), Some(record(1)));
    assert!(is_written_by(&cats, held));
    assert!(!is_written_by(&cats, held));
    assert_eq!((count(&cats), count(&drafts)), (1, 0));
}

#[test]
fn no_write_rests_on_a_folder_that_a_failed_commit_made() {
    let folder = TempDir::new().unwrap();
    let store = started(&folder);
    let parent = folder_of(&store, &cat()).parent().unwrap().to_owned();
    assert!(!while_syncs_fail(&store, &parent, || put(&store, cat(), 1)));

    assert!(is_written_by(&parent, || assert!(put(&store, cat(), 1))));
    assert!(!is_written_by(&parent, || assert!(put(&store, cat(), 2))));
}

#[test]
fn a_failure_fails_every_write_that_was_under_way() {
    let folder = TempDir::new().unwrap();
    let store = started(&folder);
    assert!(put(&store, cat(), 1));
    let mut synced = seal(&store, cat(), 2);
    synced.sync().unwrap();
    let unsynced = seal(&store, cat(), 3);

    let other = || store.draft(dog(), record(1)).unwrap().seal(b"body");
    assert!(while_syncs_fail(&store, folder.path(), other).is_err());

    assert!(commit(&store, synced).is_err() && commit(&store, unsynced).is_err());
    assert_eq!(store.durable_record(&cat()).unwrap(), Some(record(1)));
    assert!(put(&store, cat(), 3));
}

#[test]
fn what_an_earlier_process_left_is_written_again_if_its_sync_fails() {
    let folder = TempDir::new().unwrap();
    assert!(put(&open(&folder), cat(), 1) && put(&open(&folder), dog(), 1));
    let store = open(&folder);
    let [cats, dogs] = [cat(), dog()].map(|key| folder_of(&store, &key));

    assert!(while_syncs_fail(&store, &cats, || store.durable_record(&cat())).is_err());

    let held = || assert_eq!(store.durable_record(&cat()).unwrap(), Some(record(1)));
    assert!(is_written_by(&cats, held));
    assert!(is_written_by(&dogs, || store.sync_previous_run().unwrap()));
    assert!(!is_written_by(&cats, held));
}

#[test]
fn removals_are_written_again_if_their_sync_fails() {
    let folder = TempDir::new().unwrap();
    let store = started(&folder);
    assert!(put(&store, cat(), 1) && store.remove(&cat(), record(1).stamp).unwrap());
    let cats = folder_of(&store, &cat());

    assert!(while_syncs_fail(&store, folder.path(), || store.sync_removals()).is_err());

    assert!(is_written_by(&cats, || store.sync_removals().unwrap()));
    assert!(!is_written_by(&cats, || store.sync_removals().unwrap()));
    assert_eq!(count(&cats), 0);
}
