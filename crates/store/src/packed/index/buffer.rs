//! The changes to the tree since its last checkpoint. They are kept in memory, because the segments
//! already hold them durably.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::packed::tree::Tree;

/// What a change costs in memory beyond its own bytes.
const OVERHEAD_BYTES: usize = 96;

/// A key and its new value. `None` deletes the key.
pub(crate) type Change = (Vec<u8>, Option<Vec<u8>>);
type Changes = BTreeMap<Prefixed, Option<Vec<u8>>>;

/// A key with a copy of its first bytes, which settle most comparisons without a miss in the
/// processor's caches. It sorts as its bytes do.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Prefixed(u64, Box<[u8]>);

impl From<Vec<u8>> for Prefixed {
    fn from(key: Vec<u8>) -> Self {
        let mut first = [0; 8];
        first
            .iter_mut()
            .zip(&key)
            .for_each(|(to, from)| *to = *from);
        Self(u64::from_be_bytes(first), key.into())
    }
}

pub(crate) struct BufferedTree {
    pub tree: Arc<Tree>,
    buffers: RwLock<Buffers>,
}

#[derive(Default)]
struct Buffers {
    recent: Changes,
    /// The changes that a checkpoint is writing, or failed to write.
    flushing: Arc<Changes>,
    recent_bytes: usize,
    flushing_bytes: usize,
    flushes: u64,
}

/// Part of a range, in order.
pub(crate) struct Page {
    pub entries: Vec<(Vec<u8>, Vec<u8>)>,
    /// Where the rest begins.
    pub next: Option<Vec<u8>>,
}

impl Buffers {
    fn get(&self, key: &Prefixed) -> Option<&Option<Vec<u8>>> {
        self.recent.get(key).or_else(|| self.flushing.get(key))
    }
}

impl BufferedTree {
    pub fn new(tree: Arc<Tree>) -> Self {
        let buffers = RwLock::default();
        Self { tree, buffers }
    }

    /// Calls `read` with a key's value, and with whether no change to the key can overtake the call.
    pub fn get<T>(
        &self,
        key: Vec<u8>,
        read: impl FnOnce(Option<&[u8]>, bool) -> T,
    ) -> io::Result<T> {
        let (key, buffers) = (&Prefixed::from(key), self.buffers.read());
        if let Some(value) = buffers.get(key) {
            return Ok(read(value.as_deref(), true));
        }
        let flushes = buffers.flushes;
        drop(buffers);
        let stored = self.tree.get(&key.1)?;
        let buffers = self.buffers.read();
        Ok(match buffers.get(key) {
            Some(value) => read(value.as_deref(), true),
            None => read(stored.as_deref(), buffers.flushes == flushes),
        })
    }

    /// Makes changes. `meanwhile` runs before any reader sees them.
    pub fn set(&self, changes: impl IntoIterator<Item = Change>, meanwhile: impl FnOnce()) {
        let mut buffers = self.buffers.write();
        meanwhile();
        for (key, value) in changes {
            buffers.recent_bytes += key.len() + value.as_ref().map_or(0, Vec::len) + OVERHEAD_BYTES;
            buffers.recent.insert(key.into(), value);
        }
    }

    /// The first entries from `from` up to but not including `until`. Where many keys were deleted, a
    /// page may have fewer than `limit` entries although more follow.
    pub fn page(&self, from: &[u8], until: &[u8], limit: usize) -> io::Result<Page> {
        let limit = limit.max(1);
        let [start, end] = [from, until.max(from)].map(|key| Prefixed::from(key.to_vec()));
        // The buffers come first. A change that leaves them meanwhile is in the tree by then.
        let buffers = self.buffers.read();
        let [flushing, recent]: [Vec<Change>; 2] =
            [&*buffers.flushing, &buffers.recent].map(|it| {
                let first = it.range(&start..&end).take(limit);
                first
                    .map(|(key, value)| (key.1.to_vec(), value.clone()))
                    .collect()
            });
        drop(buffers);
        let mut stored = Vec::new();
        self.tree.scan(from, until, &mut |key, value| {
            stored.push((key.to_vec(), Some(value.to_vec())));
            stored.len() < limit
        })?;
        let layers = [stored, flushing, recent];
        let cut_short = layers.iter().filter(|layer| layer.len() == limit);
        let last = cut_short.map(|layer| layer[limit - 1].0.clone()).min();
        let mut merged = BTreeMap::<_, _>::new();
        for layer in layers {
            merged.append(&mut layer.into_iter().collect());
        }
        let within = merged
            .into_iter()
            .take_while(|it| last.as_ref().is_none_or(|last| it.0 <= *last));
        Ok(Page {
            entries: within
                .filter_map(|(key, value)| Some((key, value?)))
                .collect(),
            next: last.map(|key| [&key[..], &[0]].concat()),
        })
    }

    /// The memory that the changes take.
    pub fn bytes(&self) -> usize {
        let buffers = self.buffers.read();
        buffers.recent_bytes + buffers.flushing_bytes
    }

    /// Fixes what the next [`BufferedTree::flush`] writes: every change so far.
    pub fn cut(&self) {
        let buffers = &mut *self.buffers.write();
        Arc::make_mut(&mut buffers.flushing).append(&mut buffers.recent);
        buffers.flushing_bytes += std::mem::take(&mut buffers.recent_bytes);
    }

    /// Writes the changes up to the last cut, all or none. One caller at a time.
    pub fn flush(&self) -> io::Result<()> {
        let flushing = Arc::clone(&self.buffers.read().flushing);
        let changes = flushing
            .iter()
            .map(|(key, value)| (key.1.to_vec(), value.clone()));
        self.tree.write(changes.collect())?;
        let mut buffers = self.buffers.write();
        (buffers.flushing, buffers.flushing_bytes) = (Arc::default(), 0);
        buffers.flushes += 1;
        drop(buffers);
        // Freeing the changes takes milliseconds, so it happens after the lock is released.
        drop(flushing);
        Ok(())
    }
}
