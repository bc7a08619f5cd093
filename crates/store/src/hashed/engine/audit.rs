//! Noticing that another program has changed the data directory.

use std::path::PathBuf;
use std::time::SystemTime;

use thumbring_ring::{Digest, Span};

use super::Hashed;
use crate::directory::{DRAFTS, FILES, MARKER, QUARANTINE};
use crate::disk::{Metadata, if_found};
use crate::error::Error;
use crate::hashed::index::OutsideChange;

impl Hashed {
    /// Calls `observer` with each change that a listing finds. It runs under a lock, so it must not
    /// wait or call the store. Only the first observer is kept.
    pub fn on_outside_change(
        &self,
        observer: impl Fn(Span, OutsideChange) + Send + Sync + 'static,
    ) {
        let _ = self.observer.set(Box::new(observer));
    }

    /// Tells the observer of a change that was found by other means than a listing.
    pub fn report(&self, position: u64, change: OutsideChange) {
        if let Some(observer) = self.observer.get() {
            observer(self.index.span_of(position), change);
        }
    }

    /// The digest of the buckets that a span touches, as they were last counted.
    pub fn counted(&self, span: Span) -> Digest {
        let parts = span.cut(self.index.bits);
        parts.map(|part| self.index.lock(part.first).digest).sum()
    }

    /// Looks for changes in a span, as a listing does, but opens only files that look changed. It
    /// stops after about `enough` files, and returns what is left of the span.
    pub fn audit(&self, span: Span, enough: usize) -> Result<Option<Span>, Error> {
        let mut seen = 0;
        self.walk(span, |part| {
            let mut bucket = self.lock_bucket(part.first)?;
            let (count, touched) = (bucket.digest.entries(), bucket.touched);
            let is_untouched = |(_, path): &(u64, PathBuf)| {
                let file = self.disk().metadata(path);
                file.is_ok_and(|file| Some(file.changed) <= touched)
            };
            let files = self.files_of_bucket(part.first)?;
            if files.len() as u64 != count || !files.iter().all(is_untouched) {
                self.rescan(&mut bucket, part.first)?;
            }
            seen += files.len();
            Ok(seen >= enough)
        })
    }

    /// When anything last touched the marker, as a copy over the whole directory does.
    pub fn marker_changed_at(&self) -> Result<SystemTime, Error> {
        Ok(self.disk().metadata(&self.root().join(MARKER))?.changed)
    }

    /// Whether the directory and its fixed parts are still the ones that the store opened. If they
    /// are not, the store must be dropped and opened again.
    pub fn is_in_place(&self) -> Result<bool, Error> {
        let find = |name: &str| if_found(self.disk().metadata(&self.root().join(name)));
        let identity = |file: Metadata| (file.device, file.inode);
        for name in [MARKER, DRAFTS, QUARANTINE] {
            if find(name)?.is_none() {
                return Ok(false);
            }
        }
        Ok(find(FILES)?.map(identity) == Some(identity(self.folders.files.metadata()?)))
    }
}
