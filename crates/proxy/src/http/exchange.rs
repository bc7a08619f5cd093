//! One request and its reply, over a Pingora session. `receive` reads the body, and `send` replies.

mod receive;
mod send;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use http::header::{self, AsHeaderName};
use http::{HeaderName, HeaderValue, Method, StatusCode};
use pingora_core::apps::{HttpPersistentSettings, ReusedHttpStream};
use pingora_core::protocols::http::ServerSession;
use pingora_http::RequestHeader;
use thumbring_objects::Credentials;
use thumbring_protocol::query;
use tokio::time::{Instant, timeout};

use super::close::{LINGER, PendingInput};
pub use super::head::Head;
use super::progress::{CutShort, Progress};
use receive::Receiving;
pub use receive::check_length;
pub(super) use send::{HTTP2_SLICE_BYTES, plain_refusal};

pub struct Exchange {
    session: ServerSession,
    progress: Arc<Progress>,
    began: Instant,
    client_timeout: Duration,
    /// Headers for the reply, whatever it turns out to be.
    always: Vec<(HeaderName, HeaderValue)>,
    status: Option<StatusCode>,
    /// Set once the body has been asked for.
    receiving: Option<Receiving>,
    /// The body could not be read, so nobody knows where the next request starts. Pingora reports
    /// such a body as done.
    unframed: bool,
    /// Why the reply is incomplete. An HTTP/1 connection must then not be used again.
    cut: Option<CutShort>,
    /// Of the reply's body, if its head gave one.
    length: Option<u64>,
    sent: u64,
}

impl Exchange {
    /// The session has read the request's head.
    pub(super) fn new(
        session: ServerSession,
        progress: &Arc<Progress>,
        client_timeout: Duration,
    ) -> Self {
        Self {
            session,
            progress: Arc::clone(progress),
            began: Instant::now(),
            client_timeout,
            always: Vec::new(),
            status: None,
            receiving: None,
            unframed: false,
            cut: None,
            length: None,
            sent: 0,
        }
    }

    /// Returns the session for the connection's next request, or else what the client may still send.
    pub(super) async fn end(mut self) -> Result<ServerSession, PendingInput> {
        if self.cut.is_some() {
            Box::pin(self.session.shutdown()).await;
            return Err(PendingInput::Nothing);
        }
        if self.has_unread_body() {
            let _ = Box::pin(self.session.finish_body()).await;
            // Dropping an HTTP/2 stream resets it, and curl then reports that and not the reply.
            if self.session.is_http2() {
                let _ = timeout(LINGER, Box::pin(self.session.drain_request_body())).await;
            }
            return Err(PendingInput::RestOfRequest);
        }
        let settings = HttpPersistentSettings::for_session(&self.session);
        let stream = self.session.finish().await.ok().flatten();
        let stream = stream.ok_or(PendingInput::Nothing)?;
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

    /// Adds a header to the reply, even if the reply turns out to be a refusal.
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
        query::values(self.target().1, name).map(|value| query::decode_lossy(value).into_owned())
    }

    pub fn header(&self, name: impl AsHeaderName) -> Option<&[u8]> {
        self.request().headers.get(name).map(HeaderValue::as_bytes)
    }

    /// A header's value as trimmed text, with spaces for its tabs.
    pub fn header_text(&self, name: impl AsHeaderName) -> Option<String> {
        let value = String::from_utf8_lossy(self.header(name)?);
        Some(value.replace('\t', " ").trim().to_owned())
    }

    pub fn peer(&self) -> IpAddr {
        peer(&self.session)
    }

    /// Whether the request came over TLS.
    pub fn is_secure(&self) -> bool {
        let digest = self.session.digest();
        digest.is_some_and(|digest| digest.ssl_digest.is_some())
    }

    /// Takes only the `Authorization` header, and no signature.
    pub fn credentials(&self) -> Credentials<'_> {
        Credentials::new(self.header(header::AUTHORIZATION))
    }

    pub fn close_after(&mut self) {
        self.session.set_keepalive(None);
    }
}

pub fn peer(session: &ServerSession) -> IpAddr {
    let address = session.client_addr().and_then(|address| address.as_inet());
    address.map_or(Ipv4Addr::UNSPECIFIED.into(), |address| {
        address.ip().to_canonical()
    })
}
