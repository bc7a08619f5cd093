//! The memory cache: hot files, bounded in bytes, with concurrent misses joined into one fetch.
//!
//! Entries are kept by ring position, so a purge is a few bytes whatever the key. Each entry also
//! holds its key, and two keys that share a position merely displace each other.
//!
//! - `entries` and `ledger`: what is kept, and what is being sent, within one budget
//! - `trust`: for how long an entry may be served without asking a node
//! - `purges`: the stream through which proxies tell each other of writes

mod entries;
mod ledger;
pub mod purges;
#[cfg(test)]
mod tests;
mod trust;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use thumbring_ring::{Key, Stamp};
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};

use crate::config::CacheConfig;
use crate::files::Details;
use crate::http::refusal::Refusal;
use entries::Entries;
use ledger::Reservation;
pub use ledger::{Claim, is_large};
pub use trust::{Lease, Trust};

const LANES: usize = 64;
/// How long a purge's version is remembered, at least: as long as an owner may lag unnoticed.
const FLOOR_MEMORY: Duration = Duration::from_secs(15);
const MAX_FLOORS_A_LANE: usize = 1024;
/// Memory for large files on their way into the cache. Past it they are streamed and not kept.
const FILLING_KIB: usize = 16 * 1024;
const FILLING_WAIT: Duration = Duration::from_millis(250);

pub struct Entry {
    pub key: Key,
    pub details: Details,
    pub body: Bytes,
    pub lease: Lease,
}

/// What a fetch came to, for those who waited on it.
#[derive(Clone)]
pub enum Outcome {
    Found(Arc<Entry>),
    /// As found, but the file was here already and has been vouched for again, or cannot be.
    Kept(Arc<Entry>),
    Absent,
    /// Too large to hold, or not to be shared: each request fetches its own.
    Unshared,
    Failed(Refusal),
}

pub struct Flight {
    pub began: Instant,
    pub outcome: OnceCell<Outcome>,
    position: u64,
}

/// One lock covers fetching into and purging from a share of the positions, so the two never cross.
#[derive(Default)]
struct Lane {
    flights: HashMap<u64, (Key, Arc<Flight>)>,
    /// The stamps of recent purges, in two generations.
    floors: [HashMap<u64, Stamp>; 2],
    turned_at: Option<Instant>,
}

/// Leave to read a file into memory.
#[derive(Default)]
pub struct Room<'a> {
    _held: Option<(SemaphorePermit<'a>, Reservation<'a>)>,
}

pub struct Cache {
    entries: Entries,
    lanes: Vec<Mutex<Lane>>,
    filling: Semaphore,
    pub trust: Trust,
    pub revalidate_after: Duration,
    max_file: u64,
}

impl Cache {
    /// `None` if the settings turn it off.
    pub fn new(config: &CacheConfig) -> Option<Self> {
        let memory = Some(config.memory.0).filter(|&memory| memory > 0)?;
        let max_file = config.max_file.0.min(memory / 4);
        Some(Self {
            entries: Entries::new(memory, max_file),
            lanes: (0..LANES).map(|_| Mutex::default()).collect(),
            filling: Semaphore::new(FILLING_KIB.max((max_file / 1024) as usize + 1)),
            trust: Trust::default(),
            revalidate_after: config.revalidate_after,
            max_file,
        })
    }

    /// The entry, however old. See [`Cache::is_fresh`].
    pub fn get(&self, key: &Key) -> Option<Arc<Entry>> {
        self.get_at(key.position(), key)
    }

    /// What is kept about a key in some slot other than its position.
    pub fn get_at(&self, slot: u64, key: &Key) -> Option<Arc<Entry>> {
        self.entries.get(slot).filter(|entry| entry.key == *key)
    }

    /// Keeps an entry that no purge will look for. Its slot must become unknown when it is outdated.
    pub fn put_at(&self, slot: u64, entry: Arc<Entry>) {
        let length = entry.body.len() as u64;
        let has_room = || !is_large(length) || self.entries.ledger.reserve(length).is_some();
        if length <= self.max_file && has_room() {
            self.entries.insert(slot, entry);
        }
    }

