//! A proxy's metrics.

use std::sync::{LazyLock, OnceLock};

use http::{Method, StatusCode};
use prometheus::{IntCounter, IntCounterVec, IntGauge};
use thumbring_protocol::metrics::{counter, counters, gauge};

const METHODS: [&str; 6] = ["GET", "HEAD", "PUT", "DELETE", "POST", "other"];
const STATUSES: usize = 600;

pub struct Metrics {
    requests: IntCounterVec,
    /// Each series of `requests`, looked up by its labels only once.
    request_series: Vec<OnceLock<IntCounter>>,
    pub cache_hits: IntCounter,
    pub cache_misses: IntCounter,
    pub cache_entries: IntGauge,
    pub cache_bytes: IntGauge,
    pub origin_fetches: IntCounter,
    pub dropped_log_lines: IntCounter,
    pub failovers: IntCounter,
    pub fallback_uploads: IntCounter,
    pub direct_uploads: IntCounter,
    pub old_ring_reads: IntCounter,
    pub short_writes: IntCounter,
    pub resumed_downloads: IntCounter,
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
        requests: counters(&total("requests"), "Public requests", &["method", "status"]),
        request_series: vec![OnceLock::new(); METHODS.len() * STATUSES],
        cache_hits: reads.with_label_values(&["hit"]),
        cache_misses: reads.with_label_values(&["miss"]),
        cache_entries: gauge("thumbring_proxy_cache_entries", "Files in the cache"),
        cache_bytes: gauge(
            "thumbring_proxy_cache_bytes",
            "Memory that the cached files take",
        ),
        origin_fetches: count("origin_fetches", "Requests to the origin"),
        dropped_log_lines: count(
            "dropped_log_lines",
            "Access log lines that could not be written",
        ),
        failovers: count(
            "failovers",
            "Reads answered by an owner other than the primary",
        ),
        fallback_uploads: count("fallback_uploads", "Writes that the primary could not take"),
        direct_uploads: count(
            "direct_uploads",
            "Copies sent to an owner that could not pull",
        ),
        old_ring_reads: count("old_ring_reads", "Reads answered from the previous ring"),
        short_writes: count("short_writes", "Writes that an owner missed"),
        resumed_downloads: count("resumed_downloads", "Downloads finished from another owner"),
    }
});

pub fn declare() {
    LazyLock::force(&METRICS);
}

impl Metrics {
    pub fn count_request(&self, method: Option<&Method>, status: StatusCode) {
        let known = METHODS
            .iter()
            .position(|name| Some(*name) == method.map(Method::as_str));
        let method = known.unwrap_or(METHODS.len() - 1);
        let slot = method * STATUSES + usize::from(status.as_u16()) % STATUSES;
        let series = || {
            self.requests
                .with_label_values(&[METHODS[method], status.as_str()])
        };
        self.request_series[slot].get_or_init(series).inc();
    }
}
