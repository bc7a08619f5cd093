//! Writing a reply, and knowing whether all of it left.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Method, StatusCode, Version, header};
use thumbring_objects::Object;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::{Exchange, Head};
use crate::http::progress::{CutShort, Progress};
use crate::http::refusal::Refusal;

/// A body is written in slices, so that the log can say how far it got. This is also the most that
/// one stream may have queued.
pub const HTTP2_SLICE_BYTES: usize = 256 * 1024;

/// Reports when the end of a body has left the queue. The HTTP/2 library does not say when it has
/// written or discarded queued bytes, but it drops them then.
struct LastSlice {
    bytes: Bytes,
    progress: Arc<Progress>,
    was_open: Option<oneshot::Sender<bool>>,
}

impl AsRef<[u8]> for LastSlice {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for LastSlice {
    fn drop(&mut self) {
        if let Some(was_open) = self.was_open.take() {
            let _ = was_open.send(self.progress.ended().is_none());
        }
    }
}

impl Exchange {
    /// Sends the reply's head. With no length, the body is chunked.
    pub async fn start(&mut self, mut head: Head, length: Option<u64>) {
        let status = head.status();
        (self.status, self.length) = (Some(status), length);
        for (name, value) in self.always.drain(..) {
            head = head.with(name, value);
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
        let written = self.session.write_response_header(head.finish()).await;
        self.cut = self.cut.or(written.err().map(|_| self.cause_of_failure()));
    }

    /// Whether the reply's head has been sent.
    pub fn has_started(&self) -> bool {
        self.status.is_some()
    }

    pub fn wants_body(&self) -> bool {
        self.cut.is_none() && self.method() != Method::HEAD
    }

    /// Sends some of the reply's body. Returns whether the client is still there.
    pub async fn send(&mut self, bytes: Bytes) -> bool {
        if self.wants_body() && !bytes.is_empty() {
            let result = match self.session.is_http2() {
                true => Box::pin(self.send_http2(bytes)).await,
                false => self.send_http1(bytes).await,
            };
            self.cut = result.err();
        }
        self.cut.is_none()
    }

    /// Sends some of an object's bytes. A range that ends at `u64::MAX` runs to the object's end.
    pub async fn send_range(&mut self, object: &mut Object, mut range: Range<u64>) {
        while !range.is_empty() && self.wants_body() {
            match object.read(range.clone()).await {
                Ok(chunk) if !chunk.is_empty() => {
                    range.start += chunk.len() as u64;
                    self.send(chunk).await;
                }
                Ok(_) if range.end == u64::MAX => return,
                _ => self.abort(),
            }
        }
    }

    /// The connection applies the time-out.
    async fn send_http1(&mut self, bytes: Bytes) -> Result<(), CutShort> {
        let (length, before) = (bytes.len() as u64, self.progress.written());
        let result = self.session.write_response_body(bytes, false).await;
        self.sent += length.min(self.progress.written() - before);
        result.map_err(|_| self.cause_of_failure())
    }

    async fn send_http2(&mut self, mut bytes: Bytes) -> Result<(), CutShort> {
        while !bytes.is_empty() {
            let slice = bytes.split_to(bytes.len().min(HTTP2_SLICE_BYTES));
            let sent = self.sent + slice.len() as u64;
            self.send_slice(slice, self.length == Some(sent)).await?;
            self.sent = sent;
        }
        Ok(())
    }

    /// A write only queues its bytes, so the last write also waits until they have left the queue.
    async fn send_slice(&mut self, mut slice: Bytes, is_last: bool) -> Result<(), CutShort> {
        let mut receipt = None;
        if is_last {
            let (sender, receiver) = oneshot::channel();
            receipt = Some(receiver);
            slice = Bytes::from_owner(LastSlice {
                bytes: slice,
                progress: Arc::clone(&self.progress),
                was_open: Some(sender),
            });
        }
        // A client that is still uploading may reset its stream once it has the whole reply.
        let (may_reset, session) = (self.has_unread_body(), &mut self.session);
        let write = async {
            session.write_response_body(slice, is_last).await.ok()?;
            let Some(receipt) = receipt else {
                return Some(());
            };
            let was_open = receipt.await.ok()?;
            let was_reset = session.read_body_or_idle(true).now_or_never().is_some();
            (was_open && (may_reset || !was_reset)).then_some(())
        };
        let since = Instant::now();
        let written = self.progress.watch(since, self.client_timeout, write).await;
        let written = written.ok_or(CutShort::ClientStalled)?;
        written.ok_or_else(|| self.cause_of_failure())
    }

    fn cause_of_failure(&self) -> CutShort {
        self.progress.ended().unwrap_or(CutShort::ClientLeft)
    }

    /// Ends a reply short of its length, which is the only way left to say that it failed.
    pub fn abort(&mut self) {
        self.cut.get_or_insert(CutShort::SourceFailed);
    }

    pub async fn reply(&mut self, head: Head, body: Bytes) {
        self.start(head, Some(body.len() as u64)).await;
        self.send(body).await;
    }

    pub async fn text(&mut self, head: Head, line: &str) {
        self.reply(plain(head), format!("{line}\n").into()).await;
    }

    pub async fn json(&mut self, status: StatusCode, value: &impl serde::Serialize) {
        let mut body = serde_json::to_vec_pretty(value).unwrap_or_default();
        body.push(b'\n');
        let head = Head::new(status).with_static(header::CONTENT_TYPE, "application/json");
        self.reply(head, body.into()).await;
    }

    pub async fn refuse(&mut self, refusal: Refusal) {
        let (head, body) = plain_refusal(&refusal);
        self.reply(head, body.into()).await;
    }

    pub fn status(&self) -> StatusCode {
        self.status.unwrap_or_else(|| Refusal::client_gone().status)
    }

    /// For an HTTP/2 reply that was cut short, it is right to within a slice.
    pub fn bytes_sent(&self) -> u64 {
        self.sent
    }

    /// Why the reply did not reach its end, if it did not. A refusal never counts as cut short.
    pub fn cut_short(&self) -> Option<CutShort> {
        self.cut.filter(|_| self.status().as_u16() < 400)
    }
}

fn plain(head: Head) -> Head {
    head.with_static(header::CONTENT_TYPE, "text/plain; charset=utf-8")
        .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
}

/// A refusal's head, and its one line of text.
pub fn plain_refusal(refusal: &Refusal) -> (Head, String) {
    let head = plain(Head::new(refusal.status))
        .with_static(header::CACHE_CONTROL, "no-store")
        .with_all(refusal.header.as_slice());
    (head, format!("{}\n", refusal.cause))
}
