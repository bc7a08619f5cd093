//! Writes whose bytes are read from a source as they are sent, and a source made of stored files.
//!
//! Such a write holds about one chunk in memory, and puts nothing on the proxy's disk.

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use thumbring_protocol::client::{CHUNK_BYTES, Content, Payload, Source, SourceReader};
use thumbring_ring::{Key, Record};

use super::{Versioning, Write, WriteError, Written};
use crate::Cluster;
use crate::read::{Download, Found};
use crate::settings::Durability;

/// Ranges of stored files, one after another. Reading fails if one of the files has been replaced.
pub struct FileRanges {
    cluster: Arc<Cluster>,
    ranges: Vec<FileRange>,
}

struct FileRange {
    key: Key,
    record: Record,
    range: Range<u64>,
}

/// Remembers a source's first failure, which the client reports only as a failed request.
struct Watched<'a> {
    source: &'a dyn Source,
    length: u64,
    failure: OnceLock<String>,
}

impl FileRanges {
    pub fn new(cluster: &Arc<Cluster>) -> Self {
        Self {
            cluster: Arc::clone(cluster),
            ranges: Vec::new(),
        }
    }

    /// Adds a range of the file that has this record. The range is cut short at the file's end.
    pub fn push(&mut self, key: Key, record: Record, range: Range<u64>) {
        let range = range.start..range.end.min(record.length);
        if !range.is_empty() {
            self.ranges.push(FileRange { key, record, range });
        }
    }

    pub fn length(&self) -> u64 {
        let lengths = self.ranges.iter().map(|it| it.range.end - it.range.start);
        lengths.sum()
    }
}

impl Source for FileRanges {
    fn open(&self) -> BoxStream<'_, io::Result<Bytes>> {
        let each = (0..self.ranges.len()).map(|at| self.ranges[at].chunks(&self.cluster));
        stream::iter(each).flatten().boxed()
    }
}

impl FileRange {
    fn chunks<'a>(&'a self, cluster: &'a Arc<Cluster>) -> BoxStream<'a, io::Result<Bytes>> {
        let next = move |(download, offset): (Option<Box<Download>>, u64)| async move {
            if offset >= self.range.end {
                return Ok(None);
            }
            let mut download = match download {
                Some(download) => download,
                None => self.open(cluster).await?,
            };
            let chunk = download.read(offset..self.range.end).await;
            let chunk = chunk.map_err(|error| self.failed(error))?;
            let offset = offset + chunk.len() as u64;
            Ok(Some((chunk, (Some(download), offset))))
        };
        stream::try_unfold((None, self.range.start), next).boxed()
    }

    async fn open(&self, cluster: &Arc<Cluster>) -> io::Result<Box<Download>> {
        let found = cluster.read(&self.key, Some(self.range.clone())).await;
        let found = match found.map_err(|error| self.failed(error))? {
            Found::File(file) if file.record.is_same_upload(&self.record) => return Ok(file),
            // The owner that answered first may be behind the one that gave the record.
            _ => cluster.read_highest(&self.key).await,
        };
        match found.map_err(|error| self.failed(error))? {
            Found::File(file) if file.record.is_same_upload(&self.record) => Ok(file),
            _ => Err(self.failed("it has been overwritten or deleted")),
        }
    }

    fn failed(&self, why: impl std::fmt::Display) -> io::Error {
        io::Error::other(format!("{}: {why}", self.key))
    }
}

impl Source for Watched<'_> {
    fn open(&self) -> BoxStream<'_, io::Result<Bytes>> {
        // The next owner would fare no better.
        if let Some(failure) = self.failure.get() {
            return stream::iter([Err(io::Error::other(failure.clone()))]).boxed();
        }
        let reader = SourceReader::new(self.source, self.length);
        let chunks = stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|chunk| (chunk, reader)))
        });
        let note = |error: &io::Error| _ = self.failure.set(error.to_string());
        chunks.inspect_err(note).boxed()
    }
}

impl Cluster {
    pub(super) async fn store_streamed(
        &self,
        write: Write<'_>,
        source: &dyn Source,
        durability: Durability,
        versioning: Versioning,
    ) -> Result<Written, WriteError> {
        let (length, failure) = (write.record.length, OnceLock::new());
        let source = Watched {
            source,
            length,
            failure,
        };
        // A small file is read first, so that it can take a link like any other.
        let payload;
        let content = if length <= CHUNK_BYTES as u64 {
            let chunks = source.open().try_collect::<Vec<_>>().await;
            let chunks = chunks.map_err(|error| WriteError::Source(error.to_string()))?;
            payload = Payload::Memory(chunks.concat().into());
            Content::Payload(&payload)
        } else {
            Content::Streamed(&source, length)
        };
        let write = Write { content, ..write };
        let result = self.store_on_owners(write, durability, versioning).await;
        match (result, source.failure.get()) {
            (Err(WriteError::TooFewOwners { .. }), Some(why)) => {
                Err(WriteError::Source(why.clone()))
            }
            (result, _) => result,
        }
    }
}
