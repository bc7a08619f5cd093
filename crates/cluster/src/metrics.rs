//! The counters of reads and writes that left the usual path. `gauges` has the nodes' states.

mod gauges;

use prometheus::IntCounter;
use thumbring_protocol::metrics::Registry;

pub use gauges::Gauges;

pub struct Counters {
    pub failovers: IntCounter,
    pub hinted_handoffs: IntCounter,
    pub direct_uploads: IntCounter,
    pub old_ring_reads: IntCounter,
    pub short_writes: IntCounter,
    pub resumed_downloads: IntCounter,
}

impl Counters {
    pub fn declare(registry: &Registry) -> Self {
        let count = |name, help| registry.counter(&format!("thumbring_proxy_{name}_total"), help);
        Self {
            failovers: count(
                "failovers",
                "Reads answered by an owner other than the primary",
            ),
            hinted_handoffs: count("fallback_uploads", "Writes that the primary could not take"),
            direct_uploads: count(
                "direct_uploads",
                "Copies sent to an owner that could not pull",
            ),
            old_ring_reads: count("old_ring_reads", "Reads answered from the previous ring"),
            short_writes: count("short_writes", "Writes that an owner missed"),
            resumed_downloads: count("resumed_downloads", "Downloads finished from another owner"),
        }
    }
}

/// Declares a cluster's counters, so that a proxy with no nodes shows them too, at zero.
pub fn declare_metrics(registry: &Registry) {
    Counters::declare(registry);
}
