//! The gauges of the cluster as this proxy sees it. A figure that is unknown has no series.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{Gauge, GaugeVec, IntGauge, IntGaugeVec};
use thumbring_protocol::bus::{Bus, Survey};
use thumbring_protocol::metrics::Registry;

use crate::clock::{ClockError, Clocks};
use crate::losses::LossTracker;
use crate::node::STATES;
use crate::redundancy::Redundancy;
use crate::routes::Routes;
use crate::view::RingView;

const SURVEY_EVERY: Duration = Duration::from_secs(1);

/// Sets its gauges before each scrape, for as long as it lives.
pub struct Gauges {
    registry: Registry,
    view: Arc<RingView>,
    clocks: Arc<Clocks>,
    losses: Arc<LossTracker>,
    bus: Option<Arc<Bus>>,
    /// Taken ahead of any scrape, so that a scrape never waits for Redis.
    survey: Mutex<Option<Survey>>,
    series: Series,
}

struct Series {
    states: IntGaugeVec,
    clock_offsets: GaugeVec,
    clock_errors: GaugeVec,
    own_clock_error: Gauge,
    losses: IntGauge,
    keyspace: GaugeVec,
    backlogs: IntGaugeVec,
    backlog_ages: GaugeVec,
    dead_letters: IntGaugeVec,
}

impl Gauges {
    pub fn declare(
        registry: &Registry,
        view: &Arc<RingView>,
        clocks: &Arc<Clocks>,
        losses: &Arc<LossTracker>,
        bus: Option<Arc<Bus>>,
    ) -> Arc<Self> {
        let gauges = Arc::new(Self {
            registry: registry.clone(),
            view: Arc::clone(view),
            clocks: Arc::clone(clocks),
            losses: Arc::clone(losses),
            bus,
            survey: Mutex::default(),
            series: Series::declare(registry),
        });
        registry.on_scrape(&gauges, Self::show);
        gauges
    }

    /// Keeps the figures of the inboxes and dead letters current. Never returns.
    pub async fn survey_redis(&self) {
        // A connection of its own, since a command that fails takes the connection down with it.
        let Some(bus) = self.bus.as_deref().map(Bus::separate) else {
            return std::future::pending().await;
        };
        loop {
            if let Ok(routes) = self.view.routes() {
                let ids: Vec<_> = routes.nodes.iter().map(|node| node.id()).collect();
                let survey = bus.survey(&ids).await.ok();
                *self.survey.lock() = survey;
            }
            tokio::time::sleep(SURVEY_EVERY).await;
        }
    }

    fn show(&self) {
        let (routes, series) = (self.view.routes().ok(), &self.series);
        let routes = routes.as_deref();
        self.registry.show_ring(routes.map(Routes::state));
        self.registry.show_redis(self.bus.as_deref());
        series.show_survey(self.survey.lock().as_ref());
        series.own_clock_error.set(seconds(self.clocks.own_error()));
        let losses = routes.map_or(0, |routes| self.losses.describe(routes).len());
        series.losses.set(losses as i64);

        // Afresh, so that a node which has left the ring leaves no series.
        series.states.reset();
        series.clock_offsets.reset();
        series.clock_errors.reset();
        let mut states = Vec::new();
        for node in routes.iter().flat_map(|routes| &routes.nodes) {
            let (id, state) = (node.id().as_str(), node.state());
            states.push(state);
            for each in STATES {
                let gauge = series.states.with_label_values(&[id, each.as_str()]);
                gauge.set((each == state).into());
            }
            let gauge = series.clock_errors.with_label_values(&[id]);
            gauge.set(seconds(node.clock_watch.error()));
            if let Some(clock) = node.clock() {
                let millis = clock.wall.millis_ahead_of(self.clocks.own());
                let gauge = series.clock_offsets.with_label_values(&[id]);
                gauge.set(millis as f64 / 1000.0);
            }
        }
        let redundancy = routes.map(|routes| Redundancy::of(&routes.rings, |node| states[node]));
        let shares = redundancy.map_or([0.0, 0.0, 1.0], |redundancy| redundancy.keyspace());
        for (state, share) in ["safe", "degraded", "unreachable"].into_iter().zip(shares) {
            series.keyspace.with_label_values(&[state]).set(share);
        }
    }
}

impl Series {
    fn declare(registry: &Registry) -> Self {
        Self {
    states: registry.gauges(
        "thumbring_proxy_node_state",
        "1 for the state that this proxy sees a node in",
        &["node", "state"],
    ),
    clock_offsets: registry.float_gauges(
        "thumbring_proxy_node_clock_offset_seconds",
        "How far a node's clock is ahead of this proxy's",
        &["node"],
    ),
    clock_errors: registry.float_gauges(
        "thumbring_proxy_node_clock_error_seconds",
        "How far a node's clock is ahead of the cluster's time, or was in the last five minutes",
        &["node"],
    ),
    own_clock_error: registry.register(Gauge::new(
        "thumbring_proxy_clock_error_seconds",
        "How far this proxy's clock is ahead of the cluster's time, or was in the last five minutes",
    )),
    losses: registry.gauge(
        "thumbring_proxy_unacknowledged_losses",
        "Reports of lost files that no operator has acknowledged",
    ),
    keyspace: registry.float_gauges(
        "thumbring_proxy_keyspace_ratio",
        "Share of keys with every owner up (safe), with none in reach (unreachable), or between",
        &["state"],
    ),
    backlogs: registry.gauges(
        "thumbring_proxy_inbox_events",
        "Events that a node has yet to acknowledge",
        &["node"],
    ),
    backlog_ages: registry.float_gauges(
        "thumbring_proxy_inbox_age_seconds",
        "Age of the oldest event that a node has yet to acknowledge",
        &["node"],
    ),
    dead_letters: registry.gauges(
        "thumbring_proxy_dead_letters_waiting",
        "Dead letters in Redis",
        &[],
    ),
        }
    }

    fn show_survey(&self, survey: Option<&Survey>) {
        self.backlogs.reset();
        self.backlog_ages.reset();
        self.dead_letters.reset();
        let Some(survey) = survey else { return };
        for backlog in &survey.backlogs {
            let node = [backlog.node.as_str()];
            let (events, age) = (backlog.events as i64, backlog.age.as_secs_f64());
            self.backlogs.with_label_values(&node).set(events);
            self.backlog_ages.with_label_values(&node).set(age);
        }
        let waiting = self.dead_letters.with_label_values::<&str>(&[]);
        waiting.set(survey.dead_letters as i64);
    }
}

fn seconds(error: Option<ClockError>) -> f64 {
    error.map_or(0.0, |error| error.millis as f64 / 1000.0)
}
