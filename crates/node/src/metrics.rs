//! A node's metrics.

use std::sync::LazyLock;

use prometheus::{Counter, IntCounter, IntCounterVec, IntGauge};
use thumbring_protocol::Reason;
use thumbring_protocol::metrics::{counter, counters, gauge, seconds};

use crate::replication::pull::Cause;

pub struct Metrics {
    pub reads: IntCounter,
    pub writes: IntCounter,
    pub pulls: IntCounterVec,
    pub pulled_bytes: IntCounter,
    pub events_posted: IntCounterVec,
    pub events_unposted: IntCounter,
    pub dead_letters: IntCounter,
    pub quarantined: IntCounter,
    pub comparisons: IntCounter,
    pub comparison_bytes: IntCounter,
    pub comparison_seconds: Counter,
    pub scrubbed_files: IntCounter,
    pub expired: IntCounter,
    pub tombstones_collected: IntCounter,
    pub orphans_removed: IntCounter,
    pub files: IntGauge,
    pub tombstones: IntGauge,
    pub stored_bytes: IntGauge,
    pub free_bytes: IntGauge,
    pub disk_bytes: IntGauge,
    pub free_inodes: IntGauge,
}

pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let total = |name: &str| format!("thumbring_node_{name}_total");
    let count = |name, help| counter(&total(name), help);
    let level = |name: &str, help| gauge(&format!("thumbring_node_{name}"), help);
    Metrics {
        reads: count("reads", "Reads by proxies and other nodes"),
        writes: count("writes", "Files and tombstones sent by proxies"),
        pulls: counters(
            &total("pulls"),
            "Copies fetched from other nodes",
            &["cause"],
        ),
        pulled_bytes: count("pulled_bytes", "Bytes fetched from other nodes"),
        events_posted: counters(&total("events_posted"), "Events posted", &["reason"]),
        events_unposted: count("events_unposted", "Events left for a comparison to make up"),
        dead_letters: count("dead_letters", "Events that could never succeed"),
        quarantined: count("quarantined", "Files moved to quarantine"),
        comparisons: count("comparisons", "Comparisons that covered every partner"),
        comparison_bytes: count("comparison_bytes", "Digests and listings exchanged"),
        comparison_seconds: seconds(&total("comparison_seconds"), "Time spent comparing"),
        scrubbed_files: count("scrubbed_files", "Files that the scrub has checked"),
        expired: count("expired_files", "Expired files swept"),
        tombstones_collected: count("tombstones_collected", "Old tombstones removed"),
        orphans_removed: count("orphans_removed", "Copies removed that belong elsewhere"),
        files: level("files", "Files held"),
        tombstones: level("tombstones", "Tombstones held"),
        stored_bytes: level("stored_bytes", "Bytes of the files held"),
        free_bytes: level("disk_free_bytes", "Free space on the data disk"),
        disk_bytes: level("disk_size_bytes", "Size of the data disk"),
        free_inodes: level(
            "disk_free_inodes",
            "Free inodes, or -1 if they cannot run out",
        ),
    }
});

/// Makes every series exist from the start, so that its first rise shows as one.
pub fn declare() {
    for cause in Cause::ALL {
        METRICS.pulls.with_label_values(&[cause.as_str()]);
    }
    for reason in Reason::ALL {
        METRICS.events_posted.with_label_values(&[reason.as_str()]);
    }
}
