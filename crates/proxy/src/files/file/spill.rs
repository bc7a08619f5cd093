//! Sending a large body that is in memory: within the cache's budget, or else from a temporary file.
//!
//! An original that does not fit is streamed from its node and never comes here. A variant has no
//! such place, since it is made in memory and the folder of variants may drop it at any time.

use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use thumbring_cluster::Unavailable;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::spawn_blocking;

use super::{File, Stream};
use crate::cache::{Claim, is_large};
use crate::config::ProxyConfig;
use crate::files::Files;
use crate::http::refusal::Refusal;
use crate::metrics::METRICS;

const READ_BYTES: u64 = 64 * 1024;
/// The disk that all such files may take, in KiB.
static SPACE: Semaphore = Semaphore::const_new(1 << 20);

/// A file with no name, which no crash can leave behind.
pub struct Spilled {
    file: Arc<std::fs::File>,
    length: i64,
    _space: SemaphorePermit<'static>,
}

impl File {
    pub fn is_large_in_memory(&self) -> bool {
        matches!(self, Self::Cached(entry) if is_large(entry.body.len() as u64))
    }
}

impl Files {
    /// Call before sending a file that [is large](File::is_large_in_memory), and keep the result
    /// until it has been sent.
    pub async fn claim_or_spill(
        &self,
        config: &ProxyConfig,
        file: &mut File,
    ) -> Result<Option<Claim>, Refusal> {
        let File::Cached(entry) = file else {
            return Ok(None);
        };
        if let Some(claim) = self.cache.as_ref().and_then(|it| it.claim(&entry.body)) {
            return Ok(Some(claim));
        }
        let length = entry.body.len();
        let space = SPACE.try_acquire_many(u32::try_from(length / 1024).unwrap_or(u32::MAX));
        let space =
            space.map_err(|_| Refusal::unavailable("too many bytes of replies are in flight"))?;
        let (folder, body) = (config.state.clone(), entry.body.clone());
        let write = move || {
            let mut file = tempfile::tempfile_in(folder)?;
            file.write_all(&body).map(|()| Arc::new(file))
        };
        match blocking(write).await {
            Ok(written) => {
                METRICS.requests.spilled_bytes.add(length as i64);
                let spilled = Spilled {
                    file: written,
                    length: length as i64,
                    _space: space,
                };
                *file = File::Streamed(entry.details.clone().into(), Stream::Spilled(spilled));
            }
            Err(error) => tracing::warn!(
                "a reply stays in memory, since it cannot be written to {}: {error}",
                config.state.display()
            ),
        }
        Ok(None)
    }
}

impl Spilled {
    /// As [`File::read`].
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

impl Drop for Spilled {
    fn drop(&mut self) {
        METRICS.requests.spilled_bytes.sub(self.length);
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    spawn_blocking(work).await?
}
