//! Gauges that are read from the node's memory at each scrape.

use std::sync::LazyLock;

use prometheus::{IntGauge, IntGaugeVec};
use thumbring_protocol::metrics::{self, gauge, gauges};

use crate::node::Node;

struct Gauges {
    info: IntGaugeVec,
    caught_up: IntGauge,
    doubted_keys: IntGauge,
    disk_stalled: IntGauge,
    refill_files_left: IntGauge,
    change_files: IntGaugeVec,
    change_bytes: IntGaugeVec,
}

static GAUGES: LazyLock<Gauges> = LazyLock::new(|| Gauges {
    info: gauges("thumbring_node_info", "The node's id", &["node"]),
    caught_up: gauge(
        "thumbring_node_caught_up",
        "0 while the node knows that it is behind",
    ),
    doubted_keys: gauge(
        "thumbring_node_doubted_keys",
        "Keys whose copy here is known to be outdated or lost",
    ),
    disk_stalled: gauge(
        "thumbring_node_disk_stalled",
        "1 while writes wait for a disk that has stopped answering",
    ),
    refill_files_left: gauge(
        "thumbring_node_refill_files_left",
        "Files that a replaced disk still lacks",
    ),
    change_files: gauges(
        "thumbring_node_change_files",
        "Copies to offer or to clean up in this phase of a ring change",
        &["state"],
    ),
    change_bytes: gauges(
        "thumbring_node_change_bytes",
        "Bytes to offer or to clean up in this phase of a ring change",
        &["state"],
    ),
});

pub(super) fn show(node: &Node) {
    let view = node.ring.view();
    metrics::show_ring(view.as_ref().map(|view| view.state()));
    metrics::show_redis(node.bus.as_ref());
    GAUGES.info.with_label_values(&[node.id.as_str()]).set(1);
    GAUGES.caught_up.set((!node.rounds.is_behind()).into());
    GAUGES.doubted_keys.set(node.doubts.count() as i64);
    let stalled = node.disk_watch.check().is_err();
    GAUGES.disk_stalled.set(stalled.into());

    let health = node.health();
    let refill = health.refill.unwrap_or_default();
    GAUGES.refill_files_left.set(refill.files_left as i64);
    let work = health.work.unwrap_or_default();
    for (gauges, done, total) in [
        (&GAUGES.change_files, work.files_done, work.files_total),
        (&GAUGES.change_bytes, work.bytes_done, work.bytes_total),
    ] {
        for (state, amount) in [("done", done), ("left", total.saturating_sub(done))] {
            gauges.with_label_values(&[state]).set(amount as i64);
        }
    }
}
