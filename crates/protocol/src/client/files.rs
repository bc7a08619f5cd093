//! Reading, writing and confirming one key on one node: over a link if it can be, and else over HTTP.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use thumbring_ring::{Attributes, FullRecord, Key, NodeId, Record, Stamp};

use super::{Body, Content, Error, Fetched, NodeClient, Payload, error_of};
use crate::link::{Confirm, Get, MAX_BODY_BYTES, Put, Reply, Request};
use crate::put::{Announce, Precondition, PutOptions, Stored};

/// After this many reads in a row were too large for a link, the next goes straight to HTTP.
const LARGE_STREAK: u8 = 2;

impl NodeClient {
    /// As [`NodeClient::get_full`], but it refuses the bytes of a file with attributes, since a copy
    /// would lack them.
    pub async fn get(
        &self,
        epoch: u64,
        key: &Key,
        part: Option<Range<u64>>,
    ) -> Result<Fetched, Error> {
        let wants_bytes = part.is_some();
        let (fetched, attributes) = self.get_full(epoch, key, part).await?;
        match wants_bytes && !attributes.is_empty() {
            true => Err(Error::Refused(format!(
                "{key} has attributes; read it with NodeClient::get_full"
            ))),
            false => Ok(fetched),
        }
    }

    /// Reads a range of a key's file, cut short at the file's end. `None` reads only its record and
    /// attributes.
    pub async fn get_full(
        &self,
        epoch: u64,
        key: &Key,
        part: Option<Range<u64>>,
    ) -> Result<(Fetched, Attributes), Error> {
        let get = Get::new(epoch, key.clone(), part);
        let is_open_ended = get.part.as_ref().is_some_and(|part| part.end == u64::MAX);
        let seems_large = match is_open_ended {
            true => self.0.large_reads.load(Relaxed) >= LARGE_STREAK,
            false => !fits_in_frame(length(get.part_of(u64::MAX))),
        };
        let reply = match seems_large {
            true => None,
            false => self.over_link(Request::Get(get.clone())).await?,
        };
        let (fetched, attributes) = match reply {
            Some(Reply::Found {
                record,
                stale,
                behind,
                gc_watermark,
                body,
            }) => {
                let (record, attributes) = split(record);
                let fetched = Fetched {
                    horizon: gc_watermark,
                    record,
                    body: Body::received(body),
                    doubt: stale,
                    behind,
                };
                (fetched, attributes)
            }
            // Boxed, so that a small read does not pay to move this future.
            None | Some(Reply::UseHttp) => Box::pin(self.get_over_http(&get)).await?,
            Some(_) => return Err(wrong_kind()),
        };
        let file_length = fetched.record.as_ref().map_or(0, |record| record.length);
        if fetched.body.left() != length(get.part_of(file_length)) {
            return Err(Error::Refused("its reply has the wrong length".into()));
        }
        if is_open_ended {
            self.note_read(fetched.body.left());
        }
        Ok((fetched, attributes))
    }

    /// Stores a file with no attributes, or a tombstone. `fallback_for` names the absent primary in a
    /// hinted handoff.
    pub async fn put(
        &self,
        epoch: u64,
        (key, record, payload): (&Key, &Record, &Payload),
        announce: Announce,
        fallback_for: Option<&NodeId>,
        precondition: Option<Precondition>,
    ) -> Result<Stored, Error> {
        let options = PutOptions::new(announce.into())
            .with_fallback_for(fallback_for.cloned())
            .with_precondition(precondition);
        let put = Put::new(
            epoch,
            key.clone(),
            FullRecord::plain(record.clone()),
            options,
        );
        self.put_with(put, Content::Payload(payload)).await
    }

    /// As [`NodeClient::put`], with attributes and every option.
    pub async fn put_with(&self, put: Put, content: Content<'_>) -> Result<Stored, Error> {
        if !Record::allows_content_type(&put.record.content_type) {
            return Err(Error::Refused("the content type cannot be stored".into()));
        }
        if let Content::Payload(Payload::Memory(bytes)) = content
            && fits_in_frame(content.length())
            && let Some(reply) = self
                .over_link(Request::Put(put.clone(), bytes.clone()))
                .await?
        {
            return stored(reply);
        }
        Box::pin(self.put_over_http(&put, content)).await
    }

    /// Has the node pull a stamp from `source`, unless it holds that or a later one already.
    pub async fn confirm(
        &self,
        epoch: u64,
        (key, stamp): (&Key, Stamp),
        source: &NodeId,
        repair: bool,
    ) -> Result<Stored, Error> {
        let confirm = Confirm::new(epoch, (key.clone(), stamp), source.clone(), repair);
        match self.over_link(Request::Confirm(confirm.clone())).await? {
            Some(reply) => stored(reply),
            None => Box::pin(self.confirm_over_http(&confirm)).await,
        }
    }

    /// Tells the node that every owner has synced a write, so that it need not post the deferred
    /// event. The message leaves with the next write, or within 25 ms. It may be lost.
    pub fn skip_event(&self, key: &Key, stamp: Stamp) {
        self.0.links.notify(&Request::SkipEvent(key.clone(), stamp));
    }

    /// `None` if the request must go over HTTP. It may then have reached the node already.
    async fn over_link(&self, request: Request) -> Result<Option<Reply>, Error> {
        let Some(reply) = self.0.links.send(&request, self.0.pool.breaks()) else {
            return Ok(None);
        };
        match reply.await.map(Reply::decode) {
            Err(_link_has_ended) => Ok(None),
            Ok(Err(error)) => Err(Error::Refused(error.to_string())),
            Ok(Ok(Reply::Refused {
                status,
                epoch,
                text,
            })) => Err(error_of(status, epoch, &text)),
            Ok(Ok(reply)) => Ok(Some(reply)),
        }
    }

    /// Counts the large reads in a row, since asking a link for a large file wastes a round trip.
    fn note_read(&self, length: u64) {
        let before = self.0.large_reads.load(Relaxed);
        let now = match fits_in_frame(length) {
            true => 0,
            false => LARGE_STREAK.min(before + 1),
        };
        if now != before {
            self.0.large_reads.store(now, Relaxed);
        }
    }
}

impl Body {
    /// A body that came whole, in a frame.
    fn received(bytes: Bytes) -> Self {
        Self {
            connection: None,
            left: bytes.len() as u64,
            received: bytes,
        }
    }
}

pub(super) fn split(found: Option<FullRecord>) -> (Option<Record>, Attributes) {
    found.map_or((None, Attributes::NONE), |it| {
        (Some(it.record), it.attributes)
    })
}

fn length(part: Range<u64>) -> u64 {
    part.end - part.start
}

fn fits_in_frame(length: u64) -> bool {
    length <= MAX_BODY_BYTES as u64
}

fn stored(reply: Reply) -> Result<Stored, Error> {
    match reply {
        Reply::Stored(stored) => Ok(stored),
        _ => Err(wrong_kind()),
    }
}

fn wrong_kind() -> Error {
    Error::Refused("its reply is of the wrong kind".into())
}
