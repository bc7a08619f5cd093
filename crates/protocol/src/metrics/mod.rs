//! Declaring Prometheus metrics and rendering them.
//!
//! A [`Registry`] holds the metrics of one node or proxy. The functions here are shorthand for the
//! methods of [`Registry::process`], for code that has no [`crate::Host`].

mod common;
mod registry;
mod requests;

use std::sync::Arc;

use prometheus::core::Collector;
use prometheus::{
    Counter, GaugeVec, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec,
};
use thumbring_ring::RingState;

use crate::bus::Bus;
pub use registry::Registry;
pub use requests::{Kind, StatusCounts};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn register<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    Registry::process().register(metric)
}

pub fn counter(name: &str, help: &str) -> IntCounter {
    Registry::process().counter(name, help)
}

pub fn seconds(name: &str, help: &str) -> Counter {
    Registry::process().seconds(name, help)
}

pub fn counters(name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
    Registry::process().counters(name, help, labels)
}

pub fn gauge(name: &str, help: &str) -> IntGauge {
    Registry::process().gauge(name, help)
}

pub fn gauges(name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
    Registry::process().gauges(name, help, labels)
}

pub fn float_gauges(name: &str, help: &str, labels: &[&str]) -> GaugeVec {
    Registry::process().float_gauges(name, help, labels)
}

pub fn durations(name: &str, help: &str, labels: &[&str]) -> HistogramVec {
    Registry::process().durations(name, help, labels)
}

pub fn on_scrape<T: Send + Sync + 'static>(source: &Arc<T>, show: fn(&T)) {
    Registry::process().on_scrape(source, show);
}

pub fn show_ring(state: Option<&RingState>) {
    Registry::process().show_ring(state);
}

pub fn show_redis(bus: Option<&Bus>) {
    Registry::process().show_redis(bus);
}

pub fn render() -> String {
    Registry::process().render()
}
