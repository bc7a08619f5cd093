//! Kept-alive connections to one listener, and reading its replies.

use std::cell::RefCell;
use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::request::Builder;
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::endpoint::{Body, CONNECT_TIMEOUT, Connection, Endpoint, REPLY_TIMEOUT, full_body};
use super::retry::Retrier;
use crate::error::{Error, FileError};
use crate::printable::printable_bytes;

const MAX_TEXT_BYTES: usize = 1 << 20;

pub struct PooledClient {
    endpoint: Endpoint,
    idle: RefCell<Vec<Connection>>,
    retrier: Retrier,
}

pub struct Reply<'a> {
    pub status: StatusCode,
    headers: HeaderMap,
    body: Incoming,
    client: &'a PooledClient,
    /// Goes back to the pool once the reply has been read to its end.
    connection: Option<Connection>,
}

impl PooledClient {
    pub fn new(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            idle: RefCell::default(),
            retrier: Retrier::default(),
        }
    }

    /// Repeats `attempt` for as long as its errors may pass.
    pub async fn retry<T>(
        &self,
        attempt: impl AsyncFnMut() -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        self.retrier.run(attempt).await
    }

    pub async fn send_empty(&self, request: Builder) -> Result<Reply<'_>, FileError> {
        self.send(request, full_body(Bytes::new())).await
    }

    pub async fn send(&self, request: Builder, body: Body) -> Result<Reply<'_>, FileError> {
        let sent = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&sent);
        let body = body.map_frame(move |frame| {
            let bytes = frame.data_ref().map_or(0, Bytes::len);
            counter.fetch_add(bytes as u64, Ordering::Relaxed);
            frame
        });
        let request = self.endpoint.add_headers(request).body(body.boxed_unsync());
        let request = request.map_err(|e| FileError::Permanent(e.to_string()))?;

        let mut connection = self.connection().await?;
        let mut reply = Box::pin(connection.send_request(request));
        // An upload may take any time while its bytes keep moving. The nodes then get a further
        // second for each half MiB.
        let mut seen = 0;
        let reply = loop {
            match timeout(REPLY_TIMEOUT + Duration::from_secs(seen >> 19), &mut reply).await {
                Ok(reply) => break reply.map_err(|error| self.transient(error))?,
                Err(_) if sent.load(Ordering::Relaxed) > seen => {
                    seen = sent.load(Ordering::Relaxed);
                }
                Err(_) => return Err(self.transient("it does not answer")),
            }
        };
        let (head, body) = reply.into_parts();
        if head.status != StatusCode::TOO_MANY_REQUESTS {
            self.retrier.mark_alive();
        }
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            body,
            client: self,
            connection: Some(connection),
        })
    }

    /// Fails at once if nothing listens. A later request takes that for a restart, and waits.
    pub async fn check_reachable(&self) -> Result<(), Error> {
        match self.connect().await {
            Ok(connection) => self.idle.borrow_mut().push(connection),
            Err(error) => return Err(Error::Failed(self.describe(error))),
        }
        Ok(())
    }

    async fn connection(&self) -> Result<Connection, FileError> {
        loop {
            let idle = self.idle.borrow_mut().pop();
            let Some(mut connection) = idle else {
                let connection = self.connect().await;
                return connection.map_err(|error| FileError::Busy(self.describe(error)));
            };
            if let Ok(Ok(())) = timeout(CONNECT_TIMEOUT, connection.ready()).await {
                return Ok(connection);
            }
        }
    }

    async fn connect(&self) -> io::Result<Connection> {
        timeout(CONNECT_TIMEOUT, self.endpoint.connect()).await?
    }

    fn describe(&self, cause: impl Display) -> String {
        format!("the proxy at {}: {cause}", self.endpoint.address)
    }

    fn transient(&self, cause: impl Display) -> FileError {
        FileError::Transient(self.describe(cause))
    }
}

impl Reply<'_> {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// `None` at the end of the body.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, FileError> {
        let client = self.client;
        let frame = timeout(REPLY_TIMEOUT, self.body.frame()).await;
        let Some(frame) = frame.map_err(|_| client.transient("its reply stalled"))? else {
            client.idle.borrow_mut().extend(self.connection.take());
            return Ok(None);
        };
        let frame = frame.map_err(|_| client.transient("its reply broke off"))?;
        if self.status.is_success() {
            client.retrier.mark_alive();
        }
        Ok(Some(frame.into_data().unwrap_or_default()))
    }

    /// The rest of a short reply.
    pub async fn text(mut self) -> Result<Vec<u8>, FileError> {
        let mut text = Vec::new();
        while text.len() < MAX_TEXT_BYTES
            && let Some(chunk) = self.chunk().await?
        {
            text.extend_from_slice(&chunk);
        }
        Ok(text)
    }

    /// The error for a reply with an unwanted status.
    pub async fn into_error(mut self) -> FileError {
        // The server may not have read the request's body, so the connection cannot be used again.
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
            429 => FileError::Busy(cause),
            408 | 500 | 502..=504 => FileError::Transient(cause),
            _ => FileError::Permanent(cause),
        }
    }
}
