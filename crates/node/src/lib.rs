//! A storage node: it keeps files, serves them to proxies, and copies them from other nodes.
//!
//! A node makes no routing decision, and knows nothing about users, caches or pictures. It reaches
//! the clock, the network and Redis only through a [`Host`], and its files only through a [`Disk`].
//!
//! The modules are layers. Each uses only those above it in this table.
//!
//! | Module | Job |
//! |---|---|
//! | `error`, `metrics`, `kill_switch` | what every layer may use |
//! | `state` | the small parts that hold the node's state |
//! | `pace` | slowing background work down, which leaves the disk and the cores to clients |
//! | `membership` | adopting ring states, and voting on them |
//! | `replication` | group commit, events out, events in, and the pull that they lead to |
//! | `repair` | anti-entropy, the scrub, quarantine, expiry and garbage collection |
//! | `compaction` | upkeep of the index, compaction, and moving old files into segments |
//! | `change` | this node's part in a ring change |
//! | `server` | the routes of [`thumbring_protocol::api`], over HTTP and on links |
//! | `data_dir`, [`fork`](fork()) | opening a data directory, and giving a copy of one to a new cluster |
//! | [`snapshot`](snapshot()) | copying a data directory, from another process than the node's |
//! | `start` | builds the parts, gives each task those that it needs, and runs the tasks |
//!
//! An upload goes through `server/write.rs` to `replication/commit.rs`, which has
//! `replication/outbox.rs` post an event, unless every owner got the upload from the proxy. On each
//! other owner the event goes through `replication/consumer.rs` and `replication/pull.rs`, to
//! `replication/commit.rs` again.

mod change;
mod compaction;
mod data_dir;
mod error;
mod fork;
mod kill_switch;
mod membership;
mod metrics;
mod pace;
mod repair;
mod replication;
mod server;
mod snapshot;
mod start;
mod state;

use std::sync::Arc;

use thumbring_protocol::Host;
use thumbring_protocol::config::{NodeEntry, NodesConfig, NodesFile};
use thumbring_store::{Disk, OsDisk};

pub use error::StartError;
pub use fork::fork;
pub use snapshot::{SnapshotFailure, snapshot};

/// Runs a node until `shutdown`, or until it finds that it must not run.
///
/// Nothing is drained: whatever was acknowledged is on disk, and proxies take the rest elsewhere.
///
/// The settings that [`NodesConfig`] lacks take their defaults. [`run_on`] takes a whole [`NodesFile`].
pub async fn run(
    config: NodesConfig,
    entry: NodeEntry,
    replace_disk: bool,
    shutdown: impl Future<Output = ()>,
) -> Result<(), StartError> {
    let (host, disk) = (Host::system(), Arc::new(OsDisk));
    run_on(host, disk, config, entry, replace_disk, shutdown).await
}

/// As [`run`], on the given host and disk. Several nodes may run in one process.
///
/// Dropping the future is like killing the process: no task or connection of the node runs again.
/// The runtime frees the node's port and the lock on its directory when it is next idle, so sleep
/// for a moment before starting the node again. On a disk that blocks, the commits that are already
/// queued still finish, and hold the lock until then.
pub async fn run_on(
    host: Host,
    disk: Arc<dyn Disk>,
    config: impl Into<NodesFile>,
    entry: NodeEntry,
    replace_disk: bool,
    shutdown: impl Future<Output = ()>,
) -> Result<(), StartError> {
    let file = config.into();
    let setup = start::Setup {
        host,
        disk,
        config: file.config,
        packing: file.packing,
        entry,
    };
    start::run(setup, replace_disk, shutdown).await
}
