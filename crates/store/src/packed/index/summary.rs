//! A digest for each of 65,536 buckets of the ring. Its memory is fixed, and it is checkpointed with
//! the entries, so that anti-entropy can begin as soon as the node starts.
//!
//! The tree holds the buckets in 256 groups. A start therefore makes 256 lookups, however many keys
//! the node has, and never reads the outdated copies that wait to be merged away.

use std::collections::BTreeSet;
use std::io;

use bytes::{Buf, BufMut};
use thumbring_ring::{Digest, Key, Record, Span};

use super::buffer::Change;
use super::entry::{Entry, malformed};
use crate::packed::tree::Tree;

/// How many leading bits of a position choose its bucket.
pub(crate) const BITS: u32 = 16;
/// The first byte of a group's key in the tree. The second is the high byte of its buckets' numbers.
const GROUP: u8 = b'd';
/// In a group, each bucket that is not empty is the low byte of its number and eight fields.
const ENCODED_BYTES: usize = 1 + 8 * 8;
const NEVER: u64 = u64::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Bucket {
    pub digest: Digest,
    /// How many of its entries are in the hashed folders, and the hash of their digest.
    pub in_folders: u64,
    pub folder_hash: u64,
    /// No later than the first expiry and the oldest tombstone here. Exact after a listing.
    pub first_expiry: u64,
    pub oldest_tombstone: u64,
}

pub(crate) struct Summary {
    buckets: Vec<Bucket>,
    pub total: Bucket,
    /// The groups that have changed since the last checkpoint.
    changed: BTreeSet<u8>,
}

impl Bucket {
    const EMPTY: Self = Self {
        digest: Digest {
            hash: 0,
            files: 0,
            tombstones: 0,
            bytes: 0,
        },
        in_folders: 0,
        folder_hash: 0,
        first_expiry: NEVER,
        oldest_tombstone: NEVER,
    };

    fn of(key: &Key, entry: &Entry) -> Self {
        let Record {
            stamp,
            modified,
            expires,
            ..
        } = *entry.record;
        let (digest, in_folders) = (
            Digest::of(key, &entry.record),
            entry.place.is_folder().into(),
        );
        Self {
            digest,
            in_folders,
            folder_hash: digest.hash * in_folders,
            first_expiry: expires.filter(|_| !stamp.deleted).unwrap_or(NEVER),
            oldest_tombstone: if stamp.deleted { modified } else { NEVER },
        }
    }

    fn add(&mut self, other: &Self) {
        self.digest.add(other.digest);
        self.in_folders += other.in_folders;
        self.folder_hash = self.folder_hash.wrapping_add(other.folder_hash);
        self.first_expiry = self.first_expiry.min(other.first_expiry);
        self.oldest_tombstone = self.oldest_tombstone.min(other.oldest_tombstone);
    }

    fn remove(&mut self, other: &Self) {
        self.digest.remove(other.digest);
        self.in_folders = self.in_folders.saturating_sub(other.in_folders);
        self.folder_hash = self.folder_hash.wrapping_sub(other.folder_hash);
        if self.digest.entries() == 0 {
            *self = Self::EMPTY;
        }
    }

    fn encode(&self, into: &mut Vec<u8>) {
        let Digest {
            hash,
            files,
            tombstones,
            bytes,
        } = self.digest;
        let rest = [
            self.in_folders,
            self.folder_hash,
            self.first_expiry,
            self.oldest_tombstone,
        ];
        let numbers = [hash, files, tombstones, bytes].into_iter().chain(rest);
        numbers.for_each(|number| into.put_u64_le(number));
    }

    fn decode(mut bytes: &[u8]) -> Option<Self> {
        (bytes.len() == 64).then(|| Self {
            digest: Digest {
                hash: bytes.get_u64_le(),
                files: bytes.get_u64_le(),
                tombstones: bytes.get_u64_le(),
                bytes: bytes.get_u64_le(),
            },
            in_folders: bytes.get_u64_le(),
            folder_hash: bytes.get_u64_le(),
            first_expiry: bytes.get_u64_le(),
            oldest_tombstone: bytes.get_u64_le(),
        })
    }
}

