//! What the disk cache holds, ordered for each kind of eviction: by key, by age and by last use.
//! It does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use crate::name::Name;

/// A file takes whole blocks.
const BLOCK_BYTES: u64 = 4096;

/// Times are in microseconds since 1970.
#[derive(Debug, Clone, Copy)]
pub struct Item {
    pub length: u64,
    pub made: u64,
    pub used: u64,
}

#[derive(Default)]
pub struct Index {
    items: BTreeMap<Name, Item>,
    by_use: BTreeSet<(u64, Name)>,
    by_age: BTreeSet<(u64, Name)>,
    bytes: u64,
    /// No longer in the index, but still on the disk.
    pub evicted: Vec<Name>,
}

impl Index {
    /// Files, and the bytes that they take.
    pub fn size(&self) -> (usize, u64) {
        (self.items.len(), self.bytes)
    }

    pub fn insert(&mut self, name: Name, item: Item) {
        self.remove(name);
        self.by_use.insert((item.used, name));
        self.by_age.insert((item.made, name));
        self.bytes += item.length.next_multiple_of(BLOCK_BYTES);
        self.items.insert(name, item);
    }

    /// Records a use. Returns false if the file is not in the index, or was made before `since`.
    pub fn touch(&mut self, name: Name, used: u64, since: u64) -> bool {
        let item = self
            .items
            .get(&name)
            .copied()
            .filter(|item| item.made >= since);
        item.inspect(|&item| self.insert(name, Item { used, ..item }))
            .is_some()
    }

    pub fn evict(&mut self, name: Name) {
        if self.remove(name) {
            self.evicted.push(name);
        }
    }

    pub fn evict_position(&mut self, position: u64) {
        let [first, last] = [0, u128::MAX].map(|digest| Name { position, digest });
        while let Some((&name, _)) = self.items.range(first..=last).next() {
            self.evict(name);
        }
    }

    /// Evicts what was made before `since`, then the least recently used until the rest fit.
    pub fn trim(&mut self, limit: u64, since: u64) {
        while let Some(&(_, name)) = self.by_age.first().filter(|(made, _)| *made < since) {
            self.evict(name);
        }
        while let Some(&(_, name)) = self.by_use.first().filter(|_| self.bytes > limit) {
            self.evict(name);
        }
    }

    fn remove(&mut self, name: Name) -> bool {
        let Some(item) = self.items.remove(&name) else {
            return false;
        };
        self.by_use.remove(&(item.used, name));
        self.by_age.remove(&(item.made, name));
        self.bytes -= item.length.next_multiple_of(BLOCK_BYTES);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_list() {
        let mut random = fastrand::Rng::with_seed(8);
        // The list is in order of use, with each name's time of making.
        let (mut index, mut list) = (Index::default(), Vec::<(Name, u64)>::new());
        for now in 100..20_000 {
            let (position, digest) = (random.u64(..8), random.u128(..4));
            let (name, since) = (Name { position, digest }, now - 60);
            assert_eq!(Name::parse(&name.to_string()), Some(name));
            match random.u8(..10) {
                0 => {
                    index.evict_position(position);
                    list.retain(|(name, _)| name.position != position);
                }
                1..5 => {
                    let place = list.iter().position(|it| it.0 == name && it.1 >= since);
                    assert_eq!(index.touch(name, now, since), place.is_some());
                    let used = place.map(|place| list.remove(place));
                    list.extend(used);
                }
                _ => {
                    index.insert(
                        name,
                        Item {
                            length: 5000,
                            made: now,
                            used: now,
                        },
                    );
                    index.trim(12 * 8192, since);
                    list.retain(|it| it.0 != name && it.1 >= since);
                    list.push((name, now));
                    list.drain(..list.len().saturating_sub(12));
                }
            }
            assert!(
                index
                    .by_use
                    .iter()
                    .map(|it| it.1)
                    .eq(list.iter().map(|it| it.0))
            );
            assert_eq!(index.size(), (list.len(), 8192 * list.len() as u64));
        }
    }
}
