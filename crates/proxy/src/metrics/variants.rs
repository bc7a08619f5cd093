//! Renders, and where variants are found.

use std::time::Duration;

use prometheus::{CounterVec, Histogram, IntCounter, IntCounterVec, IntGauge, Opts};
use thumbring_protocol::metrics::{counter, counters, durations, gauge, register};

use crate::http::refusal::Refusal;

const RESULTS: [&str; 6] = [
    "done",
    "unsupported",
    "refused",
    "throttled",
    "abandoned",
    "unavailable",
];

/// One tenant's figures, which are series only while it is among the busiest.
#[derive(Default)]
pub struct RenderCounts {
    results: [u64; RESULTS.len()],
    pub busy: Duration,
}

impl RenderCounts {
    pub fn add(&mut self, refusal: Option<&Refusal>) {
        self.results[result_of(refusal)] += 1;
    }
}

pub struct Variants {
    renders: [IntCounter; RESULTS.len()],
    tenant_renders: IntCounterVec,
    tenant_seconds: CounterVec,
    pub duration: Histogram,
    pub pending: IntGauge,
    pub from_memory: IntCounter,
    pub from_disk: IntCounter,
    pub disk_files: IntGauge,
    pub disk_bytes: IntGauge,
    pub disk_errors: IntCounter,
}

impl Variants {
    pub(super) fn declare() -> Self {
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
            from_memory: hits.with_label_values(&["memory"]),
            from_disk: hits.with_label_values(&["disk"]),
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

    pub fn count(&self, refusal: Option<&Refusal>) {
        self.renders[result_of(refusal)].inc();
    }

    pub fn show_tenants<'a>(&self, busiest: impl Iterator<Item = (&'a str, &'a RenderCounts)>) {
        self.tenant_renders.reset();
        self.tenant_seconds.reset();
        for (tenant, counts) in busiest {
            let seconds = self.tenant_seconds.with_label_values(&[tenant]);
            seconds.inc_by(counts.busy.as_secs_f64());
            for (result, count) in RESULTS.into_iter().zip(counts.results) {
                let renders = self.tenant_renders.with_label_values(&[tenant, result]);
                renders.inc_by(count);
            }
        }
    }
}

/// Its place in [`RESULTS`].
fn result_of(refusal: Option<&Refusal>) -> usize {
    match refusal.map(|refusal| refusal.status.as_u16()) {
        None => 0,
        Some(415) => 1,
        Some(429) => 3,
        Some(499) => 4,
        Some(..500) => 2,
        Some(_) => 5,
    }
}
