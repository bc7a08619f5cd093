//! The storage figures that `status` and the metrics show. They all come from memory.

use std::sync::Arc;

use thumbring_protocol::storage::StorageReport;

use super::compactor::Compactor;
use super::packer::Packer;
use super::plan::Segment;
use crate::metrics::StorageGauges;
use crate::state::storage::Storage;

pub struct StorageStatus {
    pub storage: Arc<Storage>,
    pub compactor: Arc<Compactor>,
    pub packer: Arc<Packer>,
    pub gauges: StorageGauges,
}

impl StorageStatus {
    pub fn report(&self) -> StorageReport {
        let store = &self.storage.store;
        let (usage, now) = (store.usage(), store.disk().now());
        let mut report = StorageReport::default();
        for segment in usage.segments.iter().map(|it| Segment::new(it, now)) {
            report.live_bytes += segment.bytes.saturating_sub(segment.dead_bytes);
            report.dead_bytes += segment.dead_bytes;
            if segment.dead_for > self.compactor.erase_within {
                report.overdue_bytes += segment.dead_bytes;
            }
        }
        report.format = store.format();
        report.segments = usage.segments.len() as u64;
        report.failing_segments = self.compactor.failing_segments();
        report.files_in_folders = match report.format {
            1 => store.total().entries(),
            _ => usage.files_in_folders,
        };
        report.files_to_pack = self.packer.files_left(usage.files_in_folders);
        report.index_bytes = usage.index_bytes;
        report.index_rebuilds = usage.rebuilds;
        report.is_indexing = !store.is_indexed();
        report
    }

    /// For [`thumbring_protocol::metrics::Registry::on_scrape`].
    pub fn set_gauges(&self) {
        self.gauges.show(&self.report());
    }
}
