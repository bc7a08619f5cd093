//! Copying an object, or a range of one, without holding it on the proxy.
//!
//! The bytes stream from an owner of the source to an owner of the target. A write must know its
//! digests before it begins, so the proxy first reads the source once if they are not stored with it.

use std::io;
use std::ops::Range;
use std::time::SystemTime;

use thumbring_cluster::{FileRanges, Found, Write, WriteError};
use thumbring_protocol::client::SourceReader;
use thumbring_ring::{Checksummer, Key, Record};
use thumbring_s3::{Algorithm, Checksum, Hasher, ObjectChecksum};

use crate::Objects;
use crate::access::Caller;
use crate::buckets::Bucket;
use crate::conditions::Conditions;
use crate::error::Error;
use crate::metadata::{Metadata, time_at};
use crate::properties::Md5Etag;
use crate::write::Attributes;

/// One version of an object. A copy has the bytes of that version, or fails.
#[derive(Debug)]
pub struct CopySource {
    key: Key,
    record: Record,
    metadata: Metadata,
    range: Range<u64>,
}

/// The object that a copy or a completed upload has made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Copied {
    /// The ETag that reads will give.
    pub etag: Md5Etag,
    /// The checksum that is stored with it.
    pub checksum: Option<ObjectChecksum>,
    /// To the second, as a read gives it.
    pub modified: SystemTime,
}

/// A source's bytes, with what a write of them must know.
pub(crate) struct Digested {
    pub bytes: FileRanges,
    pub md5: [u8; 16],
    pub checksum: Option<Checksum>,
    /// For [`Record::checksum`].
    pub stored_checksum: u64,
}

impl CopySource {
    /// Of the whole object. Evaluate any conditions on the source against this.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// How many bytes a copy takes.
    pub fn length(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Takes only these bytes, all of which the object must have.
    pub fn with_range(self, range: Range<u64>) -> Result<Self, Error> {
        match !range.is_empty() && range.end <= self.record.length {
            true => Ok(Self { range, ..self }),
            false => Err(Error::InvalidRange(self.record.length)),
        }
    }

    fn stored_checksum(&self) -> Option<ObjectChecksum> {
        self.metadata.properties.as_ref()?.checksum
    }

    /// The MD5 and the checksum of these bytes, if both were stored with them.
    fn stored_digests(&self, algorithm: Option<Algorithm>) -> Option<([u8; 16], Option<Checksum>)> {
        let etag = self.metadata.properties.as_ref()?.etag?;
        let checksum = self.stored_checksum().map(|it| it.checksum);
        let checksum = checksum.filter(|it| Some(it.algorithm()) == algorithm);
        let is_whole = self.length() == self.record.length && etag.parts.is_none();
        (is_whole && checksum.is_some() == algorithm.is_some()).then_some((etag.md5, checksum))
    }
}

impl Objects {
    /// Finds the object that a copy is to read, and checks that the caller may read it. The cache
    /// plays no part.
    pub async fn open_copy_source(
        &self,
        caller: &Caller,
        bucket: &Bucket,
        key: &Key,
    ) -> Result<CopySource, Error> {
        let cluster = self.cluster()?;
        self.check_read_from(caller, bucket, key)?;
        let mut found = cluster.read(key, None).await?;
        if matches!(found, Found::Nothing) && self.origin_of(key).is_some() {
            self.admit(caller, key, None).await?;
            Box::pin(self.fill_for_write(key)).await?;
            found = cluster.read_highest(key).await?;
        }
        let source = match found {
            Found::File(file) => Some(CopySource {
                key: key.clone(),
                metadata: Metadata::with_attributes(key, &file.record, &file.attributes),
                range: 0..file.record.length,
                record: file.record,
            }),
            _ => None,
        };
        let metadata = source.as_ref().map(CopySource::metadata);
        self.admit(caller, key, metadata).await?;
        source.ok_or(Error::NoSuchObject)
    }

    /// Stores the source's bytes under a key, which may be the source's own. The copy gets an ETag,
    /// and a checksum by `algorithm` or else by the source's. All else comes from `attributes`.
    pub async fn copy(
        &self,
        source: &CopySource,
        key: &Key,
        mut attributes: Attributes,
        algorithm: Option<Algorithm>,
        conditions: Conditions<'_>,
    ) -> Result<Copied, Error> {
        let algorithm = algorithm.or(source.stored_checksum().map(|it| it.checksum.algorithm()));
        let digested = self.digest(source, algorithm).await?;
        let (etag, properties) = (Md5Etag::new(digested.md5, None), &mut attributes.properties);
        properties.etag = Some(etag);
        properties.checksum = digested.checksum.map(ObjectChecksum::from);
        properties.parts.clear();
        self.assign_bucket(key, properties).await?;
        let encoded = properties.encode()?;

        let (_lock, precondition) = self.lock_and_check(key, conditions).await?.unzip();
        let record = self.new_record(&attributes, source.length(), digested.stored_checksum);
        let copied = Copied {
            etag,
            checksum: attributes.properties.checksum,
            modified: time_at(record.modified),
        };
        let write = Write::streamed(key, record, &digested.bytes).with_attributes(encoded);
        let written = self.write(write.with_precondition(precondition)).await?;
        self.finish_upload(key, written, &attributes.properties)
            .await?;
        Ok(copied)
    }

    pub(crate) async fn digest(
        &self,
        source: &CopySource,
        algorithm: Option<Algorithm>,
    ) -> Result<Digested, Error> {
        let (key, record) = (source.key.clone(), source.record.clone());
        let mut bytes = FileRanges::new(self.cluster()?);
        bytes.push(key, record, source.range.clone());
        let ((md5, checksum), stored_checksum) = match source.stored_digests(algorithm) {
            Some(digests) => (digests, source.record.checksum),
            None => {
                let (mut hasher, mut blocks) = (Hasher::new(algorithm), Checksummer::default());
                let mut reader = SourceReader::new(&bytes, source.length());
                while let Some(chunk) = reader.next().await.map_err(unreadable)? {
                    hasher.update(&chunk);
                    blocks.update(&chunk);
                }
                let digests = hasher.finish();
                let stored_checksum = Checksummer::combine(&blocks.finish());
                ((digests.md5, digests.checksum), stored_checksum)
            }
        };
        Ok(Digested {
            bytes,
            md5,
            checksum,
            stored_checksum,
        })
    }
}

/// The error for a source that fails before the write, which is the same as for one that fails in it.
pub(crate) fn unreadable(cause: io::Error) -> Error {
    WriteError::Source(cause.to_string()).into()
}
