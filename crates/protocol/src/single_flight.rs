//! Single-flight: callers that want the same thing at the same time share one piece of work.
//!
//! The first caller runs the work on its own task, and the others wait for the outcome. If that
//! caller is cancelled, a caller that was waiting runs its own work instead.
//!
//! [`SingleFlight`] is enough for most uses. [`Flights`] is the table inside it, with no lock. Use
//! that directly when other state must change under the same lock, as in a cache, where a purge
//! must never cross a fill.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

/// One piece of work, with its outcome `T` once it has one.
pub struct Flight<T, C = ()> {
    context: C,
    outcome: OnceCell<T>,
}

impl<T, C> Flight<T, C> {
    /// What the caller that started the flight gave to [`Flights::join`].
    pub fn context(&self) -> &C {
        &self.context
    }

    /// Waits for the outcome. `work` runs only if no other caller's work is running or has ended.
    // Not an `async fn`, whose future would hold a further copy of `work`.
    pub fn run(&self, work: impl Future<Output = T>) -> impl Future<Output = &T> {
        self.outcome.get_or_init(|| work)
    }
}

/// The flights that can be joined, by key. The owner provides the lock.
pub struct Flights<K, T, C = ()>(HashMap<K, Arc<Flight<T, C>>>);

impl<K, T, C> Default for Flights<K, T, C> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash, T, C> Flights<K, T, C> {
    /// Returns the key's flight if `may_join` accepts its context. Otherwise starts a flight with a
    /// new `context`, and forgets the refused one.
    pub fn join(
        &mut self,
        key: K,
        may_join: impl FnOnce(&C) -> bool,
        context: impl FnOnce() -> C,
    ) -> Arc<Flight<T, C>> {
        if let Some(flight) = self.0.get(&key).filter(|flight| may_join(&flight.context)) {
            return Arc::clone(flight);
        }
        let flight = Arc::new(Flight {
            context: context(),
            outcome: OnceCell::new(),
        });
        self.0.insert(key, Arc::clone(&flight));
        flight
    }

    /// Removes a flight whose work has ended. Returns false if it had been forgotten meanwhile,
    /// in which case its outcome may be out of date.
    pub fn finish(&mut self, key: &K, flight: &Flight<T, C>) -> bool {
        let is_listed = |listed: &Arc<Flight<T, C>>| std::ptr::eq(&**listed, flight);
        self.0.get(key).is_some_and(is_listed) && self.0.remove(key).is_some()
    }

    /// Makes later callers start a new flight. Callers that have joined still get their outcome.
    pub fn forget(&mut self, key: &K) {
        self.0.remove(key);
    }
}

/// [`Flights`] with a lock of its own. It holds nothing for a key that has no callers.
pub struct SingleFlight<K, T>(Mutex<Flights<K, T>>);

impl<K, T> Default for SingleFlight<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, T: Clone> SingleFlight<K, T> {
    /// Returns the outcome of the key's running work, or else runs `work`.
    ///
    /// An `Ok` is shared with every waiting caller. An `Err` goes only to the caller whose work
    /// returned it, and the next caller then runs its own. To share a failure, put it inside `T`.
    pub async fn run<E, F: Future<Output = Result<T, E>>>(
        &self,
        key: K,
        work: impl FnOnce() -> F,
    ) -> Result<T, E> {
        let caller = Caller { owner: self, key };
        // Declared after `caller`, so that it is dropped first.
        let flight = self.0.lock().join(caller.key.clone(), |()| true, || ());
        let lead = || async {
            let outcome = work().await?;
            self.0.lock().finish(&caller.key, &flight);
            Ok(outcome)
        };
        flight.outcome.get_or_try_init(lead).await.cloned()
    }
}

/// The last caller to leave removes a flight that never finished.
struct Caller<'a, K: Eq + Hash, T> {
    owner: &'a SingleFlight<K, T>,
    key: K,
}

impl<K: Eq + Hash, T> Drop for Caller<'_, K, T> {
    fn drop(&mut self) {
        let mut flights = self.owner.0.lock();
        if flights.0.get(&self.key).map(Arc::strong_count) == Some(1) {
            flights.forget(&self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    type Outcome = Result<u32, &'static str>;

    fn listed(group: &SingleFlight<char, u32>) -> usize {
        group.0.lock().0.len()
    }

    #[tokio::test]
    async fn callers_share_a_success_and_each_gets_its_own_failure() {
        for (first_gets, second_gets) in [(Ok(1), Ok(1)), (Err("gave up"), Ok(2))] {
            let (group, (end, ended)) = (SingleFlight::default(), oneshot::channel::<Outcome>());
            let mut first = Box::pin(group.run('a', || ended.map(Result::unwrap)));
            let mut second = Box::pin(group.run('a', || ready(Outcome::Ok(2))));
            assert!(first.as_mut().now_or_never().is_none());
            assert!(second.as_mut().now_or_never().is_none());
            assert_eq!(group.run('b', || ready(Outcome::Ok(3))).await, Ok(3));

            end.send(first_gets).unwrap();
            assert_eq!((first.await, second.await), (first_gets, second_gets));
            assert_eq!(listed(&group), 0);
        }
    }

    #[tokio::test]
    async fn a_waiting_caller_takes_over_from_a_cancelled_one() {
        let group = SingleFlight::default();
        let mut first = Box::pin(group.run('a', pending::<Outcome>));
        let mut second = Box::pin(group.run('a', || ready(Outcome::Ok(2))));
        assert!(first.as_mut().now_or_never().is_none());
        assert!(second.as_mut().now_or_never().is_none());
        drop(first);
        assert_eq!(listed(&group), 1);
        assert_eq!(second.await, Ok(2));
    }

    #[test]
    fn a_flight_that_every_caller_left_is_removed() {
        let group = SingleFlight::default();
        assert!(group.run('a', pending::<Outcome>).now_or_never().is_none());
        assert_eq!(listed(&group), 0);
    }

    #[tokio::test]
    async fn a_forgotten_flight_serves_its_callers_and_does_not_finish_its_successor() {
        let mut flights = Flights::<char, u32, u8>::default();
        let old = flights.join('a', |_| true, || 1);
        assert!(Arc::ptr_eq(&old, &flights.join('a', |_| true, || 2)));
        let new = flights.join('a', |&began| began > 1, || 3);
        assert_eq!((old.context(), new.context()), (&1, &3));
        assert_eq!((old.run(ready(7)).await, old.run(ready(8)).await), (&7, &7));
        assert!(!flights.finish(&'a', &old));
        assert!(flights.finish(&'a', &new));

        let purged = flights.join('a', |_| true, || 4);
        flights.forget(&'a');
        assert!(!flights.finish(&'a', &purged));
    }
}
