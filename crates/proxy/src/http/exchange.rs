//! One request and its reply, over a Pingora session.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{self, AsHeaderName};
use http::{HeaderName, HeaderValue, Method, StatusCode, Version};
use pingora_core::apps::{HttpPersistentSettings, ReusedHttpStream};
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use pingora_http::{RequestHeader, ResponseHeader};
use thumbring_protocol::Secret;
use thumbring_protocol::config::Size;
use tokio::time::{timeout, timeout_at};

use super::refusal::Refusal;

/// Past its first `client_timeout`, a body must have come at this many bytes a second on average.
const SLOWEST_BODY: u64 = 1024;
/// After a refusal, how long the rest of the request is read and dropped. Closing at once would
/// reset the connection, and many clients would then never see the refusal.
pub(super) const LINGER: Duration = Duration::from_secs(5);

/// A reply's status and headers.
pub struct Head(Box<ResponseHeader>);

impl Head {
    pub fn new(status: StatusCode) -> Self {
        let head = ResponseHeader::build_no_case(status, Some(14));
        Self(Box::new(head.expect("a status code is valid")))
    }

    /// A value that is not allowed in a header is left out.
    pub fn with(mut self, name: HeaderName, value: impl TryInto<HeaderValue>) -> Self {
        if let Ok(value) = value.try_into() {
            let _ = self.0.insert_header(name, value);
        }
        self
    }

    pub fn maybe(self, name: HeaderName, value: Option<impl TryInto<HeaderValue>>) -> Self {
        match value {
            Some(value) => self.with(name, value),
            None => self,
        }
    }

    pub fn with_all(self, headers: &[(HeaderName, HeaderValue)]) -> Self {
        headers.iter().fold(self, |head, (name, value)| {
            head.with(name.clone(), value.clone())
        })
    }

    pub fn with_static(self, name: HeaderName, value: &'static str) -> Self {
        self.with(name, HeaderValue::from_static(value))
    }
}

pub struct Exchange {
    session: ServerSession,
    began: Instant,
    client_timeout: Duration,
    /// Headers for the reply, whatever it turns out to be.
    always: Vec<(HeaderName, HeaderValue)>,
    status: Option<StatusCode>,
    /// When the body was first asked for, and how much of it has come.
    receiving: Option<(Instant, u64)>,
    /// The body could not be read, so where the next request starts is unknown. Pingora calls such
    /// a body done.
    unframed: bool,
    /// The reply is incomplete, so the connection must not be used again.
    broken: bool,
    sent: u64,
}

impl Exchange {
    /// The session has read the request's head.
    pub fn new(session: ServerSession, client_timeout: Duration) -> Self {
        Self {
            session,
            began: Instant::now(),
            client_timeout,
            always: Vec::new(),
            status: None,
            receiving: None,
            unframed: false,
            broken: false,
            sent: 0,
        }
    }

    /// Returns the session for the connection's next request. Failing that, returns the connection
    /// if the client may still be sending on it.
    pub async fn end(mut self) -> Result<ServerSession, Option<Stream>> {
        if self.broken {
            Box::pin(self.session.shutdown()).await;
            return Err(None);
        }
        if self.has_unread_body() {
            let _ = Box::pin(self.session.finish_body()).await;
            if let ServerSession::H1(session) = self.session {
                return Err(Some(session.into_inner()));
            }
            // Dropping an HTTP/2 stream resets it, and curl then reports that and not the reply.
            let _ = timeout(LINGER, Box::pin(self.session.drain_request_body())).await;
            return Err(None);
        }
        let settings = HttpPersistentSettings::for_session(&self.session);
        let stream = self.session.finish().await.ok().flatten().ok_or(None)?;
        let (stream, settings) = ReusedHttpStream::from_reusable_stream(stream, settings).consume();
        let mut session = ServerSession::new_http1(stream);
        if let Some(settings) = settings {
            settings.apply_to_session(&mut session);
        }
        Ok(session)
    }

    fn has_unread_body(&mut self) -> bool {
        self.unframed || !self.session.is_body_done()
    }

    pub fn began(&self) -> Instant {
        self.began
    }

    pub fn always(&mut self, name: HeaderName, value: HeaderValue) {
        self.always.push((name, value));
    }

    pub fn request(&self) -> &RequestHeader {
        self.session.req_header()
    }

