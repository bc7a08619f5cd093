//! Temporary files for large replies that do not fit in the cache's budget.
//!
//! An original that does not fit is streamed from its node and never comes here. A variant has no
//! such source, since it is made in memory and the folder of variants may drop it at any time.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use thumbring_cluster::Unavailable;
use tokio::task::spawn_blocking;

use crate::cache::Claim;
use crate::error::Error;
use crate::share::Share;

const READ_BYTES: u64 = 64 * 1024;
/// The disk space that all such files may take.
const MAX_BYTES: u64 = 1 << 30;

/// Counts a body against the cache's memory until it is dropped.
#[must_use]
pub struct SendGuard {
    _claim: Option<Claim>,
}

impl SendGuard {
    pub(crate) fn new(claim: Option<Claim>) -> Self {
        Self { _claim: claim }
    }
}

/// The bytes that all spilled replies take.
#[derive(Default)]
pub(crate) struct SpillSpace(Arc<AtomicU64>);

/// A file with no name, which no crash can leave behind.
pub(crate) struct Spilled {
    file: Arc<File>,
    _space: Share<Arc<AtomicU64>>,
}

impl SpillSpace {
    pub fn used_bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// `None` if the file cannot be written. The body then stays in memory.
    pub async fn spill(&self, folder: &Path, body: &Bytes) -> Result<Option<Spilled>, Error> {
        let space = Share::within(Arc::clone(&self.0), body.len() as u64, MAX_BYTES);
        let space = space.ok_or(Error::Overloaded("too many bytes of replies are in flight"))?;
        let (path, body) = (folder.to_owned(), body.clone());
        let write = move || {
            let mut file = tempfile::tempfile_in(path)?;
            file.write_all(&body).map(|()| Arc::new(file))
        };
        let file = blocking(write).await.inspect_err(|error| {
            tracing::warn!(
                "a reply stays in memory, since it cannot be written to {}: {error}",
                folder.display()
            );
        });
        Ok(file.ok().map(|file| Spilled {
            file,
            _space: space,
        }))
    }
}

impl Spilled {
    /// As [`Object::read`](crate::Object::read).
    pub async fn read(&self, range: Range<u64>) -> Result<Bytes, Unavailable> {
        let file = Arc::clone(&self.file);
        let mut chunk = vec![0; (range.end - range.start).min(READ_BYTES) as usize];
        let read = move || file.read_exact_at(&mut chunk, range.start).map(|()| chunk);
        blocking(read).await.map(Bytes::from).map_err(|error| {
            tracing::error!("cannot read a reply back from its temporary file: {error}");
            Unavailable
        })
    }
}

/// Runs file I/O off the runtime's threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    spawn_blocking(work).await?
}
