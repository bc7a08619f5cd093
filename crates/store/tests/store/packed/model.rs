//! Random work, crashes and power cuts, checked against a map.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use thumbring_ring::{Digest, FullRecord, Key, Namespace, Record, Span};
use thumbring_store::{Check, Error, Wait};

use super::rig::{PACK_UNDER, Rig, body, cut, flip, key};
use crate::disk::{record, tombstone};

const KEYS: u32 = 24;

struct Run {
    rig: Rig,
    random: Rng,
    model: BTreeMap<Key, Record>,
    /// What the keys of the step under way may have if that step fails.
    maybe: Vec<(Key, Option<Record>)>,
    clock: u64,
}

impl Run {
    fn step(&mut self) -> Result<(), Error> {
        let key = key(self.random.u32(..KEYS));
        match self.random.u32(..20) {
            0..=10 => self.write()?,
            11..=13 => {
                if let Some(stamp) = self.model.get(&key).map(|it| it.stamp) {
                    self.maybe.push((key.clone(), None));
                    assert!(self.rig.remove(&key, stamp)?);
                    self.rig.sync_removals()?;
                    self.model.remove(&key);
                }
            }
            14 | 15 => {
                let segments = self.rig.usage().segments;
                self.random
                    .choice(segments)
                    .map(|it| self.rig.compact(it.id))
                    .transpose()?;
            }
            16 => self.rig.compact_all()?,
            17 => _ = self.rig.pack(Span::ALL, 100)?,
            18 => self.rig.upgrade()?,
            _ => _ = self.rig.maintain()?,
        }
        self.maybe.clear();
        Ok(())
    }

    /// Commits a few files together. Some are older than what their keys have, or have had.
    fn write(&mut self) -> Result<(), Error> {
        let (mut files, mut sealed) = (Vec::new(), Vec::new());
        for _ in 0..self.random.u32(1..5) {
            self.clock += 1;
            let (key, clock) = (
                key(self.random.u32(..KEYS)),
                self.clock - self.random.u64(..30),
            );
            // A version always has the same bytes.
            let length = [0, 40, 3000, PACK_UNDER, PACK_UNDER + 1, 20_000][clock as usize % 6];
            let body = body(clock, length);
            let file = if length == 0 {
                tombstone(clock)
            } else {
                record(clock, &body)
            };
            sealed.push(self.rig.seal_bytes(
                key.clone(),
                FullRecord::plain(file.clone()),
                vec![body.into()],
            )?);
            self.maybe.push((key.clone(), Some(file.clone())));
            files.push((key, file));
        }
        let mut result = Ok(());
        let is_alone = files.len() == 1;
        for ((key, file), outcome) in files.into_iter().zip(self.rig.commit_all(sealed)) {
            match outcome {
                Ok(before) if is_alone => assert_eq!(before.as_ref(), self.model.get(&key)),
                Ok(_) => {}
                Err(error) => {
                    result = Err(error);
                    continue;
                }
            }
            if self.model.get(&key).is_none_or(|it| it.stamp < file.stamp) {
                self.model.insert(key, file);
            }
        }
        result
    }

    /// Restarts, perhaps after losing some of what was not synced, or the index.
    fn recover(&mut self) {
        self.rig.kill();
        self.rig.disk.faults().changes_left = None;
        for path in self.rig.segments().iter() {
            let file = path.metadata().unwrap();
            let synced = self.rig.disk.faults().synced.get(&file.ino()).copied();
            let unsynced = synced.unwrap_or(file.len())..file.len();
            match self.random.u32(..3) {
                _ if unsynced.is_empty() => {}
                0 => cut(path, self.random.u64(unsynced)),
                1 => flip(path, self.random.u64(unsynced)),
                _ => {}
            }
        }
        if self.random.u32(..4) == 0 {
            let _ = fs::remove_dir_all(self.rig.path().join("index"));
        }
        self.rig.start();
        self.rig.disk.faults().synced.clear();
        for (key, file) in std::mem::take(&mut self.maybe) {
            let (found, known) = (self.rig.durable_record(&key).unwrap(), self.model.get(&key));
            match file {
                _ if found != file => {}
                Some(file) if known.is_some_and(|it| it.stamp > file.stamp) => {}
                Some(file) => _ = self.model.insert(key, file),
                None => _ = self.model.remove(&key),
            }
        }
    }

