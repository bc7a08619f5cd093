//! Conditional headers, in the order of RFC 9110.
//!
//! `If-Modified-Since` must match exactly, as it must for NGINX by default. An upload may set an
//! earlier `Last-Modified` than the file that it replaces, and "not later" would then hide it.

use std::time::SystemTime;

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::files::Details;

#[derive(Debug, PartialEq, Eq)]
pub enum Judgement {
    Proceed,
    /// 304 for a read, and 412 for a write.
    Unchanged,
    Failed(&'static str),
}

pub fn any_for_write(headers: &HeaderMap) -> bool {
    let names = [
        header::IF_MATCH,
        header::IF_NONE_MATCH,
        header::IF_UNMODIFIED_SINCE,
    ];
    names.iter().any(|name| headers.contains_key(name))
}

/// `file` is `None` if there is no such file.
pub fn judge(headers: &HeaderMap, file: Option<&Details>, is_read: bool) -> Judgement {
    let modified = file
        .and_then(|file| file.modified.as_ref())
        .map(|modified| modified.0);
    match (
        lists(headers, header::IF_MATCH, file, false),
        headers.get(header::IF_UNMODIFIED_SINCE),
    ) {
        (Some(false), _) => return Judgement::Failed("If-Match does not match"),
        (None, Some(since)) if modified > date(since) => {
            return Judgement::Failed("the file has changed since If-Unmodified-Since");
        }
        _ => {}
    }
    let unchanged = lists(headers, header::IF_NONE_MATCH, file, true).unwrap_or_else(|| {
        let since = headers.get(header::IF_MODIFIED_SINCE).and_then(date);
        is_read && since.is_some() && since == modified
    });
    if unchanged {
        Judgement::Unchanged
    } else {
        Judgement::Proceed
    }
}

/// Whether `If-Range`, if there is one, lets `Range` apply.
pub fn allows_range(headers: &HeaderMap, file: &Details) -> bool {
    headers
        .get(header::IF_RANGE)
        .is_none_or(|given| match given.as_bytes() {
            [b'"', ..] => file.etag.as_ref() == Some(given),
            _ => file
                .modified
                .as_ref()
                .is_some_and(|modified| date(given) == Some(modified.0)),
        })
}

/// Whether a header's list of tags takes in the file. `None` if there is no such header.
fn lists(
    headers: &HeaderMap,
    name: HeaderName,
    file: Option<&Details>,
    weak: bool,
) -> Option<bool> {
    let mut lines = headers.get_all(name).iter().peekable();
    lines.peek()?;
    let Some(file) = file else {
        return Some(false);
    };
    let ours = file
        .etag
        .as_ref()
        .and_then(|etag| comparable(etag.as_bytes(), weak));
    let mut tags = lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii);
    Some(tags.any(|tag| tag == b"*" || (ours.is_some() && comparable(tag, weak) == ours)))
}

fn comparable(tag: &[u8], weak: bool) -> Option<&[u8]> {
    match tag.strip_prefix(b"W/") {
        Some(opaque) => weak.then_some(opaque),
        None => Some(tag),
    }
}

/// Old browsers add `; length=…` to the date.
fn date(value: &HeaderValue) -> Option<SystemTime> {
    httpdate::parse_http_date(value.to_str().ok()?.split(';').next()?).ok()
}
