//! The index: each key's record and place, ordered by ring position and by name.
//!
//! It lives in `index/`, and holds nothing that the segments and files do not. Its memory is bounded:
//!
//! - `tree`, beside this module, is the ordered map on disk, with a cache of its blocks
//! - `buffer` holds the changes since the last checkpoint
//! - a cache of places lets a read find its record without waiting for the disk
//! - `summary` has a digest for each bucket of the ring
//! - `entry` encodes the keys and values
//!
//! Only the holder of the log's lock changes the index.

pub(crate) mod buffer;
pub(crate) mod entry;
pub(crate) mod summary;

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use thumbring_ring::{FullRecord, Key, Namespace, Span};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use self::buffer::{BufferedTree, Change};
use self::entry::{BY_POSITION, Entry, Place, key_in, name_key, position_key};
use self::summary::Summary;
use super::tree::Tree;

/// What one cached place costs, with the cache's own bookkeeping.
const PLACE_BYTES: u64 = 80;
const PAGE_ENTRIES: usize = 2048;

/// How the configured memory is divided.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Budget {
    pub tree: u64,
    places: u64,
    /// A checkpoint copies the buffer as it writes it, so the buffer counts three times.
    pub buffer: usize,
}

impl Budget {
    pub fn of(bytes: u64) -> Self {
        let eighth = bytes.max(1 << 20) / 8;
        Self {
            tree: 2 * eighth,
            places: 3 * eighth,
            buffer: eighth as usize,
        }
    }
}

pub(crate) struct Index {
    pub map: BufferedTree,
    pub summary: Mutex<Summary>,
    /// By a hash of the key. The hash has a random seed, so no client can make two keys collide.
    places: Cache<u64, Place>,
    seed: u64,
}

impl Index {
    pub fn open(tree: Arc<Tree>, budget: Budget) -> io::Result<Self> {
        let summary = Summary::load(&tree)?;
        Ok(Self {
            map: BufferedTree::new(tree),
            summary: Mutex::new(summary),
            places: Cache::new((budget.places / PLACE_BYTES) as usize),
            seed: fastrand::u64(..),
        })
    }

    /// Never waits for the disk.
    pub fn cached_place(&self, key: &Key) -> Option<Place> {
        self.places.get(&self.hash(key))
    }

    /// Whether the key's bucket is known to be empty. Never waits.
    pub fn has_nothing_near(&self, key: &Key) -> bool {
        let summary = self.summary.try_lock();
        summary.is_some_and(|it| it.bucket_of(key.position()).digest.entries() == 0)
    }

    pub fn get(&self, key: &Key) -> io::Result<Option<Entry>> {
        self.map.get(position_key(key), |value, _| {
            value.map(Entry::decode).transpose()
        })?
    }

    /// As [`Index::get`], for a key that may soon be read again.
    pub fn get_and_cache(&self, key: &Key) -> io::Result<Option<Entry>> {
        self.map.get(position_key(key), |value, is_current| {
            let entry = value.map(Entry::decode).transpose()?;
            if let Some(entry) = entry.as_ref().filter(|_| is_current) {
                self.places.insert(self.hash(key), entry.place);
            }
            Ok(entry)
        })?
    }

    /// Changes a key's entry from `before`, which must be what it has, to `after`.
    pub fn replace(&self, key: &Key, before: Option<&Entry>, after: Option<&Entry>) {
        let record = after.map(|entry| &entry.record);
        let is_move = before.map(|entry| &entry.record) == record;
        let by_name = (!is_move).then(|| {
            let encode = |record: &FullRecord| {
                let mut value = Vec::with_capacity(entry::most_bytes(record));
                entry::encode_record(record, &mut value);
                value
            };
            (name_key(key.namespace(), key.name()), record.map(encode))
        });
        let by_position = (position_key(key), after.map(Entry::encode));
        let hash = self.hash(key);
        self.map
            .set(by_name.into_iter().chain([by_position]), || match after {
                // Compaction must not push the places that are in use out of the cache.
                Some(entry) if is_move => _ = self.places.replace(hash, entry.place, true),
                Some(entry) => self.places.insert(hash, entry.place),
                None => _ = self.places.remove(&hash),
            });
        self.summary.lock().replace(key, before, after);
    }

    /// Every entry in a span, in the order of [`Key`].
    pub fn entries(&self, span: Span) -> io::Result<Vec<(Key, Entry)>> {
        let start = |position: u64| [&[BY_POSITION][..], &position.to_be_bytes()].concat();
        let until = span
            .last
            .checked_add(1)
            .map_or(vec![BY_POSITION + 1], start);
        self.collect(start(span.first), &until, usize::MAX, Entry::decode)
    }

    /// The first records whose names begin with `prefix` and are not below `from`.
    pub fn by_name(
        &self,
        namespace: Namespace,
        prefix: &[u8],
        from: &[u8],
        limit: usize,
    ) -> io::Result<Vec<(Key, FullRecord)>> {
        let mut until = name_key(namespace, prefix);
        while until.pop_if(|last| *last == u8::MAX).is_some() {}
        until.last_mut().into_iter().for_each(|last| *last += 1);
        self.collect(
            name_key(namespace, prefix.max(from)),
            &until,
            limit,
            entry::decode_record,
        )
    }

    /// Fixes what the next flush writes: every change so far, the digests, and `more`.
    pub fn cut(&self, more: Vec<Change>) {
        let buckets = self.summary.lock().take_changes();
        self.map.set(buckets.into_iter().chain(more), || ());
        self.map.cut();
    }

    fn collect<T>(
        &self,
        from: Vec<u8>,
        until: &[u8],
        limit: usize,
        decode: fn(&[u8]) -> io::Result<T>,
    ) -> io::Result<Vec<(Key, T)>> {
        let (mut found, mut next) = (Vec::new(), Some(from));
        while let Some(from) = next.filter(|from| found.len() < limit && from[..] < *until) {
            let page = self.map.page(&from, until, limit.clamp(8, PAGE_ENTRIES))?;
            for (key, value) in page.entries.iter().take(limit - found.len()) {
                found.push((key_in(key)?, decode(value)?));
            }
            next = page.next;
        }
        Ok(found)
    }

    fn hash(&self, key: &Key) -> u64 {
        xxh3_64_with_seed(key.name(), self.seed ^ key.namespace() as u64)
    }
}
