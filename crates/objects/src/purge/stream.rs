//! The purge stream: publishing this proxy's purges in numbered heartbeats, and following the rest.
//!
//! A message that cannot be published is dropped, and its number is skipped. The other proxies see
//! the gap and revalidate their entries, so nothing piles up while Redis is away.

use std::time::Duration;

use parking_lot::Mutex;
use thumbring_cluster::Cluster;
use thumbring_protocol::bus::{Bus, Purge, PurgeMessage};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::cache::{Coverage, PurgeTracker};

const HEARTBEAT: Duration = Duration::from_millis(100);
/// A busy proxy batches its purges for this long.
const SHORTEST_GAP: Duration = Duration::from_millis(20);
/// Further purges are dropped, and the next message skips a number to show it.
const MAX_QUEUED: usize = 8192;
/// With no message at all for this long, not even our own, the reader has lost its place.
const LOST_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct PurgePublisher {
    queued: Mutex<Vec<Purge>>,
    wake: Notify,
}

impl PurgePublisher {
    pub(super) fn queue(&self, purge: Purge) {
        let mut queued = self.queued.lock();
        if queued.len() < MAX_QUEUED {
            queued.push(purge);
        }
        self.wake.notify_one();
    }

    /// A proxy with no cache, and so no `coverage`, publishes too, since the others may have one.
    pub(super) async fn run(&self, bus: &Bus, proxy: u32, coverage: Option<&Coverage>) {
        let mut number = 0;
        loop {
            let sent = coverage.map_or(0, |coverage| coverage.micros(Instant::now()));
            let purges = std::mem::take(&mut *self.queued.lock());
            number += if purges.len() < MAX_QUEUED { 1 } else { 2 };
            let message = PurgeMessage {
                proxy,
                number,
                sent,
                purges,
            };
            // A number is never used again: a message that timed out may still have arrived.
            let _ = bus.post_purges(&message).await;
            sleep(SHORTEST_GAP).await;
            let _ = timeout(HEARTBEAT - SHORTEST_GAP, self.wake.notified()).await;
        }
    }
}

/// Applies the other proxies' purges, and keeps `coverage` up to date. It never returns.
pub(super) async fn follow(
    coverage: &Coverage,
    cluster: &Cluster,
    bus: &Bus,
    apply: impl Fn(&Purge),
) {
    let (mut reader, me) = (bus.purge_reader(), cluster.proxy_id());
    let now = || coverage.micros(Instant::now());
    let mut tracker = PurgeTracker::new(me, now());
    let (mut received_at, mut listed_at) = (Instant::now(), Instant::now());
    loop {
        let messages = reader.read().await;
        for message in messages.iter().flatten() {
            if message.proxy != me {
                message.purges.iter().for_each(&apply);
            }
            tracker.received(message.proxy, message.number, message.sent, now());
            received_at = Instant::now();
        }
        if received_at.elapsed() > LOST_AFTER {
            received_at = Instant::now();
            reader.skip_to_end();
        }
        if listed_at.elapsed() >= HEARTBEAT / 2 {
            listed_at = Instant::now();
            tracker.note_live_proxies(cluster.live_proxies().into_iter(), now());
        }
        coverage.update(&tracker);
        if messages.is_err() {
            sleep(HEARTBEAT).await;
        }
    }
}
