//! What an HTTP client must do to carry requests to the origin.

use std::io;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use thumbring_cluster::Unavailable;

use super::url::OriginUrl;
use crate::error::OriginError;

/// An HTTP client. It must not follow redirects or decode bodies.
#[async_trait]
pub trait Transport: Send + Sync {
    /// Sends a request with no body, and returns once the head of the final reply has come.
    /// The `Host` header is [`OriginUrl::authority`].
    async fn send(&self, origin: &OriginUrl, request: Request) -> Result<Reply, OriginError>;
}

/// The body of a [`Reply`].
#[async_trait]
pub trait Body: Send + Sync {
    /// The next piece, or `None` at the end and ever after. It must fail if the origin stalls.
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>>;
}

/// A request to the origin.
#[derive(Debug)]
#[non_exhaustive]
pub struct Request {
    /// `GET` or `HEAD`.
    pub method: Method,
    /// Percent-encoded, and with any query.
    pub path: String,
    /// All but `Host`.
    pub headers: Vec<(HeaderName, HeaderValue)>,
}

/// The origin's reply.
pub struct Reply {
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) body: Box<dyn Body>,
}

impl Reply {
    /// Takes the head as it came, and a body that has not been read.
    pub fn new(status: StatusCode, headers: HeaderMap, body: impl Body + 'static) -> Self {
        Self {
            status,
            headers,
            body: Box::new(body),
        }
    }
}

/// Reads ranges from a [`Body`].
pub(crate) struct OriginBody {
    body: Box<dyn Body>,
    ready: Bytes,
    /// Where `ready` starts.
    offset: u64,
}

impl OriginBody {
    pub(super) fn new(body: Box<dyn Body>) -> Self {
        Self {
            body,
            ready: Bytes::new(),
            offset: 0,
        }
    }

    /// As [`Object::read`](crate::Object::read). Ranges must come in order, and the bytes between
    /// them are dropped.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Bytes, Unavailable> {
        loop {
            self.take_up_to(range.start.saturating_sub(self.offset));
            if !self.ready.is_empty() {
                return Ok(self.take_up_to(range.end - range.start));
            }
            match self.body.next_chunk().await.map_err(|_| Unavailable)? {
                Some(chunk) => self.ready = chunk,
                None => return Ok(Bytes::new()),
            }
        }
    }

    fn take_up_to(&mut self, length: u64) -> Bytes {
        let length = length.min(self.ready.len() as u64);
        self.offset += length;
        self.ready.split_to(length as usize)
    }
}
