//! Declaring Prometheus metrics and rendering them.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{Counter, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, TextEncoder};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub static RING_EPOCH: LazyLock<IntGauge> =
    LazyLock::new(|| gauge("thumbring_ring_epoch", "The epoch of the ring state in use"));

/// # Panics
/// If the name is malformed or taken, which is a mistake in the code that declares it.
pub fn register<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("a well-formed metric");
    prometheus::register(Box::new(metric.clone())).expect("a metric that is declared once");
    metric
}

pub fn counter(name: &str, help: &str) -> IntCounter {
    register(IntCounter::new(name, help))
}

pub fn seconds(name: &str, help: &str) -> Counter {
    register(Counter::new(name, help))
}

pub fn counters(name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
    register(IntCounterVec::new(Opts::new(name, help), labels))
}

pub fn gauge(name: &str, help: &str) -> IntGauge {
    register(IntGauge::new(name, help))
}

pub fn gauges(name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
    register(IntGaugeVec::new(Opts::new(name, help), labels))
}

/// Every metric of this process, in Prometheus's text format.
pub fn render() -> String {
    let text = TextEncoder::new().encode_to_string(&prometheus::gather());
    text.unwrap_or_default()
}
