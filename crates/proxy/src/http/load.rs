//! What a listener is busy with, for its limits and for knowing when it may stop.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::{Instant, sleep};

#[derive(Default)]
pub struct Load {
    pub(super) connections: Count,
    pub(super) requests: Count,
    /// TLS handshakes, and HTTP/2 connections, whose replies may still be queued when their
    /// requests are over. Pingora closes those itself once they are idle.
    pub(super) unfinished: Count,
}

#[derive(Default)]
pub(super) struct Count(AtomicUsize);

pub(super) struct Counted<'a> {
    count: &'a Count,
    /// How many there were, this one included.
    pub place: usize,
}

impl Count {
    pub fn enter(&self) -> Counted<'_> {
        let place = self.0.fetch_add(1, Ordering::Relaxed) + 1;
        Counted { count: self, place }
    }

    fn is_zero(&self) -> bool {
        self.0.load(Ordering::Acquire) == 0
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.count.0.fetch_sub(1, Ordering::Release);
    }
}

impl Load {
    /// Waits until every connection has closed or none has been busy for `grace`, up to `limit`.
    pub async fn drain(&self, grace: Duration, limit: Duration) {
        let (began, mut busy_at) = (Instant::now(), Instant::now());
        loop {
            // First, so that a connection accepted at the last moment is counted.
            sleep(Duration::from_millis(20)).await;
            if !self.requests.is_zero() || !self.unfinished.is_zero() {
                busy_at = Instant::now();
            }
            if self.connections.is_zero() || busy_at.elapsed() > grace || began.elapsed() > limit {
                return;
            }
        }
    }
}
