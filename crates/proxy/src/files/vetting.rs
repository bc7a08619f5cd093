//! How far the origin's 200 is believed.
//!
//! The cluster never asks again for a file that it has stored, so a reply that was wrong for a
//! moment would stay wrong. One that leaves any doubt is served, and is not stored.

use http::{HeaderMap, HeaderValue, Method, header};
use thumbring_ring::Key;

use super::file::{Details, Provenance, by_extension, is_active};
use super::freshness::{Freshness, detached, joined};
use super::origin::OriginError;

/// With one of these, an application leaves the body to a web server that should be in front of it.
const DELEGATIONS: [&str; 2] = ["x-accel-redirect", "x-sendfile"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fitness {
    /// The key's file, fit to be stored for good.
    Lasting,
    /// The key has a file, but these bytes may be for one client, encoded or cut short.
    Passing,
    /// What the origin sends when the key has no file.
    Placeholder,
}

/// Fails if the body cannot even be passed on as the file.
pub fn vet(
    key: &Key,
    method: &Method,
    headers: &HeaderMap,
) -> Result<(Details, Fitness), OriginError> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let transfer = joined(headers, &header::TRANSFER_ENCODING);
    let is_chunked = transfer.eq_ignore_ascii_case("chunked");
    if !transfer.is_empty() && !is_chunked {
        return Err(OriginError::faulty(
            "uses a Transfer-Encoding other than chunked",
        ));
    }
    if let Some(name) = DELEGATIONS.iter().find(|&&name| headers.contains_key(name)) {
        let deed = format!("sent {name} in place of the file; name the server in front of it");
        return Err(OriginError::Faulty(deed));
    }
    let length = text(header::CONTENT_LENGTH).filter(|_| !is_chunked);
    let length = length.and_then(|length| length.split(',').next()?.trim().parse::<u64>().ok());
    let whole = || length.and_then(|n| Some(format!("bytes 0-{}/{n}", n.checked_sub(1)?)));
    if text(header::CONTENT_RANGE).is_some_and(|range| Some(range) != whole().as_deref()) {
        return Err(OriginError::faulty("sent only a part of the file"));
    }

    let terms = Freshness::of(headers);
    let content_type = headers.get(header::CONTENT_TYPE);
    let content_type = content_type.map_or_else(|| by_extension(key), detached);
    let encoding = joined(headers, &header::CONTENT_ENCODING);
    let is_encoded = !encoding.is_empty() && !encoding.eq_ignore_ascii_case("identity");
    let is_personal = headers.contains_key(header::SET_COOKIE) && !terms.public;
    // A body that ends when the connection does looks the same when it is cut short.
    let is_open_ended = length.is_none() && !is_chunked && method != Method::HEAD;
    let fitness = if terms.no_store || is_page_for_media(key, &content_type) {
        Fitness::Placeholder
    } else if !terms.storable || is_encoded || is_personal || is_open_ended {
        Fitness::Passing
    } else {
        Fitness::Lasting
    };
    let modified =
        text(header::LAST_MODIFIED).and_then(|date| httpdate::parse_http_date(date).ok());
    let details = Details {
        length,
        active: is_active(&content_type),
        content_type,
        etag: headers.get(header::ETAG).map(detached),
        modified: modified.zip(headers.get(header::LAST_MODIFIED).map(detached)),
        provenance: Provenance::Origin(Box::new(terms)),
    };
    Ok((details, fitness))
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

    fn fitness(key: &str, lines: &str) -> Option<Fitness> {
        let mut headers = HeaderMap::new();
        for (name, value) in lines.split('|').filter_map(|line| line.split_once(": ")) {
            let name = http::HeaderName::try_from(name).unwrap();
            headers.append(name, value.parse().unwrap());
        }
        let vetted = vet(&Key::public(key.as_bytes()), &Method::GET, &headers);
        vetted.ok().map(|vetted| vetted.1)
    }

    #[test]
    fn only_a_whole_shared_and_plain_file_lasts() {
        use Fitness::*;
        for (lines, wanted) in [
            ("", Some(Lasting)),
            ("cache-control: no-cache, max-age=0", Some(Lasting)),
            ("content-encoding: Identity", Some(Lasting)),
            ("content-range: bytes 0-3/4", Some(Lasting)),
            ("set-cookie: a=b|cache-control: public", Some(Lasting)),
            ("set-cookie: a=b", Some(Passing)),
            ("cache-control: private", Some(Passing)),
            ("vary: *", Some(Passing)),
            (
                "content-encoding: identity|content-encoding: br",
                Some(Passing),
            ),
            ("cache-control: private, No-Store", Some(Placeholder)),
            ("content-type: Text/HTML; charset=utf-8", Some(Placeholder)),
            ("content-range: bytes 0-3/5", None),
            ("transfer-encoding: gzip, chunked", None),
            ("transfer-encoding: gzip|transfer-encoding: chunked", None),
            ("x-accel-redirect: /real/cat.jpg", None),
        ] {
            let lines = format!("content-length: 4|{lines}");
            assert_eq!(fitness("cat.jpg", &lines), wanted, "{lines}");
        }
        assert_eq!(fitness("cat.jpg", ""), Some(Passing));
        assert_eq!(
            fitness("cat.jpg", "transfer-encoding: chunked"),
            Some(Lasting)
        );
        for key in ["page.html", "about"] {
            let lines = "content-length: 4|content-type: text/html";
            assert_eq!(fitness(key, lines), Some(Lasting));
        }
    }
}
