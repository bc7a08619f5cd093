//! The cluster as this proxy sees it. What it cannot know at the moment has no series.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{Gauge, GaugeVec, IntGauge, IntGaugeVec};
use thumbring_protocol::bus::{Bus, Survey};
use thumbring_protocol::clock::Reading;
use thumbring_protocol::metrics::{self, float_gauges, gauge, gauges};
use thumbring_ring::{Rings, Standing};

use crate::{ClockError, Cluster};

const SURVEY_EVERY: Duration = Duration::from_secs(1);

struct Gauges {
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

static GAUGES: LazyLock<Gauges> = LazyLock::new(|| Gauges {
    states: gauges(
        "thumbring_proxy_node_state",
        "1 for the state that this proxy sees a node in",
        &["node", "state"],
    ),
    clock_offsets: float_gauges(
        "thumbring_proxy_node_clock_offset_seconds",
        "How far a node's clock is ahead of this proxy's",
        &["node"],
    ),
    clock_errors: float_gauges(
        "thumbring_proxy_node_clock_error_seconds",
        "How far a node's clock is ahead of the cluster's time, or was in the last five minutes",
        &["node"],
    ),
    own_clock_error: metrics::register(Gauge::new(
        "thumbring_proxy_clock_error_seconds",
        "How far this proxy's clock is ahead of the cluster's time, or was in the last five minutes",
    )),
    losses: gauge(
        "thumbring_proxy_unacknowledged_losses",
        "Reports of lost files that no operator has acknowledged",
    ),
    keyspace: float_gauges(
        "thumbring_proxy_keyspace_ratio",
        "Share of keys with every owner up (safe), with none in reach (unreachable), or between",
        &["state"],
    ),
    backlogs: gauges(
        "thumbring_proxy_inbox_events",
        "Events that a node has yet to acknowledge",
        &["node"],
    ),
    backlog_ages: float_gauges(
        "thumbring_proxy_inbox_age_seconds",
        "Age of the oldest event that a node has yet to acknowledge",
        &["node"],
    ),
    dead_letters: gauges(
        "thumbring_proxy_dead_letters_waiting",
        "Dead letters in Redis",
        &[],
    ),
});

struct Watch {
    cluster: Arc<Cluster>,
    /// Taken ahead of any scrape, which thus never waits for Redis.
    survey: Mutex<Option<Survey>>,
}

/// Scrapes show the cluster from this call on, for as long as the future is kept running.
pub fn watch(cluster: Arc<Cluster>) -> impl Future<Output = ()> {
    let survey = Mutex::new(None);
    let watch = Arc::new(Watch { cluster, survey });
    metrics::on_scrape(&watch, Watch::show);
    async move {
        // Its own connection, since a command that fails takes the connection down with it.
        let bus = watch.cluster.bus.as_ref().map(Bus::separate);
        while let Some(bus) = &bus {
            if let Some(routes) = watch.cluster.routes() {
                let ids: Vec<_> = routes.nodes.iter().map(|node| node.client.id()).collect();
                let survey = bus.survey(&ids).await.ok();
                *watch.survey.lock() = survey;
            }
            tokio::time::sleep(SURVEY_EVERY).await;
        }
        std::future::pending().await
    }
}

impl Watch {
    fn show(&self) {
        let routes = self.cluster.routes();
        metrics::show_ring(routes.as_ref().map(|routes| routes.state()));
        metrics::show_redis(self.cluster.bus.as_ref());
        show_survey(self.survey.lock().as_ref());

        // Afresh, so that a node which has left the ring leaves no series.
        GAUGES.states.reset();
        GAUGES.clock_offsets.reset();
        GAUGES.clock_errors.reset();
        let own_error = self.cluster.clocks.own.error();
        GAUGES.own_clock_error.set(seconds(own_error));
        let losses = routes.as_ref().map(|it| self.cluster.losses(it).len());
        GAUGES.losses.set(losses.unwrap_or(0) as i64);
        let mut standings = Vec::new();
        for node in routes.iter().flat_map(|routes| &routes.nodes) {
            let (id, standing) = (node.client.id().as_str(), node.standing());
            standings.push(standing);
            for state in [Standing::Up, Standing::CatchingUp, Standing::Down] {
                let series = GAUGES.states.with_label_values(&[id, state.as_str()]);
                series.set((state == standing).into());
            }
            let series = GAUGES.clock_errors.with_label_values(&[id]);
            series.set(seconds(node.clock_watch.error()));
            if let Some(clock) = node.clock() {
                let millis = clock.wall.millis_ahead_of(Reading::own());
                let series = GAUGES.clock_offsets.with_label_values(&[id]);
                series.set(millis as f64 / 1000.0);
            }
        }
        let shares = routes.map_or([0.0, 0.0, 1.0], |routes| shares(&routes.rings, &standings));
        for (state, share) in ["safe", "degraded", "unreachable"].into_iter().zip(shares) {
            GAUGES.keyspace.with_label_values(&[state]).set(share);
        }
    }
}

fn seconds(error: Option<ClockError>) -> f64 {
    error.map_or(0.0, |error| error.millis as f64 / 1000.0)
}

fn show_survey(survey: Option<&Survey>) {
    GAUGES.backlogs.reset();
    GAUGES.backlog_ages.reset();
    GAUGES.dead_letters.reset();
    let Some(survey) = survey else { return };
    for backlog in &survey.backlogs {
        let node = [backlog.node.as_str()];
        let (events, age) = (backlog.events as i64, backlog.age.as_secs_f64());
        GAUGES.backlogs.with_label_values(&node).set(events);
        GAUGES.backlog_ages.with_label_values(&node).set(age);
    }
    let waiting = GAUGES.dead_letters.with_label_values::<&str>(&[]);
    waiting.set(survey.dead_letters as i64);
}

/// The safe, degraded and unreachable shares of the ring. Only settled owners count, since a new
/// one may lack files until the migration ends.
fn shares(rings: &Rings, standings: &[Standing]) -> [f64; 3] {
    let copies = rings.state().settled().copies;
    // Whole positions, so that a sound ring adds up to exactly 1.
    let mut positions = [0u128; 3];
    for (span, owners) in rings.arcs() {
        let settled = owners.iter().filter(|owner| owner.settled);
        let mut settled = settled.map(|owner| standings[owner.node]);
        let up = settled.clone().filter(|&state| state == Standing::Up);
        let place = match up.count() >= copies {
            true => 0,
            false if settled.any(|state| state != Standing::Down) => 1,
            false => 2,
        };
        positions[place] += u128::from(span.last - span.first) + 1;
    }
    positions.map(|positions| positions as f64 / 2f64.powi(64))
}
