//! Single calls to a proxy's admin listener. None is tried again.

use std::fmt::Display;

use bytes::Bytes;
use http::{Method, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use thumbring_config::{Address, Secret};
use thumbring_protocol::report::{Level, StatusReport};
use tokio::time::timeout;

use super::endpoint::{CONNECT_TIMEOUT, Endpoint, REPLY_TIMEOUT, full_body};
use crate::error::Error;
use crate::printable::printable;

/// A client of a proxy's admin listener.
pub struct AdminClient {
    pub(super) endpoint: Endpoint,
}

/// A reply that is read as it arrives, and whose last line says that it is the last.
pub struct LineStream<'a> {
    pub(super) admin: &'a AdminClient,
    body: Incoming,
    /// The start of a line whose end has not arrived.
    pub(super) partial_line: Vec<u8>,
}

impl AdminClient {
    pub fn new(listen: Address, token: &Secret) -> Self {
        let endpoint = Endpoint::new(listen, Some(token));
        Self { endpoint }
    }

    /// Reads a reply in JSON.
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        self.call(Method::GET, path, Vec::new()).await
    }

    /// Sends a request, and reads its reply as JSON.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T, Error> {
        let body = self.call_raw(method, path, body).await?;
        let unexpected = |error| self.error(format_args!("its reply is unexpected: {error}"));
        serde_json::from_slice(&body).map_err(unexpected)
    }

    /// Sends a request, and returns the bytes of its reply.
    pub async fn call_raw(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<Bytes, Error> {
        self.collect(self.open(method, path, body).await?).await
    }

    /// Sends a request with no body, and returns its reply as it arrives.
    pub async fn stream(&self, method: Method, path: &str) -> Result<LineStream<'_>, Error> {
        Ok(LineStream {
            admin: self,
            body: self.open(method, path, Vec::new()).await?,
            partial_line: Vec::new(),
        })
    }

    /// A line to print if the proxy says that the files are at risk.
    pub async fn safety_warning(&self) -> Option<String> {
        let verdict = self.get::<StatusReport>("/status").await.ok()?.verdict?;
        let line = format!("warning: {}. {}", verdict.headline, verdict.reason);
        (verdict.level != Level::Safe).then(|| printable(&line))
    }

    /// An error that names this listener.
    pub fn error(&self, cause: impl Display) -> Error {
        let address = &self.endpoint.address;
        Error::Failed(format!("the admin listener at {address}: {cause}"))
    }

    /// Returns the body of a successful reply, still unread.
    async fn open(&self, method: Method, path: &str, body: Vec<u8>) -> Result<Incoming, Error> {
        let reply = timeout(REPLY_TIMEOUT, self.send(method, path, body)).await;
        let reply = reply.map_err(|_| self.error("it does not answer"))?;
        let (head, body) = reply.map_err(|error| self.error(error))?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        let body = self.collect(body).await?;
        let text = String::from_utf8_lossy(&body);
        let cause = printable(text.lines().next().unwrap_or_default());
        Err(Error::Failed(format!("{cause} ({})", head.status)))
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<Response<Incoming>, Box<dyn std::error::Error + Send + Sync>> {
        let mut connection = timeout(CONNECT_TIMEOUT, self.endpoint.connect()).await??;
        let request = Request::builder().method(method).uri(path);
        let request = self.endpoint.add_headers(request);
        let request = request.body(full_body(body.into()))?;
        Ok(connection.send_request(request).await?)
    }

    async fn collect(&self, body: Incoming) -> Result<Bytes, Error> {
        let body = timeout(REPLY_TIMEOUT, body.collect()).await;
        let body = body.map_err(|_| self.error("its reply stalled"))?;
        Ok(body.map_err(|error| self.error(error))?.to_bytes())
    }
}

impl LineStream<'_> {
    /// Waits, with no time limit, for more of the reply. Returns the lines that it completes, each
    /// with its newline. The end of the reply is an error, since a caller stops at the last line.
    pub async fn next_lines(&mut self) -> Result<Vec<u8>, Error> {
        let admin = self.admin;
        let frame = self.body.frame().await;
        let frame = frame.ok_or_else(|| admin.error("its reply ended early"))?;
        let data = frame.map_err(|error| admin.error(error))?.into_data();
        let mut lines = std::mem::take(&mut self.partial_line);
        lines.extend_from_slice(&data.unwrap_or_default());
        let last_newline = lines.iter().rposition(|&byte| byte == b'\n');
        self.partial_line = lines.split_off(last_newline.map_or(0, |at| at + 1));
        Ok(lines)
    }
}
