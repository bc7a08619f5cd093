//! `thumbring proxy`, `thumbring node` and `thumbring check`.

mod check;
mod descriptors;
mod leaving;
mod running;

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use thumbring_protocol::config::{Address, NodeEntry, NodesConfig, Setting};
use thumbring_proxy::Order;
use thumbring_proxy::config::ProxyConfig;
use thumbring_ring::NodeId;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use crate::failure::Failure;
pub use check::check;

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

/// Resolves at SIGTERM or SIGINT. The handlers are in place on return.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Turns signals into orders, with the meanings that NGINX and Pingora give them.
fn orders() -> io::Result<mpsc::Receiver<Order>> {
    let (sender, orders) = mpsc::channel(8);
    for (kind, order) in [
        (SignalKind::terminate(), Order::Stop),
        (SignalKind::interrupt(), Order::Stop),
        (SignalKind::hangup(), Order::Reload),
        (SignalKind::user_defined1(), Order::ReopenLog),
        (SignalKind::quit(), Order::HandOver),
    ] {
        let (mut signals, sender) = (signal(kind)?, sender.clone());
        tokio::spawn(async move {
            while signals.recv().await.is_some() && sender.send(order).await.is_ok() {}
        });
    }
    Ok(orders)
}

pub async fn proxy(path: &Path, upgrade: bool) -> Result<(), Failure> {
    let orders = orders()?;
    let (config, warnings) = ProxyConfig::load_with_warnings(path)?;
    log(warnings);
    log(descriptors::prepare_proxy(&config));
    tokio::spawn(descriptors::watch());
    Ok(thumbring_proxy::run(config, upgrade, orders).await?)
}

#[derive(clap::Args)]
pub struct NodeOptions {
    #[arg(long, value_name = "FILE", default_value = "nodes.yaml")]
    config: PathBuf,
    /// Which of the file's nodes this is
    #[arg(long)]
    id: NodeId,
    /// The node's disk is new or wiped: refill it from the other nodes
    #[arg(long)]
    replace_disk: bool,
    /// Its data directory, in place of the file's. For a leaving node that the file no longer lists
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Where it listens, in place of the file's address
    #[arg(long, value_name = "HOST:PORT", value_parser = Address::parse)]
    listen: Option<Address>,
}

pub async fn node(options: NodeOptions) -> Result<(), Failure> {
    let (config, warnings) = NodesConfig::load_with_warnings(&options.config)?;
    log(warnings);
    let entry = match config.nodes.iter().find(|node| node.id == options.id) {
        Some(listed) => NodeEntry {
            id: options.id,
            listen: options.listen.unwrap_or_else(|| listed.listen.clone()),
            data: options.data.unwrap_or_else(|| listed.data.clone()),
        },
        None => leaving::find(&options, &config)?,
    };
    log(descriptors::prepare_node());
    tokio::spawn(descriptors::watch());
    // A node has nothing to reload, and must not die of a signal that was meant for a proxy.
    let _ignored = [
        signal(SignalKind::hangup())?,
        signal(SignalKind::user_defined1())?,
    ];
    let (stop, cluster, started) = (stop_signal()?, config.cluster.clone(), entry.clone());
    // The node first polls this once the directory and the port are its own.
    let running = async move {
        spawn_blocking(move || leaving::remember(&options.config, &cluster, &started));
        stop.await;
    };
    let result = thumbring_node::run(config, entry, options.replace_disk, running).await;
    result.map_err(|error| Failure::Failed(error.to_string()))
}

fn log(warnings: impl IntoIterator<Item = impl Display>) {
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}
