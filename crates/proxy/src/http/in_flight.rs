//! What a listener is busy with, for its limits and for knowing when it may stop.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::progress::{CutShort, Progress};

const POLL_EVERY: Duration = Duration::from_millis(20);
/// How long the requests that a drain gives up on have to write their log lines.
const LOG_GRACE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct InFlight {
    pub(super) connections: Gauge,
    pub(super) requests: Gauge,
    /// TLS handshakes, and HTTP/2 connections, which close by themselves once they are idle.
    pub(super) self_closing: Gauge,
    /// Each connection's progress, by its address in memory.
    open: Mutex<HashMap<usize, Arc<Progress>>>,
}

/// Counts the guards that it has given out and that are still alive.
#[derive(Default)]
pub(super) struct Gauge(AtomicUsize);

pub(super) struct GaugeGuard<'a> {
    count: &'a Gauge,
    /// The count when this guard was made, this guard included.
    pub place: usize,
}

impl Gauge {
    pub fn enter(&self) -> GaugeGuard<'_> {
        let place = self.0.fetch_add(1, Ordering::Relaxed) + 1;
        GaugeGuard { count: self, place }
    }

    fn is_zero(&self) -> bool {
        self.0.load(Ordering::Acquire) == 0
    }
}

impl Drop for GaugeGuard<'_> {
    fn drop(&mut self) {
        self.count.0.fetch_sub(1, Ordering::Release);
    }
}

pub(super) struct Registration<'a>(&'a InFlight, &'a Arc<Progress>);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.1.forget_socket();
        self.0.open.lock().remove(&Arc::as_ptr(self.1).addr());
    }
}

impl InFlight {
    /// Lets a drain see a connection's progress.
    pub(super) fn register<'a>(&'a self, progress: &'a Arc<Progress>) -> Registration<'a> {
        let address = Arc::as_ptr(progress).addr();
        self.open.lock().insert(address, Arc::clone(progress));
        Registration(self, progress)
    }

    /// Waits until every connection has closed or none has been busy for `grace`. Gives up after
    /// `limit`, since the listener is closed and a successor may be waiting for this process to end.
    pub async fn drain(&self, grace: Duration, limit: Duration) {
        let began = Instant::now();
        let mut busy_at = began;
        while began.elapsed() <= limit {
            // First, so that a connection accepted at the last moment is counted.
            sleep(POLL_EVERY).await;
            if self.connections.is_zero() {
                return;
            }
            if !self.requests.is_zero() || !self.self_closing.is_zero() {
                busy_at = Instant::now();
            }
            if busy_at.elapsed() > grace {
                // The kernel would go on sending, but a container's network ends with it.
                if !self.all().iter().any(|each| each.sample().has_backlog) {
                    return;
                }
                busy_at = Instant::now();
            }
        }
        self.give_up().await;
    }

    async fn give_up(&self) {
        let requests = self.requests.0.load(Ordering::Relaxed);
        if requests > 0 {
            tracing::warn!("no longer waiting for the requests in progress: {requests}");
        }
        for progress in self.all() {
            progress.end(CutShort::Shutdown);
        }
        let began = Instant::now();
        while !self.requests.is_zero() && began.elapsed() < LOG_GRACE {
            sleep(POLL_EVERY).await;
        }
    }

    fn all(&self) -> Vec<Arc<Progress>> {
        self.open.lock().values().cloned().collect()
    }
}
