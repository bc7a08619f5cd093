//! A client's connection, with the limits that Pingora does not apply.
//!
//! It bounds a request head's size and time while the head is still arriving, and ends a stalled
//! connection with one timer that is rarely touched, rather than one for each read and write. It
//! also holds back a reply's head so that head and body leave in one call, without the large
//! buffer for each connection that Pingora would need for that.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use async_trait::async_trait;
use pingora_core::protocols::raw_connect::ProxyDigest;
use pingora_core::protocols::tls::SslDigest;
use pingora_core::protocols::{
    ALPN, GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl,
    Stream, TimingDigest, UniqueID, UniqueIDType,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

/// Writes are gathered up to this size.
const GATHER_BYTES: usize = 2048;
const NOT_IN_HEAD: usize = usize::MAX;

#[derive(Debug, Clone, Copy)]
pub struct Bounds {
    pub head_bytes: usize,
    /// For all of a head, and for any stall after it.
    pub client_timeout: Duration,
    /// Between requests.
    pub idle_timeout: Duration,
}

/// Lets the request loop tell the connection, which Pingora owns, where a head begins and ends.
#[derive(Debug)]
pub struct Meter {
    head_read: AtomicUsize,
    timed_out: AtomicBool,
}

impl Meter {
    pub fn begin_head(&self) {
        self.head_read.store(0, Relaxed);
    }

    /// Returns how much was read for it, which may include some of the body.
    pub fn end_head(&self) -> usize {
        self.head_read.swap(NOT_IN_HEAD, Relaxed)
    }

    pub fn timed_out(&self) -> bool {
        self.timed_out.load(Relaxed)
    }
}

#[derive(Debug)]
pub struct Wire {
    stream: Stream,
    bounds: Bounds,
    meter: Arc<Meter>,
    gathered: Vec<u8>,
    waiting_since: Option<Instant>,
    alarm: Pin<Box<Sleep>>,
}

impl Wire {
    pub fn wrap(stream: Stream, bounds: Bounds) -> (Stream, Arc<Meter>) {
        let meter = Arc::new(Meter {
            head_read: AtomicUsize::new(NOT_IN_HEAD),
            timed_out: AtomicBool::new(false),
        });
        let wire = Self {
            stream,
            bounds,
            meter: Arc::clone(&meter),
            gathered: Vec::new(),
            waiting_since: None,
            alarm: Box::pin(sleep(bounds.client_timeout.min(bounds.idle_timeout))),
        };
        (Box::new(wire), meter)
    }

    /// Called when the socket is not ready. The alarm is never set later than any deadline that
    /// could come next, so progress need not reset it.
    fn wait<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        let Bounds {
            client_timeout,
            idle_timeout,
            ..
        } = self.bounds;
        let is_idle = self.meter.head_read.load(Relaxed) == 0;
        let since = *self.waiting_since.get_or_insert_with(Instant::now);
        let deadline = since
            + if is_idle {
                idle_timeout
            } else {
                client_timeout
            };
        loop {
            ready!(self.alarm.as_mut().poll(cx));
            let now = Instant::now();
            if now >= deadline {
                self.meter.timed_out.store(true, Relaxed);
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            let next = deadline.min(now + client_timeout.min(idle_timeout));
            self.alarm.as_mut().reset(next);
        }
    }

    /// Writes what was gathered and then some of `more`. Returns how much of `more` went.
    fn write_through(&mut self, cx: &mut Context<'_>, more: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            let parts = [IoSlice::new(&self.gathered), IoSlice::new(more)];
            let Poll::Ready(written) = Pin::new(&mut *self.stream).poll_write_vectored(cx, &parts)
            else {
                return self.wait(cx);
            };
            let written = written?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.waiting_since = None;
            let of_gathered = written.min(self.gathered.len());
            self.gathered.drain(..of_gathered);
            if written > of_gathered || (more.is_empty() && self.gathered.is_empty()) {
                return Poll::Ready(Ok(written - of_gathered));
            }
        }
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let head_read = self.meter.head_read.load(Relaxed);
        if head_read != NOT_IN_HEAD && head_read > self.bounds.head_bytes {
            return Poll::Ready(Err(io::ErrorKind::FileTooLarge.into()));
        }
        let before = buffer.filled().len();
        let Poll::Ready(result) = Pin::new(&mut *self.stream).poll_read(cx, buffer) else {
            return self.wait(cx);
        };
        // Within a head the clock runs on, so a client cannot hold on by sending a byte at a time.
        if matches!(head_read, 0 | NOT_IN_HEAD) {
            self.waiting_since = None;
        }
        let read = head_read.saturating_add(buffer.filled().len() - before);
        self.meter.head_read.store(read, Relaxed);
        Poll::Ready(result)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.gathered.len() + bytes.len() <= GATHER_BYTES {
            self.gathered.extend_from_slice(bytes);
            return Poll::Ready(Ok(bytes.len()));
        }
        self.write_through(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.gathered.is_empty() {
            ready!(self.write_through(cx, &[]))?;
        }
        match Pin::new(&mut *self.stream).poll_flush(cx) {
            Poll::Pending => self.wait(cx),
            done => done,
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        match Pin::new(&mut *self.stream).poll_shutdown(cx) {
            Poll::Pending => self.wait(cx),
            done => done,
        }
    }
}

#[async_trait]
impl Shutdown for Wire {
    async fn shutdown(&mut self) {
        let _ = tokio::io::AsyncWriteExt::shutdown(self).await;
    }
}

impl Peek for Wire {}

impl UniqueID for Wire {
    fn id(&self) -> UniqueIDType {
        self.stream.id()
    }
}

impl Ssl for Wire {
    fn get_ssl_digest(&self) -> Option<Arc<SslDigest>> {
        self.stream.get_ssl_digest()
    }

    fn selected_alpn_proto(&self) -> Option<ALPN> {
        self.stream.selected_alpn_proto()
    }
}

impl GetTimingDigest for Wire {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Wire {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl GetSocketDigest for Wire {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        self.stream.get_socket_digest()
    }
}
