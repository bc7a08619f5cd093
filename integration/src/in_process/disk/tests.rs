//! The memory disk, held against the real one and under a real store.

use std::fmt::Debug;
use std::io::{self, IoSlice};
use std::path::Path;
use std::sync::{Arc, mpsc};

use tempfile::TempDir;
use thumbring_ring::{Checksummer, Key, Record, Span, Version};
use thumbring_store::disk::{FileHandle, FileKind};
use thumbring_store::{
    Directory, Disk, Error, Marker, OpenError, Options, OsDisk, OutsideChange, Sealed, Store, Wait,
    inspect_on, state_file,
};

use super::MemoryDisk;

/// What each step of a script returned.
#[derive(Default)]
struct Transcript(Vec<String>);

impl Transcript {
    fn note<T: Debug>(&mut self, step: impl Debug, result: io::Result<T>) {
        let result = result.map_err(|error| (error.kind(), error.raw_os_error()));
        self.0.push(format!("{step:?}: {result:?}"));
    }
}

fn assert_same_on_both(script: impl Fn(&dyn Disk, &Path, &mut Transcript)) {
    let (folder, memory) = (TempDir::new().unwrap(), MemoryDisk::new());
    memory.create_dir_all(folder.path()).unwrap();
    let (mut real, mut simulated) = (Transcript::default(), Transcript::default());
    script(&OsDisk, folder.path(), &mut real);
    script(&memory, folder.path(), &mut simulated);
    for (real, simulated) in real.0.iter().zip(&simulated.0) {
        assert_eq!(real, simulated);
    }
    assert_eq!(real.0.len(), simulated.0.len());
}

fn listing(disk: &dyn Disk, folder: &Path) -> io::Result<Vec<String>> {
    let entries = disk.read_dir(folder)?;
    let mut entries: Vec<_> = entries.iter().map(|entry| format!("{entry:?}")).collect();
    entries.sort();
    Ok(entries)
}

fn read(file: &FileHandle, offset: u64, length: usize, wait: Wait) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    file.read_exact_at(&mut bytes, offset, wait).map(|()| bytes)
}

/// Few names, so that random operations often collide, and meet files where they expect folders.
fn random_name(random: &mut fastrand::Rng) -> String {
    let levels = 0..random.usize(1..=3);
    let names: Vec<_> = levels.map(|_| ["a", "b", "c"][random.usize(..3)]).collect();
    names.join("/")
}

#[test]
fn random_operations_on_names_give_the_same_results_as_on_a_real_disk() {
    for seed in 0..40 {
        assert_same_on_both(|disk, root, transcript| {
            let mut random = fastrand::Rng::with_seed(seed);
            for step in 0..100u8 {
                let names = [(); 2].map(|()| random_name(&mut random));
                let [one, other] = names.each_ref().map(|name| root.join(name));
                let (operation, result) = match random.u8(..8) {
                    0 => ("write", disk.write(&one, &[step; 3])),
                    1 => ("create_new", disk.create_new(&one).map(drop)),
                    2 => ("create_dir", disk.create_dir(&one)),
                    3 => ("create_dir_all", disk.create_dir_all(&one)),
                    4 => ("remove_file", disk.remove_file(&one)),
                    5 => ("rename", disk.rename(&one, &other)),
                    6 => ("exchange", disk.exchange(&one, &other)),
                    _ => ("hard_link", disk.hard_link(&one, &other)),
                };
                let step = (seed, step, operation, names);
                transcript.note(&step, result);
                for path in [&one, &other] {
                    transcript.note(&step, disk.read(path));
                    transcript.note(&step, listing(disk, path));
                    transcript.note(&step, disk.metadata(path).map(|it| it.kind));
                }
                let inode = |path| disk.metadata(path).map(|it| (it.device, it.inode)).ok();
                transcript.note(&step, Ok(inode(&one) == inode(&other)));
            }
        });
    }
}

#[test]
fn open_files_behave_as_on_a_real_disk() {
    assert_same_on_both(|disk, root, transcript| {
        let (path, moved, wait) = (root.join("file"), root.join("moved"), Wait::ForDisk);
        let file = disk.create_new(&path).unwrap();
        let parts = [IoSlice::new(b"def"), IoSlice::new(b"gh")];
        transcript.note("write", file.write_all(b"abc"));
        transcript.note("write parts", file.write_vectored(&parts));
        transcript.note("sync", file.sync_data().and(file.sync_all()));
        transcript.note("length", file.metadata().map(|it| it.length));
        for (offset, length) in [(0, 8), (2, 3), (6, 3), (20, 1), (20, 0)] {
            transcript.note((offset, length), read(&file, offset, length, wait));
        }
        transcript.note("past the end, at once", read(&file, 6, 3, Wait::Never));

        let (folder, reader) = (disk.open(root).unwrap(), disk.open(&path).unwrap());
        transcript.note("write to a reader", reader.write_all(b"x"));
        transcript.note("read a folder", read(&folder, 0, 1, wait));
        transcript.note("sync a missing folder", disk.sync_folder(&moved));
        transcript.note("long name", disk.write(&root.join("n".repeat(256)), b""));
        for name in ["file", "missing", "file/below"] {
            let opened = folder.open_at(name, wait);
            transcript.note(name, opened.and_then(|it| read(&it, 0, 2, wait)));
        }

        let writer = disk.create(&path).unwrap();
        transcript.note("read from a writer", read(&writer, 0, 1, wait));
        transcript.note("write after truncation", file.write_all(b"i"));
        transcript.note("the gap", disk.read(&path));
        disk.rename(&path, &moved).unwrap();
        disk.remove_file(&moved).unwrap();
        transcript.note("read after removal", read(&reader, 7, 2, wait));

        let second = disk.open(root).unwrap();
        let lock = |file: &FileHandle| file.try_lock().map_err(io::Error::from);
        transcript.note("lock", lock(&folder));
        transcript.note("lock again", lock(&folder));
        drop(disk.open(root));
        transcript.note("lock another", lock(&second));
        drop(folder);
        transcript.note("lock after closing", lock(&second));
    });
}

