//! A node's metrics. `requests` has those of the server, and `state` those read at each scrape.

mod requests;
mod state;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use prometheus::{Counter, GaugeVec, IntCounter, IntCounterVec, IntGauge};
use thumbring_protocol::Reason;
use thumbring_protocol::metrics::{counter, counters, float_gauges, gauge, on_scrape, seconds};
use thumbring_protocol::time::now_millis;

use crate::node::Node;
use crate::repair::scrub;
use crate::replication::pull::Cause;
pub use requests::Operation;
use requests::Requests;

pub struct Metrics {
    pub requests: Requests,
    pub reads: IntCounter,
    pub writes: IntCounter,
    pub pulls: IntCounterVec,
    pub pulled_bytes: IntCounter,
    pub events_posted: IntCounterVec,
    pub events_unposted: IntCounter,
    pub events_waiting: IntGauge,
    pub dead_letters: IntCounter,
    pub quarantined: IntCounter,
    pub salvaged: IntCounter,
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
    pub disk_full: IntGauge,
    pub disk_errors: IntCounter,
    repair_times: GaugeVec,
    repair_intervals: GaugeVec,
}

pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let total = |name: &str| format!("thumbring_node_{name}_total");
    let count = |name, help| counter(&total(name), help);
    let level = |name: &str, help| gauge(&format!("thumbring_node_{name}"), help);
    Metrics {
        requests: Requests::declare(),
        reads: count("reads", "Reads by proxies and other nodes"),
        writes: count("writes", "Files and tombstones sent by proxies"),
        pulls: counters(
            &total("pulls"),
            "Copies fetched from other nodes",
            &["cause"],
        ),
        pulled_bytes: count("pulled_bytes", "Bytes fetched from other nodes"),
        events_posted: counters(&total("events_posted"), "Events posted", &["reason"]),
        events_waiting: gauge("thumbring_node_events_waiting", "Events about to be posted"),
        events_unposted: count("events_unposted", "Events left for a comparison to make up"),
        dead_letters: count("dead_letters", "Events that could never succeed"),
        quarantined: count("quarantined", "Files moved to quarantine"),
        salvaged: count("salvaged_files", "Files put back from quarantine"),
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
        disk_full: level(
            "disk_full",
            "1 while the disk has no room for a file of 1 MiB",
        ),
        disk_errors: count(
            "disk_errors",
            "Disk operations that failed, other than for room",
        ),
        repair_times: float_gauges(
            "thumbring_node_repair_timestamp_seconds",
            "When a repair task last ended a step, or else when the node started",
            &["task"],
        ),
        repair_intervals: float_gauges(
            "thumbring_node_repair_interval_seconds",
            "The time that the settings put between the steps of a repair task",
            &["task"],
        ),
    }
});

/// Repair work that runs on a timer, and would stall unseen.
#[derive(Debug, Clone, Copy)]
pub enum Task {
    /// A step is a comparison that covered every partner.
    Comparison,
    /// A step is a run of folders.
    Scrub,
}

impl Task {
    /// From now on, a step is due this often.
    fn expect_every(self, interval: Duration) {
        let series = METRICS.repair_intervals.with_label_values(&[self.as_str()]);
        series.set(interval.as_secs_f64());
        self.stepped();
    }

    pub fn stepped(self) {
        let series = METRICS.repair_times.with_label_values(&[self.as_str()]);
        series.set(now_millis() as f64 / 1000.0);
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::Comparison => "comparison",
            Self::Scrub => "scrub",
        }
    }
}

/// Makes every series exist from the start, so that its first rise shows as one.
pub fn declare(node: &Arc<Node>) {
    on_scrape(node, state::show);
    Task::Comparison.expect_every(node.config.repair.compare_every);
    Task::Scrub.expect_every(scrub::step_interval(node.config.repair.scrub_every));
    for cause in Cause::ALL {
        METRICS.pulls.with_label_values(&[cause.as_str()]);
    }
    for reason in Reason::ALL {
        METRICS.events_posted.with_label_values(&[reason.as_str()]);
    }
}
