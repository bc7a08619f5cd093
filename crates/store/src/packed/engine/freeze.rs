//! Holding the segments still, so that a snapshot can link them.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::Engine;
use crate::error::Error;
use crate::packed::segment::manifest::Manifest;
use crate::packed::segment::path_of;

/// Holds off compaction, packing and the removal of superseded files, until it is dropped.
#[non_exhaustive]
pub struct Frozen {
    /// The sealed segments, relative to the data directory. They hold every write that had been
    /// committed when [`crate::Store::freeze`] was called.
    pub segments: Vec<PathBuf>,
    /// The path and the contents of a manifest that lists exactly those segments.
    pub manifest: (PathBuf, Vec<u8>),
    _hold: Hold,
}

struct Hold(Arc<AtomicUsize>);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::AcqRel);
    }
}

impl Engine {
    pub fn freeze(&self) -> Result<Frozen, Error> {
        self.context.freezes.fetch_add(1, Ordering::AcqRel);
        let hold = Hold(Arc::clone(&self.context.freezes));
        let mut log = self.lock_log()?;
        self.seal(&mut log)?;
        let manifest = self.segments.table().manifest(log.id, log.next);
        Ok(Frozen {
            segments: manifest.segments.iter().map(|it| path_of(it.id)).collect(),
            manifest: (Manifest::path(), manifest.to_bytes()?),
            _hold: hold,
        })
    }
}
