//! An object that a read has found: its metadata, and a way to get its bytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use thumbring_cluster::{Download, Unavailable};
use thumbring_ring::Key;

use crate::cache::{Entry, Lease};
use crate::error::Error;
use crate::metadata::Metadata;
use crate::origin::{OriginBody, OriginObject};
use crate::spill::{SendGuard, Spilled};
use crate::{Objects, cache};

/// One version of a key. Its bytes stay the same even if the key is overwritten while they are read.
pub struct Object(pub(crate) Source);

pub(crate) enum Source {
    Memory(Arc<Entry>),
    Streamed(Box<Metadata>, Stream),
}

pub(crate) enum Stream {
    Nodes(Box<Download>),
    Origin(Box<OriginBody>),
    Spilled(Spilled),
}

impl Object {
    pub(crate) fn in_memory(entry: Arc<Entry>) -> Self {
        Self(Source::Memory(entry))
    }

    pub(crate) fn from_nodes(key: &Key, download: Box<Download>) -> Self {
        let metadata = Metadata::with_attributes(key, &download.record, &download.attributes);
        Self(Source::Streamed(
            Box::new(metadata),
            Stream::Nodes(download),
        ))
    }

    pub(crate) fn from_origin(object: OriginObject) -> Self {
        let stream = Stream::Origin(object.body);
        Self(Source::Streamed(object.metadata, stream))
    }

    /// The object's length, type and validators.
    pub fn metadata(&self) -> &Metadata {
        match &self.0 {
            Source::Memory(entry) => &entry.metadata,
            Source::Streamed(metadata, _) => metadata,
        }
    }

    /// All of the bytes, if they are in memory already.
    pub fn bytes(&self) -> Option<&Bytes> {
        match &self.0 {
            Source::Memory(entry) => Some(&entry.body),
            Source::Streamed(..) => None,
        }
    }

    /// Whether ranges may be read in any order. The origin's bytes come only once, from the start.
    pub fn can_seek(&self) -> bool {
        !matches!(self.0, Source::Streamed(_, Stream::Origin(_)))
    }

    /// Returns the leading bytes of a range. No bytes means that the object has ended.
    ///
    /// The range must not be empty, and must lie within the object if its length is known.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Bytes, Error> {
        Ok(match &mut self.0 {
            Source::Memory(entry) => entry.body.slice(range.start as usize..range.end as usize),
            Source::Streamed(_, Stream::Nodes(download)) => download.read(range).await?,
            Source::Streamed(_, Stream::Origin(body)) => Box::pin(body.read(range)).await?,
            Source::Streamed(_, Stream::Spilled(file)) => Box::pin(file.read(range)).await?,
        })
    }

    /// Reads an object of known length. The bytes are copied into a buffer of their own, so that a
    /// cached object holds no more memory than its length.
    pub async fn read_whole(&mut self) -> Result<Bytes, Error> {
        let length = self.metadata().length.unwrap_or(0);
        let mut body = Vec::with_capacity(length as usize);
        while (body.len() as u64) < length {
            let chunk = self.read(body.len() as u64..length).await?;
            if chunk.is_empty() {
                return Err(Unavailable.into());
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body.into())
    }

    /// For an object that is coming from the nodes, whether an owner that is up confirmed that it is
    /// the latest version.
    pub(crate) fn is_certain(&self) -> Option<bool> {
        match &self.0 {
            Source::Streamed(_, Stream::Nodes(download)) => Some(download.certain),
            _ => None,
        }
    }

    pub(crate) fn into_metadata(self) -> Metadata {
        match self.0 {
            Source::Memory(entry) => entry.metadata.clone(),
            Source::Streamed(metadata, _) => *metadata,
        }
    }

    /// `body` is all of the object's bytes.
    pub(crate) fn into_entry(self, key: &Key, body: Bytes, lease: Lease) -> Arc<Entry> {
        let mut metadata = self.into_metadata();
        metadata.length = Some(body.len() as u64);
        Entry::new(key, metadata, body, lease)
    }
}

impl Objects {
    /// Bounds the memory that slow clients can hold. Call this before sending an object's bytes, and
    /// keep the guard until they have been sent.
    ///
    /// A large body in memory is counted against the cache's budget. If it does not fit, it moves
    /// to a temporary file.
    pub async fn prepare_to_send(&self, object: &mut Object) -> Result<SendGuard, Error> {
        let entry = match &object.0 {
            Source::Memory(entry) if cache::is_large(entry.body.len() as u64) => entry,
            _ => return Ok(SendGuard::new(None)),
        };
        let claim = self.cache.as_ref().and_then(|it| it.claim(&entry.body));
        if claim.is_none() {
            let folder = &self.settings().spool_folder;
            if let Some(file) = Box::pin(self.spill_space.spill(folder, &entry.body)).await? {
                let metadata = Box::new(entry.metadata.clone());
                object.0 = Source::Streamed(metadata, Stream::Spilled(file));
            }
        }
        Ok(SendGuard::new(claim))
    }
}
