//! Reading, writing and confirming one key on one node.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use thumbring_ring::{Key, NodeId, Record, Stamp, Version};

use super::connection::Head;
use super::{Body, Error, NodeClient, Payload, Request, refusal};
use crate::api::{FILES, header};

/// A node's answer to a read.
#[derive(Debug)]
pub struct Fetched {
    /// `None` if it has nothing. An expired file comes as a tombstone.
    pub record: Option<Record>,
    pub body: Body,
    /// The node's copy is stale: it knows of a later version, or has lost its copy.
    pub doubt: bool,
    /// The node as a whole is not caught up.
    pub behind: bool,
    /// With no record, the node's garbage-collection watermark.
    pub horizon: Option<Version>,
}

/// Whether a node that stores a write tells the other owners.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Announce {
    No,
    Yes,
    /// And it replies only once the events are posted, or have failed to be.
    Wait,
}

/// A node's answer to a write or a confirmation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stored {
    Held {
        /// The write's own stamp, or a higher one. It is synced.
        now: Stamp,
        /// What a reader would have found before. Not given for a confirmation.
        before: Option<Stamp>,
        posted: bool,
    },
    /// The write is below this version, which is the node's garbage-collection watermark.
    TooOld(Version),
    /// The [`Precondition`] failed: another proxy has written the key since.
    Changed,
}

/// The file that a proxy checked a write's conditions against, if there was one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Precondition(pub Option<Stamp>);

impl Precondition {
    /// Whether a write may go ahead on a node that holds this stamp. A proxy makes one
    /// conditional write to a key at a time, so a stamp of its own is an earlier try of this write.
    pub fn allows(self, write: Stamp, held: Stamp) -> bool {
        held.version.proxy == write.version.proxy
            || self.0.map_or(held.deleted, |checked| held <= checked)
    }
}

impl fmt::Display for Precondition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(stamp) => stamp.fmt(f),
            None => f.write_str("none"),
        }
    }
}

impl FromStr for Precondition {
    type Err = thumbring_ring::ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        (text != "none").then(|| text.parse()).transpose().map(Self)
    }
}

impl NodeClient {
    /// Reads a range of a key's file, cut short at the file's end. `None` reads only its record.
    pub async fn get(
        &self,
        epoch: u64,
        key: &Key,
        part: Option<Range<u64>>,
    ) -> Result<Fetched, Error> {
        let method = if part.is_some() { "GET" } else { "HEAD" };
        let request = self
            .file_request(method, key, epoch)
            .maybe(
                header::OFFSET,
                part.as_ref()
                    .map(|part| part.start)
                    .filter(|&start| start > 0),
            )
            .maybe(
                header::END,
                part.as_ref()
                    .map(|part| part.end)
                    .filter(|&end| end < u64::MAX),
            );
        let (head, body) = self.send(request, &Payload::EMPTY).await?;
        let record = match head.status {
            200 | 410 => Some(required::<Record>(&head, header::RECORD)?),
            // Any web server says 404. Only a node's counts as "never had it".
            404 if head.get(header::GC_WATERMARK).is_some() => None,
            _ => return Err(refusal(&head, body).await),
        };
        let length = record.as_ref().map_or(0, |record| record.length);
        if body.left() != part.map_or(0, |part| length.min(part.end).saturating_sub(part.start)) {
            return Err(Error::Refused("its reply has the wrong length".into()));
        }
        let watermark = record
            .is_none()
            .then(|| optional(&head, header::GC_WATERMARK));
        Ok(Fetched {
            record,
            body,
            doubt: head.get(header::STALE).is_some(),
            behind: head.get(header::BEHIND).is_some(),
            horizon: watermark.flatten(),
        })
    }

    /// Stores a file, or a tombstone. `fallback_for` names the absent primary in a hinted handoff.
    pub async fn put(
        &self,
        epoch: u64,
        (key, record, payload): (&Key, &Record, &Payload),
        announce: Announce,
        fallback_for: Option<&NodeId>,
        precondition: Option<Precondition>,
    ) -> Result<Stored, Error> {
        let announce = match announce {
            Announce::No => None,
            Announce::Yes => Some("yes"),
            Announce::Wait => Some("wait"),
        };
        let request = self
            .file_request("PUT", key, epoch)
            .header(header::RECORD, record)
            .maybe(header::ANNOUNCE, announce)
            .maybe(header::FALLBACK_FOR, fallback_for)
            .maybe(header::PRECONDITION, precondition);
        self.store(request, payload).await
    }

    /// Has the node pull a stamp from `source`, unless it holds that or a later one already.
    pub async fn confirm(
        &self,
        epoch: u64,
        (key, stamp): (&Key, Stamp),
        source: &NodeId,
        repair: bool,
    ) -> Result<Stored, Error> {
        let request = self
            .file_request("POST", key, epoch)
            .header(header::STAMP, stamp)
            .header(header::SOURCE, source)
            .maybe(header::REPAIR, repair.then_some("yes"));
        self.store(request, &Payload::EMPTY).await
    }

    fn file_request(&self, method: &str, key: &Key, epoch: u64) -> Request {
        self.request(method, format_args!("{FILES}{key}"), epoch)
    }

    async fn store(&self, request: Request, payload: &Payload) -> Result<Stored, Error> {
        let (head, body) = self.send(request, payload).await?;
        if head.status != 200 {
            return Err(refusal(&head, body).await);
        }
        Ok(match optional(&head, header::TOO_OLD) {
            Some(watermark) => Stored::TooOld(watermark),
            None if head.get(header::PRECONDITION).is_some() => Stored::Changed,
            None => Stored::Held {
                now: required(&head, header::HELD)?,
                before: optional(&head, header::BEFORE),
                posted: head.get(header::POSTED).is_some(),
            },
        })
    }
}

fn optional<T: FromStr>(head: &Head, name: &str) -> Option<T> {
    head.get(name)?.parse().ok()
}

fn required<T: FromStr>(head: &Head, name: &str) -> Result<T, Error> {
    optional(head, name).ok_or_else(|| Error::Refused(format!("its reply has no valid {name}")))
}