impl Summary {
    pub(super) fn load(tree: &Tree) -> io::Result<Self> {
        let (mut buckets, mut total) = (vec![Bucket::EMPTY; 1 << BITS], Bucket::EMPTY);
        for high in 0..=u8::MAX {
            let group = tree.get(&[GROUP, high])?.unwrap_or_default();
            for encoded in group.chunks(ENCODED_BYTES) {
                let bucket = Bucket::decode(&encoded[1..]).ok_or_else(malformed)?;
                buckets[usize::from(u16::from_be_bytes([high, encoded[0]]))] = bucket;
                total.add(&bucket);
            }
        }
        Ok(Self {
            buckets,
            total,
            changed: BTreeSet::new(),
        })
    }

    /// The changes that bring the tree up to date.
    pub(super) fn take_changes(&mut self) -> Vec<Change> {
        let change = |high: u8| {
            let mut group = Vec::new();
            for (low, bucket) in (0..=u8::MAX).zip(&self.buckets[usize::from(high) << 8..]) {
                if *bucket != Bucket::EMPTY {
                    group.push(low);
                    bucket.encode(&mut group);
                }
            }
            group.shrink_to_fit();
            (vec![GROUP, high], Some(group).filter(|it| !it.is_empty()))
        };
        std::mem::take(&mut self.changed)
            .into_iter()
            .map(change)
            .collect()
    }

    pub(super) fn replace(&mut self, key: &Key, before: Option<&Entry>, after: Option<&Entry>) {
        let number = number_of(key.position());
        let [before, after] = [before, after].map(|it| it.map(|entry| Bucket::of(key, entry)));
        // Compaction moves records, and changes no digest.
        if before == after {
            return;
        }
        for bucket in [&mut self.buckets[usize::from(number)], &mut self.total] {
            before.iter().for_each(|it| bucket.remove(it));
            after.iter().for_each(|it| bucket.add(it));
        }
        self.changed.insert(group_of(number));
    }

    /// Makes the times of a span's buckets exact, from a listing of that span. It passes over a bucket
    /// that differs from the listing, because it has changed since or was listed only in part.
    pub fn refresh(&mut self, listing: &[(Key, Entry)]) {
        let number = |it: &(Key, Entry)| number_of(it.0.position());
        for entries in listing.chunk_by(|a, b| number(a) == number(b)) {
            let (number, mut exact) = (number(&entries[0]), Bucket::EMPTY);
            entries
                .iter()
                .for_each(|(key, entry)| exact.add(&Bucket::of(key, entry)));
            let bucket = &mut self.buckets[usize::from(number)];
            if (bucket.digest, bucket.folder_hash) == (exact.digest, exact.folder_hash)
                && *bucket != exact
            {
                *bucket = exact;
                self.changed.insert(group_of(number));
            }
        }
    }

    pub(super) fn bucket_of(&self, position: u64) -> &Bucket {
        &self.buckets[usize::from(number_of(position))]
    }

    /// The buckets that a span touches.
    pub fn within(&self, span: Span) -> &[Bucket] {
        let [first, last] = [span.first, span.last].map(|at| usize::from(number_of(at)));
        self.buckets.get(first..=last).unwrap_or_default()
    }

    /// The part of a span in each bucket that passes a test.
    pub fn parts_where<'a>(
        &'a self,
        span: Span,
        test: impl Fn(&Bucket) -> bool + 'a,
    ) -> impl Iterator<Item = (Span, &'a Bucket)> {
        let numbers = u64::from(number_of(span.first))..;
        let buckets = self
            .within(span)
            .iter()
            .zip(numbers)
            .filter(move |it| test(it.0));
        buckets.filter_map(move |(it, number)| {
            Some((span.intersect(Span::with_prefix(number, BITS))?, it))
        })
    }

    /// The start of a span, up to the end of the bucket in which `count` adds up to `enough`.
    pub fn leading(&self, span: Span, enough: usize, count: impl Fn(&Bucket) -> u64) -> Span {
        let mut sum = 0;
        let mut parts = self.parts_where(span, |it| count(it) > 0);
        let last = parts.find(|(_, bucket)| {
            sum += count(bucket);
            sum >= enough as u64
        });
        Span {
            first: span.first,
            last: last.map_or(span.last, |it| it.0.last),
        }
    }
}

fn number_of(position: u64) -> u16 {
    (position >> (64 - BITS)) as u16
}

fn group_of(number: u16) -> u8 {
    number.to_be_bytes()[0]
}
