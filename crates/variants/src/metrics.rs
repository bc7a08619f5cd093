//! The metrics of renders and of the variant cache.

use std::sync::LazyLock;
use std::time::Duration;

use prometheus::{CounterVec, Histogram, IntCounter, IntCounterVec, IntGauge, Opts};
use thumbring_protocol::metrics::{counter, counters, durations, gauge, register};

use crate::error::Error;

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::declare);

const RESULTS: [&str; 6] = [
    "done",
    "unsupported",
    "refused",
    "throttled",
    "abandoned",
    "unavailable",
];

/// Registers the metrics, so that they are shown even on a proxy that does not render.
pub fn declare_metrics() {
    LazyLock::force(&METRICS);
}

/// One tenant's figures. They are exported only while the tenant is among the busiest.
#[derive(Default)]
pub struct RenderCounts {
    results: [u64; RESULTS.len()],
    pub processor_time: Duration,
}

impl RenderCounts {
    pub fn add(&mut self, error: Option<&Error>) {
        self.results[result_of(error)] += 1;
    }
}

pub struct Metrics {
    renders: [IntCounter; RESULTS.len()],
    tenant_renders: IntCounterVec,
    tenant_seconds: CounterVec,
    pub duration: Histogram,
    pub pending: IntGauge,
    pub memory_hits: IntCounter,
    pub disk_hits: IntCounter,
    pub disk_files: IntGauge,
    pub disk_bytes: IntGauge,
    pub disk_errors: IntCounter,
}

impl Metrics {
    fn declare() -> Self {
        let renders = counters(
            "thumbring_proxy_renders_total",
            "Renders, by how they ended",
            &["result"],
        );
        let hits = counters(
            "thumbring_proxy_variant_hits_total",
            "Variants that needed no render",
            &["from"],
        );
        let duration = durations(
            "thumbring_proxy_render_duration_seconds",
            "Time that a render was on its thread",
            &[],
        );
        let tenant_seconds = Opts::new(
            "thumbring_proxy_tenant_render_seconds_total",
            "Processor time of the busiest tenants' renders",
        );
        Self {
            tenant_renders: counters(
                "thumbring_proxy_tenant_renders_total",
                "The busiest tenants' renders, by how they ended",
                &["tenant", "result"],
            ),
            tenant_seconds: register(CounterVec::new(tenant_seconds, &["tenant"])),
            renders: RESULTS.map(|result| renders.with_label_values(&[result])),
            duration: duration.with_label_values::<&str>(&[]),
            pending: gauge(
                "thumbring_proxy_renders_pending",
                "Renders that are running or waiting",
            ),
            memory_hits: hits.with_label_values(&["memory"]),
            disk_hits: hits.with_label_values(&["disk"]),
            disk_files: gauge("thumbring_proxy_variant_files", "Variants in the folder"),
            disk_bytes: gauge(
                "thumbring_proxy_variant_bytes",
                "Space that the folder's variants take",
            ),
            disk_errors: counter(
                "thumbring_proxy_variant_write_errors_total",
                "Variants that could not be written to the folder",
            ),
        }
    }

    pub fn count(&self, error: Option<&Error>) {
        self.renders[result_of(error)].inc();
    }

    pub fn show_tenants<'a>(&self, busiest: impl Iterator<Item = (&'a str, &'a RenderCounts)>) {
        self.tenant_renders.reset();
        self.tenant_seconds.reset();
        for (tenant, counts) in busiest {
            let seconds = self.tenant_seconds.with_label_values(&[tenant]);
            seconds.inc_by(counts.processor_time.as_secs_f64());
            for (result, count) in RESULTS.into_iter().zip(counts.results) {
                let renders = self.tenant_renders.with_label_values(&[tenant, result]);
                renders.inc_by(count);
            }
        }
    }
}

/// An index into [`RESULTS`].
fn result_of(error: Option<&Error>) -> usize {
    match error {
        None => 0,
        Some(Error::Render(thumbring_render::Error::Unsupported)) => 1,
        Some(Error::Throttled { .. }) => 3,
        Some(Error::ClientGone) => 4,
        Some(error) if error.is_server_fault() => 5,
        Some(_) => 2,
    }
}
