//! A proxy's metrics. `requests` has those of the public listener, and `variants`
//! those of rendering.

mod requests;
mod variants;

use std::sync::LazyLock;

use prometheus::{IntCounter, IntGauge};
use thumbring_protocol::metrics::{counter, counters, gauge};

use crate::config::ProxyConfig;
use requests::Requests;
pub use variants::RenderCounts;
use variants::Variants;

pub struct Metrics {
    pub requests: Requests,
    pub variants: Variants,
    pub cache_hits: IntCounter,
    pub cache_misses: IntCounter,
    pub cache_entries: IntGauge,
    pub cache_bytes: IntGauge,
    cache_limit: IntGauge,
    pub failed_reloads: IntCounter,
    pub origin_fetches: IntCounter,
    pub dropped_log_lines: IntCounter,
}

pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let total = |name: &str| format!("thumbring_proxy_{name}_total");
    let count = |name, help| counter(&total(name), help);
    let reads = counters(
        &total("reads"),
        "Reads, by whether the cache had the file",
        &["cache"],
    );
    Metrics {
        requests: Requests::declare(),
        variants: Variants::declare(),
        cache_hits: reads.with_label_values(&["hit"]),
        cache_misses: reads.with_label_values(&["miss"]),
        cache_entries: gauge("thumbring_proxy_cache_entries", "Files in the cache"),
        cache_bytes: gauge(
            "thumbring_proxy_cache_bytes",
            "Memory that the cached files take",
        ),
        cache_limit: gauge(
            "thumbring_proxy_cache_limit_bytes",
            "Memory that the cache may take",
        ),
        failed_reloads: count(
            "failed_reloads",
            "Reloads that left the old settings in force",
        ),
        origin_fetches: count("origin_fetches", "Requests to the origin"),
        dropped_log_lines: count(
            "dropped_log_lines",
            "Access log lines that could not be written",
        ),
    }
});

/// Makes every series exist from the start, so that its first rise shows as one.
pub fn declare(config: &ProxyConfig) {
    thumbring_cluster::declare_metrics(thumbring_protocol::metrics::Registry::process());
    METRICS.cache_limit.set(config.cache.memory.0 as i64);
}
