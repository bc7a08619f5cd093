//! The routes under `/files/`.

use std::fmt::Write;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::body::Frame;
use thumbring_protocol::Reason;
use thumbring_protocol::api::{ANY_EPOCH, header};
use thumbring_protocol::client::Judged;
use thumbring_ring::{Key, NodeId, Record, Stamp};
use thumbring_store::{Contents, Opened, Reader};

use super::{Reply, Request, next_chunk, optional, reply, required};
use crate::error::Error;
use crate::metrics::METRICS;
use crate::node::Node;
use crate::pool::Pool;
use crate::replication::outbox::Announcement;
use crate::replication::pull::Cause;
use crate::replication::receive::Receiver;

pub async fn get(
    node: &Arc<Node>,
    epoch: u64,
    key: Key,
    headers: &HeaderMap,
) -> Result<Reply, Error> {
    let offset: u64 = optional(headers, header::OFFSET)?.unwrap_or(0);
    let end: u64 = optional(headers, header::END)?.unwrap_or(u64::MAX);
    let (record, contents, doubt) = look_up(node, epoch, &key, |store, key, wait| {
        let opened = store.read(key, wait)?;
        Ok(opened.map(|Opened { record, contents }| (record, contents)))
    })
    .await?;
    let mut reply = describe(node, record.as_ref(), doubt);
    if let Some((record, contents)) = record.filter(|r| !r.stamp.deleted).zip(contents) {
        let end = end.min(record.length);
        let offset = offset.min(end);
        let length = end - offset;
        reply.headers_mut().insert(CONTENT_LENGTH, length.into());
        *reply.body_mut() = match contents {
            Contents::Whole(bytes) => {
                Either::Left(bytes.slice(offset as usize..end as usize).into())
            }
            Contents::Large(reader) => {
                let chunks = chunks(Arc::clone(node), key, reader, offset..end);
                Either::Right(StreamBody::new(chunks.map_ok(Frame::data)).boxed_unsync())
            }
        };
    }
    Ok(reply)
}

pub async fn head(node: &Arc<Node>, epoch: u64, key: Key) -> Result<Reply, Error> {
    let (record, _, doubt) = look_up(node, epoch, &key, |store, key, wait| {
        Ok(store.peek(key, wait)?.map(|record| (record, ())))
    })
    .await?;
    Ok(describe(node, record.as_ref(), doubt))
}

type Read<T> = fn(
    &thumbring_store::Store,
    &Key,
    thumbring_store::Wait,
) -> Result<Option<(Record, T)>, thumbring_store::Error>;

/// The epoch and any doubt are checked on both sides of the read, since either may change during it.
async fn look_up<T: Send + 'static>(
    node: &Arc<Node>,
    epoch: u64,
    key: &Key,
    read: Read<T>,
) -> Result<(Option<Record>, Option<T>, bool), Error> {
    node.ring.admit_read(epoch)?;
    METRICS.reads.inc();
    let doubt = node.doubts.about(key.position());
    let wanted = key.clone();
    let found = node
        .cached(move |store, wait| read(store, &wanted, wait))
        .await;
    let (record, rest) = found
        .inspect_err(|error| check_damage(node, key, error))?
        .unzip();
    node.ring.admit_read(epoch)?;
    // Another node must copy what is stored, and not what this node's clock makes of it.
    let is_for_client = epoch != ANY_EPOCH;
    let record = record.map(|record| match is_for_client {
        true => node.clock.view(record),
        false => record,
    });
    let position = key.position();
    let is_file = record.as_ref().is_some_and(|record| !record.stamp.deleted);
    if is_for_client && is_file && node.recovery.is_outdated(position) {
        return Err(Error::Outdated);
    }
    // A node that wants a later version than this must learn that one may be in quarantine.
    let may_return = (record.is_none() || !is_for_client) && node.may_salvage(position);
    Ok((
        record,
        rest,
        doubt || may_return || node.doubts.about(position),
    ))
}

fn describe(node: &Node, record: Option<&Record>, doubt: bool) -> Reply {
    let mut reply = reply(StatusCode::OK, Bytes::new());
    match record {
        Some(record) => {
            set(&mut reply, header::RECORD, record);
            if record.stamp.deleted {
                *reply.status_mut() = StatusCode::GONE;
            }
        }
        None => {
            *reply.status_mut() = StatusCode::NOT_FOUND;
            match node.ledger.get().horizon {
                Some(horizon) => set(&mut reply, header::HORIZON, horizon),
                None => set(&mut reply, header::HORIZON, "none"),
            }
        }
    }
    if node.rounds.is_behind() {
        set(&mut reply, header::BEHIND, "yes");
    }
    if doubt {
        set(&mut reply, header::DOUBT, "yes");
    }
    reply
}

