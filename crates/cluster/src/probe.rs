//! The active health check: one task for each node, for as long as the node is in the ring.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use thumbring_protocol::api::{ANY_EPOCH, Call, CatchUp, Health};
use thumbring_protocol::client;
use thumbring_protocol::condition::{Echo, Report, RolledBack};
use thumbring_ring::NodeState;
use tokio::time::{Instant, sleep};

use crate::change::upgrade::why_too_old;
use crate::clock::{Clocks, Sample};
use crate::losses::LossTracker;
use crate::node::Node;
use crate::routes::Routes;
use crate::tasks::Tasks;
use crate::view::RingView;

const PROBE_EVERY: Duration = Duration::from_millis(200);
/// A node that is catching up is probed more often, to bring it back sooner.
const CATCHING_UP_PROBE_EVERY: Duration = Duration::from_millis(50);
/// A node is down after this many ticks with no answer: one second.
const SILENT_TICKS: usize = 10;
const TICK: Duration = Duration::from_millis(100);
const ECHO_EVERY: Duration = Duration::from_secs(5);
/// Longer than a probe gets, so that a node which is wholly silent is reported as silent.
const ECHO_TICKS: usize = 2 * SILENT_TICKS;

pub struct Prober {
    proxy_id: u32,
    view: Arc<RingView>,
    clocks: Arc<Clocks>,
    losses: Arc<LossTracker>,
    has_seen_other_proxy: AtomicBool,
}

impl Prober {
    pub fn new(
        proxy_id: u32,
        view: &Arc<RingView>,
        clocks: &Arc<Clocks>,
        losses: &Arc<LossTracker>,
    ) -> Self {
        Self {
            proxy_id,
            view: Arc::clone(view),
            clocks: Arc::clone(clocks),
            losses: Arc::clone(losses),
            has_seen_other_proxy: AtomicBool::new(false),
        }
    }

    /// Whether any node has ever told this proxy of another one.
    pub fn has_seen_other_proxy(&self) -> bool {
        self.has_seen_other_proxy.load(Ordering::Relaxed)
    }

    /// Never returns.
    pub async fn run(self: &Arc<Self>, tasks: &Tasks) {
        let compare = async {
            loop {
                if let Ok(routes) = self.view.routes() {
                    self.compare_reports(&routes);
                }
                sleep(TICK).await;
            }
        };
        tokio::join!(self.watch_new_nodes(tasks), compare);
    }

    /// Starts a task for each node that enters the ring.
    async fn watch_new_nodes(self: &Arc<Self>, tasks: &Tasks) {
        let mut watched: Option<Arc<Routes>> = None;
        loop {
            if let Ok(routes) = self.view.routes() {
                for node in &routes.nodes {
                    if !watched.as_ref().is_some_and(|it| it.contains(node)) {
                        tasks.spawn(Arc::clone(self).watch(Arc::clone(node)));
                    }
                }
                watched = Some(routes);
            }
            self.view.replaced().await;
        }
    }

    /// Draws from the nodes' latest answers the cluster's time, and whether there are other proxies.
    fn compare_reports(&self, routes: &Routes) {
        let samples = routes.nodes.iter().filter_map(|node| {
            Some(Sample {
                node: node.id(),
                clock: node.clock()?,
                watch: &node.clock_watch,
            })
        });
        let samples: Vec<_> = samples.collect();
        self.clocks.adjust(&samples, routes.nodes.len());
        if !self.has_seen_other_proxy() && routes.live_proxies().any(|id| id != self.proxy_id) {
            self.has_seen_other_proxy.store(true, Ordering::Relaxed);
        }
    }

    /// Returns when the node has left the ring.
    async fn watch(self: Arc<Self>, node: Arc<Node>) {
        let probes = async {
            while self.view.routes().is_ok_and(|it| it.contains(&node)) {
                if let Err(why) = self.probe(&node).await {
                    node.mark_down(why);
                }
                let wait = match node.state() {
                    NodeState::CatchingUp => CATCHING_UP_PROBE_EVERY,
                    _ => PROBE_EVERY,
                };
                sleep(wait).await;
            }
        };
        tokio::select! {
            biased;
            () = probes => {}
            () = echo(&node) => {}
            () = self.losses.follow(&node) => {}
        }
    }

