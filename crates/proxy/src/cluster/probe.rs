//! The active health check: one task for each node, for as long as it is in the ring.

use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::{ANY_EPOCH, Call, CatchUp, Probe};
use thumbring_ring::Standing;

use super::{Cluster, Node};

const PROBE_EVERY: Duration = Duration::from_millis(200);
/// A node that is catching up is asked more often, to bring it back sooner.
const HURRIED: Duration = Duration::from_millis(50);
/// A node is down after this many ticks with no answer: one second.
const SILENT_TICKS: usize = 10;
const TICK: Duration = Duration::from_millis(100);

pub fn spawn(cluster: Arc<Cluster>, node: Arc<Node>) {
    tokio::spawn(async move {
        let is_member = |nodes: &[Arc<Node>]| nodes.iter().any(|each| Arc::ptr_eq(each, &node));
        while cluster
            .routes()
            .is_some_and(|routes| is_member(&routes.nodes))
        {
            if let Err(why) = probe(&cluster, &node).await {
                node.went_down(why);
            }
            let hurried = node.standing() == Standing::CatchingUp;
            tokio::time::sleep(if hurried { HURRIED } else { PROBE_EVERY }).await;
        }
    });
}

async fn probe(cluster: &Arc<Cluster>, node: &Node) -> Result<(), String> {
    let ask = || async { call(node, &Probe(cluster.id)).await };
    let before = cluster.routes().ok_or("there is no ring")?;
    let mut health = ask().await?;
    if health.epoch != before.state().epoch {
        cluster.exchange_rings(&node.client, health.epoch).await;
        health = ask().await?;
    }
    let state = before.state();
    if health
        .cluster_id
        .as_ref()
        .is_some_and(|id| *id != state.cluster_id)
    {
        return Err("it belongs to another cluster of the same name".into());
    }
    if health.epoch < state.since {
        return Err(format!(
            "it does not take up ring epoch {}; see its log",
            state.epoch
        ));
    }
    if let Some(setbacks) = node.answered(health) {
        node.asked_to_catch_up(call(node, &CatchUp).await?, setbacks);
    }
    Ok(())
}

/// Silence is counted in ticks, so that a pause of the proxy's own costs the node only one of them.
async fn call<C: Call>(node: &Node, call: &C) -> Result<C::Reply, String> {
    let mut reply = std::pin::pin!(node.prober.call(ANY_EPOCH, call, Duration::MAX));
    for _ in 0..SILENT_TICKS {
        if let Ok(reply) = tokio::time::timeout(TICK, &mut reply).await {
            return reply.map_err(|error| error.to_string());
        }
    }
    Err("no answer in time".into())
}
