//! One request and its reply, over a Pingora session.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, AsHeaderName};
use http::{HeaderName, HeaderValue, Method, StatusCode, Version};
use pingora_core::apps::{HttpPersistentSettings, ReusedHttpStream};
use pingora_core::protocols::http::ServerSession;
use pingora_http::{RequestHeader, ResponseHeader};
use thumbring_protocol::Secret;
use thumbring_protocol::config::Size;
use tokio::time::timeout;

use super::refusal::Refusal;

const KEEP_ALIVE_SECONDS: u64 = 75;
/// How long a client may stall, in sending or in receiving.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);
/// After refusing an upload, how long its body is read and dropped. Closing at once would reset
/// the connection, and many clients would then never see the refusal.
const LINGER: Duration = Duration::from_secs(5);
/// NGINX's status for a client that left before the reply.
const CLIENT_LEFT: u16 = 499;

/// A reply's status and headers.
pub struct Head(Box<ResponseHeader>);

impl Head {
    pub fn new(status: StatusCode) -> Self {
        let head = ResponseHeader::build_no_case(status, Some(12));
        Self(Box::new(head.expect("a status code is valid")))
    }

    /// A value that is not allowed in a header is left out.
    pub fn with(mut self, name: HeaderName, value: impl TryInto<HeaderValue>) -> Self {
        if let Ok(value) = value.try_into() {
            let _ = self.0.insert_header(name, value);
        }
        self
    }

    pub fn with_static(self, name: HeaderName, value: &'static str) -> Self {
        self.with(name, HeaderValue::from_static(value))
    }
}

pub struct Exchange {
    session: ServerSession,
    status: Option<StatusCode>,
    continued: bool,
    /// The reply is incomplete, so the connection must not be used again.
    broken: bool,
    sent: u64,
}

impl Exchange {
    /// Reads a request's head. `None` if the connection is finished.
    pub async fn begin(mut session: ServerSession) -> Option<Self> {
        session.set_read_timeout(Some(CLIENT_TIMEOUT));
        session.set_write_timeout(Some(CLIENT_TIMEOUT));
        match session.read_request().await {
            Ok(true) => {}
            Ok(false) => return None,
            Err(error) => {
                if *error.etype() == pingora_core::ErrorType::InvalidHTTPHeader {
                    let cause = Bytes::from_static(b"the request is not valid HTTP\n");
                    let _ = session.respond_error_with_body(400, cause).await;
                }
                return None;
            }
        }
        if session.get_keepalive().is_some() {
            session.set_keepalive(Some(KEEP_ALIVE_SECONDS));
        }
        session.set_pipelining_enabled(true);
        session.set_close_on_response_before_downstream_finish(false);
        Some(Self {
            session,
            status: None,
            continued: false,
            broken: false,
            sent: 0,
        })
    }

    pub async fn end(mut self) -> Option<ReusedHttpStream> {
        if self.broken {
            self.session.shutdown().await;
            return None;
        }
        if !self.session.is_body_done() {
            let _ = self.session.finish_body().await;
            let _ = timeout(LINGER, self.session.drain_request_body()).await;
            return None;
        }
        let settings = HttpPersistentSettings::for_session(&self.session);
        let stream = self.session.finish().await.ok()??;
        Some(ReusedHttpStream::from_reusable_stream(stream, settings))
    }

    pub fn request(&self) -> &RequestHeader {
        self.session.req_header()
    }

    pub fn method(&self) -> &Method {
        &self.request().method
    }

    /// The path and the query, as they were sent.
    pub fn target(&self) -> (&[u8], &[u8]) {
        let target = self.request().raw_path();
        match target.iter().position(|&byte| byte == b'?') {
            Some(mark) => (&target[..mark], &target[mark + 1..]),
            None => (target, b""),
        }
    }

    /// Each value of a query parameter, decoded.
    pub fn parameters<'a>(&'a self, name: &'a str) -> impl Iterator<Item = String> + 'a {
        let pairs = self.target().1.split(|&byte| byte == b'&');
        pairs.filter_map(move |pair| match pair.strip_prefix(name.as_bytes())? {
            [] => Some(String::new()),
            [b'=', value @ ..] => Some(
                percent_encoding::percent_decode(value)
                    .decode_utf8_lossy()
                    .into_owned(),
            ),
            _ => None,
        })
    }

    pub fn header(&self, name: impl AsHeaderName) -> Option<&[u8]> {
        self.request().headers.get(name).map(HeaderValue::as_bytes)
    }

    pub fn peer(&self) -> IpAddr {
        let address = self
            .session
            .client_addr()
            .and_then(|address| address.as_inet());
        address.map_or(Ipv4Addr::UNSPECIFIED.into(), |address| {
            address.ip().to_canonical()
        })
    }

