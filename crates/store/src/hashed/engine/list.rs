//! Digests and listings of spans of the ring, for anti-entropy, scrubs and ring changes.

use thumbring_ring::{Digest, Span};

use super::Hashed;
use super::parallel::in_parallel;
use super::scan::Listing;
use crate::error::Error;

/// Threads that read trailers at start-up. A cold disk answers several reads at once.
const INDEX_THREADS: usize = 4;

/// How closely a listing looks at each file. A damaged trailer always sends a file to quarantine.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Check {
    Trailers,
    /// Check every byte, and report what is damaged.
    Report,
    /// Check every byte, and move what is damaged to quarantine.
    Quarantine,
}

impl Hashed {
    /// Reads every trailer once. Until it ends, digests are slow and totals are too low.
    pub fn build_index(&self) -> Result<(), Error> {
        let mut shares: Vec<_> = (0..INDEX_THREADS as u64)
            .map(|first| (first, Ok(())))
            .collect();
        in_parallel(
            &**self.disk(),
            &mut shares,
            INDEX_THREADS,
            |(first, result)| {
                let mut tops = (*first..256).step_by(INDEX_THREADS);
                *result = tops.try_for_each(|top| self.count_buckets(Span::with_prefix(top, 8)));
            },
        );
        shares.into_iter().try_for_each(|(_, result)| result)?;
        self.index.set_built();
        Ok(())
    }

    fn count_buckets(&self, top: Span) -> Result<(), Error> {
        for part in self.occupied(top)? {
            drop(self.lock_bucket(part.first)?);
        }
        // The other buckets had no folder. A write that has made one since has counted its bucket.
        for part in top.cut(self.index.bits) {
            self.index.lock(part.first).is_counted = true;
        }
        Ok(())
    }

    /// Whether [`Hashed::build_index`] has finished. Never waits for the disk.
    pub fn is_indexed(&self) -> bool {
        self.index.is_built()
    }

    /// The digest of everything in the store. Never waits for the disk.
    pub fn total(&self) -> Digest {
        self.index.total()
    }

    /// The digest of a span. It reads files only in a bucket that the span covers in part, and only if
    /// that bucket has changed since the last such call.
    pub fn digest(&self, span: Span) -> Result<Digest, Error> {
        let parts = span.cut(self.index.bits);
        parts.map(|part| self.digest_in_bucket(part)).sum()
    }

    fn digest_in_bucket(&self, part: Span) -> Result<Digest, Error> {
        let mut bucket = self.lock_bucket(part.first)?;
        if part == self.index.span_of(part.first) || bucket.digest == Digest::default() {
            return Ok(bucket.digest);
        }
        if let Some(digest) = self.index.cached_part(part, &bucket) {
            return Ok(digest);
        }
        let entries = self.rescan(&mut bucket, part.first)?.entries;
        let inside = entries.iter().filter(|e| part.contains(e.0.position()));
        let digest = inside.map(|(key, record)| Digest::of(key, record)).sum();
        self.index.cache_part(part, &bucket, digest);
        Ok(digest)
    }

    /// Lists a span, stopping after the bucket in which `enough` entries are reached. Also returns
    /// what is left of the span.
    pub fn list(
        &self,
        span: Span,
        check: Check,
        enough: usize,
    ) -> Result<(Listing, Option<Span>), Error> {
        let mut all = Listing::default();
        let rest = self.walk(span, |part| {
            let found = self.rescan(&mut self.index.lock(part.first), part.first)?;
            let damaged = found.damaged.into_iter();
            all.damaged.extend(damaged.filter(|&at| part.contains(at)));
            for (key, record) in found.entries {
                if !part.contains(key.position()) {
                    continue;
                }
                if check == Check::Trailers || self.check_file(&key, check == Check::Quarantine)? {
                    all.entries.push((key, record));
                } else {
                    all.damaged.push(key.position());
                }
            }
            Ok(all.entries.len() >= enough)
        })?;
        Ok((all, rest))
    }

    /// The buckets that may hold a file that expires by `time`. Busy buckets are passed over.
    pub fn expiring_by(&self, time: u64) -> Vec<Span> {
        self.index
            .buckets_where(|bucket| bucket.first_expiry.is_some_and(|at| at <= time))
    }

    /// The buckets that may hold a tombstone made by `time`. Busy buckets are passed over.
    pub fn deleted_by(&self, time: u64) -> Vec<Span> {
        self.index
            .buckets_where(|bucket| bucket.oldest_tombstone.is_some_and(|at| at <= time))
    }
}
