//! Reading a request's headers and body, and making a reply.

use std::fmt::Write;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, Full};
use hyper::body::Incoming;
use thumbring_protocol::api::header;

use crate::error::Error;

/// How long a request's body may stall.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

pub type Request = http::Request<Incoming>;
pub type Reply = http::Response<Either<Full<Bytes>, UnsyncBoxBody<Bytes, Error>>>;

/// The bytes of a file that is being stored.
pub enum Upload<'a> {
    /// They came in one frame.
    Whole(Bytes),
    Streamed(&'a mut Incoming),
}

impl Upload<'_> {
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>, Error> {
        match self {
            Self::Whole(bytes) => Ok(Some(std::mem::take(bytes)).filter(|it| !it.is_empty())),
            Self::Streamed(body) => next_chunk(body).await,
        }
    }
}

/// The one place where an error gets its status. It also logs the errors of the disk.
pub fn status_of(error: &Error) -> StatusCode {
    use thumbring_store::Error::{Full, Mismatch};
    match error {
        Error::Epoch(_) => StatusCode::CONFLICT,
        Error::Disk(Full) => StatusCode::INSUFFICIENT_STORAGE,
        Error::Disk(Mismatch) | Error::BadRequest(_) | Error::NotOwner => StatusCode::BAD_REQUEST,
        Error::Disk(_) if error.is_rebuilding() => StatusCode::SERVICE_UNAVAILABLE,
        Error::Disk(_) => {
            tracing::error!("{error}");
            StatusCode::INTERNAL_SERVER_ERROR
        }
        Error::Peer(..) | Error::SourceLacks | Error::SourceUnsure | Error::SourceCollected => {
            StatusCode::BAD_GATEWAY
        }
        Error::Indexing | Error::Stalled | Error::Outdated | Error::Busy(_) => {
            StatusCode::SERVICE_UNAVAILABLE
        }
    }
}

pub fn error_reply(error: &Error) -> Reply {
    let mut reply = text(status_of(error), &error.to_string());
    if let Error::Epoch(epoch) = error {
        reply.headers_mut().insert(header::EPOCH, (*epoch).into());
    }
    reply
}

pub fn reply(status: StatusCode, body: Bytes) -> Reply {
    let length = body.len().into();
    let mut reply = Reply::new(Either::Left(Full::new(body)));
    *reply.status_mut() = status;
    reply.headers_mut().insert(CONTENT_LENGTH, length);
    reply
}

pub fn text(status: StatusCode, line: &str) -> Reply {
    let mut reply = reply(status, format!("{line}\n").into());
    let plain = HeaderValue::from_static("text/plain; charset=utf-8");
    reply.headers_mut().insert(CONTENT_TYPE, plain);
    reply
}

pub fn set(reply: &mut Reply, name: &'static str, value: impl std::fmt::Display) {
    let mut text = String::with_capacity(128);
    let _ = write!(text, "{value}");
    // Every value that comes here is printable ASCII by construction.
    if let Ok(value) = HeaderValue::from_maybe_shared(Bytes::from(text)) {
        reply.headers_mut().insert(name, value);
    }
}

pub fn optional<T: std::str::FromStr>(headers: &HeaderMap, name: &str) -> Result<Option<T>, Error> {
    let parse = |value: &HeaderValue| {
        let parsed = value.to_str().ok().and_then(|text| text.parse().ok());
        parsed.ok_or_else(|| Error::BadRequest(format!("{name} is malformed")))
    };
    find(headers, name).map(parse).transpose()
}

/// Among so few headers, this is quicker than checking and hashing the name.
pub fn find<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a HeaderValue> {
    let found = headers.iter().find(|(each, _)| each.as_str() == name);
    found.map(|(_, value)| value)
}

pub fn required<T: std::str::FromStr>(headers: &HeaderMap, name: &str) -> Result<T, Error> {
    optional(headers, name)?.ok_or_else(|| Error::BadRequest(format!("{name} is missing")))
}

pub async fn next_chunk(body: &mut Incoming) -> Result<Option<Bytes>, Error> {
    match tokio::time::timeout(BODY_TIMEOUT, body.frame()).await {
        Ok(None) => Ok(None),
        Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
        Ok(Some(Err(_))) | Err(_) => Err(Error::BadRequest("the body was cut short".into())),
    }
}
