//! A file that has been found: what its reply says about it, and its bytes.

mod media_type;
mod spill;

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use http::HeaderValue;
use thumbring_cluster::{ClusterClock, Download, Unavailable};
use thumbring_ring::{Key, Record, Stamp};

use super::freshness::Freshness;
use super::origin::OriginBody;
use crate::cache::{Entry, Lease};
use crate::http::refusal::Refusal;
pub(super) use media_type::{by_extension, is_active};
use spill::Spilled;

/// The last moment of the year 9999, past which an HTTP date cannot be written.
const LATEST_SECOND: u64 = 253_402_300_799;

/// The header values are built once, so that a cache hit only clones them.
#[derive(Debug, Clone)]
pub struct Details {
    /// `None` only for a chunked reply that is passed on from the origin.
    pub length: Option<u64>,
    pub content_type: HeaderValue,
    /// Whether a browser might run scripts in it.
    pub active: bool,
    pub etag: Option<HeaderValue>,
    pub modified: Option<(SystemTime, HeaderValue)>,
    pub provenance: Provenance,
}

#[derive(Debug, Clone)]
pub enum Provenance {
    Cluster { stamp: Stamp, expires: Option<u64> },
    Origin(Box<Freshness>),
}

impl Details {
    pub fn of(key: &Key, record: &Record) -> Self {
        let modified =
            UNIX_EPOCH + Duration::from_secs((record.modified / 1000).min(LATEST_SECOND));
        let given = HeaderValue::from_str(&record.content_type).ok();
        let content_type = given
            .filter(|given| !given.is_empty())
            .unwrap_or_else(|| by_extension(key));
        Self {
            length: Some(record.length),
            active: is_active(&content_type),
            content_type,
            etag: Some(etag(record)),
            modified: Some((
                modified,
                text(format_args!("{}", httpdate::HttpDate::from(modified))),
            )),
            provenance: Provenance::Cluster {
                stamp: record.stamp,
                expires: record.expires,
            },
        }
    }

    pub fn stamp(&self) -> Option<Stamp> {
        match self.provenance {
            Provenance::Cluster { stamp, .. } => Some(stamp),
            Provenance::Origin(_) => None,
        }
    }

    /// For a file with an expiry, the milliseconds until then.
    pub fn time_left(&self, clock: &ClusterClock) -> Option<u64> {
        Some(self.expires()?.saturating_sub(clock.now_millis()))
    }

    pub fn expires(&self) -> Option<u64> {
        match self.provenance {
            Provenance::Cluster { expires, .. } => expires,
            Provenance::Origin(_) => None,
        }
    }

    pub fn has_expired(&self, clock: &ClusterClock) -> bool {
        self.time_left(clock) == Some(0)
    }

    pub fn is_storable(&self) -> bool {
        self.origin_terms().is_none_or(|terms| terms.storable)
    }

    /// What tells this file from any other under its key. `None` if an origin gives nothing to go
    /// by, or lets nothing be kept.
    pub fn identity(&self) -> Option<String> {
        let modified = self.modified.as_ref().map(|modified| &modified.1);
        let is_known = self.is_storable() && (self.etag.is_some() || modified.is_some());
        is_known.then(|| format!("{:?} {modified:?}", self.etag))
    }

    pub fn origin_terms(&self) -> Option<&Freshness> {
        match &self.provenance {
            Provenance::Origin(freshness) => Some(freshness),
            Provenance::Cluster { .. } => None,
        }
    }
}

/// From the record alone, so it is the same from every node and proxy.
pub fn etag(record: &Record) -> HeaderValue {
    text(format_args!(
        "\"{:x}-{:x}\"",
        record.stamp.version.clock, record.checksum
    ))
}

fn text(ascii: std::fmt::Arguments<'_>) -> HeaderValue {
    let mut text = String::with_capacity(40);
    let _ = text.write_fmt(ascii);
    HeaderValue::from_maybe_shared(Bytes::from(text)).expect("digits, letters and punctuation")
}

pub enum File {
    Cached(Arc<Entry>),
    Streamed(Box<Details>, Stream),
}

pub enum Stream {
    Nodes(Box<Download>),
    Origin(Box<OriginBody>),
    Spilled(Spilled),
}

impl File {
    pub fn from_nodes(key: &Key, download: Box<Download>) -> Self {
        Self::Streamed(
            Details::of(key, &download.record).into(),
            Stream::Nodes(download),
        )
    }

    pub fn details(&self) -> &Details {
        match self {
            Self::Cached(entry) => &entry.details,
            Self::Streamed(details, _) => details,
        }
    }

    /// Whether ranges may be read in any order. The origin's bytes come only once, from the start.
    pub fn can_seek(&self) -> bool {
        !matches!(self, Self::Streamed(_, Stream::Origin(_)))
    }

    /// The leading bytes of a range, which must not be empty. No bytes means the file has ended.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Bytes, Unavailable> {
        match self {
            Self::Cached(entry) => Ok(entry.body.slice(range.start as usize..range.end as usize)),
            Self::Streamed(_, Stream::Nodes(download)) => download.read(range).await,
            Self::Streamed(_, Stream::Origin(body)) => Box::pin(body.read(range)).await,
            Self::Streamed(_, Stream::Spilled(file)) => Box::pin(file.read(range)).await,
        }
    }

    /// Copied into a buffer of its own, so that a cached file holds no more memory than its length.
    pub async fn read_whole(&mut self) -> Result<Bytes, Refusal> {
        let length = self.details().length.unwrap_or(0);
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

    pub(super) fn into_entry(self, key: &Key, body: Bytes, lease: Lease) -> Arc<Entry> {
        let mut details = match self {
            Self::Cached(entry) => entry.details.clone(),
            Self::Streamed(details, _) => *details,
        };
        details.length = Some(body.len() as u64);
        let key = key.clone();
        Arc::new(Entry {
            key,
            details,
            body,
            lease,
        })
    }
}