    /// Fails with the reason why the node counts as down.
    async fn probe(&self, node: &Node) -> Result<(), String> {
        let routes = self.view.routes().map_err(|_| "there is no ring")?;
        let state = routes.state();
        self.view.pass_copy_guard(node).await?;
        let mut report = self.ask(node).await?;
        if let Some(why) = why_too_old(&report, state.format) {
            return Err(why);
        }
        if report.health.epoch != state.epoch {
            let epoch = report.health.epoch;
            self.view.exchange_rings(&node.client, epoch).await;
            report = self.ask(node).await?;
        }
        let health = &report.health;
        let cluster_id = health.cluster_id.as_ref();
        if cluster_id.is_some_and(|id| *id != state.cluster_id) {
            return Err(
                "it belongs to another cluster of the same name; give it its own disk back".into(),
            );
        }
        if health.epoch < state.since {
            let epoch = state.epoch;
            return Err(format!(
                "it does not take up ring epoch {epoch}; see its log"
            ));
        }
        if node.drops_large_packets() {
            return Err(
                "it answers probes, but larger packets are lost; check the link's MTU".into(),
            );
        }
        if is_rolled_back(node, health, state.since).await? {
            let id = node.id();
            tracing::warn!("node {id} has come back without a write that it had acknowledged");
            // A node of an earlier release does not know the call.
            match call(node, &RolledBack::default()).await {
                Err(error) if error.is_absence() => return Err(error.to_string()),
                _ => report = self.ask(node).await?,
            }
        }
        if let Some(demotions) = node.note_report(report) {
            let round = call(node, &CatchUp).await.map_err(|it| it.to_string())?;
            node.note_catch_up(round, demotions);
        }
        Ok(())
    }

    async fn ask(&self, node: &Node) -> Result<Report, String> {
        let (asked, time) = (Instant::now(), self.clocks.time_for_nodes());
        let report = within(SILENT_TICKS, node.probe_client.probe(self.proxy_id, time)).await;
        let report = report.map_err(|error| error.to_string())?;
        // After a pause of the proxy's own, the time in the answer is old.
        if asked.elapsed() < TICK * SILENT_TICKS as u32 {
            node.note_clock(&report);
        }
        Ok(report)
    }
}

/// Whether a node that has restarted on the same disk lacks the last write that it took from us.
async fn is_rolled_back(node: &Node, health: &Health, since: u64) -> Result<bool, String> {
    let Some((key, stamp)) = node.write_before_restart(health, since) else {
        return Ok(false);
    };
    match within(SILENT_TICKS, node.probe_client.get(ANY_EPOCH, &key, None)).await {
        Ok(found) if !found.doubt => Ok(match found.record {
            Some(record) => record.stamp < stamp,
            None => found.horizon < Some(stamp.version),
        }),
        Err(error @ client::Error::Unreachable(_)) => Err(error.to_string()),
        _ => Ok(false),
    }
}

/// A link with a wrong MTU passes probes and holds up every file. So a large message is sent now
/// and then, at once when a request is slow, and without pause while the last one was lost.
async fn echo(node: &Node) {
    let client = node.probe_client.with_own_pool();
    loop {
        let wait = match node.drops_large_packets() {
            true => PROBE_EVERY,
            false => ECHO_EVERY,
        };
        let _ = tokio::time::timeout(wait, node.slow_request.notified()).await;
        if node.state() != NodeState::Down || node.drops_large_packets() {
            let (probes, message) = (node.probes_answered(), Echo::default());
            let echo = within(ECHO_TICKS, client.call(ANY_EPOCH, &message, Duration::MAX));
            let is_lost = matches!(echo.await, Err(client::Error::Timeout));
            // Silence shows something about size only if probes were answered all the while.
            let probes = node.probes_answered() - probes;
            node.set_drops_large_packets(is_lost && probes >= ECHO_TICKS as u64 / 4);
            sleep(PROBE_EVERY).await;
        }
    }
}

async fn call<C: Call>(node: &Node, call: &C) -> Result<C::Reply, client::Error> {
    let reply = node.probe_client.call(ANY_EPOCH, call, Duration::MAX);
    within(SILENT_TICKS, reply).await
}

/// Silence is counted in ticks, so that a pause of the proxy's own costs the node only one of them.
async fn within<T>(
    ticks: usize,
    reply: impl Future<Output = Result<T, client::Error>>,
) -> Result<T, client::Error> {
    let mut reply = pin!(reply);
    for _ in 0..ticks {
        if let Ok(reply) = tokio::time::timeout(TICK, &mut reply).await {
            return reply;
        }
    }
    Err(client::Error::Timeout)
}
