//! A storage node: it keeps files, serves them to proxies, and copies them from other nodes.
//!
//! - `start`, `address`, `ring` and `ledger`: who this node is, and what it has agreed to
//! - `server`: the routes of [`thumbring_protocol::api`]
//! - `replication`: events out, events in, and the pull that they all lead to
//! - `repair`: comparison with other owners, the scrub, quarantine, expiry and tombstone collection
//! - `clock`, `disk_watch`, `last_run` and `condition`: finding this machine's faults, and saying so
//! - `change`: this node's part in a ring change
//! - [`fork`]: making a copy of a data directory part of a new cluster

mod address;
mod change;
mod clock;
mod condition;
mod disk_watch;
mod error;
mod fork;
mod last_run;
mod ledger;
mod metrics;
mod node;
mod pool;
mod repair;
mod replication;
mod ring;
mod server;
mod start;

use std::sync::Arc;

use thumbring_protocol::config::{NodeEntry, NodesConfig};
use thumbring_protocol::listen;
use tokio::task::JoinSet;

pub use fork::fork;
pub use start::StartError;
use start::{Opened, Reopening};

/// Runs a node until `shutdown`, or until it finds that it must not run.
///
/// Nothing is drained: whatever was acknowledged is on disk, and proxies take the rest elsewhere.
pub async fn run(
    config: NodesConfig,
    entry: NodeEntry,
    replace_disk: bool,
    shutdown: impl Future<Output = ()>,
) -> Result<(), StartError> {
    let mut opened = start::open(config.clone(), &entry, replace_disk, None).await?;
    let running = async {
        loop {
            let entries = serve(opened, &entry).await?;
            tracing::warn!(
                "{} was replaced or emptied under this node, which now opens it again",
                entry.data.display()
            );
            // That also lets the last calls to the old directory end, and its lock go.
            tokio::time::sleep(repair::audit::QUIET).await;
            // A disk that has come unmounted must not be taken for a new one.
            let reopening = Some(Reopening { entries });
            opened = start::open(config.clone(), &entry, false, reopening).await?;
        }
    };
    tokio::select! {
        // So `shutdown` is first polled once the node has its directory and its port.
        biased;
        result = running => result,
        () = shutdown => Ok(()),
    }
}

/// Runs until the data directory is no longer the one opened. Returns how many entries that had.
async fn serve(opened: Opened, entry: &NodeEntry) -> Result<u64, StartError> {
    let (node, outbox, mut refusals) = opened;
    let listener = listen::bind(&entry.listen.0)?;
    tracing::info!(
        "node {} listens on {} and keeps its files in {}",
        entry.id,
        entry.listen,
        entry.data.display()
    );

    let started_in = node.ring.view().map(|view| view.state().phase);
    let mut tasks = JoinSet::new();
    tasks.spawn(server::serve(Arc::clone(&node), listener));
    node.note_undecided();
    let listed = node.config.layout.member(&entry.id);
    if let Some(listed) = listed {
        tokio::select! {
            confirmed = address::confirm(&node, &listed.address) => confirmed?,
            Some(refusal) = refusals.recv() => return Err(refusal),
        }
    }
    tasks.spawn(ring::follow(Arc::clone(&node)));
    tasks.spawn(replication::outbox::post(Arc::clone(&node), outbox));
    tasks.spawn(replication::outbox::nudge(Arc::clone(&node)));
    tasks.spawn(replication::consumer::consume(Arc::clone(&node)));
    tasks.spawn(repair::rounds::run(Arc::clone(&node)));
    tasks.spawn(repair::salvage::run(Arc::clone(&node)));
    tasks.spawn(repair::scrub::run(Arc::clone(&node)));
    tasks.spawn(repair::sweep::run(Arc::clone(&node)));
    tasks.spawn(repair::tombstones::run(Arc::clone(&node)));
    tasks.spawn(change::run(Arc::clone(&node), started_in));

    tokio::select! {
        () = repair::audit::run(Arc::clone(&node)) => {}
        Some(refusal) = refusals.recv() => return Err(refusal),
        // A node that limps on without one of these would look healthy and not be.
        Some(Err(crash)) = tasks.join_next() => return Err(std::io::Error::other(crash).into()),
    }
    tasks.shutdown().await;
    // A listing may have taken removed files out of the count already.
    Ok(match node.recovery.missing().0.is_empty() {
        true => node.store.total().entries(),
        false => u64::MAX,
    })
}
