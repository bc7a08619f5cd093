//! The node's end of a [link](thumbring_protocol::link).
//!
//! One task serves a link, in rounds. It takes every frame that it has read, and then writes every
//! reply that is ready. It answers a read from the page cache on the spot, and waits for nothing
//! else: other reads go to `misses`, and writes run side by side within the task.
//!
//! The task stops reading while the caller is over its limits or leaves its replies unread.

mod answer;
mod misses;

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::header::{CONNECTION, UPGRADE};
use http::{HeaderValue, StatusCode};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use thumbring_protocol::link::{
    Confirm, Frame, FrameError, FrameReader, FrameWriter, MAX_BYTES_IN_FLIGHT,
    MAX_REQUESTS_IN_FLIGHT, NO_ID, PROTOCOL, Put, Reply, Request,
};
use thumbring_protocol::net::Stream;
use thumbring_store::Wait;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::message::{self, Upload};
use super::{IDLE_TIMEOUT, Server};
use crate::error::Error;
use crate::metrics::Operation;
use misses::Misses;

/// No further request is taken while this much waits to be written.
const MAX_QUEUED_BYTES: usize = 512 * 1024;
/// After this many rounds, the node's other tasks get a turn.
const ROUNDS_PER_TURN: usize = 4;
const CHECK_EVERY: Duration = Duration::from_secs(30);

/// Accepts a request for a link. The connection is [`serve`]d once the reply has been sent.
pub fn accept(request: &mut message::Request) -> Result<(message::Reply, OnUpgrade), Error> {
    let offers = request.headers().get(UPGRADE);
    let offers = offers.and_then(|value| value.to_str().ok()).unwrap_or("");
    if !offers.split(',').any(|offer| offer.trim() == PROTOCOL) {
        let problem = format!("this route needs the header `Upgrade: {PROTOCOL}`");
        return Err(Error::BadRequest(problem));
    }
    let mut reply = message::reply(StatusCode::SWITCHING_PROTOCOLS, Bytes::new());
    let headers = reply.headers_mut();
    headers.clear();
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static(PROTOCOL));
    Ok((reply, hyper::upgrade::on(request)))
}

/// Returns when the link has ended. Requests that are unanswered then are dropped, as over HTTP.
pub async fn serve(server: &Server, upgrade: OnUpgrade) {
    let upgraded = upgrade.await.ok();
    let Some(parts) = upgraded.and_then(|it| it.downcast::<TokioIo<Box<dyn Stream>>>().ok()) else {
        return;
    };
    let mut link = Link {
        server,
        stream: parts.io.into_inner(),
        reader: FrameReader::new(&parts.read_buf),
        writer: FrameWriter::default(),
        misses: Misses::new(&server.reads),
        writes: FuturesUnordered::new(),
        requests_in_flight: 0,
        bytes_in_flight: 0,
        quiet_for: Duration::ZERO,
    };
    let mut check = pin!(sleep(CHECK_EVERY));
    let error = poll_fn(|context| {
        while check.as_mut().poll(context).is_ready() {
            link.quiet_for += CHECK_EVERY;
            if link.quiet_for > IDLE_TIMEOUT {
                return Poll::Ready(ErrorKind::TimedOut.into());
            }
            link.reader.shrink();
            check.as_mut().reset(Instant::now() + CHECK_EVERY);
        }
        link.take_turn(context)
            .map_or_else(Poll::Ready, |()| Poll::Pending)
    })
    .await;
    match error.kind() {
        ErrorKind::InvalidData => tracing::warn!("a link was closed, because {error}"),
        _ => tracing::debug!("a link has ended: {error}"),
    }
}

struct Link<'a> {
    server: &'a Server,
    stream: Box<dyn Stream>,
    reader: FrameReader,
    writer: FrameWriter,
    misses: Misses,
    /// Each ends with its id, the length of its body, and its reply.
    writes: FuturesUnordered<BoxFuture<'a, (u32, usize, Reply)>>,
    /// Of the requests in `misses` and `writes`.
    requests_in_flight: usize,
    bytes_in_flight: usize,
    /// For about how long nothing has been read. A caller that waits for a reply sends pings.
    quiet_for: Duration,
}

