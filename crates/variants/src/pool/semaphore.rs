//! A semaphore that hands out its permits in the order that the fair scheduler gives.
//!
//! A place in the queue and a permit are each given back by being dropped, so a render that is
//! cancelled or crashes cannot keep either.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::scheduler::{FairScheduler, Ticket};
use crate::tenants::Tenant;

type Scheduler = FairScheduler<oneshot::Sender<Permit>>;

#[derive(Clone)]
pub struct FairSemaphore(Arc<Mutex<Scheduler>>);

/// The time for which it is held is charged to its tenant.
pub struct Permit {
    semaphore: FairSemaphore,
    pub tenant: Tenant,
    since: Instant,
}

/// A place in the queue.
struct Waiter<'a>(&'a FairSemaphore, &'a Tenant, Ticket);

impl FairSemaphore {
    pub fn new(permits: usize, max_waiting: usize) -> Self {
        Self(Arc::new(Mutex::new(FairScheduler::new(
            permits,
            max_waiting,
        ))))
    }

    /// `None` if the queue is full and this waiter is shed.
    pub async fn acquire(&self, tenant: &Tenant) -> Option<Permit> {
        let (sender, permit) = oneshot::channel();
        let _waiter = Waiter(
            self,
            tenant,
            self.change(|scheduler| scheduler.join(tenant, sender)),
        );
        permit.await.ok()
    }

    /// Makes a change, then starts every waiter that may start, and sheds one if too many wait.
    fn change<T>(&self, change: impl FnOnce(&mut Scheduler) -> T) -> T {
        let mut scheduler = self.0.lock();
        let result = change(&mut scheduler);
        let started: Vec<_> = std::iter::from_fn(|| scheduler.start()).collect();
        let shed = scheduler.shed();
        // A permit whose waiter has left is dropped below, and dropping it takes the lock.
        drop((scheduler, shed));
        for (tenant, waiter) in started {
            let _ = waiter.send(Permit {
                semaphore: self.clone(),
                tenant,
                since: Instant::now(),
            });
        }
        result
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0
            .change(|scheduler| scheduler.withdraw(self.1, self.2));
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let took = self.since.elapsed();
        self.semaphore
            .change(|scheduler| scheduler.finish(&self.tenant, took));
    }
}
