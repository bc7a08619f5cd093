//! Waiting for a slot, in the order that `shares` gives. A place in the queue and a slot are each
//! given back by being dropped, so nothing that is cancelled or crashes can keep one.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::shares::{Shares, Ticket};
use crate::variants::tenants::Tenant;

type Line = Shares<oneshot::Sender<Slot>>;

#[derive(Clone)]
pub struct Gate(Arc<Mutex<Line>>);

pub struct Slot {
    gate: Gate,
    pub tenant: Tenant,
    since: Instant,
}

struct Place<'a>(&'a Gate, &'a Tenant, Ticket);

impl Gate {
    pub fn new(slots: usize, queue: usize) -> Self {
        Self(Arc::new(Mutex::new(Shares::new(slots, queue))))
    }

    /// `None` if the queue has no room for it.
    pub async fn enter(&self, tenant: &Tenant) -> Option<Slot> {
        let (sender, slot) = oneshot::channel();
        let _place = Place(self, tenant, self.change(|line| line.join(tenant, sender)));
        slot.await.ok()
    }

    fn change<T>(&self, change: impl FnOnce(&mut Line) -> T) -> T {
        let mut line = self.0.lock();
        let result = change(&mut line);
        let started: Vec<_> = std::iter::from_fn(|| line.start()).collect();
        let shed = line.shed();
        // A slot that nobody takes is dropped, which needs the lock.
        drop((line, shed));
        for (tenant, waiter) in started {
            let _ = waiter.send(Slot {
                gate: self.clone(),
                tenant,
                since: Instant::now(),
            });
        }
        result
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.change(|line| line.withdraw(self.1, self.2));
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let took = self.since.elapsed();
        self.gate.change(|line| line.finish(&self.tenant, took));
    }
}