    fn check(&self) {
        let (rig, expected) = (&self.rig, Vec::from_iter(self.model.clone()));
        for key in (0..KEYS).map(key) {
            let known = self.model.get(&key);
            assert_eq!(
                rig.clock_of(&key),
                known.map(|it| it.stamp.version.clock),
                "{key}"
            );
            match rig.peek(&key, Wait::Never) {
                Err(Error::WouldBlock) => {}
                cached => assert_eq!(cached.unwrap().as_ref(), known, "{key}"),
            }
        }
        let digest: Digest = expected
            .iter()
            .map(|(key, record)| Digest::of(key, record))
            .sum();
        assert_eq!(rig.total(), digest);
        assert_eq!(
            rig.list(Span::ALL, Check::Report, usize::MAX)
                .unwrap()
                .0
                .entries,
            expected
        );
        if let Some(by_name) = rig.list_by_name(Namespace::Public, b"1", b"12", 5).unwrap() {
            let mut expected = expected;
            expected.retain(|it| it.0.name().starts_with(b"1") && it.0.name() >= &b"12"[..]);
            expected.sort_by(|a, b| a.0.name().cmp(b.0.name()));
            expected.truncate(5);
            let by_name = by_name.into_iter().map(|(key, it)| (key, it.record));
            assert_eq!(Vec::from_iter(by_name), expected);
        }
        rig.assert_no_alarm();
    }
}

fn run(seed: u64) {
    println!("seed {seed}");
    let rig = Rig::in_format_1(|rig| {
        rig.disk.faults().is_simulated = !seed.is_multiple_of(3);
        rig.packing.pack_under *= u64::from(seed % 5 != 4);
    });
    fs::create_dir(rig.path().join("segments")).unwrap();
    let mut run = Run {
        rig,
        random: Rng::with_seed(seed),
        model: BTreeMap::new(),
        maybe: Vec::new(),
        clock: 100,
    };
    for _ in 0..10 {
        run.rig.disk.faults().changes_left = Some(run.random.u32(..250));
        while run.step().is_ok() {}
        assert_eq!(
            run.rig.disk.faults().changes_left,
            Some(0),
            "a step failed for no reason"
        );
        run.recover();
        run.check();
    }
    run.rig.upgrade().unwrap();
    while run.rig.maintain().unwrap() {}
    run.rig.compact_all().unwrap();
    assert!(run.rig.usage().segments.iter().all(|it| it.dead_bytes == 0));
    assert!(run.rig.records().len() <= run.model.len());
    run.rig.rebuild();
    run.check();
}

/// `THUMBRING_MODEL_SEEDS` runs more seeds.
#[test]
fn a_crash_at_any_step_loses_nothing_and_brings_nothing_back() {
    let seeds = std::env::var("THUMBRING_MODEL_SEEDS").map_or(10, |it| it.parse().unwrap());
    (0..seeds).for_each(run);
}

#[test]
fn readers_never_go_back_while_writes_and_compaction_run() {
    let rig = Rig::new();
    let (is_done, committed) = (AtomicBool::new(false), [(); 8].map(|()| AtomicU64::new(0)));
    let until_done = |work: &dyn Fn()| {
        while !is_done.load(SeqCst) {
            work();
        }
    };
    let read = || {
        for (name, committed) in committed.iter().enumerate() {
            let least = committed.load(SeqCst);
            if let Ok(Some(opened)) = rig.read(&key(name), Wait::Never) {
                assert!(opened.record.stamp.version.clock >= least);
            }
            assert!(rig.clock_of(&key(name)).unwrap_or(0) >= least);
        }
    };
    let compact = || {
        rig.maintain().unwrap();
        rig.compact_all().unwrap();
    };
    std::thread::scope(|scope| {
        scope.spawn(|| until_done(&read));
        scope.spawn(|| until_done(&compact));
        let write = || {
            for clock in 1..600 {
                let name = clock as usize % 8;
                rig.put(
                    &key(name),
                    clock,
                    [500, 6000, 6000, 9000, 30][clock as usize % 5],
                );
                committed[name].store(clock, SeqCst);
            }
        };
        let written = scope.spawn(write).join();
        is_done.store(true, SeqCst);
        written.unwrap();
    });
    rig.assert_no_alarm();
}

#[test]
fn no_write_fails_because_the_index_is_deleted_during_it() {
    let rig = Rig::new();
    for round in 0..30 {
        let is_rebuilt = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut clock = round << 32;
                while !is_rebuilt.load(SeqCst) {
                    clock += 1;
                    rig.put(
                        &key(clock % 4),
                        clock,
                        [PACK_UNDER + 1, PACK_UNDER + 1, 50][clock as usize % 3],
                    );
                    assert_eq!(rig.clock_of(&key(clock % 4)), Some(clock));
                }
            });
            let gone = rig.path().join(format!("index-{round}"));
            let rebuilt = fs::rename(rig.path().join("index"), gone).map(|()| rig.maintain());
            is_rebuilt.store(true, SeqCst);
            rebuilt.unwrap().unwrap();
        });
    }
    rig.assert_no_alarm();
}
