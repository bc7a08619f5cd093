//! The proxy's metrics. `requests` has those of the public listener, `s3` those of the S3
//! listener, and `objects` those of the cache and the origin.

mod objects;
mod requests;
mod s3;

use std::sync::{Arc, LazyLock};

use prometheus::IntCounter;
use thumbring_objects::Objects;
use thumbring_protocol::metrics::{Registry, counter, counters};

use crate::config::ProxyConfig;
use requests::Requests;
pub use s3::S3Metrics;

pub struct Metrics {
    pub requests: Requests,
    cache_hits: IntCounter,
    cache_misses: IntCounter,
    pub failed_reloads: IntCounter,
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
        cache_hits: reads.with_label_values(&["hit"]),
        cache_misses: reads.with_label_values(&["miss"]),
        failed_reloads: count(
            "failed_reloads",
            "Reloads that left the old settings in force",
        ),
        dropped_log_lines: count(
            "dropped_log_lines",
            "Access log lines that could not be written",
        ),
    }
});

impl Metrics {
    /// Counts a read. Returns the word for it in `X-Cache` and in the access log.
    pub fn count_read(&self, is_hit: bool) -> &'static str {
        let (word, counter) = match is_hit {
            true => ("HIT", &self.cache_hits),
            false => ("MISS", &self.cache_misses),
        };
        counter.inc();
        word
    }
}

/// Makes every series exist from the start, so that its first rise shows as one.
pub fn declare(config: &ProxyConfig, objects: &Arc<Objects>) {
    LazyLock::force(&METRICS);
    thumbring_variants::declare_metrics();
    thumbring_cluster::declare_metrics(Registry::process());
    objects::declare(objects, &config.cache);
}
