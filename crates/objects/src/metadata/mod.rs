//! What is known of an object besides its bytes.
//!
//! - `freshness`: what an origin's headers allow a cache to do
//! - `media_type`: a type for an extension, and whether a browser might run scripts in a type

pub(crate) mod freshness;
pub(crate) mod media_type;

use std::fmt;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use http::HeaderValue;
use thumbring_cluster::ClusterClock;
use thumbring_protocol::public::{self, LATEST_SECOND};
use thumbring_ring::{Attributes, Key, Record, Stamp};

use crate::properties::{Md5Etag, Properties};
pub use freshness::Freshness;

/// The longest ETag has 40 bytes, and an HTTP date has 29.
const VALIDATOR_BYTES: usize = 72;

/// An object's length, type and validators. The header values are built once, so that a cache hit
/// only clones them.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Metadata {
    /// `None` only for a chunked reply that is passed through from the origin.
    pub length: Option<u64>,
    /// The type that was stored with the object, or else the type of the key's extension.
    pub content_type: HeaderValue,
    /// Whether a browser might run scripts in the object.
    pub active: bool,
    /// With its quotes. Only an origin's object may lack one.
    pub etag: Option<HeaderValue>,
    /// When the object was last modified, as a time and as an HTTP date.
    pub modified: Option<(SystemTime, HeaderValue)>,
    /// Where the object came from.
    pub provenance: Provenance,
    /// `None` for an object that has none, as a plain file outside every bucket does.
    pub properties: Option<Arc<Properties>>,
    /// The checksum in its record. 0 for an origin's object.
    pub(crate) checksum: u64,
}

/// Where an object came from, which decides how long it may be kept.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Provenance {
    /// The nodes hold the object.
    Cluster {
        /// The object's version.
        stamp: Stamp,
        /// In milliseconds since 1970.
        expires: Option<u64>,
    },
    /// The origin sent the object, and the nodes do not hold it.
    Origin(Box<Freshness>),
}

impl Metadata {
    /// For an object that the nodes hold, and that has no attributes.
    pub fn of(key: &Key, record: &Record) -> Self {
        Self::with_attributes(key, record, &Attributes::NONE)
    }

    /// For an object that the nodes hold.
    pub fn with_attributes(key: &Key, record: &Record, attributes: &Attributes) -> Self {
        let properties = (!attributes.is_empty()).then(|| Arc::new(Properties::decode(attributes)));
        let md5 = properties.as_ref().and_then(|properties| properties.etag);
        let modified = time_at(record.modified);
        let (etag, date) = validators(record, md5, modified);
        let given = HeaderValue::from_str(&record.content_type).ok();
        let content_type = given
            .filter(|given| !given.is_empty())
            .unwrap_or_else(|| media_type::by_extension(key));
        Self {
            length: Some(record.length),
            active: media_type::is_active(&content_type),
            content_type,
            etag: Some(etag),
            modified: Some((modified, date)),
            provenance: Provenance::Cluster {
                stamp: record.stamp,
                expires: record.expires,
            },
            properties,
            checksum: record.checksum,
        }
    }

    /// `None` for an origin's object.
    pub fn stamp(&self) -> Option<Stamp> {
        match self.provenance {
            Provenance::Cluster { stamp, .. } => Some(stamp),
            Provenance::Origin(_) => None,
        }
    }

    /// In milliseconds since 1970.
    pub fn expires(&self) -> Option<u64> {
        match self.provenance {
            Provenance::Cluster { expires, .. } => expires,
            Provenance::Origin(_) => None,
        }
    }

    /// For an object that expires, the milliseconds until then.
    pub fn time_left(&self, clock: &ClusterClock) -> Option<u64> {
        Some(self.expires()?.saturating_sub(clock.now_millis()))
    }

    pub(crate) fn has_expired(&self, clock: &ClusterClock) -> bool {
        self.time_left(clock) == Some(0)
    }

