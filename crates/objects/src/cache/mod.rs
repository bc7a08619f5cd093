//! The memory cache. It is bounded in bytes, and concurrent misses on a key share one fetch.
//!
//! An entry's *slot* is usually its key's ring position, so a purge is a few bytes whatever the key.
//! Each entry also holds its key, and two keys that share a slot merely displace each other.
//!
//! - `entries`: the table, and eviction
//! - `budget`: the memory of large bodies, which replies may hold after the table has dropped them
//! - `lease`: for how long an entry may be served without asking a node

mod budget;
mod entries;
mod lease;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use serde::Deserialize;
use thumbring_config::{Size, setting};
use thumbring_protocol::single_flight::{Flight, Flights};
use thumbring_ring::{Key, Stamp};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

use crate::error::Error;
use crate::metadata::Metadata;
use budget::Reservation;
pub(crate) use budget::{Claim, is_large};
use entries::Entries;
pub(crate) use lease::{Coverage, Lease, PurgeTracker};

const SHARDS: usize = 64;
/// A purge's version is remembered for at least this long, which is as long as an owner may lag
/// unnoticed.
const REMEMBER_PURGES: Duration = Duration::from_secs(15);
const MAX_PURGES_A_SHARD: usize = 1024;
/// Memory for large objects on their way into the cache. Past it they are streamed and not kept.
const FILLING_KIB: usize = 16 * 1024;
const FILLING_WAIT: Duration = Duration::from_millis(250);

/// The `cache` section of `proxy.yaml`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a mapping, such as { memory: 256MiB }, or { memory: 0 } for no cache"
)]
pub struct CacheConfig {
    /// The most that the cache may take. 0 turns it off.
    #[serde(deserialize_with = "setting")]
    pub memory: Size,
    /// The largest object that is cached. No more than a quarter of `memory` counts.
    #[serde(deserialize_with = "setting")]
    pub max_file: Size,
    /// The longest that an entry is served without asking a node.
    #[serde(deserialize_with = "setting")]
    pub revalidate_after: Duration,
}

impl Default for CacheConfig {
    fn default() -> Self {
        Self {
            memory: Size(256 << 20),
            max_file: Size(4 << 20),
            revalidate_after: Duration::from_secs(300),
        }
    }
}

pub(crate) struct Entry {
    pub key: Key,
    pub metadata: Metadata,
    pub body: Bytes,
    pub lease: Lease,
}

impl Entry {
    pub fn new(key: &Key, metadata: Metadata, body: Bytes, lease: Lease) -> Arc<Self> {
        Arc::new(Self {
            key: key.clone(),
            metadata,
            body,
            lease,
        })
    }

    pub fn renewed(&self, lease: Lease) -> Arc<Self> {
        Self::new(&self.key, self.metadata.clone(), self.body.clone(), lease)
    }
}

/// The result of a fill, which every caller that waited for it gets.
#[derive(Clone)]
pub(crate) enum Outcome {
    Fetched(Arc<Entry>),
    /// The cache had the object already. It has been revalidated, or is served stale.
    Kept(Arc<Entry>),
    Absent,
    /// The object is too large to hold, or must not be shared. Each caller fetches its own.
    Uncacheable,
}

impl Outcome {
    /// Serves an entry for a moment longer, because it could not be revalidated.
    pub fn stale(old: &Entry) -> Self {
        Self::Kept(old.renewed(Lease::brief(Instant::now())))
    }
}

/// What a single flight is fetching, and since when.
struct Fill {
    key: Key,
    began: Instant,
}

/// One lock covers both filling and purging a share of the slots, so the two never cross.
#[derive(Default)]
struct Shard {
    fills: Flights<u64, Result<Outcome, Error>, Fill>,
    /// The versions of recent purges: the newer half, and then the older.
    purged: [HashMap<u64, Stamp>; 2],
    rotated_at: Option<Instant>,
}

/// The right to read an object into memory.
#[derive(Default)]
pub(crate) struct FillPermit<'a> {
    _held: Option<(SemaphorePermit<'a>, Reservation<'a>)>,
}

pub(crate) struct Cache {
    entries: Entries,
    shards: Vec<Mutex<Shard>>,
    filling: Semaphore,
    pub coverage: Coverage,
    pub revalidate_after: Duration,
    max_file: u64,
}

impl Cache {
    /// `None` if the settings turn the cache off.
    pub fn new(config: &CacheConfig) -> Option<Self> {
        let memory = Some(config.memory.0).filter(|&memory| memory > 0)?;
        let max_file = config.max_file.0.min(memory / 4);
        Some(Self {
            entries: Entries::new(memory, max_file),
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            filling: Semaphore::new(FILLING_KIB.max((max_file / 1024) as usize + 1)),
            coverage: Coverage::default(),
            revalidate_after: config.revalidate_after,
            max_file,
        })
    }

