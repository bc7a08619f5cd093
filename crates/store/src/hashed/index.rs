//! A digest for each bucket of the ring, kept in memory. Nothing here touches the disk.
//!
//! The ring is cut into buckets, one for each folder at the second level (the first, at depth 1).
//! Memory is therefore fixed, whatever the number of files. A bucket's lock also guards its files.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use parking_lot::{Mutex, MutexGuard};
use thumbring_ring::{Digest, Key, Record, Span};

const MAX_CACHED_PARTS: usize = 16_384;

/// How a listing found a span to differ from what the store had written there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum OutsideChange {
    /// Files are gone.
    Removed,
    /// Other files or other versions are there, as when an old backup is copied in.
    Replaced,
}

#[derive(Debug, Default)]
pub(crate) struct Bucket {
    /// Whether the other fields describe the bucket's files yet.
    pub is_counted: bool,
    pub digest: Digest,
    /// Files that have gone to quarantine and are still in the digest.
    pub quarantined: u64,
    /// When the store last changed or listed the bucket, by the disk's clock.
    pub touched: Option<SystemTime>,
    /// No later than the first expiry and the oldest tombstone here. Exact after a listing.
    pub first_expiry: Option<u64>,
    pub oldest_tombstone: Option<u64>,
}

impl Bucket {
    fn count(&mut self, key: &Key, record: &Record) {
        self.digest.add(Digest::of(key, record));
        let (earliest, time) = match record.stamp.deleted {
            true => (&mut self.oldest_tombstone, Some(record.modified)),
            false => (&mut self.first_expiry, record.expires),
        };
        *earliest = earliest.iter().copied().chain(time).min();
    }

    /// Counts the bucket afresh, from a listing that `began` then. Returns the bucket as it was.
    pub fn recount(&mut self, entries: &[(Key, Record)], began: SystemTime) -> Self {
        let before = std::mem::take(self);
        (self.is_counted, self.touched) = (true, Some(began));
        for (key, record) in entries {
            self.count(key, record);
        }
        before
    }

    /// How the files that were `found` differ from those that this bucket counted.
    pub fn outside_change(&self, found: Digest) -> Option<OutsideChange> {
        if !self.is_counted {
            None
        } else if found.entries() + self.quarantined < self.digest.entries() {
            Some(OutsideChange::Removed)
        } else {
            (self.quarantined == 0 && found != self.digest).then_some(OutsideChange::Replaced)
        }
    }
}

pub(crate) struct Index {
    /// How many leading bits of a position choose its bucket.
    pub bits: u32,
    buckets: Vec<Mutex<Bucket>>,
    total: Mutex<Digest>,
    /// For a span that is only part of a bucket: the bucket's digest then, and the part's digest.
    parts: Mutex<HashMap<Span, (Digest, Digest)>>,
    is_built: AtomicBool,
}

impl Index {
    pub fn new(depth: u8) -> Self {
        let bits = if depth == 1 { 8 } else { 16 };
        Self {
            bits,
            buckets: (0..1 << bits).map(|_| Mutex::default()).collect(),
            total: Mutex::default(),
            parts: Mutex::default(),
            is_built: AtomicBool::new(false),
        }
    }

    pub fn is_built(&self) -> bool {
        self.is_built.load(Ordering::Acquire)
    }

    pub fn set_built(&self) {
        self.is_built.store(true, Ordering::Release);
    }

    /// Locks a position's bucket, which may not have been counted yet.
    pub fn lock(&self, position: u64) -> MutexGuard<'_, Bucket> {
        self.slot(position).lock()
    }

    pub fn is_unlocked(&self, position: u64) -> bool {
        self.slot(position).try_lock().is_some()
    }

    /// The span of a position's bucket.
    pub fn span_of(&self, position: u64) -> Span {
        Span::with_prefix(position >> (64 - self.bits), self.bits)
    }

    /// Passes over the buckets that are locked. Callers ask again on a timer.
    pub fn buckets_where(&self, test: impl Fn(&Bucket) -> bool) -> Vec<Span> {
        let buckets = self.buckets.iter().zip(0..);
        let due = buckets.filter(|(slot, _)| slot.try_lock().is_some_and(|bucket| test(&bucket)));
        let spans = due.map(|(_, prefix)| Span::with_prefix(prefix, self.bits));
        spans.collect()
    }

    /// Notes that a key's record has changed from `before` to `after`.
    pub fn replace(
        &self,
        bucket: &mut Bucket,
        key: &Key,
        before: Option<&Record>,
        after: Option<&Record>,
        now: SystemTime,
    ) {
        bucket.touched = Some(now);
        let old = bucket.digest;
        if let Some(record) = before {
            bucket.digest.remove(Digest::of(key, record));
        }
        if let Some(record) = after {
            bucket.count(key, record);
        }
        self.update_total(old, bucket.digest);
    }

    pub fn total(&self) -> Digest {
        *self.total.lock()
    }

    /// Notes that a bucket's digest has changed.
    pub fn update_total(&self, old: Digest, new: Digest) {
        let mut total = self.total.lock();
        total.remove(old);
        total.add(new);
    }

    /// The digest of part of a bucket, if it was cached and the bucket has not changed since.
    pub fn cached_part(&self, part: Span, bucket: &Bucket) -> Option<Digest> {
        let (whole, digest) = *self.parts.lock().get(&part)?;
        (whole == bucket.digest).then_some(digest)
    }

    pub fn cache_part(&self, part: Span, bucket: &Bucket, digest: Digest) {
        let mut parts = self.parts.lock();
        if parts.len() >= MAX_CACHED_PARTS {
            parts.clear();
        }
        parts.insert(part, (bucket.digest, digest));
    }

    fn slot(&self, position: u64) -> &Mutex<Bucket> {
        &self.buckets[(position >> (64 - self.bits)) as usize]
    }
}
