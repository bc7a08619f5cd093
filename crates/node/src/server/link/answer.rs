//! Turning the results of [`Reads`] and `Writes` into a link's replies, and counting them.

use std::ops::Range;

use bytes::Bytes;
use http::StatusCode;
use thumbring_protocol::client::Stored;
use thumbring_protocol::link::{FrameError, Get, MAX_BODY_BYTES, Reply};
use thumbring_store::{Contents, Reader, Wait};
use tokio::time::Instant;

use crate::error::Error;
use crate::metrics::{Metrics, Operation};
use crate::server::message::status_of;
use crate::server::read::{Reads, would_block};

/// `None` if the read needs the disk and may not wait for it.
pub fn read(reads: &Reads, get: &Get, wait: Wait, began: Instant) -> Option<Reply> {
    let result = match try_read(reads, get, wait) {
        Err(error) if would_block(&error) && wait == Wait::Never => return None,
        // The read is counted when it comes again over HTTP.
        Ok(None) => return Some(Reply::UseHttp),
        Ok(Some(answer)) => Ok(answer),
        Err(error) => Err(error),
    };
    reads.count(&result);
    Some(counted(&reads.metrics, Operation::Read, began, result))
}

/// `None` if the bytes do not fit in a frame.
fn try_read(reads: &Reads, get: &Get, wait: Wait) -> Result<Option<(StatusCode, Reply)>, Error> {
    let found = reads.look_up(get, wait)?;
    let part = get.part_of(found.record.as_ref().map_or(0, |record| record.length));
    if part.end - part.start > MAX_BODY_BYTES as u64 {
        return Ok(None);
    }
    let status = found.status();
    let body = match found.contents {
        None => Bytes::new(),
        Some(Contents::Whole(bytes)) => cut(&bytes, part.start as usize..part.end as usize),
        Some(Contents::Large(reader)) => {
            read_part(&reader, part, wait).map_err(|error| reads.failed(&get.key, error))?
        }
    };
    let reply = Reply::Found {
        record: found.record,
        stale: found.is_stale,
        behind: found.is_behind,
        gc_watermark: found.gc_watermark,
        body,
    };
    Ok(Some((status, reply)))
}

/// A small part is copied. Otherwise a queued reply would keep far more memory than it counts for.
fn cut(bytes: &Bytes, part: Range<usize>) -> Bytes {
    match part.len() < bytes.len() / 2 {
        true => Bytes::copy_from_slice(&bytes[part]),
        false => bytes.slice(part),
    }
}

/// A short range of a large file.
fn read_part(
    reader: &Reader,
    mut part: Range<u64>,
    wait: Wait,
) -> Result<Bytes, thumbring_store::Error> {
    let mut chunks = Vec::new();
    while !part.is_empty() {
        let chunk = reader.chunk_at(part.start, wait)?;
        if chunk.is_empty() {
            break;
        }
        let chunk = cut(&chunk, 0..chunk.len().min((part.end - part.start) as usize));
        part.start += chunk.len() as u64;
        chunks.push(chunk);
    }
    Ok(match chunks.len() {
        1 => chunks.remove(0),
        _ => chunks.concat().into(),
    })
}

pub fn stored(
    metrics: &Metrics,
    operation: Operation,
    began: Instant,
    result: Result<Stored, Error>,
) -> Reply {
    let result = result.map(|stored| (StatusCode::OK, Reply::Stored(stored)));
    counted(metrics, operation, began, result)
}

/// The reply to a frame that could not be read.
pub fn rejected(metrics: &Metrics, began: Instant, error: FrameError) -> Reply {
    let error = Error::BadRequest(error.to_string());
    counted(metrics, Operation::Call, began, Err(error))
}

/// The reply to a request whose handler panicked.
pub fn crashed() -> Reply {
    refusal(&std::io::Error::other("the request crashed").into()).1
}

fn counted(
    metrics: &Metrics,
    operation: Operation,
    began: Instant,
    result: Result<(StatusCode, Reply), Error>,
) -> Reply {
    let (status, reply) = result.unwrap_or_else(|error| refusal(&error));
    metrics.requests.served(operation, status, began.elapsed());
    reply
}

fn refusal(error: &Error) -> (StatusCode, Reply) {
    let status = status_of(error);
    let reply = Reply::Refused {
        status: status.as_u16(),
        epoch: match error {
            Error::Epoch(epoch) => Some(*epoch),
            _ => None,
        },
        text: error.to_string(),
    };
    (status, reply)
}
