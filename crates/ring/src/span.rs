//! Runs of ring positions, and summaries of the files in them.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Key, Record};

/// The positions from `first` to `last`, both included. An arc that wraps round is two spans.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Span {
    pub first: u64,
    pub last: u64,
}

impl Span {
    pub const ALL: Self = Self {
        first: 0,
        last: u64::MAX,
    };

    /// The positions whose leading `bits` bits, from 1 to 63, are `prefix`.
    pub fn with_prefix(prefix: u64, bits: u32) -> Self {
        let first = prefix << (64 - bits);
        Self {
            first,
            last: first | (u64::MAX >> bits),
        }
    }

    pub fn contains(self, position: u64) -> bool {
        (self.first..=self.last).contains(&position)
    }

    pub fn intersect(self, other: Self) -> Option<Self> {
        let (first, last) = (self.first.max(other.first), self.last.min(other.last));
        (first <= last).then_some(Self { first, last })
    }

    /// The fraction of the ring that this covers.
    pub fn share(self) -> f64 {
        (self.last.saturating_sub(self.first) as f64 + 1.0) / 2f64.powi(64)
    }

    /// Cuts the span wherever the leading `bits` bits change.
    pub fn cut(self, bits: u32) -> impl Iterator<Item = Self> {
        let prefixes = self.first >> (64 - bits)..=self.last >> (64 - bits);
        prefixes.filter_map(move |prefix| self.intersect(Self::with_prefix(prefix, bits)))
    }

    /// Splits the span into a handful, along folder boundaries, where nodes have digests ready.
    /// `None` if it lies within one 16-bit prefix.
    pub fn split(self) -> Option<Vec<Self>> {
        let prefixes = (self.last >> 48).checked_sub(self.first >> 48)?;
        let coarser = prefixes.checked_ilog2()?.saturating_sub(2);
        Some(self.cut(16 - coarser).collect())
    }
}

/// A summary of a set of records, which anti-entropy compares. It does not depend on their order.
///
/// Equal sets have equal digests, and adding then removing a record restores the digest, so it is
/// kept up to date without reading the other files.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub hash: u64,
    pub files: u64,
    pub tombstones: u64,
    pub bytes: u64,
}

impl Digest {
    pub fn of(key: &Key, record: &Record) -> Self {
        let stamp = record.stamp;
        let mut fields = [0; 22];
        fields[..8].copy_from_slice(&stamp.version.clock.to_le_bytes());
        fields[8..12].copy_from_slice(&stamp.version.proxy.to_le_bytes());
        fields[12..20].copy_from_slice(&key.position().to_le_bytes());
        fields[20] = stamp.deleted.into();
        fields[21] = key.namespace() as u8;
        Self {
            hash: xxh3_64_with_seed(&fields, key.name().len() as u64),
            files: (!stamp.deleted).into(),
            tombstones: stamp.deleted.into(),
            bytes: record.length,
        }
    }

    /// Files and tombstones together.
    pub fn entries(&self) -> u64 {
        self.files + self.tombstones
    }

    pub fn add(&mut self, other: Self) {
        self.hash = self.hash.wrapping_add(other.hash);
        self.files += other.files;
        self.tombstones += other.tombstones;
        self.bytes += other.bytes;
    }

    pub fn remove(&mut self, other: Self) {
        self.hash = self.hash.wrapping_sub(other.hash);
        self.files = self.files.saturating_sub(other.files);
        self.tombstones = self.tombstones.saturating_sub(other.tombstones);
        self.bytes = self.bytes.saturating_sub(other.bytes);
    }
}

impl std::iter::Sum for Digest {
    fn sum<I: Iterator<Item = Self>>(digests: I) -> Self {
        digests.fold(Self::default(), |mut total, digest| {
            total.add(digest);
            total
        })
    }
}
