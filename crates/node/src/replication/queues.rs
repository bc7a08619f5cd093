//! The writes that wait for a group commit, and the rules for starting a thread to commit them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use crate::error::Error;

const BATCH_FILES: usize = 32;
/// Few enough that a flood of writes leaves most of a pool's threads to other work.
const WRITERS: usize = 4;
/// One folder whose sync hangs must not hold up the writes to all the others.
pub const STUCK_AFTER: Duration = Duration::from_millis(100);

/// A batch for a segment ends with the write that brings it to this size.
const BATCH_BYTES: usize = 8 << 20;
/// Several times the largest file that can be packed.
const BUDGET_BYTES: usize = 64 << 20;
/// As long as a proxy waits for a small write.
const BUDGET_WAIT: Duration = Duration::from_secs(10);

/// Small files for the hashed folders. Each costs system calls of its own, so there may be several
/// writers.
pub struct FolderQueue<J> {
    waiting: VecDeque<J>,
    writers: usize,
    /// When a writer last started, or took a batch.
    moved: Option<Instant>,
}

impl<J> Default for FolderQueue<J> {
    fn default() -> Self {
        Self {
            waiting: VecDeque::new(),
            writers: 0,
            moved: None,
        }
    }
}

impl<J> FolderQueue<J> {
    /// Adds any new job, and returns whether the caller must start a writer. A further writer
    /// shrinks the batches, so it starts only if they are full or are not moving.
    pub fn advance(&mut self, arrival: Option<J>) -> bool {
        self.waiting.extend(arrival);
        let is_full = self.waiting.len() >= BATCH_FILES * self.writers && self.writers < WRITERS;
        let is_stuck = || self.moved.is_some_and(|at| at.elapsed() >= STUCK_AFTER);
        let needs_writer = !self.waiting.is_empty() && (is_full || is_stuck());
        if needs_writer {
            self.writers += 1;
            self.moved = Some(Instant::now());
        }
        needs_writer
    }

    /// A writer's next batch. After `None`, that writer must end.
    pub fn take(&mut self) -> Option<Vec<J>> {
        let count = self.waiting.len().min(BATCH_FILES);
        if count == 0 {
            self.writers -= 1;
            return None;
        }
        self.moved = Some(Instant::now());
        Some(self.waiting.drain(..count).collect())
    }
}

/// Files and tombstones for a segment. A batch of any size costs one append and one sync, so a single
/// writer takes all that waits.
pub struct SegmentQueue<J> {
    /// Each with its size in bytes.
    waiting: VecDeque<(J, usize)>,
    has_writer: bool,
    last_batch: usize,
}

impl<J> Default for SegmentQueue<J> {
    fn default() -> Self {
        Self {
            waiting: VecDeque::new(),
            has_writer: false,
            last_batch: 0,
        }
    }
}

impl<J> SegmentQueue<J> {
    /// Returns whether the caller must start the writer.
    pub fn push(&mut self, job: J, bytes: usize) -> bool {
        self.waiting.push_back((job, bytes));
        !std::mem::replace(&mut self.has_writer, true)
    }

    /// Whether files have been arriving together, so that more are likely to be on their way.
    pub fn is_busy(&self) -> bool {
        self.last_batch > 1
    }

    /// The writer's next batch. After `None`, the writer must end.
    pub fn take(&mut self) -> Option<Vec<J>> {
        let (mut batch, mut total) = (Vec::with_capacity(self.waiting.len()), 0);
        while total < BATCH_BYTES
            && let Some((job, bytes)) = self.waiting.pop_front()
        {
            batch.push(job);
            total += bytes;
        }
        self.has_writer = !batch.is_empty();
        if self.has_writer {
            self.last_batch = batch.len();
        }
        self.has_writer.then_some(batch)
    }
}

/// A bound on the bytes of files that are in memory.
pub struct Budget(Arc<Semaphore>);

/// Gives its bytes back to the budget when it is dropped.
pub type Reservation = OwnedSemaphorePermit;

impl Default for Budget {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(BUDGET_BYTES)))
    }
}

impl Budget {
    pub fn try_reserve(&self, bytes: usize) -> Option<Reservation> {
        let bytes = bytes.min(BUDGET_BYTES) as u32;
        Arc::clone(&self.0).try_acquire_many_owned(bytes).ok()
    }

    /// Waits for room, in order of arrival.
    pub async fn reserve(&self, bytes: usize) -> Result<Reservation, Error> {
        if let Some(reservation) = self.try_reserve(bytes) {
            return Ok(reservation);
        }
        let bytes = bytes.min(BUDGET_BYTES) as u32;
        let room = timeout(BUDGET_WAIT, Arc::clone(&self.0).acquire_many_owned(bytes));
        let reservation = Box::pin(room).await.ok().and_then(Result::ok);
        reservation.ok_or(Error::Stalled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_writer_takes_all_that_waits_up_to_the_size_of_a_batch() {
        let mut queue = SegmentQueue::default();
        let starts = (0..1000).filter(|&job| queue.push(job, BATCH_BYTES / 512));
        assert_eq!(starts.count(), 1);

        assert_eq!(queue.take(), Some((0..512).collect()));
        assert!(!queue.push(1000, 2 * BATCH_BYTES));
        assert_eq!(queue.take(), Some((512..=1000).collect()));
        assert_eq!(queue.take(), None);
        assert!(queue.push(1001, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_budget_makes_a_write_wait_and_then_refuses_it() {
        let budget = Budget::default();
        let all = budget.reserve(BUDGET_BYTES).await;

        assert!(matches!(budget.reserve(1).await, Err(Error::Stalled)));
        let (waited, ()) = tokio::join!(biased; budget.reserve(1), async { drop(all) });
        assert!(waited.is_ok());
    }
}