    pub fn require_token(&self, token: &Secret, name: &str) -> Result<(), Refusal> {
        let cause = match self.header(header::AUTHORIZATION) {
            Some(given) if token.authorizes(given) => return Ok(()),
            Some(_) => format!("the {name} token is wrong"),
            None => format!("the {name} token is missing; send Authorization: Bearer <token>"),
        };
        Err(Refusal::new(StatusCode::UNAUTHORIZED, cause))
    }

    /// Refuses a body that says in advance that it is too large.
    pub fn expect_at_most(&self, limit: Size) -> Result<(), Refusal> {
        let length = self.header(header::CONTENT_LENGTH);
        match length.and_then(|length| str::from_utf8(length).ok()?.parse().ok()) {
            Some(length) => within(length, limit),
            None => Ok(()),
        }
    }

    /// The next piece of the request's body.
    pub async fn receive(&mut self) -> Result<Option<Bytes>, Refusal> {
        if !std::mem::replace(&mut self.continued, true)
            && self.request().version != Version::HTTP_10
            && self
                .header(header::EXPECT)
                .is_some_and(|v| v.eq_ignore_ascii_case(b"100-continue"))
        {
            let _ = self.session.write_continue_response().await;
        }
        self.session
            .read_request_body()
            .await
            .map_err(|error| match error.etype() {
                pingora_core::ErrorType::ReadTimedout => {
                    Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body stalled")
                }
                _ => Refusal::bad_request("the body is cut short or badly chunked"),
            })
    }

    pub async fn receive_all(&mut self, limit: Size) -> Result<Vec<u8>, Refusal> {
        self.expect_at_most(limit)?;
        let mut body = Vec::new();
        while let Some(chunk) = self.receive().await? {
            body.extend_from_slice(&chunk);
            within(body.len() as u64, limit)?;
        }
        Ok(body)
    }

    pub fn close_after(&mut self) {
        self.session.set_keepalive(None);
    }

    /// Sends the reply's head. With no length, the body is chunked.
    pub async fn start(&mut self, mut head: Head, length: Option<u64>) {
        let status = head.0.status;
        self.status = Some(status);
        if !self.session.is_body_done() {
            self.close_after();
        }
        head = match length {
            _ if matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) => head,
            Some(length) => head.with(header::CONTENT_LENGTH, length),
            None if self.request().version == Version::HTTP_11 => {
                head.with_static(header::TRANSFER_ENCODING, "chunked")
            }
            None => {
                self.close_after();
                head
            }
        };
        self.broken |= self.session.write_response_header(head.0).await.is_err();
    }

    /// Sends some of the reply's body. Returns whether the client is still there.
    pub async fn send(&mut self, bytes: Bytes) -> bool {
        if !self.broken && !bytes.is_empty() && self.method() != Method::HEAD {
            self.sent += bytes.len() as u64;
            self.broken = self
                .session
                .write_response_body(bytes, false)
                .await
                .is_err();
        }
        !self.broken
    }

    /// Ends a reply short of its length, which is the only way left to say that it failed.
    pub fn abort(&mut self) {
        self.broken = true;
    }

    pub async fn reply(&mut self, head: Head, body: Bytes) {
        self.start(head, Some(body.len() as u64)).await;
        self.send(body).await;
    }

    pub async fn text(&mut self, head: Head, line: &str) {
        let head = head
            .with_static(header::CONTENT_TYPE, "text/plain; charset=utf-8")
            .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
        self.reply(head, format!("{line}\n").into()).await;
    }

    pub async fn json(&mut self, status: StatusCode, value: &impl serde::Serialize) {
        let mut body = serde_json::to_vec_pretty(value).unwrap_or_default();
        body.push(b'\n');
        let head = Head::new(status).with_static(header::CONTENT_TYPE, "application/json");
        self.reply(head, body.into()).await;
    }

    pub async fn refuse(&mut self, refusal: Refusal) {
        let mut head = Head::new(refusal.status).with_static(header::CACHE_CONTROL, "no-store");
        if let Some((name, value)) = refusal.header {
            head = head.with(name, value);
        }
        self.text(head, &refusal.cause).await;
    }

    pub fn status(&self) -> StatusCode {
        let left = || StatusCode::from_u16(CLIENT_LEFT).unwrap_or_default();
        self.status.unwrap_or_else(left)
    }

    pub fn bytes_sent(&self) -> u64 {
        self.sent
    }
}

pub fn within(length: u64, limit: Size) -> Result<(), Refusal> {
    match Size(length) <= limit {
        true => Ok(()),
        false => {
            let cause = format!("the body is larger than the limit of {limit}");
            Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, cause))
        }
    }
}