impl<'a> Link<'a> {
    /// Does all that can be done now, and arranges to be woken when there is more.
    fn take_turn(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        for _ in 0..ROUNDS_PER_TURN {
            let has_read = self.take_requests(context)?;
            let was_full = !self.has_room();
            self.misses.start();
            self.collect_replies(context);
            let _ = self.writer.poll_send(&mut self.stream, context)?;
            if !(self.has_room() && (has_read || was_full)) {
                return Ok(());
            }
        }
        context.waker().wake_by_ref();
        Ok(())
    }

    /// A caller that is just at its limits still has its pings read.
    fn has_room(&self) -> bool {
        self.requests_in_flight <= MAX_REQUESTS_IN_FLIGHT
            && self.bytes_in_flight <= MAX_BYTES_IN_FLIGHT
            && self.writer.queued_bytes() < MAX_QUEUED_BYTES
    }

    /// Takes frames while there is room, with at most one read. Returns whether that read got bytes.
    fn take_requests(&mut self, context: &mut Context<'_>) -> io::Result<bool> {
        let (mut has_read, mut began, mut count) = (false, None, 0);
        while self.has_room() {
            if let Some(frame) = self.reader.next_frame()? {
                count += u64::from(frame.id != NO_ID);
                self.handle(frame, *began.get_or_insert_with(Instant::now));
            } else if !has_read && self.reader.poll_fill(&mut self.stream, context)?.is_ready() {
                (has_read, self.quiet_for) = (true, Duration::ZERO);
            } else {
                break;
            }
        }
        if count > 0 {
            self.server.metrics.link_requests.inc_by(count);
            self.server.metrics.link_batches.inc();
        }
        Ok(has_read)
    }

    fn handle(&mut self, frame: Frame, began: Instant) {
        let (server, id, kind) = (self.server, frame.id, frame.kind);
        let reply = match Request::decode(frame) {
            Ok(Request::Get(get)) => match answer::read(&server.reads, &get, Wait::Never, began) {
                Some(reply) => reply,
                None => {
                    self.requests_in_flight += 1;
                    return self.misses.push(id, get, began);
                }
            },
            Ok(Request::Put(request, body)) => {
                return self.start_write(id, body.len(), put(server, request, body, began));
            }
            Ok(Request::Confirm(request)) => {
                return self.start_write(id, 0, confirm(server, request, began));
            }
            Ok(Request::SkipEvent(key, stamp)) => return server.writes.skip_event(&key, stamp),
            Ok(Request::Ping) => Reply::Pong,
            // Nobody waits on a notice, so one from a later release is passed over.
            _ if id == NO_ID => return,
            Ok(_) => answer::rejected(&server.metrics, began, FrameError::UnknownKind(kind)),
            Err(error) => answer::rejected(&server.metrics, began, error),
        };
        self.writer.push_reply(id, reply);
    }

    fn start_write(
        &mut self,
        id: u32,
        bytes: usize,
        write: impl Future<Output = Reply> + Send + 'a,
    ) {
        self.requests_in_flight += 1;
        self.bytes_in_flight += bytes;
        let write = AssertUnwindSafe(write).catch_unwind();
        let label =
            move |reply: Result<_, _>| (id, bytes, reply.unwrap_or_else(|_| answer::crashed()));
        self.writes.push(write.map(label).boxed());
    }

    fn collect_replies(&mut self, context: &mut Context<'_>) {
        while self.requests_in_flight > self.writes.len()
            && let Poll::Ready(Some((id, reply))) = self.misses.poll_answer(context)
        {
            self.requests_in_flight -= 1;
            self.writer.push_reply(id, reply);
        }
        while let Poll::Ready(Some((id, bytes, reply))) = self.writes.poll_next_unpin(context) {
            self.requests_in_flight -= 1;
            self.bytes_in_flight -= bytes;
            self.writer.push_reply(id, reply);
        }
    }
}

async fn put(server: &Server, request: Put, body: Bytes, began: Instant) -> Reply {
    let result = server.writes.put(request, Upload::Whole(body)).await;
    answer::stored(&server.metrics, Operation::Write, began, result)
}

/// The file to pull may be large, so the pull gets a task of its own. That ends with this future.
async fn confirm(server: &Server, request: Confirm, began: Instant) -> Reply {
    let (writes, mut task) = (Arc::clone(&server.writes), JoinSet::new());
    let pull = move || async move { writes.confirm(request).await };
    task.spawn(server.kill_switch.clone().run(pull));
    match task.join_next().await {
        Some(Ok(result)) => answer::stored(&server.metrics, Operation::Confirm, began, result),
        _ => answer::crashed(),
    }
}
