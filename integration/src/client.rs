//! An HTTP client for one listener, with keep-alive and no retries of its own.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy;
use hyper_util::rt::TokioExecutor;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use thumbring_protocol::net::{Network, Tcp};

use crate::connector::Connector;
use crate::wait::PATIENCE;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_');

/// One black pixel.
pub const GIF: &[u8] =
    b"GIF89a\x01\0\x01\0\x80\0\0\0\0\0\xff\xff\xff,\0\0\0\0\x01\0\x01\0\0\x02\x02D\x01\0;";

/// The URL path that names `key`.
pub fn path_of(key: &str) -> String {
    format!("/{}", utf8_percent_encode(key, ESCAPED))
}

/// `length` bytes that depend only on `label`, so a test can make them again to compare.
pub fn content(label: &str, length: usize) -> Vec<u8> {
    let seed = label
        .bytes()
        .fold(0_u64, |seed, byte| seed.wrapping_mul(257) ^ u64::from(byte));
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Cheap to clone; clones share their connections.
#[derive(Debug, Clone)]
pub struct Client {
    address: SocketAddr,
    token: Option<String>,
    pool: legacy::Client<Connector, Full<Bytes>>,
}

impl Client {
    /// A client with no credentials.
    pub fn new(address: SocketAddr) -> Self {
        Self::over(Arc::new(Tcp), address)
    }

    pub(crate) fn over(network: Arc<dyn Network>, address: SocketAddr) -> Self {
        let connector = Connector(network);
        let pool = legacy::Client::builder(TokioExecutor::new()).build(connector);
        Self {
            address,
            token: None,
            pool,
        }
    }

    /// Sends `token` as the bearer of every request.
    #[must_use]
    pub fn with_token(mut self, token: &str) -> Self {
        self.token = Some(token.to_owned());
        self
    }

    /// Where requests go.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Begins a request for a path and query, which are sent as they are.
    pub fn request(&self, method: Method, target: &str) -> Request {
        let mut head = http::Request::builder()
            .method(method)
            .uri(format!("http://{}{target}", self.address));
        if let Some(token) = &self.token {
            head = head.header("authorization", format!("Bearer {token}"));
        }
        Request {
            pool: self.pool.clone(),
            head,
            body: Bytes::new(),
            limit: PATIENCE,
        }
    }

    /// Begins a `GET` of `key`.
    pub fn get(&self, key: &str) -> Request {
        self.request(Method::GET, &path_of(key))
    }

    /// Begins a `HEAD` of `key`.
    pub fn head(&self, key: &str) -> Request {
        self.request(Method::HEAD, &path_of(key))
    }

    /// Begins a `PUT` of `key`.
    pub fn put(&self, key: &str, body: impl AsRef<[u8]>) -> Request {
        self.request(Method::PUT, &path_of(key)).body(body)
    }

    /// Begins a `DELETE` of `key`.
    pub fn delete(&self, key: &str) -> Request {
        self.request(Method::DELETE, &path_of(key))
    }
}

/// A request being built.
#[derive(Debug)]
#[must_use = "a request does nothing until it is sent"]
pub struct Request {
    pool: legacy::Client<Connector, Full<Bytes>>,
    head: http::request::Builder,
    body: Bytes,
    limit: Duration,
}

impl Request {
    /// Adds a header.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.head = self.head.header(name, value);
        self
    }

    /// Sets the body.
    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = Bytes::copy_from_slice(body.as_ref());
        self
    }

    /// Gives up after `limit`.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.limit = limit;
        self
    }

    /// Sends the request. The error says why no whole reply came.
    pub async fn try_send(self) -> Result<Reply, String> {
        let request = self
            .head
            .body(Full::new(self.body))
            .expect("a valid request");
        let line = format!("{} {}", request.method(), request.uri());
        let exchange = async {
            let response = self.pool.request(request).await;
            let (head, body) = response
                .map_err(|error| format!("{line}: {error:?}"))?
                .into_parts();
            let body = body
                .collect()
                .await
                .map_err(|error| format!("{line}: {error:?}"))?;
            let body = body.to_bytes().into();
            Ok(Reply {
                status: head.status.as_u16(),
                headers: head.headers,
                body,
            })
        };
        let outcome = tokio::time::timeout(self.limit, exchange).await;
        outcome.unwrap_or_else(|_| Err(format!("{line}: no reply in {:?}", self.limit)))
    }

    /// Sends the request, and panics unless a whole reply comes.
    pub async fn send(self) -> Reply {
        self.try_send()
            .await
            .unwrap_or_else(|error| panic!("{error}"))
    }

    /// Sends the request, and panics unless the reply has this status.
    pub async fn expect(self, status: u16) -> Reply {
        let asked = format!("{:?} {:?}", self.head.method_ref(), self.head.uri_ref());
        let reply = self.send().await;
        assert_eq!(reply.status, status, "{asked} gave {reply:?}");
        reply
    }
}

/// A whole reply.
#[derive(Clone)]
pub struct Reply {
    /// The status code.
    pub status: u16,
    /// The headers.
    pub headers: HeaderMap<http::HeaderValue>,
    /// The body.
    pub body: Vec<u8>,
}

impl Reply {
    /// A header's value, if it was sent.
    pub fn header(&self, name: &str) -> Option<&str> {
        let name = HeaderName::try_from(name).expect("a header name");
        self.headers
            .get(name)
            .map(|value| value.to_str().expect("an ASCII header"))
    }

    /// How many synced copies a write's reply reports.
    #[track_caller]
    pub fn copies(&self) -> usize {
        let copies = self
            .header("thumbring-copies")
            .and_then(|value| value.parse().ok());
        copies.unwrap_or_else(|| panic!("no Thumbring-Copies in {self:?}"))
    }

    /// The body as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The body as JSON.
    #[track_caller]
    pub fn json<T: DeserializeOwned>(&self) -> T {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Asserts a refusal as the interface promises it: this status and one line of plain text.
    #[track_caller]
    pub fn assert_refusal(&self, status: u16) {
        assert_eq!(self.status, status, "{self:?}");
        let plain = self
            .header("content-type")
            .is_some_and(|kind| kind.starts_with("text/plain"));
        assert!(
            plain && self.text().trim().lines().count() == 1,
            "not one plain line: {self:?}"
        );
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = String::from_utf8_lossy(&self.body[..self.body.len().min(400)]);
        write!(
            f,
            "{} {:?}, {} bytes: {start:?}",
            self.status,
            self.headers,
            self.body.len()
        )
    }
}
