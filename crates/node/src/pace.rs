//! Slowing background work down while clients keep the node busy.
//!
//! - [`Pace`] rests between steps of work on the disk. A rest is a multiple of what the step took, so
//!   a slow disk gets longer rests. The multiple rises with the load, so an idle node works at nearly
//!   full speed.
//! - [`FilePace`] moves files at the operator's rate, and at less than that under a heavy load.

use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::time::Pacer;
use thumbring_store::Store;
use tokio::runtime::Handle;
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
/// Above this many requests a second for each core, a ring change slows down. It slows with the
/// square of the load, because queues grow faster than the load does.
const CROWDED: f64 = 500.0;
/// A ring change must end, however busy the node is.
const MOST_SLOWING: f64 = 10.0;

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

/// Measures the rate of requests.
struct Load {
    metrics: Arc<Metrics>,
    /// The count of requests when the window began.
    counted: (u64, Instant),
    requests_per_second: f64,
}

impl Load {
    fn new(metrics: &Arc<Metrics>) -> Self {
        Self {
            counted: (requests(metrics), Instant::now()),
            metrics: Arc::clone(metrics),
            requests_per_second: 0.0,
        }
    }

    fn measure(&mut self) -> f64 {
        let (before, since) = self.counted;
        if since.elapsed() >= WINDOW {
            let now = requests(&self.metrics);
            self.requests_per_second = (now - before) as f64 / since.elapsed().as_secs_f64();
            self.counted = (now, Instant::now());
        }
        self.requests_per_second
    }
}

pub struct Pace(Load);

impl Pace {
    pub fn new(metrics: &Arc<Metrics>) -> Self {
        Self(Load::new(metrics))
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
        let rest = took.mul_f64(urgency.rest_factor(self.0.measure()));
        if !rest.is_zero() {
            sleep(rest.min(LONGEST_REST)).await;
        }
        Ok(result)
    }

    /// Call this now and then between jobs too, so that a job's first steps know the load.
    pub fn measure_load(&mut self) {
        self.0.measure();
    }
}

pub struct FilePace {
    load: Load,
    pacer: Pacer,
    /// The files a second that were last allowed.
    rate: u32,
}

impl FilePace {
    pub fn new(metrics: &Arc<Metrics>) -> Self {
        Self {
            load: Load::new(metrics),
            pacer: Pacer::default(),
            rate: u32::MAX,
        }
    }

    /// Waits out the time that some files take. `limit` is in files a second, and 0 is unpaced.
    pub async fn take(&mut self, files: usize, limit: u32) {
        let cores = Handle::current().metrics().num_workers();
        // The pulls of a ring change count as requests too.
        let from_clients = self.load.measure() - f64::from(self.rate.min(limit));
        self.rate = slowed(limit, from_clients.max(0.0), cores);
        self.pacer.take(files, self.rate).await;
    }
}

fn slowed(limit: u32, requests_per_second: f64, cores: usize) -> u32 {
    let crowding = requests_per_second / (CROWDED * cores as f64);
    let slowing = crowding.powi(2).clamp(1.0, MOST_SLOWING);
    (f64::from(limit) / slowing).ceil() as u32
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

    #[test]
    fn a_ring_change_slows_only_on_crowded_cores_and_never_stops() {
        assert_eq!(slowed(500, 500.0, 1), 500);
        assert_eq!(slowed(500, 1000.0, 1), 125);
        assert_eq!(slowed(500, 4000.0, 8), 500);
        assert_eq!(slowed(800, 1e9, 1), 80);
        assert_eq!(slowed(1, 1e9, 1), 1);
        assert_eq!(slowed(0, 1e9, 1), 0);
    }
}
