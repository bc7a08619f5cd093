//! Which nodes own a key, so that a test can pick keys that a fault will touch.

use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::Value;
use thumbring_ring::{Key, Layout, Ring};

/// One ring's placement of keys.
pub struct Placement(Ring);

impl Placement {
    /// The placement of a ring as `GET /ring` shows it.
    pub fn from_json(layout: Value) -> Self {
        let layout: Layout = serde_json::from_value(layout).expect("a ring's layout");
        Self(Ring::new(&layout))
    }

    /// The placement that these nodes have with the default settings.
    pub fn of(ids: &[&str]) -> Self {
        Self(Ring::new(&Layout::of(ids)))
    }

    /// The owners of `key`, primary first.
    pub fn owners(&self, key: &str) -> Vec<String> {
        let key = Key::public(key.as_bytes());
        self.0
            .owners(key.position())
            .map(|id| id.as_str().to_owned())
            .collect()
    }

    /// Whether node `id` is an owner of `key`.
    pub fn owns(&self, id: &str, key: &str) -> bool {
        self.owners(key).iter().any(|owner| owner == id)
    }

    /// A key that has not been handed out before, whose primary is `id`.
    pub fn key_with_primary(&self, id: &str) -> String {
        Self::key_where(|key| self.owners(key)[0] == id)
    }

    /// A key that has not been handed out before, and that `wanted` accepts.
    pub fn key_where(wanted: impl Fn(&str) -> bool) -> String {
        // Above the numbers that `Cluster::fill` gives its files.
        static NEXT: AtomicU64 = AtomicU64::new(1_000_000);
        (0..100_000)
            .map(|_| format!("photos/{}.jpg", NEXT.fetch_add(1, Ordering::Relaxed)))
            .find(|key| wanted(key))
            .expect("some key is placed as the test wants")
    }
}

impl std::fmt::Debug for Placement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Placement").finish_non_exhaustive()
    }
}