    pub fn method(&self) -> &Method {
        &self.request().method
    }

    /// The path and the query, as they were sent.
    pub fn target(&self) -> (&[u8], &[u8]) {
        let request = self.request();
        // A target may also be a whole URL, whose path is in the parsed form.
        let target = match request.raw_path() {
            raw @ [b'/', ..] => raw,
            raw => match request.uri.path_and_query() {
                Some(parsed) if raw.windows(3).any(|three| three == b"://") => {
                    parsed.as_str().as_bytes()
                }
                _ => raw,
            },
        };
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
        peer(&self.session)
    }

    pub fn require_token<'a>(
        &self,
        mut tokens: impl Iterator<Item = &'a Secret>,
        name: &str,
    ) -> Result<(), Refusal> {
        let cause = match self.header(header::AUTHORIZATION) {
            Some(given) if tokens.any(|token| token.authorizes(given)) => return Ok(()),
            Some(_) => format!("the {name} token is wrong"),
            None => format!("the {name} token is missing; send Authorization: Bearer <token>"),
        };
        Err(Refusal::new(StatusCode::UNAUTHORIZED, cause))
    }

    pub fn declared_length(&self) -> Option<u64> {
        str::from_utf8(self.header(header::CONTENT_LENGTH)?)
            .ok()?
            .parse()
            .ok()
    }

    /// Refuses a body that says in advance that it is too large.
    pub fn expect_at_most(&self, limit: Size) -> Result<(), Refusal> {
        within(self.declared_length().unwrap_or(0), limit)
    }

    /// The next piece of the request's body.
    pub async fn receive(&mut self) -> Result<Option<Bytes>, Refusal> {
        if self.receiving.is_none()
            && self.request().version == Version::HTTP_11
            && self
                .header(header::EXPECT)
                .is_some_and(|v| v.eq_ignore_ascii_case(b"100-continue"))
        {
            let _ = self.session.write_continue_response().await;
        }
        let (since, received) = self.receiving.get_or_insert((Instant::now(), 0));
        let stall = Instant::now() + self.client_timeout;
        let too_slow = *since + self.client_timeout + Duration::from_secs(*received / SLOWEST_BODY);
        let deadline = stall.min(too_slow);
        let result = timeout_at(deadline.into(), self.session.read_request_body()).await;
        self.unframed = !matches!(result, Ok(Ok(_)));
        match result {
            Ok(Ok(chunk)) => {
                *received += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
                Ok(chunk)
            }
            Ok(Err(_)) if Instant::now() < deadline => Err(Refusal::bad_request(
                "the body is cut short or badly chunked",
            )),
            _ => Err(Refusal::new(
                StatusCode::REQUEST_TIMEOUT,
                "the body came too slowly",
            )),
        }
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

    /// Ends once the client has closed the connection, or its half of it, or reset its stream.
    pub async fn client_left(&mut self) {
        let is_closed = self.session.is_body_done()
            && self.session.read_body_or_idle(true).await.is_err()
            // The wire takes a long silence for a stall, but this client is only waiting.
            && self.began.elapsed() < self.client_timeout;
        if !is_closed {
            std::future::pending().await
        }
    }

    pub fn close_after(&mut self) {
        self.session.set_keepalive(None);
    }

    /// Sends the reply's head. With no length, the body is chunked.
    pub async fn start(&mut self, mut head: Head, length: Option<u64>) {
        let status = head.0.status;
        self.status = Some(status);
        for (name, value) in self.always.drain(..) {
            let _ = head.0.append_header(name, value);
        }
        if self.has_unread_body() {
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

    pub fn wants_body(&self) -> bool {
        !self.broken && self.method() != Method::HEAD
    }

    /// Sends some of the reply's body. Returns whether the client is still there.
    pub async fn send(&mut self, bytes: Bytes) -> bool {
        if self.wants_body() && !bytes.is_empty() {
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
        self.status.unwrap_or_else(|| Refusal::client_gone().status)
    }

    pub fn bytes_sent(&self) -> u64 {
        self.sent
    }
}

pub fn peer(session: &ServerSession) -> IpAddr {
    let address = session.client_addr().and_then(|address| address.as_inet());
    address.map_or(Ipv4Addr::UNSPECIFIED.into(), |address| {
        address.ip().to_canonical()
    })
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
