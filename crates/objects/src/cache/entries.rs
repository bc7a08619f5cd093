//! The table of entries, and which of them is evicted when the memory is full.

use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::{DefaultHashBuilder, Lifecycle, OptionsBuilder, Weighter};

use super::Entry;
use super::budget::{BodyBudget, Claim, allocated, is_large};

/// What an entry takes beyond its key and its file: its headers, its slot and its allocations.
const ENTRY_OVERHEAD_BYTES: u64 = 640;
/// The capacity changes in steps of this share of the memory, since a change locks every shard.
const STEPS: u64 = 32;

#[derive(Clone)]
struct Value {
    entry: Arc<Entry>,
    /// For a large body.
    claim: Option<Arc<Claim>>,
}

#[derive(Clone)]
struct Policy;

impl Weighter<u64, Value> for Policy {
    fn weight(&self, _: &u64, Value { entry, .. }: &Value) -> u64 {
        let properties = entry.metadata.properties.as_ref();
        let beside = entry.key.name().len() + properties.map_or(0, |it| it.memory());
        allocated(entry.body.len() as u64) + beside as u64 + ENTRY_OVERHEAD_BYTES
    }
}

impl Lifecycle<u64, Value> for Policy {
    type RequestState = Vec<Value>;

    /// Evicting a body that is being sent would free nothing.
    fn is_pinned(&self, _: &u64, value: &Value) -> bool {
        value.claim.as_ref().is_some_and(|it| it.is_being_sent())
    }

    /// The entry is freed with the list, once the shard is unlocked.
    fn on_evict(&self, evicted: &mut Vec<Value>, _: u64, value: Value) {
        evicted.push(value);
    }
}

pub(super) struct Entries {
    /// S3-FIFO: a file that is read once leaves again without displacing the hot ones.
    slots: quick_cache::sync::Cache<u64, Value, Policy, DefaultHashBuilder, Policy>,
    pub budget: Arc<BodyBudget>,
    memory: u64,
    capacity: Mutex<u64>,
}

impl Entries {
    pub fn new(memory: u64, max_file: u64) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from) as u64;
        // Each shard has its own part of the memory, and the largest file must fit well within it.
        let shards = (memory / (16 * max_file).max(1)).clamp(1, 4 * cores);
        let options = OptionsBuilder::new()
            .weight_capacity(memory)
            .estimated_items_capacity((memory / 16_384).max(64) as usize)
            // New entries wait in the other tenth. It must hold several, or each new entry would
            // evict a hot one.
            .hot_allocation(0.9)
            .shards(1 << shards.ilog2())
            .build();
        let options = options.expect("the capacities are set");
        let hasher = DefaultHashBuilder::default();
        Self {
            slots: quick_cache::sync::Cache::with_options(options, Policy, hasher, Policy),
            // The other half stays for hot files, however many slow clients there are.
            budget: BodyBudget::new(memory / 2),
            memory,
            capacity: Mutex::new(memory),
        }
    }

    pub fn get(&self, slot: u64) -> Option<Arc<Entry>> {
        self.slots.get(&slot).map(|value| value.entry)
    }

    pub fn insert(&self, slot: u64, entry: Arc<Entry>) {
        self.leave_room_for_replies();
        let is_large = is_large(entry.body.len() as u64);
        let claim = is_large.then(|| Arc::new(self.budget.keep(&entry.body)));
        self.slots.insert(slot, Value { entry, claim });
    }

    pub fn remove(&self, slot: u64) {
        self.slots.remove(&slot);
    }

    /// Shrinks by the bodies that are being sent and are not kept here, and grows back after them.
    pub fn leave_room_for_replies(&self) {
        // Whoever has the lock is doing the same.
        let Some(mut in_force) = self.capacity.try_lock() else {
            return;
        };
        let (outside, step) = (self.budget.outside(), self.memory.div_ceil(STEPS));
        let capacity = self.memory.saturating_sub(outside / step * step).max(step);
        if std::mem::replace(&mut *in_force, capacity) != capacity {
            self.slots.set_capacity(capacity);
        }
    }

    /// How many there are, and the bytes that they take.
    pub fn size(&self) -> (usize, u64) {
        (self.slots.len(), self.slots.weight())
    }
}
