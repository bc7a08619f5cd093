//! The client's end of one link: the requests that wait for replies, and the task that moves frames.
//!
//! A caller only queues its frame and waits. So a caller that is dropped leaves the stream whole, and
//! its place is freed when the reply comes or the link ends.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::connection::Connection;
use super::source::Content;
use crate::link::{
    Frame, FrameReader, FrameWriter, MAX_BYTES_IN_FLIGHT, MAX_REQUESTS_IN_FLIGHT, NO_ID, PROTOCOL,
    Request,
};
use crate::net::{Network, Stream};

/// A link that is in use looks at its state this often, and a notice waits no longer than this.
///
/// It is below the 50 ms of a read's own timers on purpose. Tokio makes a system call whenever a
/// new timer is the earliest of all, and this one is always earlier.
const TICK: Duration = Duration::from_millis(25);
/// Silence is counted in ticks, so that a pause of the caller's own is not held against the node.
const PING_AFTER_TICKS: u32 = 40;
const DEAD_AFTER_TICKS: u32 = 160;
const OPEN_TIMEOUT: Duration = Duration::from_secs(4);
/// Half of what a node allows, so that the node never closes a link that is about to be used.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// What it takes to open a link to one node.
#[derive(Debug)]
pub(super) struct Dialer {
    pub network: Arc<dyn Network>,
    pub address: String,
    /// The whole HTTP request for the upgrade.
    pub upgrade: String,
}

#[derive(Debug, Default)]
pub(super) struct Link {
    queue: Mutex<Queue>,
    driver: AtomicWaker,
    /// These two are written with the lock on `queue`, and may be read without it.
    load: AtomicUsize,
    has_ended: AtomicBool,
    declined_at: OnceLock<Instant>,
    /// How many HTTP connections to the node had broken when this link was opened.
    pub breaks_at_start: u64,
}

#[derive(Debug, Default)]
struct Queue {
    unsent: FrameWriter,
    unanswered: BTreeMap<u32, Waiter>,
    body_bytes: usize,
    last_id: u32,
    /// `unsent` has a request, and not only notices.
    is_urgent: bool,
    /// Something has been queued since the last tick.
    was_used: bool,
    /// The driver has stopped ticking.
    is_dormant: bool,
    /// The link gets no more requests, and ends once no caller waits on it.
    is_retired: bool,
}

#[derive(Debug)]
struct Waiter {
    reply: oneshot::Sender<Frame>,
    body_bytes: usize,
}

impl Link {
    /// Takes requests at once, and sends them when the node has accepted the upgrade.
    pub fn open(dialer: &Arc<Dialer>, breaks_at_start: u64) -> Arc<Self> {
        let link = Arc::new(Self {
            breaks_at_start,
            ..Self::default()
        });
        let (guard, dialer) = (EndOnDrop(Arc::clone(&link)), Arc::clone(dialer));
        tokio::spawn(async move {
            if let Err(error) = drive(&guard.0, &dialer).await {
                tracing::debug!("the link to {} has ended: {error}", dialer.address);
            }
            drop(guard);
        });
        link
    }

    /// How many requests are unanswered.
    pub fn load(&self) -> usize {
        self.load.load(Relaxed)
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Relaxed)
    }

    /// When the node answered the upgrade with anything but a yes, if it did.
    pub fn declined_at(&self) -> Option<Instant> {
        self.declined_at.get().copied()
    }

    /// `None` if the link is full or has ended. The receiver fails if the link ends first.
    pub fn send(&self, request: &Request) -> Option<oneshot::Receiver<Frame>> {
        let (mut queue, body_bytes) = (self.queue.lock(), request.body_bytes());
        if self.has_ended()
            || queue.unanswered.len() >= MAX_REQUESTS_IN_FLIGHT
            || queue.body_bytes + body_bytes > MAX_BYTES_IN_FLIGHT
        {
            return None;
        }
        let (id, (reply, receiver)) = (queue.next_id(), oneshot::channel());
        queue.unsent.push_request(id, request);
        queue.unanswered.insert(id, Waiter { reply, body_bytes });
        queue.body_bytes += body_bytes;
        (queue.is_urgent, queue.was_used) = (true, true);
        self.load.store(queue.unanswered.len(), Relaxed);
        drop(queue);
        self.driver.wake();
        Some(receiver)
    }

    /// Queues a frame that gets no reply. It leaves with the next request, or at the next tick.
    pub fn notify(&self, notice: &Request) {
        let mut queue = self.queue.lock();
        if !self.has_ended() && queue.unsent.queued_bytes() < MAX_BYTES_IN_FLIGHT {
            queue.unsent.push_request(NO_ID, notice);
            queue.was_used = true;
            if queue.is_dormant {
                self.driver.wake();
            }
        }
    }

    /// The caller must send nothing more.
    pub fn retire(&self) {
        self.queue.lock().is_retired = true;
        self.driver.wake();
    }
}

impl Queue {
    fn next_id(&mut self) -> u32 {
        loop {
            self.last_id = self.last_id.wrapping_add(1);
            if self.last_id != NO_ID && !self.unanswered.contains_key(&self.last_id) {
                return self.last_id;
            }
        }
    }

    fn is_awaited(&self) -> bool {
        self.unanswered.values().any(|it| !it.reply.is_closed())
    }
}

