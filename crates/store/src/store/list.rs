//! Digests and listings of spans of the ring, and noticing that another program has changed them.

use std::time::SystemTime;

use thumbring_ring::{Digest, Span};

use super::Store;
use crate::error::Error;
use crate::hashed::engine::{Check, Listing};
use crate::hashed::index::OutsideChange;
use crate::packed::Packed;
use crate::packed::index::summary::Bucket;

impl Store {
    /// The digest of everything in the store. It is too low until the store is indexed. Never waits
    /// for the disk.
    pub fn total(&self) -> Digest {
        match self.packed.get().map(Packed::running) {
            Some(engine) => engine
                .map(|it| it.index.summary.lock().total.digest)
                .unwrap_or_default(),
            None => self.hashed.total(),
        }
    }

    /// The digest of a span. It reads the disk only for a bucket that the span covers in part.
    pub fn digest(&self, span: Span) -> Result<Digest, Error> {
        match self.packed.get() {
            Some(packed) => packed.run(|engine| engine.digest(span)),
            None => self.in_format_1(self.hashed.digest(span), || self.digest(span)),
        }
    }

    /// Lists a span, stopping after the bucket in which `enough` entries are reached. Also returns
    /// what is left of the span.
    pub fn list(
        &self,
        span: Span,
        check: Check,
        enough: usize,
    ) -> Result<(Listing, Option<Span>), Error> {
        match self.packed.get() {
            Some(packed) => packed.run(|engine| engine.list(span, check, enough)),
            None => self.in_format_1(self.hashed.list(span, check, enough), || {
                self.list(span, check, enough)
            }),
        }
    }

    /// The buckets that may hold a file that expires by `time`. Busy buckets are passed over.
    pub fn expiring_by(&self, time: u64) -> Vec<Span> {
        let packed = self.buckets_where(|bucket| bucket.first_expiry <= time.min(u64::MAX - 1));
        packed.unwrap_or_else(|| self.hashed.expiring_by(time))
    }

    /// The buckets that may hold a tombstone made by `time`. Busy buckets are passed over.
    pub fn deleted_by(&self, time: u64) -> Vec<Span> {
        let is_due =
            |bucket: &Bucket| bucket.digest.tombstones > 0 && bucket.oldest_tombstone <= time;
        self.buckets_where(is_due)
            .unwrap_or_else(|| self.hashed.deleted_by(time))
    }

    fn buckets_where(&self, test: impl Fn(&Bucket) -> bool) -> Option<Vec<Span>> {
        let engine = self.packed.get()?.running();
        Some(engine.map(|it| it.buckets_where(test)).unwrap_or_default())
    }

    /// Calls `observer` with each change to the hashed folders that the store finds. It runs under a
    /// lock, so it must not wait or call the store. Only the first observer is kept.
    ///
    /// A change to a segment shows in [`Store::has_lost_records`] instead.
    pub fn on_outside_change(
        &self,
        observer: impl Fn(Span, OutsideChange) + Send + Sync + 'static,
    ) {
        self.hashed.on_outside_change(observer);
    }

    /// Looks for changes in a span, as a listing does, but opens only files that look changed. It
    /// stops after about `enough` files, and returns what is left of the span.
    pub fn audit(&self, span: Span, enough: usize) -> Result<Option<Span>, Error> {
        match self.packed.get() {
            Some(packed) => packed.run(|engine| engine.audit(span, enough)),
            None => self.hashed.audit(span, enough),
        }
    }

    /// When anything last touched the marker, as a copy over the whole directory does.
    pub fn marker_changed_at(&self) -> Result<SystemTime, Error> {
        self.hashed.marker_changed_at()
    }

    /// Whether the directory and its fixed parts are still the ones that the store opened. If they
    /// are not, the store must be dropped and opened again.
    pub fn is_in_place(&self) -> Result<bool, Error> {
        let segments = self
            .packed
            .get()
            .map_or(Ok(true), |it| it.context.is_in_place());
        Ok(self.hashed.is_in_place()? && segments?)
    }
}
