//! A request's body: bytes that are held or spooled, or bytes that are produced as they are sent.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use thumbring_ring::Checksummer;
use tokio::time::timeout;

/// How long a source may take over one chunk. A node gives up on a body after 30 seconds.
const STALL_LIMIT: Duration = Duration::from_secs(25);

/// A request's body, which can be sent any number of times.
#[derive(Debug, Clone)]
pub enum Payload {
    Memory(Bytes),
    Spooled { file: Arc<File>, length: u64 },
}

impl Payload {
    pub const EMPTY: Self = Self::Memory(Bytes::new());

    pub fn length(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::Spooled { length, .. } => *length,
        }
    }
}

/// A body that can be read from its start any number of times, and gives the same bytes each time.
pub trait Source: Send + Sync {
    /// The bytes, in chunks of any size. The stream is not polled after an error.
    fn open(&self) -> BoxStream<'_, io::Result<Bytes>>;
}

/// Where a request's body comes from.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Content<'a> {
    Payload(&'a Payload),
    /// With its length.
    Streamed(&'a dyn Source, u64),
}

static NO_BYTES: Payload = Payload::EMPTY;

impl Content<'_> {
    pub const EMPTY: Content<'static> = Content::Payload(&NO_BYTES);

    pub fn length(self) -> u64 {
        match self {
            Self::Payload(payload) => payload.length(),
            Self::Streamed(_, length) => length,
        }
    }
}

/// One reading of a [`Source`]. It fails if the source stalls, or does not have the length expected.
pub struct SourceReader<'a> {
    chunks: BoxStream<'a, io::Result<Bytes>>,
    left: u64,
}

impl<'a> SourceReader<'a> {
    pub fn new(source: &'a dyn Source, length: u64) -> Self {
        Self {
            chunks: source.open(),
            left: length,
        }
    }

    /// `None` at the end.
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        if self.left == 0 {
            return Ok(None);
        }
        let chunk = timeout(STALL_LIMIT, self.chunks.next()).await;
        let chunk = chunk.map_err(|_| io::Error::other("it has stalled"))?;
        let chunk = chunk.ok_or_else(|| io::Error::other("it is shorter than expected"))??;
        let left = self.left.checked_sub(chunk.len() as u64);
        self.left = left.ok_or_else(|| io::Error::other("it is longer than expected"))?;
        Ok(Some(chunk))
    }

    /// Reads it all, and returns the checksum that the file's record needs.
    pub async fn checksum(mut self) -> io::Result<u64> {
        let mut checksummer = Checksummer::default();
        while let Some(chunk) = self.next().await? {
            checksummer.update(&chunk);
        }
        Ok(Checksummer::combine(&checksummer.finish()))
    }
}

/// A request broke off because its source failed. That says nothing about the node.
#[derive(Debug)]
pub(super) struct SourceFailed(io::Error);

impl SourceFailed {
    pub fn wrap(cause: io::Error) -> io::Error {
        io::Error::other(Self(cause))
    }

    pub fn is_cause_of(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|inner| inner.is::<Self>())
    }
}

impl fmt::Display for SourceFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the file's source failed: {}", self.0)
    }
}

impl std::error::Error for SourceFailed {}
