//! `thumbring proxy`, `thumbring node` and `thumbring check`.
//!
//! `open_files` raises and watches the limit on open files. `leaving` starts a node that
//! `nodes.yaml` no longer lists. `running_proxies` tells `check` which ports a proxy holds already.

mod check;
mod leaving;
mod open_files;
mod running_proxies;

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::sync::Arc;

use thumbring_protocol::Host;
use thumbring_protocol::config::{NodeEntry, NodesFile};
use thumbring_proxy::config::Config;
use thumbring_store::OsDisk;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;

use crate::args::NodeArgs;
use crate::failure::Failure;
use crate::{huge_pages, signals};
pub use check::check;
pub use leaving::last_listener;

/// Threads that may wait for the disk at once. Concurrent syncs share a journal commit, but each
/// thread holds over half a MiB in the allocator.
const DISK_THREADS: usize = 32;

/// One worker for each core that the process may use.
pub fn runtime() -> io::Result<Runtime> {
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    builder
        .max_blocking_threads(DISK_THREADS)
        .enable_all()
        .build()
}

pub async fn proxy(path: &Path, upgrade: bool) -> Result<(), Failure> {
    let orders = signals::proxy_orders()?;
    let (config, warnings) = Config::load_with_warnings(path)?;
    log_warnings(warnings);
    log_warnings(open_files::prepare_proxy(&config));
    huge_pages::suit_to_cache(config.cache.memory.0);
    tokio::spawn(open_files::watch());
    Ok(thumbring_proxy::run(config, upgrade, orders).await?)
}

pub async fn node(args: NodeArgs) -> Result<(), Failure> {
    let (file, warnings) = NodesFile::load(&args.config)?;
    log_warnings(warnings);
    let config = &file.config;
    let entry = match config.nodes.iter().find(|node| node.id == args.id) {
        Some(listed) => NodeEntry {
            id: args.id,
            listen: args.listen.unwrap_or_else(|| listed.listen.clone()),
            data: args.data.unwrap_or_else(|| listed.data.clone()),
        },
        None => leaving::find(&args, config)?,
    };
    log_warnings(open_files::prepare_node());
    tokio::spawn(open_files::watch());
    // A node has nothing to reload, and must not die of a signal that was meant for a proxy.
    let _ignored = [
        signal(SignalKind::hangup())?,
        signal(SignalKind::user_defined1())?,
    ];
    let (stop, cluster, started) = (signals::stop()?, config.cluster.clone(), entry.clone());
    // The node first polls this once the directory and the port are its own.
    let running = async move {
        spawn_blocking(move || leaving::remember(&args.config, &cluster, &started));
        stop.await;
    };
    let (host, disk) = (Host::system(), Arc::new(OsDisk));
    let result = thumbring_node::run_on(host, disk, file, entry, args.replace_disk, running).await;
    result.map_err(|error| Failure::Failed(error.to_string()))
}

fn log_warnings(warnings: impl IntoIterator<Item = impl Display>) {
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}
