//! Kept-alive connections to one listener, and how often a request is tried again.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::request::Builder;
use http::{HeaderMap, Request, StatusCode, header};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use thumbring_protocol::Secret;
use thumbring_protocol::time::Backoff;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::{AT_ONCE, CHUNK_BYTES, Setback};
use crate::admin::{CONNECT_TIMEOUT, REPLY_TIMEOUT};
use crate::failure::Failure;
use crate::output::printable_bytes;

/// About nine seconds of tries, in which a proxy finds its way round a dead node.
const TRIES: u32 = 9;
/// How long a proxy may be away, or turn every request down, before the run stops.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_TEXT_BYTES: usize = 1 << 20;

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

pub fn whole(bytes: Bytes) -> Body {
    let body = Full::new(bytes).map_err(|never| match never {});
    body.boxed_unsync()
}

pub struct Link {
    address: String,
    authorization: Option<String>,
    idle: RefCell<Vec<SendRequest<Body>>>,
    /// When a request was last let in.
    heard: Cell<Option<Instant>>,
    /// Files that have used up their tries since a second try last helped.
    given_up: Cell<usize>,
}

pub struct Reply<'a> {
    pub status: StatusCode,
    headers: HeaderMap,
    body: Incoming,
    link: &'a Link,
    /// Used again once the reply has been read to its end.
    connection: Option<SendRequest<Body>>,
}

impl Link {
    pub fn new(address: String, token: Option<&Secret>) -> Self {
        Self {
            address,
            authorization: token.map(|token| format!("Bearer {}", token.expose())),
            idle: RefCell::default(),
            heard: Cell::default(),
            given_up: Cell::default(),
        }
    }

    /// Repeats `attempt` through setbacks that may pass.
    pub async fn persist<T>(
        &self,
        mut attempt: impl AsyncFnMut() -> Result<T, Setback>,
    ) -> Result<T, Setback> {
        let (mut tries, mut backoff, mut failing_since) = (1, Backoff::default(), None);
        let mut readings = 1;
        loop {
            let (cause, counts) = match attempt().await {
                Err(Setback::Changing) if readings < TRIES => {
                    readings += 1;
                    backoff.wait().await;
                    continue;
                }
                Err(Setback::Busy(cause)) => (cause, false),
                Err(Setback::Passing(cause)) => (cause, true),
                result => {
                    if tries > 1 && result.is_ok() {
                        self.given_up.set(0);
                    }
                    return result;
                }
            };
            let since = *failing_since.get_or_insert_with(Instant::now);
            if since.max(self.heard.get().unwrap_or(since)).elapsed() > PATIENCE {
                return Err(Setback::Fatal(Failure::Failed(cause)));
            }
            // With all of some keys' owners gone, waiting for each such key would take hours.
            let is_hopeless = self.given_up.get() >= AT_ONCE;
            if counts && tries >= if is_hopeless { 2 } else { TRIES } {
                self.given_up.set(self.given_up.get() + 1);
                return Err(Setback::Lasting(cause));
            }
            tries += u32::from(counts);
            backoff.wait().await;
            sleep(Duration::from_millis(fastrand::u64(..100))).await;
        }
    }

    pub async fn send(&self, request: Builder, body: Body) -> Result<Reply<'_>, Setback> {
        let mut request = request.header(header::HOST, &self.address);
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let sent = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&sent);
        let body = body.map_frame(move |frame| {
            let bytes = frame.data_ref().map_or(0, Bytes::len);
            counter.fetch_add(bytes as u64, Ordering::Relaxed);
            frame
        });
        let request = request.body(body.boxed_unsync());
        let request: Request<Body> = request.map_err(|e| Setback::Lasting(e.to_string()))?;

        let mut connection = self.connection().await?;
        let mut reply = Box::pin(connection.send_request(request));
        // A slow upload may take any time while it moves, and the nodes get longer for a large one.
        let mut seen = 0;
        let reply = loop {
            match timeout(REPLY_TIMEOUT + Duration::from_secs(seen >> 19), &mut reply).await {
                Ok(reply) => break reply.map_err(|error| self.broke(error))?,
                Err(_) if sent.load(Ordering::Relaxed) > seen => {
                    seen = sent.load(Ordering::Relaxed);
                }
                Err(_) => return Err(self.broke("it does not answer")),
            }
        };
        let (head, body) = reply.into_parts();
        if head.status != StatusCode::TOO_MANY_REQUESTS {
            self.heard.set(Some(Instant::now()));
        }
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            body,
            link: self,
            connection: Some(connection),
        })
    }

    /// Fails at once if nothing listens there, which later on is taken for a restart.
    pub async fn check(&self) -> Result<(), Failure> {
        match self.connect().await {
            Ok(connection) => self.idle.borrow_mut().push(connection),
            Err(error) => return Err(Failure::Failed(self.blame(error))),
        }
        Ok(())
    }

    async fn connection(&self) -> Result<SendRequest<Body>, Setback> {
        loop {
            let idle = self.idle.borrow_mut().pop();
            let Some(mut connection) = idle else {
                let connection = self.connect().await;
                return connection.map_err(|error| Setback::Busy(self.blame(error)));
            };
            if let Ok(Ok(())) = timeout(CONNECT_TIMEOUT, connection.ready()).await {
                return Ok(connection);
            }
        }
    }

    async fn connect(&self) -> io::Result<SendRequest<Body>> {
        let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(&self.address)).await??;
        stream.set_nodelay(true)?;
        let mut builder = http1::Builder::new();
        builder.max_buf_size(CHUNK_BYTES / 2);
        let handshake = builder.handshake(TokioIo::new(stream)).await;
        let (sender, connection) = handshake.map_err(io::Error::other)?;
        tokio::spawn(connection);
        Ok(sender)
    }

    fn blame(&self, cause: impl Display) -> String {
        format!("the proxy at {}: {cause}", self.address)
    }

    fn broke(&self, cause: impl Display) -> Setback {
        Setback::Passing(self.blame(cause))
    }
}

impl Reply<'_> {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// `None` at the end of the body.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Setback> {
        let link = self.link;
        let frame = timeout(REPLY_TIMEOUT, self.body.frame()).await;
        let Some(frame) = frame.map_err(|_| link.broke("its reply stalled"))? else {
            link.idle.borrow_mut().extend(self.connection.take());
            return Ok(None);
        };
        let frame = frame.map_err(|_| link.broke("its reply broke off"))?;
        if self.status.is_success() {
            link.heard.set(Some(Instant::now()));
        }
        Ok(Some(frame.into_data().unwrap_or_default()))
    }

    /// The rest of a short reply.
    pub async fn text(mut self) -> Result<Vec<u8>, Setback> {
        let mut text = Vec::new();
        while text.len() < MAX_TEXT_BYTES
            && let Some(chunk) = self.chunk().await?
        {
            text.extend_from_slice(&chunk);
        }
        Ok(text)
    }

    /// What an unwanted reply comes to.
    pub async fn refusal(mut self) -> Setback {
        // The request's body may not have been read.
        self.connection = None;
        let status = self.status;
        let text = self.text().await.unwrap_or_default();
        let line = text.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let cause = format!(
            "{} ({status})",
            printable_bytes(&line[..line.len().min(200)])
        );
        let cause = cause.trim_start().to_owned();
        match status.as_u16() {
            429 => Setback::Busy(cause),
            408 | 500 | 502..=504 => Setback::Passing(cause),
            _ => Setback::Lasting(cause),
        }
    }
}
