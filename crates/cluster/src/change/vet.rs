//! Checking a ring change against the nodes themselves, before it is proposed.

use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::api::{ANY_EPOCH, GetHealth, Health};
use thumbring_protocol::client;
use thumbring_protocol::condition::{Report, extended};
use thumbring_ring::{Member, NodeId, RingState};
use tokio::time::{Instant, sleep};

use super::upgrade::why_too_old;
use crate::error::AdminError;
use crate::view::RingView;

const ASK_TIMEOUT: Duration = Duration::from_secs(2);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(50);

/// What the nodes showed about a change that may go ahead.
#[derive(Default)]
pub struct Vetted {
    pub warnings: Vec<String>,
    /// Each member's room for files, in the order of the next state's members.
    pub free_bytes: Vec<Option<u64>>,
}

/// Also records in `next` the disks of the nodes that join.
pub async fn vet(
    view: &RingView,
    state: &RingState,
    next: &mut RingState,
    dry_run: bool,
) -> Result<Vetted, AdminError> {
    let before = state.members();
    let known = |node: &Member| before.iter().find(|old| old.id == node.id);
    let lost = before.iter().filter(|node| next.lost.contains(&node.id));
    let lost: Vec<&Member> = lost.copied().collect();
    let members: Vec<Member> = next.members().into_iter().cloned().collect();
    let (lost_answers, answers) = tokio::join!(
        join_all(lost.iter().map(|node| health(view, node, false))),
        join_all(
            members
                .iter()
                .map(|node| health(view, node, known(node).is_none()))
        )
    );
    if let Some(alive) = lost_answers.iter().position(Result::is_ok) {
        return Err(AdminError::Rejected(format!(
            "node {} still answers; stop it first, or remove it without declaring it lost",
            lost[alive].id
        )));
    }
    let mut vetted = Vetted::default();
    for (node, answer) in members.iter().zip(answers) {
        let (id, address, known) = (&node.id, &node.address, known(node));
        let reject = |why: &str| AdminError::Rejected(format!("node {id} at {address}: {why}"));
        let room = |it: &Report| it.health.free_bytes.saturating_sub(it.health.reserve);
        vetted.free_bytes.push(answer.as_ref().ok().map(room));
        match answer {
            Ok(report) => {
                if let Some(why) = why_too_old(&report, state.format) {
                    return Err(reject(&why));
                }
                let health = report.health;
                vet_node(state, id, known.is_some(), &health).map_err(reject)?;
                if let Some(old) = known.filter(|old| old.address != *address) {
                    expect_moved(view, old, &health).await?;
                }
                next.disks.entry(id.clone()).or_insert(health.disk);
            }
            Err(error) if known.is_some_and(|old| old.address == *address) => {
                vetted.warnings.push(format!(
                    "node {id}: {error}; the change waits until it is back or declared lost"
                ));
            }
            // A plan may be asked for before the machine is there.
            Err(error @ client::Error::Unreachable(_)) if dry_run => {
                let warning = format!("node {id} at {address}: {error}; start it first");
                vetted.warnings.push(warning);
            }
            Err(error) => {
                let why = format!("{error}; start it, or correct its address");
                return Err(reject(&why));
            }
        }
    }
    Ok(vetted)
}

/// A new node that has only just started gets a moment to find that it is empty.
async fn health(view: &RingView, node: &Member, is_new: bool) -> Result<Report, client::Error> {
    let (client, deadline) = (view.client(node), Instant::now() + 2 * ASK_TIMEOUT);
    loop {
        let report = client
            .call(ANY_EPOCH, &extended(GetHealth), ASK_TIMEOUT)
            .await?;
        if !is_new || report.health.total.is_some() || Instant::now() >= deadline {
            return Ok(report);
        }
        sleep(ASK_AGAIN_AFTER).await;
    }
}

/// Refuses to move a node onto a copy of its disk while the original runs.
async fn expect_moved(view: &RingView, old: &Member, new: &Health) -> Result<(), AdminError> {
    match health(view, old, false).await {
        Ok(there) if there.health.boot != new.boot => Err(AdminError::Rejected(format!(
            "node {} still runs at {}, so the one at its new address is a copy. Stop the old \
             one first, or make the copies a cluster of their own with `thumbring fork`",
            old.id, old.address
        ))),
        _ => Ok(()),
    }
}

fn vet_node(
    state: &RingState,
    id: &NodeId,
    known: bool,
    health: &Health,
) -> Result<(), &'static str> {
    let other_disk = state.disks.get(id).is_some_and(|disk| *disk != health.disk);
    if health
        .cluster_id
        .as_ref()
        .is_some_and(|theirs| *theirs != state.cluster_id)
    {
        Err("it belongs to another cluster of the same name; give it an empty directory")
    } else if known && other_disk && !health.replacement {
        Err("it has another disk than the one on record; start it with --replace-disk")
    } else if known {
        Ok(())
    } else {
        match health.total {
            None => Err("it is still reading its data directory; try again in a moment"),
            Some(total) if total.entries() > 0 => Err(
                "it holds files from an earlier time, which may be deleted ones; empty it first",
            ),
            Some(_) => Ok(()),
        }
    }
}
