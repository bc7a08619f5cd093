//! The keys whose copy on this node is known to be outdated or lost.
//!
//! One event whose source is down, or one damaged file, should not take a whole node out of
//! service. The node flags its replies for these keys instead, and the proxy then asks the other
//! owners too.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use thumbring_ring::{Span, Stamp};
use tokio::time::Instant;

use super::rounds::Rounds;

/// Past this, the whole node counts as behind.
const MAX_STALE_KEYS: usize = 65_536;

pub struct StaleKeys {
    /// By position on the ring.
    positions: Mutex<HashMap<u64, Stale>>,
    /// Spares reads the lock while no key is stale.
    any: AtomicBool,
    rounds: Arc<Rounds>,
}

struct Stale {
    /// The stamp that makes the key current again. `None` if any stamp does.
    wanted: Option<Stamp>,
    marked_at: Instant,
}

impl StaleKeys {
    pub fn new(rounds: Arc<Rounds>) -> Self {
        Self {
            positions: Mutex::default(),
            any: AtomicBool::new(false),
            rounds,
        }
    }

    pub fn contains(&self, position: u64) -> bool {
        self.any.load(Ordering::Acquire) && self.positions.lock().contains_key(&position)
    }

    pub fn within(&self, span: Span) -> Vec<u64> {
        let positions = self.positions.lock();
        let positions = positions.keys().copied();
        positions.filter(|&at| span.contains(at)).collect()
    }

    pub fn count(&self) -> usize {
        self.positions.lock().len()
    }

    /// Another node has this stamp, and it could not be fetched.
    pub fn mark_outdated(&self, position: u64, wanted: Stamp) {
        self.mark(position, Some(wanted));
    }

    /// The copy here was damaged.
    pub fn mark_lost(&self, position: u64) {
        self.mark(position, None);
        self.rounds.request();
    }

    /// Clears a key's mark, unless the key is waiting for a later stamp than `held`.
    pub fn clear(&self, position: u64, held: Stamp) {
        if self.contains(position) {
            self.edit(|positions| {
                let is_current = |stale: &Stale| stale.wanted <= Some(held);
                if positions.get(&position).is_some_and(is_current) {
                    positions.remove(&position);
                }
            });
        }
    }

    /// Call this at the end of a round with every partner, with the time at which it began.
    pub fn clear_marked_before(&self, time: Instant) {
        self.edit(|positions| positions.retain(|_, stale| stale.marked_at >= time));
    }

    fn mark(&self, position: u64, stamp: Option<Stamp>) {
        self.edit(|positions| {
            let earlier = positions.get(&position).map(|stale| stale.wanted);
            if earlier.is_some() || positions.len() < MAX_STALE_KEYS {
                let (wanted, marked_at) = (earlier.flatten().max(stamp), Instant::now());
                positions.insert(position, Stale { wanted, marked_at });
            } else {
                self.rounds.require_complete_round();
            }
        });
    }

    fn edit(&self, change: impl FnOnce(&mut HashMap<u64, Stale>)) {
        let mut positions = self.positions.lock();
        change(&mut positions);
        self.any.store(!positions.is_empty(), Ordering::Release);
    }
}
