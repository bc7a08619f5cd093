//! Keeping a bucket of the index in step with its files.
//!
//! A bucket is counted when it is first locked, and again at each listing. That finds damaged
//! trailers, and the changes that other programs have made.

use std::io;
use std::path::PathBuf;

use parking_lot::MutexGuard;
use thumbring_ring::{Digest, FullRecord, Key, Record, Span};

use super::Hashed;
use crate::disk::Wait;
use crate::error::Error;
use crate::hashed::index::Bucket;

#[derive(Debug, Default)]
pub struct Listing {
    /// In key order.
    pub entries: Vec<(Key, Record)>,
    /// The positions of damaged files, which are not among the entries.
    pub damaged: Vec<u64>,
}

impl Hashed {
    /// Locks a position's bucket, counting it first if that has not been done.
    pub(super) fn lock_bucket(&self, position: u64) -> Result<MutexGuard<'_, Bucket>, Error> {
        let mut bucket = self.index.lock(position);
        if !bucket.is_counted {
            self.rescan(&mut bucket, position)?;
        }
        Ok(bucket)
    }

    /// The record of a key in a locked bucket. A file with a damaged trailer goes to quarantine.
    pub(super) fn record_in(
        &self,
        bucket: &mut Bucket,
        key: &Key,
    ) -> Result<Option<FullRecord>, Error> {
        match self.folders.peek(key, Wait::ForDisk) {
            Err(Error::Damaged(_)) => {
                self.rescan(bucket, key.position())?;
                self.folders.peek(key, Wait::ForDisk)
            }
            other => other,
        }
    }

    /// Whether every byte of a key's file is right. A file that has just gone counts as right.
    pub fn check_file(&self, key: &Key, quarantine: bool) -> Result<bool, Error> {
        let (path, position) = (self.folders.path_of(key), key.position());
        if self.folders.find_damage(&path)?.is_none() {
            return Ok(true);
        }
        if quarantine {
            // Check again under the lock, in case a good version has taken the file's place.
            let mut bucket = self.index.lock(position);
            if let Some(why) = self.folders.find_damage(&path)? {
                self.quarantine.admit(&path, position, why)?;
                bucket.quarantined += 1;
                self.rescan(&mut bucket, position)?;
            }
        }
        Ok(false)
    }

    /// Lists and counts the locked bucket of a position, by reading each file's trailer.
    pub(super) fn rescan(&self, bucket: &mut Bucket, position: u64) -> Result<Listing, Error> {
        let (mut listing, began) = (Listing::default(), self.disk().now());
        for (position, path) in self.files_of_bucket(position)? {
            match self.folders.peek_path(&path) {
                Err(Error::Damaged(why)) => {
                    self.quarantine.admit(&path, position, why)?;
                    bucket.quarantined += 1;
                    listing.damaged.push(position);
                }
                entry => listing.entries.extend(entry?),
            }
        }
        listing.entries.sort_by(|a, b| a.0.cmp(&b.0));
        let before = bucket.recount(&listing.entries, began);
        if let Some((change, observer)) = before
            .outside_change(bucket.digest)
            .zip(self.observer.get())
        {
            observer(self.index.span_of(position), change);
        }
        self.index.update_total(before.digest, bucket.digest);
        Ok(listing)
    }

    pub(super) fn files_of_bucket(&self, position: u64) -> io::Result<Vec<(u64, PathBuf)>> {
        self.folders
            .files_near(position, (self.index.bits / 8) as u8)
    }

    /// Calls `visit` with the part of `span` in each bucket that may hold files, until `visit` returns
    /// that it has seen enough. Returns what is then left of the span.
    pub(super) fn walk(
        &self,
        span: Span,
        mut visit: impl FnMut(Span) -> Result<bool, Error>,
    ) -> Result<Option<Span>, Error> {
        for top in span.cut(8) {
            for part in self.occupied(top)? {
                if visit(part)? && part.last < span.last {
                    let first = part.last + 1;
                    return Ok(Some(Span { first, ..span }));
                }
            }
        }
        Ok(None)
    }

    /// Cuts a span within one top-level folder into buckets, leaving out some that are surely empty.
    pub(super) fn occupied(&self, span: Span) -> Result<Vec<Span>, Error> {
        let mut parts: Vec<Span> = span.cut(self.index.bits).collect();
        if parts.len() > 8 {
            let exists = self.folders.second_level(span.first)?;
            parts.retain(|part| {
                exists[usize::from(part.first.to_be_bytes()[1])]
                    || self.index.lock(part.first).digest != Digest::default()
            });
        }
        Ok(parts)
    }
}
