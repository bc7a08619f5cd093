//! What an object carries besides its bytes, type and time: its bucket, its S3 ETag, and the rest.
//!
//! The nodes store these as opaque attributes. `encoding` converts between the two.

mod encoding;
#[cfg(test)]
mod tests;

use std::fmt;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, header};
use thumbring_s3::ObjectChecksum;

use crate::buckets::{Bucket, BucketId};

/// The headers that an uploader may store with an object, for its readers to get.
pub const STORED_HEADERS: [HeaderName; 5] = [
    header::CACHE_CONTROL,
    header::CONTENT_DISPOSITION,
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    header::EXPIRES,
];

/// A file that was uploaded on the plain listener, outside every bucket, has the default.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Properties {
    /// The bucket that the object was written into. A proxy that does not know it serves the object
    /// to nobody but the operator.
    pub bucket: Option<BucketId>,
    /// Replaces the ETag that the object's version would give it.
    pub etag: Option<Md5Etag>,
    /// The checksum that the uploader sent or asked for.
    pub checksum: Option<ObjectChecksum>,
    /// The layout of a multipart object's parts. It is not stored if the rest leaves no room.
    pub parts: Bytes,
    /// Only those in [`STORED_HEADERS`] are stored.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// Each name is in lower case, without `x-amz-meta-`.
    pub user_metadata: Vec<(String, Vec<u8>)>,
    /// Whether the object's own ACL is `public-read`.
    pub is_public: bool,
    /// Keys and values.
    pub tags: Vec<(String, String)>,
    /// Attributes of a later release. A change of ACL or tags keeps them.
    unknown: Vec<(u8, Vec<u8>)>,
}

impl Properties {
    /// For a private object in this bucket.
    pub fn in_bucket(bucket: &Bucket) -> Self {
        Self {
            bucket: Some(bucket.id),
            ..Self::default()
        }
    }

    /// The value of one of the stored headers.
    pub fn header(&self, name: &HeaderName) -> Option<&HeaderValue> {
        let found = self.headers.iter().find(|(other, _)| other == name);
        found.map(|(_, value)| value)
    }

    /// The properties of something that is made from this object, such as a resized picture. It may
    /// be cached as the object may, but has other bytes, and so no encoding or file name.
    pub fn for_derived(&self) -> Self {
        let mut headers = self.headers.clone();
        headers.retain(|(name, _)| name == header::CACHE_CONTROL || name == header::EXPIRES);
        Self {
            bucket: self.bucket,
            is_public: self.is_public,
            headers,
            ..Self::default()
        }
    }

    /// About how much memory these take, on the heap and off it.
    pub(crate) fn memory(&self) -> usize {
        /// A pair of strings in a list, and their two allocations.
        const PAIR: usize = 96;
        let headers = self.headers.iter().map(|(_, value)| value.len());
        let metadata = self.user_metadata.iter().map(|it| it.0.len() + it.1.len());
        let tags = self.tags.iter().map(|it| it.0.len() + it.1.len());
        let unknown = self.unknown.iter().map(|(_, value)| value.len());
        let pairs = headers.chain(metadata).chain(tags).chain(unknown);
        size_of::<Self>() + self.parts.len() + pairs.map(|bytes| bytes + PAIR).sum::<usize>()
    }
}

/// An ETag as Amazon S3 makes it. Its text has no quotes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Md5Etag {
    /// The MD5 of the object or, for a multipart object, of its parts' MD5s.
    pub md5: [u8; 16],
    /// How many parts a multipart object has.
    pub parts: Option<u16>,
}

impl Md5Etag {
    /// Takes each field, in order.
    pub fn new(md5: [u8; 16], parts: Option<u16>) -> Self {
        Self { md5, parts }
    }
}

impl fmt::Display for Md5Etag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.md5))?;
        self.parts.map_or(Ok(()), |parts| write!(f, "-{parts}"))
    }
}
