//! The headers that describe a stored file. They depend only on its key and its record.

use std::time::{Duration, UNIX_EPOCH};

use http::header;
use thumbring_ring::{Key, Record};

use crate::http::exchange::Head;

/// The last moment of the year 9999, past which an HTTP date cannot be written.
const LATEST_SECOND: u64 = 253_402_300_799;

pub fn etag(record: &Record) -> String {
    format!("\"{:x}-{:x}\"", record.stamp.version.clock, record.checksum)
}

pub fn content_type<'a>(key: &Key, record: &'a Record) -> &'a str {
    let by_extension = || {
        let dot = key.name().iter().rposition(|&byte| byte == b'.')?;
        let extension = str::from_utf8(&key.name()[dot + 1..]).ok()?;
        mime_guess::from_ext(extension).first_raw()
    };
    match record.content_type.as_str() {
        "" => by_extension().unwrap_or("application/octet-stream"),
        given => given,
    }
}

pub fn describe(head: Head, key: &Key, record: &Record) -> Head {
    let modified = Duration::from_secs((record.modified / 1000).min(LATEST_SECOND));
    let content_type = content_type(key, record);
    let head = head
        .with(header::CONTENT_TYPE, content_type)
        .with(header::ETAG, etag(record))
        .with(
            header::LAST_MODIFIED,
            httpdate::fmt_http_date(UNIX_EPOCH + modified),
        )
        .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    match is_inert(content_type) {
        true => head,
        false => head.with_static(header::CONTENT_SECURITY_POLICY, "sandbox"),
    }
}

/// Whether a browser can be trusted not to run scripts in this type. Uploaders choose the type, and
/// browsers take the last of a list, so only exact names count. PDF viewers refuse a sandbox.
fn is_inert(content_type: &str) -> bool {
    let plain = |subtype: &str| subtype.bytes().all(|byte| byte.is_ascii_alphanumeric());
    match content_type.split_once('/') {
        Some(("image" | "video" | "audio" | "font", subtype)) => plain(subtype),
        _ => content_type == "application/pdf",
    }
}
