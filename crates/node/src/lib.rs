//! A storage node: it keeps files, serves them to proxies, and copies them from other nodes.
//!
//! - `start`, `ring` and `ledger`: who this node is, and what it has agreed to
//! - `server`: the routes of [`thumbring_protocol::api`]
//! - `replication`: events out, events in, and the pull that they all lead to
//! - `repair`: comparison with other owners, the scrub, expiry and tombstone collection
//! - `change`: this node's part in a ring change

mod change;
mod disk_watch;
mod error;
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

pub use start::StartError;

/// Runs a node until `shutdown`, or until it finds that it must not run.
///
/// Nothing is drained: whatever was acknowledged is on disk, and proxies take the rest elsewhere.
pub async fn run(
    config: NodesConfig,
    entry: NodeEntry,
    replace_disk: bool,
    shutdown: impl Future<Output = ()>,
) -> Result<(), StartError> {
    let (node, outbox, mut refusals) = start::open(config, &entry, replace_disk).await?;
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
    tasks.spawn(ring::follow(Arc::clone(&node)));
    tasks.spawn(replication::outbox::post(Arc::clone(&node), outbox));
    tasks.spawn(replication::outbox::nudge(Arc::clone(&node)));
    tasks.spawn(replication::consumer::consume(Arc::clone(&node)));
    tasks.spawn(repair::rounds::run(Arc::clone(&node)));
    tasks.spawn(repair::scrub::run(Arc::clone(&node)));
    tasks.spawn(repair::sweep::run(Arc::clone(&node)));
    tasks.spawn(repair::tombstones::run(Arc::clone(&node)));
    tasks.spawn(change::run(node, started_in));

    tokio::select! {
        () = shutdown => Ok(()),
        Some(refusal) = refusals.recv() => Err(refusal),
        // A node that limps on without one of these would look healthy and not be.
        Some(Err(crash)) = tasks.join_next() => Err(std::io::Error::other(crash).into()),
    }
}
