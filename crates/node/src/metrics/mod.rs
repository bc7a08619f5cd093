//! A node's metrics. `requests` has those of the server, and `gauges` and `storage` those
//! that are set at each scrape.

mod gauges;
mod requests;
mod storage;

use std::sync::Arc;
use std::time::Duration;

use prometheus::{Counter, GaugeVec, IntCounter, IntCounterVec, IntGauge};
use thumbring_protocol::Reason;
use thumbring_protocol::metrics::Registry;
use thumbring_protocol::time::WallClock;

pub use gauges::ScrapeGauges;
pub use requests::Operation;
use requests::Requests;
pub use storage::StorageGauges;

pub struct Metrics {
    pub requests: Requests,
    pub reads: IntCounter,
    pub writes: IntCounter,
    pub link_requests: IntCounter,
    pub link_batches: IntCounter,
    pub pulls: IntCounterVec,
    pub pulled_bytes: IntCounter,
    events_posted: IntCounterVec,
    pub events_unposted: IntCounter,
    pub events_skipped: IntCounter,
    pub events_waiting: IntGauge,
    pub dead_letters: IntCounter,
    pub quarantined: IntCounter,
    pub salvaged: IntCounter,
    pub anti_entropy_rounds: IntCounter,
    pub anti_entropy_bytes: IntCounter,
    pub anti_entropy_seconds: Counter,
    pub scrubbed_files: IntCounter,
    pub expired: IntCounter,
    pub tombstones_collected: IntCounter,
    pub orphans_removed: IntCounter,
    pub compacted_bytes: IntCounter,
    pub compaction_failures: IntCounter,
    pub packed_files: IntCounter,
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
    wall: Arc<dyn WallClock>,
}

/// Repair work that runs on a timer, and would stall unseen.
#[derive(Debug, Clone, Copy)]
pub enum RepairTask {
    /// A step is a round that covered every partner.
    AntiEntropy,
    /// A step is a run of folders.
    Scrub,
}

impl RepairTask {
    fn label(self) -> &'static str {
        match self {
            Self::AntiEntropy => "comparison",
            Self::Scrub => "scrub",
        }
    }
}

impl Metrics {
    pub fn declare(registry: &Registry, wall: Arc<dyn WallClock>) -> Self {
        let total = |name: &str| format!("thumbring_node_{name}_total");
        let count = |name, help| registry.counter(&total(name), help);
        let count_by = |name, help, label| registry.counters(&total(name), help, &[label]);
        let level = |name: &str, help| registry.gauge(&format!("thumbring_node_{name}"), help);
        let metrics = Self {
            requests: Requests::declare(registry),
            reads: count("reads", "Reads by proxies and other nodes"),
            writes: count("writes", "Files and tombstones sent by proxies"),
            link_requests: count("link_requests", "Requests that came as frames on a link"),
            link_batches: count("link_batches", "Groups in which those requests came"),
            pulls: count_by("pulls", "Copies fetched from other nodes", "cause"),
            pulled_bytes: count("pulled_bytes", "Bytes fetched from other nodes"),
            events_posted: count_by("events_posted", "Events posted", "reason"),
            events_waiting: level("events_waiting", "Events about to be posted or skipped"),
            events_skipped: count("events_skipped", "Events that no owner turned out to need"),
            events_unposted: count("events_unposted", "Events left for a comparison to make up"),
            dead_letters: count("dead_letters", "Events that could never succeed"),
            quarantined: count("quarantined", "Files moved to quarantine"),
            salvaged: count("salvaged_files", "Files put back from quarantine"),
            anti_entropy_rounds: count("comparisons", "Comparisons that covered every partner"),
            anti_entropy_bytes: count("comparison_bytes", "Digests and listings exchanged"),
            anti_entropy_seconds: registry
                .seconds(&total("comparison_seconds"), "Time spent comparing"),
            scrubbed_files: count("scrubbed_files", "Files that the scrub has checked"),
            expired: count("expired_files", "Expired files swept"),
            tombstones_collected: count("tombstones_collected", "Old tombstones removed"),
            orphans_removed: count("orphans_removed", "Copies removed that belong elsewhere"),
            compacted_bytes: count("compacted_bytes", "Bytes that compaction has freed"),
            compaction_failures: count("compaction_failures", "Compactions that failed"),
            packed_files: count("packed_files", "Files moved from the folders into segments"),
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
            repair_times: registry.float_gauges(
                "thumbring_node_repair_timestamp_seconds",
                "When a repair task last ended a step, or else when the node started",
                &["task"],
            ),
            repair_intervals: registry.float_gauges(
                "thumbring_node_repair_interval_seconds",
                "The time that the settings put between the steps of a repair task",
                &["task"],
            ),
            wall,
        };
        // Every series exists from the start, so that its first rise shows as one.
        for reason in Reason::ALL {
            metrics.events_posted(reason);
        }
        metrics
    }

    pub fn events_posted(&self, reason: Reason) -> IntCounter {
        self.events_posted.with_label_values(&[reason.as_str()])
    }

    /// From now on, a step of this task is due at this interval.
    pub fn expect_steps(&self, task: RepairTask, interval: Duration) {
        let series = self.repair_intervals.with_label_values(&[task.label()]);
        series.set(interval.as_secs_f64());
        self.end_step(task);
    }

    pub fn end_step(&self, task: RepairTask) {
        let series = self.repair_times.with_label_values(&[task.label()]);
        series.set(self.wall.now_millis() as f64 / 1000.0);
    }
}
