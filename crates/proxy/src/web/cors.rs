//! Cross-origin requests. Cookies play no part here, so credentials are never allowed.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, StatusCode, header};

use super::Request;
use crate::config::Cors;
use crate::http::exchange::Head;

const EXPOSED: &str =
    "Accept-Ranges, Content-Range, ETag, Retry-After, Thumbring-Copies, X-Cache, X-Request-Id";
const ALLOWED: &str = "Authorization, Content-MD5, Content-Type, If-Match, If-Modified-Since, If-None-Match, \
                       If-Range, If-Unmodified-Since, Last-Modified, Range, Thumbring-Expires-In";

/// Gives the headers that every reply needs, refusals too. Returns whether the origin is allowed.
pub fn add_headers(
    cors: &Cors,
    origin: Option<&[u8]>,
    mut add: impl FnMut(HeaderName, HeaderValue),
) -> bool {
    // With "*" the reply is the same for all, so a shared cache needs no `Vary`.
    let allowed = if lists(cors, b"*") {
        Some(HeaderValue::from_static("*"))
    } else {
        add(header::VARY, HeaderValue::from_static("Origin"));
        let origin = origin.filter(|origin| lists(cors, origin));
        origin.and_then(|origin| HeaderValue::from_bytes(origin).ok())
    };
    let Some(origin) = allowed else {
        return false;
    };
    add(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    add(
        header::ACCESS_CONTROL_EXPOSE_HEADERS,
        HeaderValue::from_static(EXPOSED),
    );
    true
}

/// Adds the headers for this request's origin. Returns true if it answered a preflight.
pub async fn answer(request: &mut Request<'_>) -> bool {
    let Some(cors) = &request.config.cors else {
        return false;
    };
    let exchange = &mut *request.exchange;
    let origin = exchange.request().headers.get(header::ORIGIN).cloned();
    let origin = origin.as_ref().map(HeaderValue::as_bytes);
    if !add_headers(cors, origin, |name, value| exchange.always(name, value))
        || exchange.method() != Method::OPTIONS
        || exchange
            .header(header::ACCESS_CONTROL_REQUEST_METHOD)
            .is_none()
    {
        return false;
    }
    // Scripts add headers of their own, which are ignored here and so are harmless to allow.
    let asked = exchange
        .request()
        .headers
        .get(header::ACCESS_CONTROL_REQUEST_HEADERS)
        .cloned();
    let head = Head::new(StatusCode::NO_CONTENT)
        .with_static(
            header::ACCESS_CONTROL_ALLOW_METHODS,
            "GET, HEAD, PUT, POST, DELETE",
        )
        .with(
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            asked.unwrap_or(HeaderValue::from_static(ALLOWED)),
        )
        .with(
            header::ACCESS_CONTROL_MAX_AGE,
            cors.max_age.map_or(3600, |time| time.as_secs()),
        );
    Box::pin(exchange.reply(head, Bytes::new())).await;
    true
}

/// Whether a browser sent this for a page of another origin, which `cors` does not allow.
pub fn is_foreign(request: &Request<'_>) -> bool {
    let exchange = &*request.exchange;
    let Some(origin) = exchange.header(header::ORIGIN) else {
        return false;
    };
    // The browser's own word holds even where a front server rewrites `Host`.
    let is_own = match exchange.header("sec-fetch-site") {
        Some(site) => site == b"same-origin",
        None => origin.rsplit(|&byte| byte == b'/').next() == exchange.header(header::HOST),
    };
    let allows = |cors: &Cors| lists(cors, b"*") || lists(cors, origin);
    !is_own && !request.config.cors.as_ref().is_some_and(allows)
}

fn lists(cors: &Cors, origin: &[u8]) -> bool {
    let mut origins = cors.origins.iter();
    origins.any(|each| each.0.0.as_bytes().eq_ignore_ascii_case(origin))
}
