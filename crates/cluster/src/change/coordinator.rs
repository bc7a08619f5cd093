//! Founding the ring, and moving a change to its next phase when the nodes have done their part.
//!
//! Every proxy does this, from the nodes' health alone. There is no leader, and no proxy keeps state
//! for it, so any proxy may die at any step.

use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::api::{ANY_EPOCH, GetHealth};
use thumbring_protocol::condition::{Report, extended};
use thumbring_protocol::config::NodesConfig;
use thumbring_ring::{NodeId, NodeState, Owner, RingState};
use tokio::time::{Instant, sleep};

use super::paxos::Proposer;
use super::upgrade::founding_format;
use crate::error::AdminError;
use crate::losses::has_all_losses_of;
use crate::routes::Routes;

const TICK: Duration = Duration::from_millis(100);
const ASK_TIMEOUT: Duration = Duration::from_secs(1);
/// How long founding waits for the last nodes to start, before most of them will do.
const WAIT_FOR_ALL: Duration = Duration::from_secs(5);
/// How long a half-made decision is left to the proxy that began it.
const ABANDONED_AFTER: Duration = Duration::from_secs(1);

/// Never returns.
pub async fn coordinate(proposer: &Proposer, listed: &NodesConfig) {
    let began = Instant::now();
    let mut complaint = String::new();
    let mut undecided_since = None;
    loop {
        let result = match proposer.view.routes().ok() {
            None => found(proposer, listed, began.elapsed() > WAIT_FOR_ALL).await,
            Some(routes) => match next_state(&routes, &mut undecided_since) {
                Some(next) => match proposer.propose(Some(routes.state()), next).await {
                    Err(error @ AdminError::NoMajority { .. }) => Err(error.to_string()),
                    _ => Ok(()),
                },
                None => Ok(()),
            },
        };
        let problem = result.err().unwrap_or_default();
        if began.elapsed() > ASK_TIMEOUT && problem != complaint {
            if !problem.is_empty() {
                tracing::warn!("{problem}");
            }
            complaint = problem;
        }
        sleep(TICK).await;
    }
}

/// Learns the ring from whoever has it. Founds one only if Redis and the nodes all have none.
///
/// Fails with what it is waiting for. That is empty if a node has a ring that could not be fetched.
async fn found(
    proposer: &Proposer,
    listed: &NodesConfig,
    most_will_do: bool,
) -> Result<(), String> {
    let (view, layout) = (&proposer.view, &listed.layout);
    let answers = join_all(layout.nodes.iter().map(|node| async move {
        let client = view.client(node);
        let report = client
            .call(ANY_EPOCH, &extended(GetHealth), ASK_TIMEOUT)
            .await;
        let report = report.map_err(|error| format!("waiting for node {}: {error}", node.id))?;
        if report.health.epoch > 0 {
            view.exchange_rings(&client, report.health.epoch).await;
            return Err(String::new());
        }
        Ok((&node.id, report))
    }))
    .await;
    if view.routes().is_ok() {
        return Ok(());
    }
    if let Some(bus) = &proposer.bus {
        let ring = bus
            .ring()
            .await
            .map_err(|error| format!("waiting for {error}"))?;
        if let Some(state) = ring {
            view.adopt(state).await;
            return Ok(());
        }
    }
    let name = listed.cluster.clone();
    let mut state = RingState::found(name, format!("{:032x}", fastrand::u128(..)), layout.clone());
    let disk = |(id, report): &(&NodeId, Report)| ((*id).clone(), report.health.disk.clone());
    state.disks = answers.iter().flatten().map(disk).collect();
    let needed = match most_will_do {
        true => layout.nodes.len() / 2 + 1,
        false => layout.nodes.len(),
    };
    let enough = state.disks.len() >= needed;
    let mut problems = answers.iter().filter_map(|answer| answer.as_ref().err());
    if let Some(problem) = problems.find(|problem| !enough || problem.is_empty()) {
        return Err(problem.clone());
    }
    let reports: Vec<_> = answers.iter().flatten().map(|(_, it)| it).collect();
    let format = founding_format(&reports, needed);
    state.format = format.ok_or("waiting for the nodes to read their files")?;
    proposer
        .propose(None, state)
        .await
        .map_err(|error| error.to_string())
}

/// The state to propose now, if there is one.
fn next_state(routes: &Routes, undecided_since: &mut Option<Instant>) -> Option<RingState> {
    let state = routes.state();
    let healths: Vec<_> = routes.nodes.iter().map(|node| node.health()).collect();

    let mut undecided = healths
        .iter()
        .flatten()
        .filter_map(|h| h.undecided.as_deref());
    match undecided.find(|next| next.epoch == state.epoch + 1) {
        Some(next) => {
            let waited = undecided_since.get_or_insert_with(Instant::now).elapsed();
            return (waited > ABANDONED_AFTER).then(|| next.clone());
        }
        None => *undecided_since = None,
    }

    let mut all_done = true;
    for (node, health) in routes.nodes.iter().zip(&healths) {
        let Some(health) = health.as_ref().filter(|health| health.epoch == state.epoch) else {
            all_done = false;
            continue;
        };
        let id = node.id();
        let on_record = state.disks.get(id);
        if on_record.is_none_or(|disk| *disk != health.disk && health.replacement) {
            return Some(state.with_disk(id, &health.disk));
        }
        // A node that leaves would take its reports of lost files with it.
        all_done &= has_all_losses_of(node);
        all_done &= health
            .work
            .is_some_and(|work| work.since == state.since && work.done);
    }
    // Once the old ring is retired, reads depend on the current one alone. An owner that only keeps
    // its arcs is allowed to be behind, since a full node stays behind until clean-up gives it room.
    let is_served = |owners: &[Owner]| {
        let is_up = |owner: &Owner| routes.node(owner).state() == NodeState::Up;
        owners.iter().all(|owner| owner.settled || is_up(owner))
            && (owners.iter().all(|owner| owner.current)
                || owners.iter().any(|owner| owner.current && is_up(owner)))
    };
    let may_advance = all_done && routes.rings.arcs().all(|(_, owners)| is_served(owners));
    may_advance.then(|| state.advance())?
}
