//! The set of metrics that one scrape shows.

use std::any::Any;
use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{
    Counter, GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, TextEncoder,
};

/// Sets some gauges, and returns whether its source still lives.
type Refresh = Box<dyn Fn() -> bool + Send>;

/// The metrics of one node or proxy. Clones share them, and the default is a new, empty set.
///
/// Declaring a metric again returns the first one. So a node that opens its disk anew goes on
/// counting, and each task can declare the few metrics that it needs.
#[derive(Clone, Default)]
pub struct Registry(Arc<Inner>);

#[derive(Default)]
struct Inner {
    prometheus: prometheus::Registry,
    /// By the ids of their descriptors, which cover a metric's name and its constant labels.
    declared: Mutex<HashMap<Vec<u64>, Box<dyn Any + Send>>>,
    /// Locked for the whole of a scrape, so that none sees the gauges of another half set.
    on_scrape: Mutex<Vec<Refresh>>,
}

impl Registry {
    /// The registry of the whole process. Only this one has the `process_*` metrics.
    pub fn process() -> &'static Self {
        static PROCESS: LazyLock<Registry> = LazyLock::new(|| {
            Registry(Arc::new(Inner {
                prometheus: prometheus::default_registry().clone(),
                ..Inner::default()
            }))
        });
        &PROCESS
    }

    /// # Panics
    /// If the name is malformed, or belongs to a metric of another type. Either is a mistake in
    /// the code that declares it.
    pub fn register<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        let metric = metric.expect("a well-formed metric");
        let ids = metric.desc().iter().map(|desc| desc.id).collect();
        let mut declared = self.0.declared.lock();
        let first = declared.entry(ids).or_insert_with(|| {
            let registered = self.0.prometheus.register(Box::new(metric.clone()));
            registered.expect("a name that is not taken");
            Box::new(metric)
        });
        let first = first.downcast_ref::<M>();
        first.expect("one type for each name").clone()
    }

    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.register(IntCounter::new(name, help))
    }

    /// A counter of time.
    pub fn seconds(&self, name: &str, help: &str) -> Counter {
        self.register(Counter::new(name, help))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.register(IntCounterVec::new(Opts::new(name, help), labels))
    }

    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.register(IntGauge::new(name, help))
    }

    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
        self.register(IntGaugeVec::new(Opts::new(name, help), labels))
    }

    pub fn float_gauges(&self, name: &str, help: &str, labels: &[&str]) -> GaugeVec {
        self.register(GaugeVec::new(Opts::new(name, help), labels))
    }

    /// Has `show` set gauges before each scrape, while `source` lives. It must not wait for any I/O.
    pub fn on_scrape<T: Send + Sync + 'static>(&self, source: &Arc<T>, show: fn(&T)) {
        let source = Arc::downgrade(source);
        let refresh = move || source.upgrade().inspect(|source| show(source)).is_some();
        self.0.on_scrape.lock().push(Box::new(refresh));
    }

    /// Every metric, in Prometheus's text format.
    pub fn render(&self) -> String {
        let build = self.gauges("thumbring_build_info", "The release", &["version"]);
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let families = {
            let mut sources = self.0.on_scrape.lock();
            sources.retain(|refresh| refresh());
            self.0.prometheus.gather()
        };
        let text = TextEncoder::new().encode_to_string(&families);
        text.unwrap_or_default()
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registry").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_means_one_metric_in_each_registry() {
        let (first, second) = (Registry::default(), Registry::default());
        first.counter("reads_total", "Reads").inc();
        first.clone().counter("reads_total", "Reads").inc();
        second.counter("reads_total", "Reads").inc();
        assert!(first.render().contains("\nreads_total 2\n"));
        assert!(second.render().contains("\nreads_total 1\n"));
    }

    #[test]
    fn a_scrape_refreshes_gauges_while_their_source_lives() {
        let registry = Registry::default();
        let source = Arc::new(registry.gauge("scrapes", "Scrapes"));
        registry.on_scrape(&source, IntGauge::inc);
        assert!(registry.render().contains("\nscrapes 1\n"));
        drop(source);
        assert!(registry.render().contains("\nscrapes 1\n"));
    }
}