/// A bad block ends the connection short of its length, and the caller goes on from another owner.
fn chunks(
    node: Arc<Node>,
    key: Key,
    reader: Reader,
    part: std::ops::Range<u64>,
) -> impl futures_util::Stream<Item = Result<Bytes, Error>> {
    let reader = Arc::new(reader);
    stream::try_unfold(part.start, move |offset| {
        let (node, key, reader) = (Arc::clone(&node), key.clone(), Arc::clone(&reader));
        async move {
            if offset >= part.end {
                return Ok(None);
            }
            let chunk = node
                .cached(move |_, wait| reader.chunk_at(offset, wait))
                .await;
            let mut chunk = chunk.inspect_err(|error| check_damage(&node, &key, error))?;
            chunk.truncate((part.end - offset).min(chunk.len() as u64) as usize);
            let next = offset + chunk.len() as u64;
            Ok((!chunk.is_empty()).then_some((chunk, next)))
        }
    })
}

/// Sends a damaged file to quarantine, without making the reader wait for that.
fn check_damage(node: &Arc<Node>, key: &Key, error: &Error) {
    if matches!(error, Error::Disk(thumbring_store::Error::Damaged(_))) {
        let (node, key) = (Arc::clone(node), key.clone());
        tokio::spawn(async move {
            let _turn = node.pulls.lock(&key).await;
            node.blocking(move |node| node.store.verified(&key)).await
        });
    }
}

pub async fn put(
    node: &Arc<Node>,
    epoch: u64,
    key: Key,
    request: &mut Request,
) -> Result<Reply, Error> {
    let headers = request.headers();
    let record: Record = required(headers, header::RECORD)?;
    let judged: Option<Judged> = optional(headers, header::JUDGED)?;
    let announce: Option<String> = optional(headers, header::ANNOUNCE)?;
    let reason = match optional::<NodeId>(headers, header::FALLBACK_FOR)? {
        Some(_) => Reason::Fallback,
        None => Reason::Upload,
    };
    node.ring.admit(epoch)?;
    node.disk_watch.check()?;
    METRICS.writes.inc();
    let mut reply = reply(StatusCode::OK, Bytes::new());

    // A write that was stuck on its way may be older than a delete that is forgotten by now.
    // An origin's file is always that old, but the deletes that it must lose to are never forgotten.
    let horizon = node
        .ledger
        .get()
        .horizon
        .filter(|_| !record.stamp.version.is_of_origin());
    if let Some(horizon) = horizon.filter(|&horizon| record.stamp.version <= horizon) {
        while next_chunk(request.body_mut()).await?.is_some() {}
        set(&mut reply, header::TOO_OLD, horizon);
        return Ok(reply);
    }

    let stamp = record.stamp;
    let mut receiver = Receiver::new(node, Pool::Prompt, key.clone(), record);
    while let Some(chunk) = next_chunk(request.body_mut()).await? {
        receiver.push(chunk).await?;
    }
    let mut turn = None;
    if let Some(judged) = judged {
        let key = key.clone();
        turn = Some(node.pulls.lock(&key).await);
        let held = node
            .cached(move |store, wait| store.peek(&key, wait))
            .await?;
        if held.is_some_and(|held| !judged.allows(stamp, node.clock.view(held).stamp)) {
            set(&mut reply, header::JUDGED, judged);
            return Ok(reply);
        }
    }
    let awaited = announce.as_deref() == Some("wait");
    let announcement = announce.map(|_| Announcement { reason, awaited });
    let committed = receiver.commit(epoch, announcement).await?;
    drop(turn);
    set(&mut reply, header::HELD, committed.held);
    if let Some(before) = committed.before {
        set(&mut reply, header::BEFORE, node.clock.view(before).stamp);
    }
    if awaited && committed.receipts.all_posted().await {
        set(&mut reply, header::POSTED, "yes");
    }
    Ok(reply)
}

pub async fn confirm(
    node: &Arc<Node>,
    epoch: u64,
    key: Key,
    headers: &HeaderMap,
) -> Result<Reply, Error> {
    let stamp: Stamp = required(headers, header::STAMP)?;
    let source: NodeId = required(headers, header::SOURCE)?;
    let cause = match headers.contains_key(header::REPAIR) {
        true => Cause::Repair,
        false => Cause::Confirm,
    };
    let view = node.ring.admit(epoch)?;
    let source = view.peer(&source).ok_or(Error::SourceLacks)?;
    let held = node.pull(&key, stamp, source, cause).await?;
    node.ring.admit(epoch)?;
    let mut reply = reply(StatusCode::OK, Bytes::new());
    set(&mut reply, header::HELD, held);
    Ok(reply)
}

fn set(reply: &mut Reply, name: &'static str, value: impl std::fmt::Display) {
    let mut text = String::with_capacity(128);
    let _ = write!(text, "{value}");
    // Every value that comes here is printable ASCII by construction.
    if let Ok(value) = HeaderValue::from_maybe_shared(Bytes::from(text)) {
        reply.headers_mut().insert(name, value);
    }
}
