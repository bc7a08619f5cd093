//! Digests and listings of spans of the ring.
//!
//! The ring is cut into buckets, one for each folder at the second level (the first, at depth 1).
//! Memory is therefore fixed, whatever the number of files. A bucket's lock guards its files, and
//! each listing recounts its bucket, which finds what was changed behind the store's back.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use parking_lot::{Mutex, MutexGuard};
use thumbring_ring::{Digest, Key, Record, Span};

use crate::read::{self, inspect, read_trailer};
use crate::sys::Wait;
use crate::{Error, OutsideChange, Store, paths};

/// Threads that read trailers at start-up. A cold disk answers several reads at once.
const INDEX_THREADS: u64 = 4;
const MAX_CACHED_PARTS: usize = 16_384;

/// How closely a listing looks at each file. A damaged trailer always sends a file to quarantine.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Check {
    Trailers,
    /// Check every byte, and report what is damaged.
    Report,
    /// Check every byte, and move what is damaged to quarantine.
    Quarantine,
}

#[derive(Debug, Default)]
pub struct Listing {
    /// In key order.
    pub entries: Vec<(Key, Record)>,
    /// The positions of damaged files, which are not among the entries.
    pub damaged: Vec<u64>,
}

#[derive(Debug, Default)]
pub(crate) struct Bucket {
    counted: bool,
    digest: Digest,
    /// Files that have gone to quarantine and are still in the digest.
    quarantined: u64,
    /// When the store last changed or listed it.
    touched: Option<SystemTime>,
    /// No later than the first expiry and the oldest tombstone here. Exact after a listing.
    first_expiry: Option<u64>,
    oldest_tombstone: Option<u64>,
}

pub(crate) struct Index {
    bits: u32,
    buckets: Vec<Mutex<Bucket>>,
    total: Mutex<Digest>,
    /// For an arc that ends inside a bucket: the bucket's digest then, and that of the part.
    parts: Mutex<HashMap<Span, (Digest, Digest)>>,
    built: AtomicBool,
}

impl Index {
    pub(crate) fn new(depth: u8) -> Self {
        let bits = if depth == 1 { 8 } else { 16 };
        Self {
            bits,
            buckets: (0..1 << bits).map(|_| Mutex::default()).collect(),
            total: Mutex::default(),
            parts: Mutex::default(),
            built: AtomicBool::new(false),
        }
    }

    pub(crate) fn replace(
        &self,
        bucket: &mut Bucket,
        key: &Key,
        before: Option<&Record>,
        after: Option<&Record>,
    ) {
        bucket.touched = Some(SystemTime::now());
        let mut total = self.total.lock();
        total.remove(bucket.digest);
        if let Some(record) = before {
            bucket.digest.remove(Digest::of(key, record));
        }
        if let Some(record) = after {
            bucket.count(key, record);
        }
        total.add(bucket.digest);
    }

    pub(crate) fn is_unlocked(&self, position: u64) -> bool {
        self.slot(position).try_lock().is_some()
    }

    fn slot(&self, position: u64) -> &Mutex<Bucket> {
        &self.buckets[(position >> (64 - self.bits)) as usize]
    }

    pub(crate) fn span_of(&self, position: u64) -> Span {
        Span::with_prefix(position >> (64 - self.bits), self.bits)
    }
}

impl Bucket {
    /// How many files the store has here, and when it last changed or listed them.
    pub(crate) fn expectation(&self) -> (u64, Option<SystemTime>) {
        (self.digest.entries(), self.touched)
    }

    fn count(&mut self, key: &Key, record: &Record) {
        self.digest.add(Digest::of(key, record));
        let (earliest, time) = match record.stamp.deleted {
            true => (&mut self.oldest_tombstone, Some(record.modified)),
            false => (&mut self.first_expiry, record.expires),
        };
        *earliest = earliest.iter().copied().chain(time).min();
    }
}

