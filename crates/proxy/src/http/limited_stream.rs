//! A client's connection, with the limits that Pingora does not apply.
//!
//! - It bounds the size and the duration of a request's head while the head is still arriving.
//! - It ends a stalled connection. One timer, rarely touched, serves every read and write.
//! - It holds back a reply's head, so that head and body leave in one system call. Pingora would
//!   need a large buffer for each connection to do that.

mod traits;

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use pingora_core::protocols::{IO, Stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

use super::frames::FrameScanner;
use super::head::capitalize;
use super::progress::{CutShort, Progress};

/// Writes are gathered up to this size.
const GATHER_BYTES: usize = 2048;
/// How much of a request's head is kept, in case Pingora cannot parse it.
const KEPT_HEAD_BYTES: usize = 4096;
const NOT_IN_HEAD: usize = usize::MAX;

#[derive(Debug, Clone, Copy)]
pub struct StreamLimits {
    pub head_bytes: usize,
    /// For all of a head, and for any stall in a reply.
    pub client_timeout: Duration,
    /// Between requests.
    pub idle_timeout: Duration,
}

/// Lets the request loop tell the connection, which Pingora owns, where a head begins and ends.
#[derive(Debug)]
pub(super) struct HeadTracker {
    pub progress: Arc<Progress>,
    head_read: AtomicUsize,
    timed_out: AtomicBool,
    /// The next write is the head of an HTTP/1 reply.
    reply_is_due: AtomicBool,
    returned: Mutex<Option<Stream>>,
}

impl HeadTracker {
    pub fn begin_head(&self) {
        self.head_read.store(0, Relaxed);
    }

    /// Returns how much was read for it, which may include some of the body.
    pub fn end_head(&self) -> usize {
        self.reply_is_due.store(true, Relaxed);
        self.head_read.swap(NOT_IN_HEAD, Relaxed)
    }

    pub fn timed_out(&self) -> bool {
        self.timed_out.load(Relaxed)
    }

    /// The connection, still open, once Pingora has dropped the [`LimitedStream`].
    pub fn take_stream(&self) -> Option<Stream> {
        self.returned.lock().take()
    }
}

#[derive(Debug)]
pub(super) struct LimitedStream {
    /// `None` only while it is being dropped.
    stream: Option<Stream>,
    limits: StreamLimits,
    tracker: Arc<HeadTracker>,
    /// Set for HTTP/2.
    frames: Option<FrameScanner>,
    start_of_head: Vec<u8>,
    gathered: Vec<u8>,
    reading_since: Option<Instant>,
    writing_since: Option<Instant>,
    timer: Pin<Box<Sleep>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Awaited {
    Request,
    RestOfHead,
    RoomToWrite,
}

impl LimitedStream {
    pub fn wrap(
        stream: Stream,
        limits: StreamLimits,
        is_http2: bool,
    ) -> (Stream, Arc<HeadTracker>) {
        let tracker = Arc::new(HeadTracker {
            progress: Arc::new(Progress::new(stream.get_socket_digest())),
            head_read: AtomicUsize::new(NOT_IN_HEAD),
            timed_out: AtomicBool::new(false),
            reply_is_due: AtomicBool::new(false),
            returned: Mutex::new(None),
        });
        let limited = Self {
            stream: Some(stream),
            limits,
            tracker: Arc::clone(&tracker),
            frames: is_http2.then(FrameScanner::default),
            start_of_head: Vec::new(),
            gathered: Vec::new(),
            reading_since: None,
            writing_since: None,
            timer: Box::pin(sleep(limits.client_timeout.min(limits.idle_timeout))),
        };
        (Box::new(limited), tracker)
    }

    pub fn start_of_head(&self) -> &[u8] {
        &self.start_of_head
    }

    /// Called when the socket is not ready. The timer is never set later than any deadline that
    /// could come next, so progress need not reset it.
    fn wait<T>(&mut self, cx: &mut Context<'_>, awaited: Awaited) -> Poll<io::Result<T>> {
        let StreamLimits {
            client_timeout,
            idle_timeout,
            ..
        } = self.limits;
        let since = match awaited {
            Awaited::RoomToWrite => &mut self.writing_since,
            _ => &mut self.reading_since,
        };
        let since = *since.get_or_insert_with(Instant::now);
        while self.timer.as_mut().poll(cx).is_ready() {
            let (activity, now) = (self.tracker.progress.sample(), Instant::now());
            let deadline = match awaited {
                Awaited::RestOfHead => since + client_timeout,
                Awaited::Request if !activity.has_backlog => {
                    since.max(activity.moved_at) + idle_timeout
                }
                _ => since.max(activity.moved_at) + client_timeout,
            };
            if now >= deadline {
                match awaited {
                    Awaited::RoomToWrite => self.tracker.progress.end(CutShort::ClientStalled),
                    _ => self.tracker.timed_out.store(true, Relaxed),
                }
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            let next = deadline.min(now + client_timeout.min(idle_timeout));
            self.timer.as_mut().reset(next);
        }
        match awaited {
            Awaited::RoomToWrite => self.wait_for_end(cx),
            _ => Poll::Pending,
        }
    }

    fn wait_for_end<T>(&self, cx: &Context<'_>) -> Poll<io::Result<T>> {
        self.tracker.progress.wake_at_end(cx.waker());
        match self.tracker.progress.ended() {
            Some(_) => Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into())),
            None => Poll::Pending,
        }
    }

    /// Writes what was gathered and then some of `more`. Returns how much of `more` went.
    fn write_through(&mut self, cx: &mut Context<'_>, more: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            let parts = [IoSlice::new(&self.gathered), IoSlice::new(more)];
            let written = match pinned(&mut self.stream).poll_write_vectored(cx, &parts) {
                Poll::Pending => return self.wait(cx, Awaited::RoomToWrite),
                Poll::Ready(Ok(0)) => return self.fail(io::ErrorKind::WriteZero.into()),
                Poll::Ready(Ok(written)) => written,
                Poll::Ready(Err(error)) => return self.fail(error),
            };
            self.writing_since = None;
            let of_gathered = written.min(self.gathered.len());
            self.gathered.drain(..of_gathered);
            if written > of_gathered || (more.is_empty() && self.gathered.is_empty()) {
                return Poll::Ready(Ok(written - of_gathered));
            }
        }
    }

    fn fail<T>(&self, error: io::Error) -> Poll<io::Result<T>> {
        self.tracker.progress.end(CutShort::ClientLeft);
        Poll::Ready(Err(error))
    }
}

