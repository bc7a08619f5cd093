//! Digests and listings, by ring position and by name.

use std::collections::BTreeSet;

use thumbring_ring::{Digest, FullRecord, Key, Namespace, Span};

use super::Engine;
use super::folders::rest_of;
use crate::error::Error;
use crate::hashed::engine::{Check, Listing};
use crate::packed::index::entry::Entry;
use crate::packed::index::summary::{BITS, Bucket};

/// A start compares the folders with the index if they hold no more files than this. Otherwise that
/// is left to the audit, so that the time to start does not grow with the files.
const CHECKED_AT_START: u64 = 4096;

impl Engine {
    pub(super) fn entries(&self, span: Span) -> Result<Vec<(Key, Entry)>, Error> {
        self.index
            .entries(span)
            .map_err(|error| self.index_failed(error))
    }

    /// Finishes adoption, and looks for files that changed while the node was stopped.
    pub fn check_folders_at_start(&self) -> Result<(), Error> {
        if !self.is_adopted(u64::MAX) {
            return self.adopt_until(u64::MAX);
        }
        if self.index.summary.lock().total.in_folders <= CHECKED_AT_START {
            self.reconcile_span(Span::ALL, 2 * CHECKED_AT_START as usize)?;
        }
        Ok(())
    }

    pub fn digest(&self, span: Span) -> Result<Digest, Error> {
        self.adopt_until(span.last)?;
        let (mut sum, mut partial) = (Digest::default(), Vec::new());
        let summary = self.index.summary.lock();
        for (part, bucket) in summary.parts_where(span, |it| it.digest.entries() > 0) {
            match part == Span::with_prefix(part.first >> (64 - BITS), BITS) {
                true => sum.add(bucket.digest),
                false => partial.push(part),
            }
        }
        drop(summary);
        for part in partial {
            sum.add(
                self.entries(part)?
                    .iter()
                    .map(|(key, entry)| Digest::of(key, &entry.record))
                    .sum(),
            );
        }
        Ok(sum)
    }

    pub fn list(
        &self,
        span: Span,
        check: Check,
        enough: usize,
    ) -> Result<(Listing, Option<Span>), Error> {
        let leading = |span| {
            self.index
                .summary
                .lock()
                .leading(span, enough, |it| it.digest.entries())
        };
        let (done, damaged) = self.reconcile_span(leading(span), enough)?;
        let entries = self.entries(done)?;
        self.index.summary.lock().refresh(&entries);
        if check != Check::Trailers {
            // A segment may be open and yet have lost its name.
            let segments = entries
                .iter()
                .filter_map(|it| Some(it.1.place.location()?.segment));
            BTreeSet::from_iter(segments)
                .into_iter()
                .try_for_each(|id| self.check_segment(id))?;
        }
        let mut listing = Listing {
            entries: Vec::with_capacity(entries.len()),
            damaged,
        };
        for (key, entry) in entries {
            match check == Check::Trailers
                || self.check(&key, &entry, check == Check::Quarantine)?
            {
                true => listing.entries.push((key, entry.record.into_record())),
                // The index had all of a damaged tombstone, and has written it again.
                false
                    if check == Check::Quarantine
                        && entry.record.stamp.deleted
                        && !entry.place.is_folder() =>
                {
                    listing.entries.push((key, entry.record.into_record()));
                }
                false => listing.damaged.push(key.position()),
            }
        }
        Ok((listing, rest_of(span, done)))
    }

    /// The entries at one position, once any move to quarantine there has ended.
    pub fn list_at(&self, position: u64) -> Result<Listing, Error> {
        drop(self.context.lock_stripe(position));
        let span = Span {
            first: position,
            last: position,
        };
        Ok(self.list(span, Check::Trailers, usize::MAX)?.0)
    }

    pub fn list_by_name(
        &self,
        namespace: Namespace,
        prefix: &[u8],
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Key, FullRecord)>, Error> {
        let found = self.index.by_name(namespace, prefix, from, limit);
        found.map_err(|error| self.index_failed(error))
    }

    /// Compares the folders of a span with the index. `watch` does the same for the segments.
    pub fn audit(&self, span: Span, enough: usize) -> Result<Option<Span>, Error> {
        let hashed = &self.context.hashed;
        let rest = hashed.audit(span, enough)?;
        let done = Span {
            first: span.first,
            last: rest.map_or(span.last, |rest| rest.first - 1),
        };
        let found = hashed.counted(done);
        if self.folder_digest(done) != (found.entries(), found.hash) {
            self.reconcile_span(done, usize::MAX)?;
        }
        Ok(rest)
    }

    pub fn buckets_where(&self, test: impl Fn(&Bucket) -> bool) -> Vec<Span> {
        let summary = self.index.summary.lock();
        // The total's times are no later than any bucket's.
        if !test(&summary.total) {
            return Vec::new();
        }
        summary
            .parts_where(Span::ALL, test)
            .map(|it| it.0)
            .collect()
    }
}
