//! `thumbring proxy`, `thumbring node` and `thumbring check`.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::de::IgnoredAny;
use thumbring_protocol::config::{NodesConfig, Source};
use thumbring_proxy::Order;
use thumbring_proxy::config::ProxyConfig;
use thumbring_ring::NodeId;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::failure::Failure;
use crate::output::say;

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
    let config = ProxyConfig::load(path)?;
    allow_many_files();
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
}

pub async fn node(options: NodeOptions) -> Result<(), Failure> {
    let (path, id, replace_disk) = (&options.config, &options.id, options.replace_disk);
    let config = NodesConfig::load(path)?;
    let Some(entry) = config.nodes.iter().find(|node| node.id == *id).cloned() else {
        let ids: Vec<_> = config.nodes.iter().map(|node| node.id.as_str()).collect();
        let (path, ids) = (path.display(), ids.join(", "));
        return Err(Failure::Usage(format!(
            "{path} has no node {id}; its nodes are {ids}"
        )));
    };
    allow_many_files();
    // A node has nothing to reload, and must not die of a signal that was meant for a proxy.
    let _ignored = [
        signal(SignalKind::hangup())?,
        signal(SignalKind::user_defined1())?,
    ];
    let result = thumbring_node::run(config, entry, replace_disk, stop_signal()?).await;
    result.map_err(|error| Failure::Failed(error.to_string()))
}

pub fn check(path: &Path) -> Result<(), Failure> {
    const ONLY_FOR_PROXIES: [&str; 5] = ["listen", "admin", "uploads", "state", "origin"];
    let keys = Source::read(path)?
        .parse::<BTreeMap<String, IgnoredAny>>()
        .unwrap_or_default();
    let is_proxy = ONLY_FOR_PROXIES.iter().any(|key| keys.contains_key(*key));
    if keys.contains_key("layers") || keys.contains_key("canvas") {
        crate::template::read(path)?;
        say(format_args!("{}: ok, a template", path.display()));
    } else if is_proxy && !keys.contains_key("secret") {
        let config = ProxyConfig::load(path)?;
        say(format_args!(
            "{}: ok, a proxy on {}",
            path.display(),
            config.listen
        ));
    } else {
        let layout = NodesConfig::load(path)?.layout;
        let (nodes, copies) = (layout.nodes.len(), layout.copies);
        say(format_args!(
            "{}: ok, nodes: {nodes}, copies: {copies}",
            path.display()
        ));
    }
    Ok(())
}

/// The usual soft limit of 1,024 descriptors is a few hundred clients.
fn allow_many_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // macOS reports no hard limit, but refuses a soft one above this.
    let current = maximum.or(Some(10_240));
    let _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
}
