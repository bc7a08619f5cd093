//! Gauges that are set from the node's memory at each scrape.

use prometheus::{IntGauge, IntGaugeVec};
use thumbring_protocol::api::Health;
use thumbring_protocol::metrics::Registry;
use thumbring_ring::NodeId;

pub struct ScrapeGauges {
    info: IntGaugeVec,
    caught_up: IntGauge,
    stale_keys: IntGauge,
    disk_stalled: IntGauge,
    refill_files_left: IntGauge,
    change_files: IntGaugeVec,
    change_bytes: IntGaugeVec,
}

impl ScrapeGauges {
    pub fn declare(registry: &Registry) -> Self {
        Self {
            info: registry.gauges("thumbring_node_info", "The node's id", &["node"]),
            caught_up: registry.gauge(
                "thumbring_node_caught_up",
                "0 while the node knows that it is behind",
            ),
            stale_keys: registry.gauge(
                "thumbring_node_doubted_keys",
                "Keys whose copy here is known to be outdated or lost",
            ),
            disk_stalled: registry.gauge(
                "thumbring_node_disk_stalled",
                "1 while writes wait for a disk that has stopped answering",
            ),
            refill_files_left: registry.gauge(
                "thumbring_node_refill_files_left",
                "Files that a replaced disk still lacks",
            ),
            change_files: registry.gauges(
                "thumbring_node_change_files",
                "Copies to offer or to clean up in this phase of a ring change",
                &["state"],
            ),
            change_bytes: registry.gauges(
                "thumbring_node_change_bytes",
                "Bytes to offer or to clean up in this phase of a ring change",
                &["state"],
            ),
        }
    }

    pub fn show(&self, id: &NodeId, health: &Health, is_disk_stalled: bool) {
        self.info.with_label_values(&[id.as_str()]).set(1);
        let is_caught_up = health.rounds.caught_up >= health.rounds.needed;
        self.caught_up.set(is_caught_up.into());
        self.stale_keys.set(health.doubted as i64);
        self.disk_stalled.set(is_disk_stalled.into());
        let refill = health.refill.unwrap_or_default();
        self.refill_files_left.set(refill.files_left as i64);
        let work = health.work.unwrap_or_default();
        for (gauges, done, total) in [
            (&self.change_files, work.files_done, work.files_total),
            (&self.change_bytes, work.bytes_done, work.bytes_total),
        ] {
            for (state, amount) in [("done", done), ("left", total.saturating_sub(done))] {
                gauges.with_label_values(&[state]).set(amount as i64);
            }
        }
    }
}
