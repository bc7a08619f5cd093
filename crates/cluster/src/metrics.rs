//! The counters of reads and writes that left the usual path.

mod gauges;

use std::sync::LazyLock;

use prometheus::IntCounter;
use thumbring_protocol::metrics::counter;

pub(crate) use gauges::watch;

pub(crate) struct Metrics {
    pub failovers: IntCounter,
    pub hinted_handoffs: IntCounter,
    pub direct_uploads: IntCounter,
    pub old_ring_reads: IntCounter,
    pub short_writes: IntCounter,
    pub resumed_downloads: IntCounter,
}

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let count = |name, help| counter(&format!("thumbring_proxy_{name}_total"), help);
    Metrics {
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
});

/// Makes each of this crate's counters exist, so that its first rise shows as one.
pub fn declare_metrics() {
    LazyLock::force(&METRICS);
}
