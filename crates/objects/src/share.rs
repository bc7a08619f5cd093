//! Counting the bytes that many requests hold against one total.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// One request's part of a total, which is given back when this is dropped. `T` is a reference to
/// the total, or an `Arc` of it.
pub(crate) struct Share<T: Deref<Target = AtomicU64>> {
    total: T,
    bytes: u64,
}

impl<T: Deref<Target = AtomicU64>> Share<T> {
    /// Starts with no bytes.
    pub fn of(total: T) -> Self {
        Self { total, bytes: 0 }
    }

    /// `None` if these bytes would take the total past `limit`.
    pub fn within(total: T, bytes: u64, limit: u64) -> Option<Self> {
        let add = |used| Some(used + bytes).filter(|&sum| sum <= limit);
        total.fetch_update(Relaxed, Relaxed, add).ok()?;
        Some(Self { total, bytes })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn total(&self) -> &AtomicU64 {
        &self.total
    }

    /// Returns the new total.
    pub fn grow(&mut self, bytes: u64) -> u64 {
        self.bytes += bytes;
        self.total.fetch_add(bytes, Relaxed) + bytes
    }

    pub fn clear(&mut self) {
        let bytes = std::mem::take(&mut self.bytes);
        self.total.fetch_sub(bytes, Relaxed);
    }
}

impl<T: Deref<Target = AtomicU64>> Drop for Share<T> {
    fn drop(&mut self) {
        self.clear();
    }
}
