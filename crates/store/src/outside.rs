//! Noticing that something other than the store has changed its directory.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use thumbring_ring::{Digest, Span};

use crate::marker::MARKER;
use crate::{Error, Store, paths};

/// How a listing found a span to differ from what the store had written there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum OutsideChange {
    /// Files are gone.
    Removed,
    /// Other files or other versions are there, as when an old backup is copied in.
    Replaced,
}

pub(crate) type Observer = Box<dyn Fn(Span, OutsideChange) + Send + Sync>;

impl OutsideChange {
    /// `quarantined` counts the files that the store itself took out between the two digests.
    pub(crate) fn between(written: Digest, found: Digest, quarantined: u64) -> Option<Self> {
        if found.entries() + quarantined < written.entries() {
            Some(Self::Removed)
        } else {
            (quarantined == 0 && found != written).then_some(Self::Replaced)
        }
    }
}

impl Store {
    /// Has `observer` told of each change that a listing finds. It runs under a lock, so it must
    /// not wait or call the store. Only the first observer is kept.
    pub fn on_outside_change(
        &self,
        observer: impl Fn(Span, OutsideChange) + Send + Sync + 'static,
    ) {
        let _ = self.observer.set(Box::new(observer));
    }

    /// Looks for changes in a span, as a listing does, but opens only files that look changed. It
    /// stops after about `enough` files, and returns what is left of the span.
    pub fn audit(&self, span: Span, enough: usize) -> Result<Option<Span>, Error> {
        let mut seen = 0;
        for top in span.cut(8) {
            for part in self.occupied(top)? {
                let mut bucket = self.bucket(part.first)?;
                let (count, touched) = bucket.expectation();
                let is_untouched = |(_, path): &(u64, PathBuf)| {
                    fs::metadata(path).is_ok_and(|file| Some(changed_at(&file)) <= touched)
                };
                let files = self.files_of_bucket(part.first)?;
                if files.len() as u64 != count || !files.iter().all(is_untouched) {
                    self.rescan(&mut bucket, part.first)?;
                }
                seen += files.len();
                if seen >= enough && part.last < span.last {
                    let first = part.last + 1;
                    return Ok(Some(Span { first, ..span }));
                }
            }
        }
        Ok(None)
    }

    /// When anything last touched the marker, as a copy over the whole directory does.
    pub fn marker_changed_at(&self) -> Result<SystemTime, Error> {
        Ok(changed_at(&fs::metadata(self.root.join(MARKER))?))
    }

    /// Whether the directory and its fixed parts are still the ones that the store opened. If they
    /// are not, the store must be dropped and opened again.
    pub fn is_in_place(&self) -> Result<bool, Error> {
        let find = |name: &str| match fs::metadata(self.root.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        };
        let identity = |file: Metadata| (file.dev(), file.ino());
        for name in [MARKER, paths::DRAFTS, paths::QUARANTINE] {
            if find(name)?.is_none() {
                return Ok(false);
            }
        }
        Ok(find(paths::FILES)?.map(identity) == Some(identity(self.files.metadata()?)))
    }
}

/// Unlike the modification time, no copying tool can set this back.
fn changed_at(file: &Metadata) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::new(file.ctime().max(0) as u64, file.ctime_nsec() as u32)
}
