//! How far the consumer and a ring change have got, for the tasks that wait for them.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use thumbring_protocol::api::Work;
use tokio::sync::watch;
use tokio::time::Instant;

/// The time up to which every posted event has been tried, or Redis was out of reach.
pub struct InboxProgress {
    has_inbox: bool,
    tried_until: watch::Sender<Instant>,
}

impl InboxProgress {
    /// A cluster without Redis has no inboxes.
    pub fn new(has_inbox: bool) -> Self {
        Self {
            has_inbox,
            tried_until: watch::Sender::new(Instant::now()),
        }
    }

    pub fn advance_to(&self, time: Instant) {
        self.tried_until.send_replace(time);
    }

    /// Waits until every event that was posted before `time` has been tried.
    pub async fn wait_until(&self, time: Instant) {
        if self.has_inbox {
            let mut tried_until = self.tried_until.subscribe();
            let _ = tried_until.wait_for(|at| *at >= time).await;
        }
    }
}

/// This node's share of a ring change.
#[derive(Default)]
pub struct ChangeProgress {
    /// `None` outside a phase.
    work: Mutex<Option<Work>>,
    /// The `since` of the migration in which this node has been offered all of its new arcs.
    offered: AtomicU64,
}

impl ChangeProgress {
    pub fn work(&self) -> Option<Work> {
        *self.work.lock()
    }

    pub fn reset(&self, work: Option<Work>) {
        *self.work.lock() = work;
    }

    /// Does nothing outside a phase.
    pub fn update(&self, change: impl FnOnce(&mut Work)) {
        if let Some(work) = &mut *self.work.lock() {
            change(work);
        }
    }

    pub fn mark_all_offered(&self, since: u64) {
        self.offered.store(since, Ordering::Release);
    }

    pub fn is_all_offered(&self, since: u64) -> bool {
        self.offered.load(Ordering::Acquire) == since
    }
}