/// Tells the waiting callers that the link has ended, however its task ends.
struct EndOnDrop(Arc<Link>);

impl Drop for EndOnDrop {
    fn drop(&mut self) {
        let mut queue = self.0.queue.lock();
        self.0.has_ended.store(true, Relaxed);
        *queue = Queue::default();
    }
}

async fn drive(link: &Link, dialer: &Dialer) -> io::Result<()> {
    let upgrade = async {
        let mut connection = Connection::open(&*dialer.network, &dialer.address).await?;
        let request = dialer.upgrade.as_bytes();
        let head = connection.exchange(request, Content::EMPTY).await?;
        io::Result::Ok((head, connection))
    };
    let (head, connection) = timeout(OPEN_TIMEOUT, upgrade).await??;
    if head.status != 101 || head.get("upgrade") != Some(PROTOCOL) {
        link.declined_at.get_or_init(Instant::now);
        let status = head.status;
        return Err(io::Error::other(format!("declined with status {status}")));
    }
    let (stream, reader) = connection.into_link();
    drop(head);
    let mut driver = Driver {
        link,
        stream,
        reader,
        writer: FrameWriter::default(),
        timer: Box::pin(sleep(TICK)),
        last_used: Instant::now(),
        silent_ticks: 0,
        is_due: false,
        is_busy: false,
        has_yielded: false,
    };
    poll_fn(|context| driver.poll(context)).await
}

struct Driver<'a> {
    link: &'a Link,
    stream: Box<dyn Stream>,
    reader: FrameReader,
    writer: FrameWriter,
    timer: Pin<Box<Sleep>>,
    last_used: Instant,
    /// Ticks for which a request has been unanswered and nothing at all has come.
    silent_ticks: u32,
    /// A tick has passed, so notices must leave even without a request.
    is_due: bool,
    /// Several requests were in flight at the last write.
    is_busy: bool,
    has_yielded: bool,
}

impl Driver<'_> {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.link.driver.register(context.waker());
        while self.reader.poll_fill(&mut self.stream, context)?.is_ready() {
            self.deliver()?;
        }
        {
            let mut queue = self.link.queue.lock();
            if queue.is_retired && !queue.is_awaited() {
                return Poll::Ready(Ok(()));
            }
            if queue.is_dormant && queue.was_used {
                queue.is_dormant = false;
                self.timer.as_mut().reset(Instant::now() + TICK);
            }
        }
        while self.timer.as_mut().poll(context).is_ready() {
            match self.tick()? {
                Some(next) => self.timer.as_mut().reset(next),
                None => return Poll::Ready(Ok(())),
            }
        }
        while self.writer.poll_send(&mut self.stream, context)?.is_ready() && self.refill(context) {
        }
        Poll::Pending
    }

    /// Hands each reply that has been read to its caller.
    fn deliver(&mut self) -> io::Result<()> {
        self.silent_ticks = 0;
        while let Some(frame) = self.reader.next_frame()? {
            if frame.id == NO_ID {
                continue;
            }
            let mut queue = self.link.queue.lock();
            let Some(waiter) = queue.unanswered.remove(&frame.id) else {
                let problem = "a reply has an id that no request has";
                return Err(io::Error::new(ErrorKind::InvalidData, problem));
            };
            queue.body_bytes -= waiter.body_bytes;
            self.link.load.store(queue.unanswered.len(), Relaxed);
            drop(queue);
            let _ = waiter.reply.send(frame);
        }
        Ok(())
    }

    /// Takes over what the callers have queued. Returns whether there is something to write.
    fn refill(&mut self, context: &Context<'_>) -> bool {
        let mut queue = self.link.queue.lock();
        if !std::mem::take(&mut self.is_due) && !queue.is_urgent {
            return false;
        }
        // Under load, the tasks that can run now add their requests first. Tokio's own yield would
        // also wait for the next poll of the sockets. A lone request leaves at once.
        let is_busy = queue.unanswered.len() > 1;
        if queue.is_urgent && (is_busy || self.is_busy) && !self.has_yielded {
            self.has_yielded = true;
            context.waker().wake_by_ref();
            return false;
        }
        (self.is_busy, self.has_yielded, queue.is_urgent) = (is_busy, false, false);
        self.writer.append(&mut queue.unsent);
        self.writer.queued_bytes() > 0
    }

    /// Returns when the next tick is due, or `None` if the link has been idle for too long.
    fn tick(&mut self) -> io::Result<Option<Instant>> {
        let (mut queue, now) = (self.link.queue.lock(), Instant::now());
        let was_used = std::mem::take(&mut queue.was_used);
        if was_used {
            self.last_used = now;
        }
        if now >= self.last_used + IDLE_TIMEOUT && !queue.is_awaited() {
            return Ok(None);
        }
        self.is_due = true;
        if !queue.unanswered.is_empty() {
            self.silent_ticks += 1;
        } else if !was_used {
            queue.is_dormant = true;
            self.reader.shrink();
            return Ok(Some(self.last_used + IDLE_TIMEOUT));
        }
        match self.silent_ticks {
            PING_AFTER_TICKS => self.writer.push_request(NO_ID, &Request::Ping),
            DEAD_AFTER_TICKS => {
                return Err(io::Error::new(ErrorKind::TimedOut, "no answer to a ping"));
            }
            _ => {}
        }
        Ok(Some(now + TICK))
    }
}
