//! The HTTP routes under `/files/`: headers in, a call of [`Reads`] or [`Writes`], and headers out.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, StatusCode};
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::body::Frame;
use thumbring_protocol::api::header;
use thumbring_protocol::client::{AnnounceMode, PutOptions, Stored};
use thumbring_protocol::link::{Confirm, Get, Put};
use thumbring_ring::Key;
use thumbring_store::Contents;

use super::message::{Reply, Request, Upload, optional, reply, required, set};
use super::read::{Found, Reads};
use super::write::Writes;
use crate::error::Error;

pub async fn get(
    reads: &Arc<Reads>,
    epoch: u64,
    key: Key,
    headers: &HeaderMap,
) -> Result<Reply, Error> {
    let offset = optional(headers, header::OFFSET)?.unwrap_or(0);
    let end = optional(headers, header::END)?.unwrap_or(u64::MAX);
    let get = Get::new(epoch, key, Some(offset..end));
    let found = reads.find(&get).await?;
    let mut reply = describe(&found);
    if let Some((record, contents)) = found.record.zip(found.contents) {
        let part = get.part_of(record.length);
        let length = part.end - part.start;
        reply.headers_mut().insert(CONTENT_LENGTH, length.into());
        *reply.body_mut() = match contents {
            Contents::Whole(bytes) => {
                Either::Left(bytes.slice(part.start as usize..part.end as usize).into())
            }
            Contents::Large(reader) => {
                let chunks = Arc::clone(reads).chunks(get.key, reader, part);
                Either::Right(StreamBody::new(chunks.map_ok(Frame::data)).boxed_unsync())
            }
        };
    }
    Ok(reply)
}

/// A proxy of the first release cannot tell who may read a file with attributes. It is told that the
/// key has no file, and so drops any copy that it has cached.
pub async fn head(
    reads: &Arc<Reads>,
    epoch: u64,
    key: Key,
    is_from_old_proxy: bool,
) -> Result<Reply, Error> {
    let mut found = reads.find(&Get::new(epoch, key, None)).await?;
    let record = &mut found.record;
    record.take_if(|it| is_from_old_proxy && !it.attributes.is_empty());
    Ok(describe(&found))
}

pub async fn put(
    writes: &Writes,
    epoch: u64,
    key: Key,
    request: &mut Request,
) -> Result<Reply, Error> {
    let headers = request.headers();
    let record = required(headers, header::RECORD)?;
    let precondition = optional(headers, header::PRECONDITION)?;
    let announce: Option<String> = optional(headers, header::ANNOUNCE)?;
    let options = PutOptions::new(AnnounceMode::from_header_value(announce.as_deref()))
        .with_fallback_for(optional(headers, header::FALLBACK_FOR)?)
        .with_precondition(precondition);
    let put = Put::new(epoch, key, record, options);
    let stored = writes
        .put(put, Upload::Streamed(request.body_mut()))
        .await?;
    let mut reply = acknowledge(stored);
    if let Some(precondition) = precondition.filter(|_| stored == Stored::Changed) {
        set(&mut reply, header::PRECONDITION, precondition);
    }
    Ok(reply)
}

pub async fn confirm(
    writes: &Writes,
    epoch: u64,
    key: Key,
    headers: &HeaderMap,
) -> Result<Reply, Error> {
    let wanted = (key, required(headers, header::STAMP)?);
    let source = required(headers, header::SOURCE)?;
    let confirm = Confirm::new(epoch, wanted, source, headers.contains_key(header::REPAIR));
    Ok(acknowledge(writes.confirm(confirm).await?))
}

/// The status and headers of a read's reply.
fn describe(found: &Found) -> Reply {
    let mut reply = reply(found.status(), Bytes::new());
    match (&found.record, found.gc_watermark) {
        (Some(record), _) => set(&mut reply, header::RECORD, record),
        (None, Some(watermark)) => set(&mut reply, header::GC_WATERMARK, watermark),
        (None, None) => set(&mut reply, header::GC_WATERMARK, "none"),
    }
    if found.is_behind {
        set(&mut reply, header::BEHIND, "yes");
    }
    if found.is_stale {
        set(&mut reply, header::STALE, "yes");
    }
    reply
}

fn acknowledge(stored: Stored) -> Reply {
    let mut reply = reply(StatusCode::OK, Bytes::new());
    match stored {
        Stored::Held {
            now,
            before,
            posted,
        } => {
            set(&mut reply, header::HELD, now);
            if let Some(before) = before {
                set(&mut reply, header::BEFORE, before);
            }
            if posted {
                set(&mut reply, header::POSTED, "yes");
            }
        }
        Stored::TooOld(watermark) => set(&mut reply, header::TOO_OLD, watermark),
        Stored::Changed => {}
    }
    reply
}
