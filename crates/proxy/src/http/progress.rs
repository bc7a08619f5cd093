//! When a connection last moved a body in either direction, which is what its time-outs measure.
//!
//! A write that waits does not show that the client has stopped. The kernel buffers megabytes, and
//! takes no more until a third of them has gone. An HTTP/2 stream also waits for its turn among
//! the others. So progress belongs to the whole connection, and includes what TCP delivers.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use pingora_core::protocols::SocketDigest;
use tokio::time::{Instant, timeout_at};

/// Linux's number for the state of a socket that was reset.
const TCP_CLOSE: u8 = 7;

/// Why a reply, or a connection, ended early.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CutShort {
    ClientLeft,
    ClientStalled,
    SourceFailed,
    Shutdown,
}

impl CutShort {
    pub const ALL: [Self; 4] = [
        Self::ClientLeft,
        Self::ClientStalled,
        Self::SourceFailed,
        Self::Shutdown,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::ClientLeft => "client_left",
            Self::ClientStalled => "client_stalled",
            Self::SourceFailed => "source_failed",
            Self::Shutdown => "shutdown",
        }
    }
}

#[derive(Debug)]
pub(super) struct Progress {
    opened: Instant,
    /// In microseconds from `opened`.
    moved_at: AtomicU64,
    written: AtomicU64,
    socket: Mutex<Socket>,
    ended: OnceLock<CutShort>,
    waker: AtomicWaker,
}

/// What the last sample of the socket showed.
#[derive(Debug)]
struct Socket {
    digest: Option<Arc<SocketDigest>>,
    acknowledged: u64,
    has_backlog: bool,
}

/// What a connection has been doing.
pub(super) struct Activity {
    pub moved_at: Instant,
    /// Whether the kernel holds bytes that the client has not yet had room for.
    pub has_backlog: bool,
}

impl Progress {
    pub fn new(digest: Option<Arc<SocketDigest>>) -> Self {
        Self {
            opened: Instant::now(),
            moved_at: AtomicU64::new(0),
            written: AtomicU64::new(0),
            socket: Mutex::new(Socket {
                digest,
                acknowledged: 0,
                has_backlog: false,
            }),
            ended: OnceLock::new(),
            waker: AtomicWaker::new(),
        }
    }

    pub fn advance(&self) {
        self.moved(self.opened.elapsed());
    }

    /// The socket has taken these bytes of a body.
    pub fn wrote(&self, bytes: usize) {
        self.written.fetch_add(bytes as u64, Relaxed);
        self.advance();
    }

    pub fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    fn moved(&self, since_opened: Duration) {
        (self.moved_at).fetch_max(since_opened.as_micros() as u64, Relaxed);
    }

    /// Costs a system call, so it is for when a deadline has come. Only Linux tells what TCP has
    /// delivered. Elsewhere, progress is what the socket accepts.
    pub fn sample(&self) -> Activity {
        let mut socket = self.socket.lock();
        let info = socket.digest.as_ref().and_then(|digest| digest.tcp_info());
        let had_backlog = std::mem::take(&mut socket.has_backlog);
        if let Some(info) = info.filter(|info| info.tcpi_state != TCP_CLOSE) {
            socket.has_backlog = info.tcpi_notsent_bytes > 0;
            // The answer to a ping is acknowledged too, but it makes no backlog.
            if info.tcpi_bytes_acked != socket.acknowledged && (had_backlog || socket.has_backlog) {
                let ago = Duration::from_millis(info.tcpi_last_data_sent.into());
                self.moved(self.opened.elapsed().saturating_sub(ago));
            }
            socket.acknowledged = info.tcpi_bytes_acked;
        }
        Activity {
            moved_at: self.opened + Duration::from_micros(self.moved_at.load(Relaxed)),
            has_backlog: socket.has_backlog,
        }
    }

    /// Waits for `work`, which began at `since`. `None` once nothing has moved for `limit`.
    pub async fn watch<T>(
        &self,
        since: Instant,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let (mut work, mut deadline) = (pin!(work), since + limit);
        loop {
            if let Ok(done) = timeout_at(deadline, &mut work).await {
                return Some(done);
            }
            deadline = self.sample().moved_at + limit;
            if deadline <= Instant::now() {
                return None;
            }
        }
    }

    /// Fails whatever waits on the connection. The first cause is the one that is kept.
    pub fn end(&self, cause: CutShort) {
        if self.ended.set(cause).is_ok() {
            self.waker.wake();
        }
    }

    pub fn ended(&self) -> Option<CutShort> {
        self.ended.get().copied()
    }

    pub fn wake_at_end(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    /// A closed socket's number may be given to another.
    pub fn forget_socket(&self) {
        self.socket.lock().digest = None;
    }
}