    /// `None` unless this is an origin's object.
    pub fn freshness(&self) -> Option<&Freshness> {
        match &self.provenance {
            Provenance::Origin(freshness) => Some(freshness),
            Provenance::Cluster { .. } => None,
        }
    }

    /// Whether a shared cache may keep the object.
    pub fn is_storable(&self) -> bool {
        self.freshness().is_none_or(|freshness| freshness.storable)
    }

    /// Text that tells this object from any other under its key. `None` if an origin gives no
    /// validator, or lets nothing be kept.
    pub fn identity(&self) -> Option<String> {
        let modified = self.modified.as_ref().map(|modified| &modified.1);
        let is_known = self.is_storable() && (self.etag.is_some() || modified.is_some());
        is_known.then(|| format!("{:?} {modified:?} {:?}", self.etag, self.upload_clock()))
    }

    /// If the ETag is S3's: the one that the object's version would give it, which shows its checksum.
    pub fn cluster_etag(&self) -> Option<String> {
        self.properties.as_ref()?.etag?;
        Some(public::etag(self.stamp()?.version, self.checksum).to_string())
    }

    /// The clock of the upload's version, if the ETag does not show it. An uploader can give two
    /// objects the same MD5 and time, but not the same clock. A change of ACL or tags keeps it.
    pub fn upload_clock(&self) -> Option<u64> {
        self.properties.as_ref()?.etag?;
        Some(self.stamp()?.version.clock)
    }
}

/// Milliseconds since 1970 as a time that an HTTP date can show, which is to the second.
pub(crate) fn time_at(millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs((millis / 1000).min(LATEST_SECOND))
}

/// Made from what is stored alone, so it is the same from every node and proxy.
pub(crate) fn etag(record: &Record, md5: Option<Md5Etag>) -> HeaderValue {
    header_value(etag_text(record, md5).to_string().into())
}

fn etag_text(record: &Record, md5: Option<Md5Etag>) -> impl fmt::Display {
    let by_version = public::etag(record.stamp.version, record.checksum);
    fmt::from_fn(move |f| match md5 {
        Some(md5) => write!(f, "\"{md5}\""),
        None => write!(f, "{by_version}"),
    })
}

/// The ETag and the date. They share one allocation with their count of references, because in a
/// large cache each allocation that a hit touches is a miss in the processor's caches.
fn validators(
    record: &Record,
    md5: Option<Md5Etag>,
    modified: SystemTime,
) -> (HeaderValue, HeaderValue) {
    let mut text = [0; VALIDATOR_BYTES];
    let mut room = &mut text[..];
    let _ = write!(room, "{}", etag_text(record, md5));
    let etag_end = VALIDATOR_BYTES - room.len();
    let _ = write!(room, "{}", httpdate::HttpDate::from(modified));
    let date_end = VALIDATOR_BYTES - room.len();
    let mut text = Bytes::from_owner(text);
    text.truncate(date_end);
    (header_value(text.split_to(etag_end)), header_value(text))
}

fn header_value(ascii: Bytes) -> HeaderValue {
    HeaderValue::from_maybe_shared(ascii).expect("digits, letters and punctuation")
}

#[cfg(test)]
mod tests {
    use thumbring_ring::Version;

    use super::*;

    #[test]
    fn the_longest_validators_fit() {
        let mut record = Record::tombstone(Version::default(), u64::MAX);
        (record.stamp.version.clock, record.checksum) = (u64::MAX, u64::MAX);

        for md5 in [None, Some(Md5Etag::new([0xff; 16], Some(u16::MAX)))] {
            let mut properties = Properties::default();
            properties.etag = md5;
            let attributes = properties.encode().unwrap();

            let metadata =
                Metadata::with_attributes(&Key::public(b"cat.png"), &record, &attributes);

            assert_eq!(metadata.etag, Some(etag(&record, md5)));
            let (time, date) = metadata.modified.unwrap();
            assert_eq!(date, httpdate::fmt_http_date(time));
        }
    }
}
