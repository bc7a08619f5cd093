//! A read of several small files in one request. Only the first release sends it: a later one
//! uses a [link](crate::link).
//!
//! `GET /batch` names the keys in a header, percent-encoded and separated by spaces. The reply's
//! body is a line for each key, then the files one after another. A line is the file's record, or
//! empty if the key must be asked for alone. A node includes only a live file that is in its
//! page cache and is not stale. So one key never waits for another's disk read, and every other kind
//! of answer comes from the route for single files.

use std::fmt::Write;

use bytes::Bytes;
use thumbring_ring::Record;

use crate::api::CHUNK_BYTES;

pub const PATH: &str = "/batch";
pub const KEYS_HEADER: &str = "thumbring-keys";
pub const MAX_KEYS: usize = 15;
/// The most bytes of files in one reply. Each file keeps the whole reply in memory while it is being sent on.
pub const MAX_FILE_BYTES: usize = CHUNK_BYTES;

pub type File = (Record, Bytes);

/// The parts of a reply's body, in order.
pub fn encode(files: Vec<Option<File>>) -> Vec<Bytes> {
    let mut lines = String::with_capacity(96 * files.len());
    let mut parts = Vec::with_capacity(files.len() + 1);
    parts.push(Bytes::new());
    for file in files {
        if let Some((record, bytes)) = file {
            let _ = write!(lines, "{record}");
            parts.push(bytes);
        }
        lines.push('\n');
    }
    parts[0] = lines.into();
    parts
}

/// `None` unless the body is exactly a reply for `count` keys.
pub fn decode(body: &Bytes, count: usize) -> Option<Vec<Option<File>>> {
    let mut pieces = body.splitn(count + 1, |&byte| byte == b'\n');
    let mut files = Vec::with_capacity(count);
    for _ in 0..count {
        files.push(match pieces.next()? {
            [] => None,
            line => Some((
                str::from_utf8(line).ok()?.parse::<Record>().ok()?,
                Bytes::new(),
            )),
        });
    }
    let mut rest = body.slice(body.len() - pieces.next()?.len()..);
    for (record, bytes) in files.iter_mut().flatten() {
        let length = usize::try_from(record.length).ok();
        *bytes = rest.split_to(length.filter(|&length| length <= rest.len())?);
    }
    rest.is_empty().then_some(files)
}