fn pinned(stream: &mut Option<Stream>) -> Pin<&mut dyn IO> {
    Pin::new(
        stream
            .as_deref_mut()
            .expect("the stream is taken only on drop"),
    )
}

impl Drop for LimitedStream {
    fn drop(&mut self) {
        *self.tracker.returned.lock() = self.stream.take();
    }
}

impl AsyncRead for LimitedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let head_read = self.tracker.head_read.load(Relaxed);
        if head_read != NOT_IN_HEAD && head_read > self.limits.head_bytes {
            return Poll::Ready(Err(io::ErrorKind::FileTooLarge.into()));
        }
        let before = buffer.filled().len();
        let Poll::Ready(result) = pinned(&mut self.stream).poll_read(cx, buffer) else {
            return match head_read {
                0 => self.wait(cx, Awaited::Request),
                // The reader of a body applies its own time-out.
                NOT_IN_HEAD => self.wait_for_end(cx),
                _ => self.wait(cx, Awaited::RestOfHead),
            };
        };
        let read = &buffer.filled()[before..];
        // Only an HTTP/1 client may go on reading once it has stopped sending.
        if read.is_empty() && self.frames.is_some() {
            self.tracker.progress.end(CutShort::ClientLeft);
        }
        // Within a head the clock runs on, so a client cannot hold on by sending a byte at a time.
        if head_read == 0 {
            self.reading_since = None;
            self.start_of_head.clear();
        }
        if head_read != NOT_IN_HEAD {
            let kept = read.len().min(KEPT_HEAD_BYTES - self.start_of_head.len());
            self.start_of_head.extend_from_slice(&read[..kept]);
            self.tracker
                .head_read
                .store(head_read + read.len(), Relaxed);
        }
        Poll::Ready(result)
    }
}

impl AsyncWrite for LimitedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let (start, is_head) = (self.gathered.len(), self.tracker.reply_is_due.load(Relaxed));
        let written = if is_head || start + bytes.len() <= GATHER_BYTES {
            self.gathered.extend_from_slice(bytes);
            bytes.len()
        } else {
            ready!(self.write_through(cx, bytes))?
        };
        if is_head {
            capitalize(&mut self.gathered[start..]);
            let is_interim = bytes.starts_with(b"HTTP/1.1 1");
            self.tracker.reply_is_due.store(is_interim, Relaxed);
            self.reading_since = None;
        } else if (self.frames.as_mut()).is_none_or(|frames| frames.has_data(&bytes[..written])) {
            self.tracker.progress.wrote(written);
        }
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.gathered.is_empty() {
            ready!(self.write_through(cx, &[]))?;
        }
        match pinned(&mut self.stream).poll_flush(cx) {
            Poll::Pending => self.wait(cx, Awaited::RoomToWrite),
            Poll::Ready(Err(error)) => self.fail(error),
            done => {
                self.writing_since = None;
                done
            }
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.gathered.is_empty() {
            ready!(self.write_through(cx, &[]))?;
        }
        match pinned(&mut self.stream).poll_shutdown(cx) {
            Poll::Pending => self.wait(cx, Awaited::RoomToWrite),
            done => done,
        }
    }
}