const DATA: &str = "/data";

fn open(disk: &MemoryDisk) -> Result<Store, OpenError> {
    let node = "a".parse().unwrap();
    let mut directory = Directory::lock_on(Arc::new(disk.clone()), DATA.as_ref(), "thumbs", &node)?;
    if directory.marker().is_none() {
        directory.mark(Marker::new("thumbs", &node, 2))?;
    }
    let options = Options {
        fsync: true,
        reserve: 0,
        on_quarantine: Box::new(drop),
    };
    let store = Store::open(directory, options)?;
    store.sync_previous_run().unwrap();
    store.build_index().unwrap();
    Ok(store)
}

fn cat() -> Key {
    Key::public(b"cat.png")
}

fn record(clock: u64) -> Record {
    let mut checksummer = Checksummer::default();
    checksummer.update(b"meow");
    let mut record = Record::tombstone(Version { clock, proxy: 1 }, 1);
    record.stamp.deleted = false;
    (record.length, record.checksum) = (4, Checksummer::combine(&checksummer.finish()));
    record
}

fn seal(store: &Store, clock: u64) -> Result<Sealed, Error> {
    store.draft(cat(), record(clock))?.seal_unsynced(b"meow")
}

#[test]
fn a_store_finds_its_files_after_a_restart_but_not_after_a_wipe() {
    let disk = MemoryDisk::new();
    let store = open(&disk).unwrap();
    assert!(store.can_group_commit());
    let outcomes = store.commit_all([1, 2].map(|it| seal(&store, it).unwrap()).into());
    assert!(outcomes.iter().all(Result::is_ok));
    let state = Path::new(DATA).join("state.json");
    state_file::save(&disk, &state, &1).unwrap();
    state_file::save(&disk, &state, &2).unwrap();
    assert!(matches!(open(&disk), Err(OpenError::Locked(_))));

    drop(store);
    let store = open(&disk).unwrap();
    assert_eq!(store.try_durable_record(&cat()).unwrap(), Some(record(2)));
    assert_eq!(state_file::load(&disk, &state).unwrap(), Some(2));
    let files = disk.files_under("/data/files");
    assert_eq!(inspect_on(&disk, &files[0]).unwrap(), (cat(), record(2)));

    assert!(store.is_in_place().unwrap());
    disk.wipe();
    assert!(!store.is_in_place().unwrap());
    assert_eq!(open(&disk).unwrap().total().entries(), 0);
}

#[test]
fn a_store_notices_a_backup_that_is_copied_over_it() {
    let (disk, backup) = (MemoryDisk::new(), MemoryDisk::new());
    let store = open(&disk).unwrap();
    let (report, changes) = mpsc::channel();
    store.on_outside_change(move |_, change| report.send(change).unwrap());
    let audit = || {
        store.audit(Span::ALL, usize::MAX).unwrap();
        changes.try_iter().collect::<Vec<_>>()
    };
    store.commit(seal(&store, 1).unwrap()).unwrap();
    disk.copy_folder(DATA, &backup, DATA);
    store.commit(seal(&store, 2).unwrap()).unwrap();
    assert_eq!(audit(), []);

    backup.copy_folder(DATA, &disk, DATA);
    assert_eq!(audit(), [OutsideChange::Replaced]);
    disk.remove_all("/data/files/6e");
    assert_eq!(audit(), [OutsideChange::Removed]);

    let fingerprint = |disk| Directory::fingerprint_on(disk, DATA.as_ref()).unwrap();
    assert_ne!(fingerprint(&disk), fingerprint(&backup));
    assert_eq!(
        backup.metadata("/data/tmp".as_ref()).unwrap().kind,
        FileKind::Folder
    );
}

#[test]
fn a_full_disk_refuses_files_and_takes_tombstones() {
    let disk = MemoryDisk::new();
    let store = open(&disk).unwrap();
    let space = store.space().unwrap();
    disk.set_capacity(space.total_bytes - space.free_bytes);

    assert!(matches!(seal(&store, 1), Err(Error::Full)));

    let tombstone = Record::tombstone(record(1).stamp.version, 1);
    let sealed = store.seal_tombstone(&cat(), &tombstone).unwrap();
    assert_eq!(store.commit(sealed).unwrap(), None);
}
