//! The active health check: one task for each node, for as long as it is in the ring.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use thumbring_protocol::api::{ANY_EPOCH, Call, CatchUp, Health};
use thumbring_protocol::client;
use thumbring_protocol::condition::{Echo, RolledBack};
use thumbring_ring::Standing;

use super::{Cluster, Node};

const PROBE_EVERY: Duration = Duration::from_millis(200);
/// A node that is catching up is asked more often, to bring it back sooner.
const HURRIED: Duration = Duration::from_millis(50);
/// A node is down after this many ticks with no answer: one second.
const SILENT_TICKS: usize = 10;
const TICK: Duration = Duration::from_millis(100);
const ECHO_EVERY: Duration = Duration::from_secs(5);
/// Longer than a probe gets, so that a node which is wholly silent is called that.
const ECHO_TICKS: usize = 2 * SILENT_TICKS;

pub fn spawn(cluster: Arc<Cluster>, node: Arc<Node>) {
    tokio::spawn(async move {
        let is_member = |nodes: &[Arc<Node>]| nodes.iter().any(|each| Arc::ptr_eq(each, &node));
        let probes = async {
            while cluster.routes().is_some_and(|it| is_member(&it.nodes)) {
                if let Err(why) = probe(&cluster, &node).await {
                    node.went_down(why);
                }
                let hurried = node.standing() == Standing::CatchingUp;
                tokio::time::sleep(if hurried { HURRIED } else { PROBE_EVERY }).await;
            }
        };
        tokio::select! {
            () = probes => {}
            () = echo(&node) => {}
            () = cluster.follow_losses(&node) => {}
        }
    });
}

async fn probe(cluster: &Arc<Cluster>, node: &Node) -> Result<(), String> {
    let before = cluster.routes().ok_or("there is no ring")?;
    cluster.fence.check(cluster, node).await?;
    let ask = || async {
        let (asked, time) = (Instant::now(), cluster.clocks.cluster_time());
        let report = within(SILENT_TICKS, node.prober.probe(cluster.id, time)).await;
        // After a pause of the proxy's own, the time in the answer is old.
        if let (Ok(report), true) = (&report, asked.elapsed() < TICK * SILENT_TICKS as u32) {
            node.heard_clock(report);
        }
        report.map_err(|error| error.to_string())
    };
    let mut report = ask().await?;
    if report.health.epoch != before.state().epoch {
        cluster
            .exchange_rings(&node.client, report.health.epoch)
            .await;
        report = ask().await?;
    }
    let (state, health) = (before.state(), &report.health);
    if health
        .cluster_id
        .as_ref()
        .is_some_and(|id| *id != state.cluster_id)
    {
        return Err(
            "it belongs to another cluster of the same name; give it its own disk back".into(),
        );
    }
    if health.epoch < state.since {
        return Err(format!(
            "it does not take up ring epoch {}; see its log",
            state.epoch
        ));
    }
    if node.drops_large_packets() {
        return Err("it answers probes, but larger packets are lost; check the link's MTU".into());
    }
    if is_rolled_back(node, health, state.since).await? {
        let id = node.client.id();
        tracing::warn!("node {id} has come back without a write that it had acknowledged");
        // A node of an earlier release does not know the call.
        match call(node, &RolledBack::default()).await {
            Err(error) if error.is_absence() => return Err(error.to_string()),
            _ => report = ask().await?,
        }
    }
    if let Some(setbacks) = node.answered(report) {
        let round = call(node, &CatchUp).await.map_err(|it| it.to_string())?;
        node.asked_to_catch_up(round, setbacks);
    }
    Ok(())
}

/// Whether a node that has restarted on the same disk lacks the last write that it took from us.
async fn is_rolled_back(node: &Node, health: &Health, since: u64) -> Result<bool, String> {
    let Some((key, stamp)) = node.write_before_restart(health, since) else {
        return Ok(false);
    };
    match within(SILENT_TICKS, node.prober.get(ANY_EPOCH, &key, None)).await {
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
    let client = node.prober.with_own_pool();
    loop {
        let wait = match node.drops_large_packets() {
            true => PROBE_EVERY,
            false => ECHO_EVERY,
        };
        let _ = tokio::time::timeout(wait, node.slow_request.notified()).await;
        if node.standing() != Standing::Down || node.drops_large_packets() {
            let (probes, message) = (node.probes_answered(), Echo::default());
            let echo = within(ECHO_TICKS, client.call(ANY_EPOCH, &message, Duration::MAX));
            let is_lost = matches!(echo.await, Err(client::Error::Timeout));
            // Silence shows something about size only if probes were answered all the while.
            let probes = node.probes_answered() - probes;
            node.set_drops_large_packets(is_lost && probes >= ECHO_TICKS as u64 / 4);
            tokio::time::sleep(PROBE_EVERY).await;
        }
    }
}

async fn call<C: Call>(node: &Node, call: &C) -> Result<C::Reply, client::Error> {
    let reply = node.prober.call(ANY_EPOCH, call, Duration::MAX);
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
