//! An async lock for each key, which exists only while a task holds it or waits for it.

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

/// Each lock guards a `T`, through which one holder can leave a note for the tasks that wait behind
/// it. The note returns to its default once nobody holds the lock or waits for it.
pub struct KeyLocks<K, T = ()>(Mutex<HashMap<K, Arc<AsyncMutex<T>>>>);

/// Holds one key's lock until it is dropped.
pub struct KeyGuard<'a, K: Eq + Hash, T = ()> {
    // Fields are dropped in order, and `User` must find the lock released.
    guard: OwnedMutexGuard<T>,
    _user: User<'a, K, T>,
}

/// A task that holds a lock or waits for it. The last to leave removes the lock.
struct User<'a, K: Eq + Hash, T> {
    locks: &'a KeyLocks<K, T>,
    key: K,
}

impl<K, T> Default for KeyLocks<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, T: Default> KeyLocks<K, T> {
    /// Tasks get the lock in the order in which they asked for it.
    pub async fn lock(&self, key: &K) -> KeyGuard<'_, K, T> {
        let user = User {
            locks: self,
            key: key.clone(),
        };
        let lock = Arc::clone(self.0.lock().entry(key.clone()).or_default());
        let guard = lock.lock_owned().await;
        KeyGuard { guard, _user: user }
    }
}

impl<K: Eq + Hash, T> Drop for User<'_, K, T> {
    fn drop(&mut self) {
        let mut locks = self.locks.0.lock();
        if locks.get(&self.key).map(Arc::strong_count) == Some(1) {
            locks.remove(&self.key);
        }
    }
}

impl<K: Eq + Hash, T> Deref for KeyGuard<'_, K, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<K: Eq + Hash, T> DerefMut for KeyGuard<'_, K, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_holder_blocks_only_its_own_key_and_leaves_a_note_for_the_next() {
        let locks = KeyLocks::<char, u32>::default();
        let mut held = locks.lock(&'a').await;
        let mut next = Box::pin(locks.lock(&'a'));
        assert!(next.as_mut().now_or_never().is_none());
        assert!(locks.lock(&'b').now_or_never().is_some());
        *held = 7;
        drop(held);
        assert_eq!(*next.await, 7);
        assert_eq!(*locks.lock(&'a').await, 0);
    }

    #[tokio::test]
    async fn a_waiter_that_is_cancelled_last_removes_the_lock() {
        let locks = KeyLocks::<char>::default();
        let held = locks.lock(&'a').await;
        let mut next = Box::pin(locks.lock(&'a'));
        assert!(next.as_mut().now_or_never().is_none());
        drop(held);
        drop(next);
        assert!(locks.0.lock().is_empty());
    }
}
