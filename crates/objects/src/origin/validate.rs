//! How far the origin's 200 is believed.
//!
//! The cluster never asks again for a file that it has stored, so a reply that was wrong for a
//! moment would stay wrong. A reply that leaves any doubt is served, and is not stored.

use http::{HeaderMap, HeaderValue, Method, header};
use thumbring_ring::Key;

use crate::error::OriginError;
use crate::metadata::freshness::{detached, joined};
use crate::metadata::media_type::{by_extension, is_active};
use crate::metadata::{Freshness, Metadata, Provenance};

/// With one of these, an application leaves the body to a web server that should be in front of it.
const DELEGATIONS: [&str; 2] = ["x-accel-redirect", "x-sendfile"];

/// What may be done with the body of a 200.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Usability {
    /// The key's file, fit to be stored for good.
    Storable,
    /// The key has a file, but these bytes may be for one client, encoded or cut short.
    PassThrough,
    /// What the origin sends when the key has no file.
    Placeholder,
}

/// Reads the head of a 200. Fails if its body cannot even be passed through as the key's file.
pub fn reply(
    key: &Key,
    method: &Method,
    headers: &HeaderMap,
    now_millis: u64,
) -> Result<(Metadata, Usability), OriginError> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let transfer = joined(headers, &header::TRANSFER_ENCODING);
    let is_chunked = transfer.eq_ignore_ascii_case("chunked");
    if !transfer.is_empty() && !is_chunked {
        return Err(OriginError::bad_reply(
            "uses a Transfer-Encoding other than chunked",
        ));
    }
    if let Some(name) = DELEGATIONS.iter().find(|&&name| headers.contains_key(name)) {
        let cause = format!("sent {name} in place of the file; name the server in front of it");
        return Err(OriginError::BadReply(cause));
    }
    let length = text(header::CONTENT_LENGTH).filter(|_| !is_chunked);
    let length = length.and_then(|length| length.split(',').next()?.trim().parse::<u64>().ok());
    let whole = || length.and_then(|n| Some(format!("bytes 0-{}/{n}", n.checked_sub(1)?)));
    if text(header::CONTENT_RANGE).is_some_and(|range| Some(range) != whole().as_deref()) {
        return Err(OriginError::bad_reply("sent only a part of the file"));
    }

    let freshness = Freshness::of(headers, now_millis);
    let content_type = headers.get(header::CONTENT_TYPE);
    let content_type = content_type.map_or_else(|| by_extension(key), detached);
    let encoding = joined(headers, &header::CONTENT_ENCODING);
    let is_encoded = !encoding.is_empty() && !encoding.eq_ignore_ascii_case("identity");
    let is_personal = headers.contains_key(header::SET_COOKIE) && !freshness.public;
    // A body that ends when the connection does looks the same when it is cut short.
    let is_open_ended = length.is_none() && !is_chunked && method != Method::HEAD;
    let usability = if freshness.no_store || is_page_for_media(key, &content_type) {
        Usability::Placeholder
    } else if !freshness.storable || is_encoded || is_personal || is_open_ended {
        Usability::PassThrough
    } else {
        Usability::Storable
    };
    let modified =
        text(header::LAST_MODIFIED).and_then(|date| httpdate::parse_http_date(date).ok());
    let metadata = Metadata {
        length,
        active: is_active(&content_type),
        content_type,
        etag: headers.get(header::ETAG).map(detached),
        modified: modified.zip(headers.get(header::LAST_MODIFIED).map(detached)),
        provenance: Provenance::Origin(Box::new(freshness)),
        properties: None,
        checksum: 0,
    };
    Ok((metadata, usability))
}

/// HTML under a picture's name is a maintenance page, a login form or `try_files $uri /index.html`.
fn is_page_for_media(key: &Key, content_type: &HeaderValue) -> bool {
    const MEDIA: [&str; 5] = ["image/", "video/", "audio/", "font/", "application/pdf"];
    let is = |given: &HeaderValue, kind: &str| {
        let start = given.as_bytes().get(..kind.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(kind.as_bytes()))
    };
    is(content_type, "text/html") && MEDIA.iter().any(|kind| is(&by_extension(key), kind))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usability(key: &str, lines: &str) -> Option<Usability> {
        let mut headers = HeaderMap::new();
        for (name, value) in lines.split('|').filter_map(|line| line.split_once(": ")) {
            let name = http::HeaderName::try_from(name).unwrap();
            headers.append(name, value.parse().unwrap());
        }
        let validated = reply(&Key::public(key.as_bytes()), &Method::GET, &headers, 0);
        validated.ok().map(|validated| validated.1)
    }

    #[test]
    fn only_a_whole_shared_and_plain_file_lasts() {
        use Usability::*;
        for (lines, wanted) in [
            ("", Some(Storable)),
            ("cache-control: no-cache, max-age=0", Some(Storable)),
            ("content-encoding: Identity", Some(Storable)),
            ("content-range: bytes 0-3/4", Some(Storable)),
            ("set-cookie: a=b|cache-control: public", Some(Storable)),
            ("set-cookie: a=b", Some(PassThrough)),
            ("cache-control: private", Some(PassThrough)),
            ("vary: *", Some(PassThrough)),
            (
                "content-encoding: identity|content-encoding: br",
                Some(PassThrough),
            ),
            ("cache-control: private, No-Store", Some(Placeholder)),
            ("content-type: Text/HTML; charset=utf-8", Some(Placeholder)),
            ("content-range: bytes 0-3/5", None),
            ("transfer-encoding: gzip, chunked", None),
            ("transfer-encoding: gzip|transfer-encoding: chunked", None),
            ("x-accel-redirect: /real/cat.jpg", None),
        ] {
            let lines = format!("content-length: 4|{lines}");
            assert_eq!(usability("cat.jpg", &lines), wanted, "{lines}");
        }
        assert_eq!(usability("cat.jpg", ""), Some(PassThrough));
        assert_eq!(
            usability("cat.jpg", "transfer-encoding: chunked"),
            Some(Storable)
        );
        for key in ["page.html", "about"] {
            let lines = "content-length: 4|content-type: text/html";
            assert_eq!(usability(key, lines), Some(Storable));
        }
    }
}
