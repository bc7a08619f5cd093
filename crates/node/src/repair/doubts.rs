//! The keys for which this node knows that its own answer may be wrong.
//!
//! One event whose source is down, or one damaged file, should not take a whole node out of
//! service. Replies for these keys are flagged instead, and the proxy asks the other owners too.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use thumbring_ring::{Span, Stamp};
use tokio::time::Instant;

use super::rounds::Rounds;

/// Past this, the whole node counts as behind.
const MAX_DOUBTS: usize = 65_536;

pub struct Doubts {
    /// By position: the stamp that would settle the doubt (any will, if none), and when it arose.
    positions: Mutex<HashMap<u64, (Option<Stamp>, Instant)>>,
    any: AtomicBool,
    rounds: Arc<Rounds>,
}

impl Doubts {
    pub fn new(rounds: Arc<Rounds>) -> Self {
        Self {
            positions: Mutex::default(),
            any: AtomicBool::new(false),
            rounds,
        }
    }

    pub fn about(&self, position: u64) -> bool {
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
    pub fn awaited(&self, position: u64, stamp: Stamp) {
        self.raise(position, Some(stamp));
    }

    /// The copy here was damaged.
    pub fn lost(&self, position: u64) {
        self.raise(position, None);
        self.rounds.request();
    }

    pub fn resolve(&self, position: u64, held: Stamp) {
        if self.about(position) {
            self.edit(|positions| {
                if positions
                    .get(&position)
                    .is_some_and(|doubt| doubt.0 <= Some(held))
                {
                    positions.remove(&position);
                }
            });
        }
    }

    /// A comparison with every partner, begun at this time, has ended.
    pub fn resolve_before(&self, time: Instant) {
        self.edit(|positions| positions.retain(|_, doubt| doubt.1 >= time));
    }

    fn raise(&self, position: u64, stamp: Option<Stamp>) {
        self.edit(|positions| {
            let earlier = positions.get(&position).map(|doubt| doubt.0);
            if earlier.is_some() || positions.len() < MAX_DOUBTS {
                positions.insert(position, (earlier.flatten().max(stamp), Instant::now()));
            } else {
                self.rounds.lose_track();
            }
        });
    }

    fn edit(&self, change: impl FnOnce(&mut HashMap<u64, (Option<Stamp>, Instant)>)) {
        let mut positions = self.positions.lock();
        change(&mut positions);
        self.any.store(!positions.is_empty(), Ordering::Release);
    }
}
