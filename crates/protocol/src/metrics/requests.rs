//! Counting and timing requests, with no label look-up and no allocation on a request's path.

use std::sync::OnceLock;

use http::StatusCode;
use prometheus::{HistogramOpts, HistogramVec, IntCounter, IntCounterVec};

use super::Registry;

const STATUSES: usize = 600;
/// From a hit in memory to a write that waits out a hung disk.
const BUCKETS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0,
];

/// A kind of request, and the statuses whose series exist before their first reply.
pub type Kind = (&'static str, &'static [u16]);

/// A counter for each kind of request and each status.
pub struct StatusCounts {
    family: IntCounterVec,
    kinds: &'static [Kind],
    series: Vec<OnceLock<IntCounter>>,
}

impl StatusCounts {
    /// As [`StatusCounts::declare`], in the process-wide registry.
    pub fn new(name: &str, help: &str, label: &str, kinds: &'static [Kind]) -> Self {
        Self::declare(Registry::process(), name, help, label, kinds)
    }

    /// `label` is the name of the label that holds the kind.
    pub fn declare(
        registry: &Registry,
        name: &str,
        help: &str,
        label: &str,
        kinds: &'static [Kind],
    ) -> Self {
        let family = registry.counters(name, help, &[label, "status"]);
        for &(kind, statuses) in kinds {
            for status in statuses {
                family.with_label_values(&[kind, status.to_string().as_str()]);
            }
        }
        Self {
            family,
            kinds,
            series: vec![OnceLock::new(); kinds.len() * STATUSES],
        }
    }

    /// `kind` is an index into the kinds that were declared.
    pub fn count(&self, kind: usize, status: StatusCode) {
        let slot = kind * STATUSES + usize::from(status.as_u16()) % STATUSES;
        let series = || {
            let labels = [self.kinds[kind].0, status.as_str()];
            self.family.with_label_values(&labels)
        };
        self.series[slot].get_or_init(series).inc();
    }
}

impl Registry {
    /// A histogram of how long requests take.
    pub fn durations(&self, name: &str, help: &str, labels: &[&str]) -> HistogramVec {
        let options = HistogramOpts::new(name, help).buckets(BUCKETS.to_vec());
        self.register(HistogramVec::new(options, labels))
    }
}