    pub fn is_fresh(&self, entry: &Entry, now: Instant) -> bool {
        self.trust.allows(&entry.lease, now)
    }

    /// Leave to read a file of this length into memory. `None` if it must be streamed instead.
    pub async fn admit(&self, length: u64) -> Option<Room<'_>> {
        if length > self.max_file {
            return None;
        } else if !is_large(length) {
            return Some(Room::default());
        }
        let kib = u32::try_from(length / 1024).ok()?;
        let wait = || {
            Box::pin(tokio::time::timeout(
                FILLING_WAIT,
                self.filling.acquire_many(kib),
            ))
        };
        let permit = match self.filling.try_acquire_many(kib) {
            Ok(permit) => permit,
            Err(_) => wait().await.ok()?.ok()?,
        };
        Some(Room {
            _held: Some((permit, self.entries.ledger.reserve(length)?)),
        })
    }

    /// Counts a large body against the memory while a reply sends it. `None` if there is no room.
    pub fn claim(&self, body: &Bytes) -> Option<Claim> {
        let claim = self.entries.ledger.send(body)?;
        self.entries.leave_room_for_replies();
        Some(claim)
    }

    /// The fetch of this key that is under way, or a new one. One that began too long ago to be
    /// sure of is not joined, unless `patient`.
    pub fn join(&self, key: &Key, now: Instant, patient: bool) -> Arc<Flight> {
        self.join_at(key.position(), key, now, patient)
    }

    pub fn join_at(&self, slot: u64, key: &Key, now: Instant, patient: bool) -> Arc<Flight> {
        let mut lane = self.lane(slot);
        if let Some((flying, flight)) = lane.flights.get(&slot)
            && flying == key
            && (patient
                || self
                    .trust
                    .allows(&Lease::followed(flight.began, self.revalidate_after), now))
        {
            return Arc::clone(flight);
        }
        let flight = Arc::new(Flight {
            began: now,
            outcome: OnceCell::new(),
            position: slot,
        });
        lane.flights
            .insert(slot, (key.clone(), Arc::clone(&flight)));
        flight
    }

    /// Ends a fetch. Its file is kept only if no purge came meanwhile, and none of a later version
    /// came shortly before.
    pub fn land(&self, flight: &Arc<Flight>, outcome: &Outcome) {
        let position = flight.position;
        let mut lane = self.lane(position);
        if !lane
            .flights
            .get(&position)
            .is_some_and(|ours| Arc::ptr_eq(&ours.1, flight))
        {
            return;
        }
        lane.flights.remove(&position);
        let floor = lane
            .floors
            .iter()
            .filter_map(|floors| floors.get(&position))
            .max();
        match outcome {
            Outcome::Found(entry) | Outcome::Kept(entry)
                if entry.details.stamp() >= floor.copied() =>
            {
                self.entries.insert(position, Arc::clone(entry));
            }
            _ => self.entries.remove(position),
        }
    }

    /// Drops a position's entry and disowns its fetch. `written` is the write that calls for it.
    pub fn purge(&self, position: u64, written: Option<Stamp>) {
        let mut lane = self.lane(position);
        lane.flights.remove(&position);
        self.entries.remove(position);
        if let Some(stamp) = written {
            let is_old = lane.turned_at.is_none_or(|at| at.elapsed() > FLOOR_MEMORY);
            if is_old || lane.floors[0].len() >= MAX_FLOORS_A_LANE {
                lane.floors.swap(0, 1);
                lane.floors[0].clear();
                lane.turned_at = Some(Instant::now());
            }
            let floor = lane.floors[0].entry(position).or_insert(stamp);
            *floor = stamp.max(*floor);
        }
    }

    /// Entries, and the bytes that they take.
    pub fn size(&self) -> (usize, u64) {
        self.entries.size()
    }

    fn lane(&self, position: u64) -> MutexGuard<'_, Lane> {
        self.lanes[position as usize % LANES].lock()
    }
}