impl Store {
    /// Reads every trailer once. Until it ends, digests are slow and totals are too low.
    pub fn build_index(&self) -> Result<(), Error> {
        let count = |thread: u64| {
            for top in (thread..256).step_by(INDEX_THREADS as usize) {
                let span = Span::with_prefix(top, 8);
                for part in self.occupied(span)? {
                    drop(self.bucket(part.first)?);
                }
                // The rest had no folder, and a write that made one since has counted it.
                for part in span.cut(self.index.bits) {
                    self.index.slot(part.first).lock().counted = true;
                }
            }
            Ok::<(), Error>(())
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..INDEX_THREADS)
                .map(|n| scope.spawn(move || count(n)))
                .collect();
            let mut results = threads.into_iter().map(|thread| thread.join());
            results.try_for_each(|result| result.unwrap_or_else(|e| std::panic::resume_unwind(e)))
        })?;
        self.index.built.store(true, Ordering::Release);
        Ok(())
    }

    pub fn is_indexed(&self) -> bool {
        self.index.built.load(Ordering::Acquire)
    }

    /// Everything in the store. Never waits for the disk.
    pub fn total(&self) -> Digest {
        *self.index.total.lock()
    }

    /// Reads no file, except in a bucket that the span cuts and that changed since last time.
    pub fn digest(&self, span: Span) -> Result<Digest, Error> {
        let mut total = Digest::default();
        for part in span.cut(self.index.bits) {
            let mut bucket = self.bucket(part.first)?;
            if part == self.index.span_of(part.first) || bucket.digest == Digest::default() {
                total.add(bucket.digest);
                continue;
            }
            let cached = self.index.parts.lock().get(&part).copied();
            if let Some((_, digest)) = cached.filter(|cached| cached.0 == bucket.digest) {
                total.add(digest);
                continue;
            }
            let entries = self.rescan(&mut bucket, part.first)?.entries;
            let inside = entries.iter().filter(|e| part.contains(e.0.position()));
            let digest = inside.map(|(key, record)| Digest::of(key, record)).sum();
            let mut parts = self.index.parts.lock();
            if parts.len() >= MAX_CACHED_PARTS {
                parts.clear();
            }
            parts.insert(part, (bucket.digest, digest));
            total.add(digest);
        }
        Ok(total)
    }

    /// Lists a span, stopping after the bucket in which `enough` entries are reached. Also returns
    /// what is left of the span.
    pub fn list(
        &self,
        span: Span,
        check: Check,
        enough: usize,
    ) -> Result<(Listing, Option<Span>), Error> {
        let mut all = Listing::default();
        for top in span.cut(8) {
            for part in self.occupied(top)? {
                let found = self.rescan(&mut self.index.slot(part.first).lock(), part.first)?;
                let damaged = found.damaged.into_iter();
                all.damaged.extend(damaged.filter(|&at| part.contains(at)));
                for (key, record) in found.entries {
                    let (position, quarantine) = (key.position(), check == Check::Quarantine);
                    if !part.contains(position) {
                        continue;
                    }
                    if check == Check::Trailers
                        || self.check_file(&self.path_of(&key), position, quarantine)?
                    {
                        all.entries.push((key, record));
                    } else {
                        all.damaged.push(position);
                    }
                }
                if all.entries.len() >= enough && part.last < span.last {
                    let first = part.last + 1;
                    return Ok((all, Some(Span { first, ..span })));
                }
            }
        }
        Ok((all, None))
    }

    /// The buckets that may hold a file that expires by `time`.
    pub fn expiring_by(&self, time: u64) -> Vec<Span> {
        self.buckets_where(|bucket| bucket.first_expiry.is_some_and(|at| at <= time))
    }

    /// The buckets that may hold a tombstone made by `time`.
    pub fn deleted_by(&self, time: u64) -> Vec<Span> {
        self.buckets_where(|bucket| bucket.oldest_tombstone.is_some_and(|at| at <= time))
    }

    /// Busy buckets are passed over. Callers ask again on a timer.
    fn buckets_where(&self, test: impl Fn(&Bucket) -> bool) -> Vec<Span> {
        let buckets = self.index.buckets.iter().zip(0..);
        let due = buckets.filter(|(slot, _)| slot.try_lock().is_some_and(|bucket| test(&bucket)));
        let spans = due.map(|(_, prefix)| Span::with_prefix(prefix, self.index.bits));
        spans.collect()
    }

    /// Locks a position's bucket, counting it first if that has not been done.
    pub(crate) fn bucket(&self, position: u64) -> Result<MutexGuard<'_, Bucket>, Error> {
        let mut bucket = self.index.slot(position).lock();
        if !bucket.counted {
            self.rescan(&mut bucket, position)?;
        }
        Ok(bucket)
    }

    /// Whether every byte of a file is right. One that has just gone counts as right.
    pub(crate) fn check_file(&self, path: &Path, at: u64, quarantine: bool) -> Result<bool, Error> {
        let damage = || match inspect(path) {
            Err(Error::Damaged(why)) => Ok(Some(why)),
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(|_| None),
        };
        if damage()?.is_none() {
            return Ok(true);
        }
        if quarantine {
            // Again under the lock, in case a good version has taken its place.
            let mut bucket = self.index.slot(at).lock();
            if let Some(why) = damage()? {
                self.quarantine(path, at, why)?;
                bucket.quarantined += 1;
                self.rescan(&mut bucket, at)?;
            }
        }
        Ok(false)
    }

    pub(crate) fn rescan(&self, bucket: &mut Bucket, position: u64) -> Result<Listing, Error> {
        let (mut listing, began) = (Listing::default(), SystemTime::now());
        for (position, path) in self.files_of_bucket(position)? {
            let file = File::open(&path).map_err(|error| read::failure(error, &path));
            let why = match file.and_then(|file| read_trailer(&file, Wait::ForDisk)) {
                Ok(entry) if self.path_of(&entry.0) == path => {
                    listing.entries.push(entry);
                    continue;
                }
                Ok(_) => "it holds another key",
                Err(Error::Damaged(why)) => why,
                Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => continue,
                Err(error) => return Err(error),
            };
            self.quarantine(&path, position, why)?;
            bucket.quarantined += 1;
            listing.damaged.push(position);
        }
        listing.entries.sort_by(|a, b| a.0.cmp(&b.0));
        let before = std::mem::take(bucket);
        (bucket.counted, bucket.touched) = (true, Some(began));
        for (key, record) in &listing.entries {
            bucket.count(key, record);
        }
        let change = OutsideChange::between(before.digest, bucket.digest, before.quarantined);
        if let (true, Some(change), Some(observer)) = (before.counted, change, self.observer.get())
        {
            observer(self.index.span_of(position), change);
        }
        let mut total = self.index.total.lock();
        total.remove(before.digest);
        total.add(bucket.digest);
        Ok(listing)
    }

    pub(crate) fn files_of_bucket(&self, position: u64) -> io::Result<Vec<(u64, PathBuf)>> {
        let mut files = Vec::new();
        collect_files(&self.folder(position, self.index.bits / 8), &mut files)?;
        Ok(files)
    }

    /// The parts, one a bucket, of a span within one top-level folder that may hold files.
    pub(crate) fn occupied(&self, span: Span) -> Result<Vec<Span>, Error> {
        let mut parts: Vec<Span> = span.cut(self.index.bits).collect();
        if parts.len() > 8 {
            let mut exists = [false; 256];
            for entry in entries_of(&self.folder(span.first, 1))? {
                let name = entry.file_name();
                if let Some(Ok(byte)) = name.to_str().map(|name| u8::from_str_radix(name, 16)) {
                    exists[usize::from(byte)] = true;
                }
            }
            parts.retain(|part| {
                exists[usize::from(part.first.to_be_bytes()[1])]
                    || self.index.slot(part.first).lock().digest != Digest::default()
            });
        }
        Ok(parts)
    }

    fn folder(&self, position: u64, levels: u32) -> PathBuf {
        let folder = paths::folder(position, levels as u8);
        self.root.join(paths::FILES).join(folder)
    }
}

fn entries_of(folder: &Path) -> io::Result<Vec<fs::DirEntry>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.collect(),
    }
}

/// Finds the stored files under a folder. Strangers' files are left alone.
fn collect_files(folder: &Path, files: &mut Vec<(u64, PathBuf)>) -> io::Result<()> {
    for entry in entries_of(folder)? {
        if entry.file_type()?.is_dir() {
            collect_files(&entry.path(), files)?;
        } else if let Some(position) = entry.file_name().to_str().and_then(paths::position_in) {
            files.push((position, entry.path()));
        }
    }
    Ok(())
}
