//! The route that [`thumbring_protocol::batch`] describes. Only the first release uses it.

use futures_util::stream;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, StatusCode};
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::body::{Bytes, Frame};
use thumbring_protocol::batch::{self, File, KEYS_HEADER, MAX_FILE_BYTES, MAX_KEYS};
use thumbring_ring::Key;
use thumbring_store::{Contents, Opened, Wait};

use super::message::{Reply, reply, required};
use super::read::Reads;
use crate::error::Error;

pub fn get(reads: &Reads, epoch: u64, headers: &HeaderMap) -> Result<Reply, Error> {
    let keys: String = required(headers, KEYS_HEADER)?;
    reads.ring.admit_read(epoch)?;
    let (mut files, mut room) = (Vec::with_capacity(MAX_KEYS), Some(MAX_FILE_BYTES));
    for key in keys.split(' ') {
        let key = key.parse().ok().filter(|_| files.len() < MAX_KEYS);
        let malformed = || Error::BadRequest(format!("{KEYS_HEADER} is malformed or too long"));
        let key = key.ok_or_else(malformed)?;
        let file = room.and_then(|_| plain_file(reads, &key));
        room = room.and_then(|room| room.checked_sub(file.as_ref().map_or(0, |it| it.1.len())));
        files.push(file.filter(|_| room.is_some()));
    }
    // As for a single read, whatever may have changed meanwhile is checked again.
    reads.ring.admit_read(epoch)?;
    reads.recovery.notice_lost_records(&reads.storage.store);
    if reads.rounds.is_behind() {
        files.fill(None);
    }
    let served = files.iter().flatten().count();
    reads.metrics.reads.inc_by(served as u64);

    let parts = batch::encode(files);
    let length: usize = parts.iter().map(Bytes::len).sum();
    let frames = stream::iter(parts.into_iter().map(|part| Ok(Frame::data(part))));
    let mut reply = reply(StatusCode::OK, Bytes::new());
    reply.headers_mut().insert(CONTENT_LENGTH, length.into());
    *reply.body_mut() = Either::Right(StreamBody::new(frames).boxed_unsync());
    Ok(reply)
}

/// A small, live file that is in the page cache and is not stale. The caller asks for any other key
/// on its own.
fn plain_file(reads: &Reads, key: &Key) -> Option<File> {
    let was_stale = reads.stale_keys.contains(key.position());
    let Opened {
        record,
        contents: Contents::Whole(bytes),
    } = reads.storage.store.read(key, Wait::Never).ok()??
    else {
        return None;
    };
    let record = reads.clock.apply_expiry(record);
    let is_live = !record.stamp.deleted;
    (is_live && !was_stale && !reads.stale_keys.contains(key.position())).then_some((record, bytes))
}
