//! The gauges of the storage engine, which are set at each scrape.

use prometheus::{IntCounter, IntGauge};
use thumbring_protocol::metrics::Registry;
use thumbring_protocol::storage::StorageReport;

/// A name, its help, and its figure.
type Gauge = (&'static str, &'static str, fn(&StorageReport) -> u64);

const GAUGES: [Gauge; 9] = [
    ("storage_format", "The data directory's format", |it| {
        it.format.into()
    }),
    ("segments", "Segment files", |it| it.segments),
    ("live_bytes", "Bytes in segments that are needed", |it| {
        it.live_bytes
    }),
    ("dead_bytes", "Bytes that compaction would free", |it| {
        it.dead_bytes
    }),
    (
        "overdue_bytes",
        "Dead bytes in segments that are past storage.erase_within",
        |it| it.overdue_bytes,
    ),
    (
        "files_in_folders",
        "Files and tombstones that are not in segments",
        |it| it.files_in_folders,
    ),
    (
        "files_to_pack",
        "About how many files have yet to move into segments",
        |it| it.files_to_pack,
    ),
    ("index_bytes", "The size of the index on disk", |it| {
        it.index_bytes
    }),
    ("indexing", "1 while the index is incomplete", |it| {
        it.is_indexing.into()
    }),
];

pub struct StorageGauges {
    gauges: [IntGauge; GAUGES.len()],
    rebuilds: IntCounter,
    /// The rebuilds by stores that this process had open earlier.
    earlier_rebuilds: u64,
}

impl StorageGauges {
    pub fn declare(registry: &Registry) -> Self {
        let declare = |(name, help, _)| registry.gauge(&format!("thumbring_node_{name}"), help);
        let rebuilds = registry.counter(
            "thumbring_node_index_rebuilds_total",
            "Times that the index was rebuilt from the segments",
        );
        Self {
            gauges: GAUGES.map(declare),
            earlier_rebuilds: rebuilds.get(),
            rebuilds,
        }
    }

    pub fn show(&self, report: &StorageReport) {
        for (gauge, (.., figure)) in self.gauges.iter().zip(GAUGES) {
            gauge.set(figure(report) as i64);
        }
        let total = self.earlier_rebuilds + report.index_rebuilds;
        self.rebuilds
            .inc_by(total.saturating_sub(self.rebuilds.get()));
    }
}
