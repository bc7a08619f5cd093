//! The purge stream: posting this proxy's writes with a numbered heartbeat, and following the rest.
//!
//! A purge that cannot be posted is dropped, and the number that it would have had is skipped. The
//! others see the gap and check their entries again, so nothing piles up while Redis is away.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use thumbring_cluster::Cluster;
use thumbring_protocol::bus::{Bus, Purge, PurgeMessage};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::trust::Hearing;
use super::{Cache, Trust};

const HEARTBEAT: Duration = Duration::from_millis(100);
/// A busy proxy gathers its purges for this long.
const SHORTEST_GAP: Duration = Duration::from_millis(20);
const MAX_OWED: usize = 8192;
/// With no message at all for this long, not even our own, the reader has lost its place.
const LOST_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Herald {
    owed: Mutex<Vec<Purge>>,
    wake: Notify,
}

impl Herald {
    /// Call before the write is acknowledged.
    pub fn owe(&self, purge: Purge) {
        let mut owed = self.owed.lock();
        if owed.len() < MAX_OWED {
            owed.push(purge);
        }
        self.wake.notify_one();
    }

    /// A proxy with no cache posts too, since the others have one.
    pub async fn post(&self, bus: &Bus, proxy: u32, cache: Option<&Cache>) {
        let mut number = 0;
        loop {
            let sent = cache.map_or(0, |cache| cache.trust.micros(Instant::now()));
            let purges = std::mem::take(&mut *self.owed.lock());
            number += if purges.len() < MAX_OWED { 1 } else { 2 };
            let message = PurgeMessage {
                proxy,
                number,
                sent,
                purges,
            };
            // A number is never used again: a post that timed out may still have arrived.
            let _ = bus.post_purges(&message).await;
            sleep(SHORTEST_GAP).await;
            let _ = timeout(HEARTBEAT - SHORTEST_GAP, self.wake.notified()).await;
        }
    }
}

pub async fn follow(trust: &Trust, cluster: &Arc<Cluster>, bus: &Bus, apply: impl Fn(&Purge)) {
    let mut reader = bus.purge_reader();
    let now = || trust.micros(Instant::now());
    let mut hearing = Hearing::new(cluster.proxy_id(), now());
    let (mut heard_at, mut called_at) = (Instant::now(), Instant::now());
    loop {
        let messages = reader.read().await;
        for message in messages.iter().flatten() {
            for purge in message
                .purges
                .iter()
                .filter(|_| message.proxy != cluster.proxy_id())
            {
                apply(purge);
            }
            hearing.heard(message.proxy, message.number, message.sent, now());
            heard_at = Instant::now();
        }
        if heard_at.elapsed() > LOST_AFTER {
            heard_at = Instant::now();
            reader.skip_to_end();
        }
        if called_at.elapsed() >= HEARTBEAT / 2 {
            called_at = Instant::now();
            hearing.roll_call(cluster.live_proxies().into_iter(), now());
        }
        trust.publish(&hearing);
        if messages.is_err() {
            sleep(HEARTBEAT).await;
        }
    }
}
