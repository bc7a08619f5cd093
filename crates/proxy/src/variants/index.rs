//! What the folder holds, in the three orders in which files leave it. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// A file takes whole blocks.
const BLOCK_BYTES: u64 = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name {
    /// The key's.
    pub position: u64,
    pub variant: u128,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{:032x}", self.position, self.variant)
    }
}

impl Name {
    pub fn parse(text: &str) -> Option<Self> {
        let (position, variant) = text.split_once('-')?;
        let name = Self {
            position: u64::from_str_radix(position, 16).ok()?,
            variant: u128::from_str_radix(variant, 16).ok()?,
        };
        (name.to_string() == text).then_some(name)
    }
}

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
    /// No longer listed, but still on the disk.
    pub doomed: Vec<Name>,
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

    /// Returns whether it is listed, and was made no earlier than `since`.
    pub fn touch(&mut self, name: Name, used: u64, since: u64) -> bool {
        let item = self
            .items
            .get(&name)
            .copied()
            .filter(|item| item.made >= since);
        item.inspect(|&item| self.insert(name, Item { used, ..item }))
            .is_some()
    }

    pub fn doom(&mut self, name: Name) {
        if self.remove(name) {
            self.doomed.push(name);
        }
    }

    pub fn doom_position(&mut self, position: u64) {
        let [first, last] = [0, u128::MAX].map(|variant| Name { position, variant });
        while let Some((&name, _)) = self.items.range(first..=last).next() {
            self.doom(name);
        }
    }

    /// Dooms what was made before `since`, then the least recently used until the rest fit.
    pub fn trim(&mut self, limit: u64, since: u64) {
        while let Some(&(_, name)) = self.by_age.first().filter(|(made, _)| *made < since) {
            self.doom(name);
        }
        while let Some(&(_, name)) = self.by_use.first().filter(|_| self.bytes > limit) {
            self.doom(name);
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
            let (position, variant) = (random.u64(..8), random.u128(..4));
            let (name, since) = (Name { position, variant }, now - 60);
            assert_eq!(Name::parse(&name.to_string()), Some(name));
            match random.u8(..10) {
                0 => {
                    index.doom_position(position);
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
