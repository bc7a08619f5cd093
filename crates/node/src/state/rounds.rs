//! Requests for a round of anti-entropy, and whether this node is caught up.
//!
//! Whoever requests a round gets a number. A round serves every number that was issued before it
//! began. So a proxy that asks after a missed write knows that the round covers that write.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use thumbring_protocol::api::{self, Refill};
use thumbring_ring::Digest;
use tokio::sync::Notify;

pub struct Rounds {
    numbers: Mutex<Numbers>,
    requested: Notify,
    /// How many entries a refill should end with.
    refill_target: AtomicU64,
    has_reconciled: AtomicBool,
    is_short_of_room: AtomicBool,
    /// What held up the last round.
    obstacle: Mutex<Option<String>>,
}

#[derive(Default)]
struct Numbers {
    issued: u64,
    /// Until a complete round serves this number, a round that misses a partner does not count.
    needs_complete: u64,
    report: api::Rounds,
}

impl Default for Rounds {
    /// A node starts behind, since it cannot know what it missed.
    fn default() -> Self {
        let rounds = Self {
            numbers: Mutex::default(),
            requested: Notify::new(),
            refill_target: AtomicU64::new(0),
            has_reconciled: AtomicBool::new(false),
            is_short_of_room: AtomicBool::new(false),
            obstacle: Mutex::default(),
        };
        rounds.fall_behind();
        rounds
    }
}

/// For any task.
impl Rounds {
    pub fn request(&self) -> u64 {
        self.issue(|_| {})
    }

    /// This node has failed to store something, and must not be trusted until it has caught up.
    pub fn fall_behind(&self) {
        self.issue(|numbers| numbers.report.needed = numbers.issued);
    }

    /// As [`Rounds::fall_behind`], and only a round with every partner will do.
    pub fn require_complete_round(&self) {
        self.issue(|numbers| {
            numbers.report.needed = numbers.issued;
            numbers.needs_complete = numbers.issued;
        });
    }

    /// The node may hold deleted files again, and must not hand them to new owners.
    pub fn forget_reconciled(&self) {
        self.has_reconciled.store(false, Ordering::Release);
    }

    pub fn report(&self) -> api::Rounds {
        self.numbers.lock().report
    }

    pub fn is_behind(&self) -> bool {
        let report = self.report();
        report.caught_up < report.needed
    }

    /// Whether the last round failed only because some files did not fit.
    pub fn is_short_of_room(&self) -> bool {
        self.is_short_of_room.load(Ordering::Relaxed)
    }

    pub fn obstacle(&self) -> Option<String> {
        self.obstacle.lock().clone()
    }

    /// Whether this run has had a round with every partner in reach. A restored backup has then
    /// given up the files that were deleted since. A full node reconciles too, though it stays
    /// behind.
    pub fn has_reconciled(&self) -> bool {
        self.has_reconciled.load(Ordering::Acquire)
    }

    pub fn refill(&self, held: Digest) -> Refill {
        let target = self.refill_target.load(Ordering::Relaxed);
        Refill {
            files_done: held.entries(),
            files_left: target.saturating_sub(held.entries()),
        }
    }

    fn issue(&self, note: impl FnOnce(&mut Numbers)) -> u64 {
        let mut numbers = self.numbers.lock();
        numbers.issued += 1;
        note(&mut numbers);
        self.requested.notify_one();
        numbers.issued
    }
}

/// For the task that runs the rounds.
impl Rounds {
    pub fn last_issued(&self) -> u64 {
        self.numbers.lock().issued
    }

    pub async fn wait_for_request_after(&self, number: u64) {
        while self.last_issued() == number {
            self.requested.notified().await;
        }
    }

    pub fn set_refill_target(&self, entries: u64) {
        self.refill_target.store(entries, Ordering::Relaxed);
    }

    pub fn set_obstacle(&self, obstacle: Option<String>) {
        *self.obstacle.lock() = obstacle;
    }

    pub fn set_short_of_room(&self, is_short: bool) {
        self.is_short_of_room.store(is_short, Ordering::Relaxed);
    }

    pub fn mark_reconciled(&self) {
        self.has_reconciled.store(true, Ordering::Release);
    }

    /// A round has covered every partner. `count` runs under the lock, so that the metrics and the
    /// report change together.
    pub fn end_complete(&self, number: u64, count: impl FnOnce()) {
        let report = &mut self.numbers.lock().report;
        (report.caught_up, report.complete) = (number, number);
        count();
    }

    /// A round has covered every partner in reach, and the inbox.
    pub fn end_partial(&self, number: u64) {
        let mut numbers = self.numbers.lock();
        if numbers.report.complete >= numbers.needs_complete {
            numbers.report.caught_up = number;
        }
    }
}
