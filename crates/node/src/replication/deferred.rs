//! The events of writes that a proxy has sent to all their owners at once.
//!
//! Such an event is needed only if an owner misses the write. So it waits here until the proxy says
//! that every owner has synced the write, or until it is due to be posted.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_ring::Stamp;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

/// Long enough for a slow partner's sync, so that a busy cluster does not add pulls to its load.
const DEFER_FOR: Duration = Duration::from_millis(400);
const CHECK_EVERY: Duration = Duration::from_millis(100);
const MAX_WRITES: usize = 65_536;

/// A key's position on the ring, and the stamp that this node has synced.
pub type WriteId = (u64, Stamp);

pub struct Deferred<T> {
    /// Each with the time at which it is due.
    writes: Mutex<HashMap<WriteId, (Instant, T)>>,
    added_first: Notify,
}

impl<T> Default for Deferred<T> {
    fn default() -> Self {
        Self {
            writes: Mutex::default(),
            added_first: Notify::new(),
        }
    }
}

impl<T> Deferred<T> {
    /// Returns false if there is no room. A write that is here already keeps its time.
    pub fn add(&self, id: WriteId, events: T) -> bool {
        let due = Instant::now() + DEFER_FOR;
        let mut writes = self.writes.lock();
        if writes.len() >= MAX_WRITES {
            return false;
        }
        if writes.is_empty() {
            self.added_first.notify_one();
        }
        writes.entry(id).or_insert((due, events));
        true
    }

    pub fn remove(&self, id: WriteId) -> Option<T> {
        Some(self.writes.lock().remove(&id)?.1)
    }

    /// Waits a moment, and takes out what is due. While nothing is deferred, it runs no timer.
    pub async fn next_due(&self) -> Vec<(WriteId, T)> {
        if self.writes.lock().is_empty() {
            self.added_first.notified().await;
        }
        sleep(CHECK_EVERY).await;
        let (now, mut writes) = (Instant::now(), self.writes.lock());
        let due = writes.extract_if(|_, (due, _)| *due <= now);
        due.map(|(id, (_, events))| (id, events)).collect()
    }
}
