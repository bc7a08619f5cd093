//! Reading a request's body.

use bytes::Bytes;
use http::{HeaderName, StatusCode, Version, header};
use thumbring_config::Size;
use thumbring_objects::Error;
use tokio::time::Instant;

use super::Exchange;
use crate::http::progress::CutShort;
use crate::http::refusal::Refusal;

/// Less than this in `client_timeout` counts as a stall. Otherwise a client could hold a request
/// open by sending a byte now and then.
const LEAST_PROGRESS_BYTES: usize = 256;

/// What has come since the body last made progress.
#[derive(Default)]
pub(super) struct Receiving {
    /// When more was first asked for.
    since: Option<Instant>,
    bytes: usize,
}

impl Exchange {
    pub fn declared_length(&self) -> Option<u64> {
        str::from_utf8(self.header(header::CONTENT_LENGTH)?)
            .ok()?
            .parse()
            .ok()
    }

    /// Whether the head says that there is a body, even an empty one.
    pub fn announces_body(&self) -> bool {
        let framing = [header::CONTENT_LENGTH, header::TRANSFER_ENCODING];
        framing.iter().any(|name| self.header(name).is_some())
    }

    /// Each coding that a header lists.
    pub fn codings(&self, name: HeaderName) -> impl Iterator<Item = &[u8]> {
        let lines = self.request().headers.get_all(name).iter();
        let codings = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
        let codings = codings.map(<[u8]>::trim_ascii);
        codings.filter(|coding| !coding.is_empty())
    }

    /// Pingora undoes a final `chunked`, and ignores any coding before it.
    pub fn expect_plain_transfer(&self) -> Result<(), Refusal> {
        let cause = "Transfer-Encoding can only be chunked; send the file uncompressed";
        match self.codings(header::TRANSFER_ENCODING).count() {
            0 | 1 => Ok(()),
            _ => Err(Refusal::new(StatusCode::NOT_IMPLEMENTED, cause)),
        }
    }

    /// Refuses a body that says in advance that it is too large.
    pub fn expect_at_most(&self, limit: Size) -> Result<(), Refusal> {
        check_length(self.declared_length().unwrap_or(0), limit)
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
        let receiving = self.receiving.get_or_insert_default();
        let since = *receiving.since.get_or_insert_with(Instant::now);
        let read = self.session.read_request_body();
        let result = self.progress.watch(since, self.client_timeout, read).await;
        self.unframed = !matches!(result, Some(Ok(_)));
        match result {
            Some(Ok(chunk)) => {
                receiving.bytes += chunk.as_ref().map_or(0, Bytes::len);
                if receiving.bytes >= LEAST_PROGRESS_BYTES {
                    *receiving = Receiving::default();
                    self.progress.advance();
                }
                Ok(chunk)
            }
            Some(Err(_)) if self.progress.ended() == Some(CutShort::Shutdown) => {
                Err(Refusal::unavailable("the proxy is stopping"))
            }
            Some(Err(_)) => Err(Refusal::bad_request(
                "the body is cut short or badly chunked",
            )),
            None => Err(Refusal::new(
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
            check_length(body.len() as u64, limit)?;
        }
        Ok(body)
    }

    /// Ends once the client has closed the connection, or its half of it, or reset its stream.
    pub async fn client_left(&mut self) {
        let is_closed =
            self.session.is_body_done() && self.session.read_body_or_idle(true).await.is_err();
        if !is_closed {
            std::future::pending().await
        }
    }
}

pub fn check_length(length: u64, limit: Size) -> Result<(), Refusal> {
    match Size(length) <= limit {
        true => Ok(()),
        false => Err(Error::TooLarge(limit).into()),
    }
}
