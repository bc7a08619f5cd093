//! The reads of one link that the page cache could not answer, on their way to the disk's threads.
//!
//! Reads that miss together share a few threads, since waking one costs about as much as a read.
//! Each thread takes whichever read is next, and each reply leaves as soon as it is ready. So one
//! slow read holds up only its own thread.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use parking_lot::Mutex;
use thumbring_protocol::link::{Get, Reply};
use thumbring_store::Wait;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::time::Instant;

use super::answer;
use crate::server::read::Reads;
use crate::state::pool::Pool;

const READS_PER_THREAD: usize = 4;

/// The link's limit on requests in flight bounds both the queue and the channel.
pub struct Misses {
    reads: Arc<Reads>,
    shared: Arc<Shared>,
    answered: UnboundedReceiver<(u32, Reply)>,
    /// How many reads have been queued since threads were last started.
    fresh: usize,
}

struct Shared {
    waiting: Mutex<VecDeque<(u32, Get, Instant)>>,
    answers: UnboundedSender<(u32, Reply)>,
}

impl Misses {
    pub fn new(reads: &Arc<Reads>) -> Self {
        let (answers, answered) = mpsc::unbounded_channel();
        let waiting = Mutex::default();
        Self {
            reads: Arc::clone(reads),
            shared: Arc::new(Shared { waiting, answers }),
            answered,
            fresh: 0,
        }
    }

    pub fn push(&mut self, id: u32, get: Get, began: Instant) {
        self.shared.waiting.lock().push_back((id, get, began));
        self.fresh += 1;
    }

    /// Starts threads for the reads that have been pushed. Two reads never depend on one thread.
    pub fn start(&mut self) {
        let count = std::mem::take(&mut self.fresh);
        for _ in 0..count.div_ceil(READS_PER_THREAD).max(count.min(2)) {
            let (reads, shared) = (Arc::clone(&self.reads), Arc::downgrade(&self.shared));
            let work = move || while serve_next(&reads, &shared).is_some() {};
            self.reads.storage.pools.spawn(Pool::Foreground, work);
        }
    }

    pub fn poll_answer(&mut self, context: &mut Context<'_>) -> Poll<Option<(u32, Reply)>> {
        self.answered.poll_recv(context)
    }
}

/// `None` when no read is waiting, or the link has ended. Blocks.
fn serve_next(reads: &Reads, shared: &Weak<Shared>) -> Option<()> {
    let shared = shared.upgrade()?;
    let (id, get, began) = shared.waiting.lock().pop_front()?;
    let read = AssertUnwindSafe(|| answer::read(reads, &get, Wait::ForDisk, began));
    let reply = catch_unwind(read).ok().flatten();
    let reply = reply.unwrap_or_else(answer::crashed);
    shared.answers.send((id, reply)).ok()
}
