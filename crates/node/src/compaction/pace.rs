//! Rests between the steps of background work.
//!
//! A rest is a multiple of what the step took, so a slow disk gets longer rests. The multiple rises
//! with the rate of clients' requests, so an idle node works at nearly full speed.

use std::sync::Arc;
use std::time::Duration;

use thumbring_store::Store;
use tokio::time::{Instant, sleep};

use crate::error::Error;
use crate::metrics::Metrics;
use crate::state::pool::Pool;
use crate::state::storage::Storage;

/// The rate of requests is measured over at least this long.
const WINDOW: Duration = Duration::from_millis(100);
/// From this many requests a second, the rests are at their longest.
const BUSY: f64 = 100.0;
/// A step that waited for a slow sync would otherwise stop the work for minutes.
const LONGEST_REST: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Nobody is waiting.
    Routine,
    /// An operator is waiting, but clients still come first.
    Requested,
    /// The disk is nearly full, or a deadline is near.
    Pressing,
}

impl Urgency {
    /// How many times as long as a step the rest after it is.
    fn rest_factor(self, requests_per_second: f64) -> f64 {
        let (idle, busy) = match self {
            Self::Routine => (1.0, 49.0),
            Self::Requested => (0.0, 49.0),
            Self::Pressing => (0.0, 1.0),
        };
        idle + (busy - idle) * (requests_per_second / BUSY).min(1.0)
    }
}

pub struct Pace {
    metrics: Arc<Metrics>,
    /// The count of requests when the window began.
    counted: (u64, Instant),
    requests_per_second: f64,
}

impl Pace {
    pub fn new(metrics: &Arc<Metrics>) -> Self {
        Self {
            counted: (requests(metrics), Instant::now()),
            metrics: Arc::clone(metrics),
            requests_per_second: 0.0,
        }
    }

    /// Runs one step on the background threads, and then rests.
    pub async fn step<T: Send + 'static>(
        &mut self,
        storage: &Arc<Storage>,
        urgency: Urgency,
        work: impl FnOnce(&Store) -> Result<T, thumbring_store::Error> + Send + 'static,
    ) -> Result<T, Error> {
        let timed = move |store: &Store| {
            let began = Instant::now();
            work(store).map(|result| (result, began.elapsed()))
        };
        let (result, took) = storage.on(Pool::Background, timed).await?;
        self.measure_load();
        let rest = took.mul_f64(urgency.rest_factor(self.requests_per_second));
        if !rest.is_zero() {
            sleep(rest.min(LONGEST_REST)).await;
        }
        Ok(result)
    }

    /// Call this now and then between jobs too, so that a job's first steps know the load.
    pub fn measure_load(&mut self) {
        let (before, since) = self.counted;
        if since.elapsed() >= WINDOW {
            let now = requests(&self.metrics);
            self.requests_per_second = (now - before) as f64 / since.elapsed().as_secs_f64();
            self.counted = (now, Instant::now());
        }
    }
}

fn requests(metrics: &Metrics) -> u64 {
    metrics.reads.get() + metrics.writes.get()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rests_grow_with_the_load_up_to_a_bound_and_shrink_with_urgency() {
        for urgency in [Urgency::Routine, Urgency::Requested, Urgency::Pressing] {
            let [idle, light, busy, flooded] =
                [0.0, 10.0, BUSY, 1e6].map(|rate| urgency.rest_factor(rate));
            assert!(idle < light && light < busy && busy == flooded);
        }
        assert!(Urgency::Pressing.rest_factor(BUSY) < Urgency::Routine.rest_factor(10.0));
    }
}
