//! Declaring Prometheus metrics and rendering them, and those that both kinds of process have.

mod requests;

use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{
    Counter, GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, TextEncoder,
};
use thumbring_ring::{Phase, RingState};

use crate::bus::Bus;
pub use requests::{Kind, StatusCounts, durations};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Locked for the whole of a scrape, so that none sees the gauges of another half set.
static ON_SCRAPE: Mutex<Vec<Box<dyn Fn() + Send>>> = Mutex::new(Vec::new());

pub(crate) static REDIS_ERRORS: LazyLock<IntCounter> = LazyLock::new(|| {
    let help = "Redis commands and connection attempts that failed";
    counter("thumbring_redis_errors_total", help)
});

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

pub fn float_gauges(name: &str, help: &str, labels: &[&str]) -> GaugeVec {
    register(GaugeVec::new(Opts::new(name, help), labels))
}

/// Has `show` set gauges before each scrape, while `source` lives. It must not wait for any I/O.
pub fn on_scrape<T: Send + Sync + 'static>(source: &Arc<T>, show: fn(&T)) {
    let source = Arc::downgrade(source);
    ON_SCRAPE.lock().push(Box::new(move || {
        if let Some(source) = source.upgrade() {
            show(&source);
        }
    }));
}

pub fn show_ring(state: Option<&RingState>) {
    static EPOCH: LazyLock<IntGauge> =
        LazyLock::new(|| gauge("thumbring_ring_epoch", "The epoch of the ring state in use"));
    static PHASES: LazyLock<IntGaugeVec> = LazyLock::new(|| {
        let help = "1 for the phase of the ring state in use";
        gauges("thumbring_ring_phase", help, &["phase"])
    });
    EPOCH.set(state.map_or(0, |state| state.epoch as i64));
    for phase in [Phase::Stable, Phase::Migrating, Phase::Cleaning] {
        let series = PHASES.with_label_values(&[phase.to_string()]);
        series.set(state.is_some_and(|state| state.phase == phase).into());
    }
}

/// A cluster that runs without Redis has no series for it.
pub fn show_redis(bus: Option<&Bus>) {
    static UP: LazyLock<IntGauge> =
        LazyLock::new(|| gauge("thumbring_redis_up", "1 while Redis answers this process"));
    if let Some(bus) = bus {
        LazyLock::force(&REDIS_ERRORS);
        UP.set(bus.is_up().into());
    }
}

/// Every metric of this process, in Prometheus's text format.
pub fn render() -> String {
    static BUILD: LazyLock<IntGaugeVec> =
        LazyLock::new(|| gauges("thumbring_build_info", "The release", &["version"]));
    BUILD.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
    let families = {
        let sources = ON_SCRAPE.lock();
        sources.iter().for_each(|show| show());
        prometheus::gather()
    };
    let text = TextEncoder::new().encode_to_string(&families);
    text.unwrap_or_default()
}
