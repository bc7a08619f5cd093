//! Renders, and where variants are found.

use prometheus::{Histogram, IntCounter, IntGauge};
use thumbring_protocol::metrics::{counter, counters, durations, gauge};

use crate::http::refusal::Refusal;

const RESULTS: [&str; 4] = ["done", "unsupported", "refused", "unavailable"];

pub struct Variants {
    renders: [IntCounter; RESULTS.len()],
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
        Self {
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
        let result = match refusal.map(|refusal| refusal.status.as_u16()) {
            None => 0,
            Some(415) => 1,
            Some(422) => 2,
            Some(_) => 3,
        };
        self.renders[result].inc();
    }
}
