//! The proxies that have probed this node lately.
//!
//! From this list a proxy learns of another proxy that cannot reach Redis, and whose purges it
//! therefore misses.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const FORGET_AFTER: Duration = Duration::from_secs(1);

/// When each proxy last probed this node.
#[derive(Default)]
pub struct RecentProxies(Mutex<HashMap<u32, Instant>>);

impl RecentProxies {
    pub fn note_probe(&self, proxy: u32) {
        self.0.lock().insert(proxy, Instant::now());
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub fn list(&self) -> Vec<u32> {
        let mut proxies = self.0.lock();
        proxies.retain(|_, probed| probed.elapsed() < FORGET_AFTER);
        proxies.keys().copied().collect()
    }
}