    /// The key's entry in a slot, however old. See [`Cache::is_fresh`].
    pub fn get(&self, slot: u64, key: &Key) -> Option<Arc<Entry>> {
        self.entries.get(slot).filter(|entry| entry.key == *key)
    }

    /// Keeps an entry that no purge will look for, if there is room.
    pub fn put(&self, slot: u64, entry: Arc<Entry>) {
        let length = entry.body.len() as u64;
        let has_room = || !is_large(length) || self.entries.budget.reserve(length).is_some();
        if length <= self.max_file && has_room() {
            self.entries.insert(slot, entry);
        }
    }

    pub fn is_fresh(&self, entry: &Entry, now: Instant) -> bool {
        self.coverage.allows(&entry.lease, now)
    }

    /// The lease for an object from the nodes. `is_certain` if an owner that is up confirmed it.
    pub fn lease(&self, began: Instant, is_certain: bool) -> Lease {
        match is_certain {
            true => Lease::until_purged(began, self.revalidate_after),
            false => Lease::brief(began),
        }
    }

    /// `None` if an object of this length must be streamed, and not read into memory.
    pub async fn admit(&self, length: u64) -> Option<FillPermit<'_>> {
        if length > self.max_file {
            return None;
        } else if !is_large(length) {
            return Some(FillPermit::default());
        }
        let kib = u32::try_from(length / 1024).ok()?;
        let wait = || Box::pin(timeout(FILLING_WAIT, self.filling.acquire_many(kib)));
        let permit = match self.filling.try_acquire_many(kib) {
            Ok(permit) => permit,
            Err(_) => wait().await.ok()?.ok()?,
        };
        Some(FillPermit {
            _held: Some((permit, self.entries.budget.reserve(length)?)),
        })
    }

    /// Counts a large body against the memory while a reply sends it. `None` if there is no room.
    pub fn claim(&self, body: &Bytes) -> Option<Claim> {
        let claim = self.entries.budget.send(body)?;
        self.entries.leave_room_for_replies();
        Some(claim)
    }

    /// Waits for the slot's fill that is under way, or else runs `fetch` and caches its outcome.
    /// `fetch` is given the time at which the flight began.
    ///
    /// A fill that began so long ago that its answer could be stale is joined only if `join_any`.
    pub async fn fill<F: Future<Output = Result<Outcome, Error>>>(
        &self,
        slot: u64,
        key: &Key,
        join_any: bool,
        fetch: impl FnOnce(Instant) -> F,
    ) -> Result<Outcome, Error> {
        let now = Instant::now();
        let is_recent = |fill: &Fill| self.coverage.allows(&self.lease(fill.began, true), now);
        let flight = self.shard(slot).fills.join(
            slot,
            |fill| fill.key == *key && (join_any || is_recent(fill)),
            || Fill {
                key: key.clone(),
                began: now,
            },
        );
        let lead = async {
            let outcome = fetch(flight.context().began).await;
            self.finish(slot, &flight, &outcome);
            outcome
        };
        flight.run(lead).await.clone()
    }

    /// Keeps a fill's entry only if no purge came during the fill, and no purge of a later version
    /// came shortly before it.
    fn finish(
        &self,
        slot: u64,
        flight: &Flight<Result<Outcome, Error>, Fill>,
        outcome: &Result<Outcome, Error>,
    ) {
        let mut shard = self.shard(slot);
        if !shard.fills.finish(&slot, flight) {
            return;
        }
        let purged = shard.purged.iter().filter_map(|half| half.get(&slot)).max();
        match outcome {
            Ok(Outcome::Fetched(entry) | Outcome::Kept(entry))
                if entry.metadata.stamp() >= purged.copied() =>
            {
                self.entries.insert(slot, Arc::clone(entry));
            }
            _ => self.entries.remove(slot),
        }
    }

    /// Drops a slot's entry, and keeps a fill that is under way from bringing it back. `written` is
    /// the write that calls for the purge.
    pub fn purge(&self, slot: u64, written: Option<Stamp>) {
        let mut shard = self.shard(slot);
        shard.fills.forget(&slot);
        self.entries.remove(slot);
        if let Some(stamp) = written {
            let is_old = |at: Instant| at.elapsed() > REMEMBER_PURGES;
            if shard.rotated_at.is_none_or(is_old) || shard.purged[0].len() >= MAX_PURGES_A_SHARD {
                shard.purged.swap(0, 1);
                shard.purged[0].clear();
                shard.rotated_at = Some(Instant::now());
            }
            let highest = shard.purged[0].entry(slot).or_insert(stamp);
            *highest = stamp.max(*highest);
        }
    }

    /// How many entries there are, and the bytes that they take.
    pub fn size(&self) -> (usize, u64) {
        self.entries.size()
    }

    /// The memory that large bodies take while replies send them.
    pub fn sending_bytes(&self) -> u64 {
        self.entries.budget.sending()
    }

    fn shard(&self, slot: u64) -> MutexGuard<'_, Shard> {
        self.shards[slot as usize % SHARDS].lock()
    }
}
