//! `thumbring check`: reports what a start with this file would, and starts or changes nothing.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use serde::de::IgnoredAny;
use thumbring_config::Source;
use thumbring_protocol::config::{NodeEntry, NodesConfig};
use thumbring_protocol::listen;
use thumbring_proxy::config::Config;
use thumbring_proxy::preflight;
use thumbring_store::{Directory, OpenError, OsDisk, state_file};

use super::{leaving, open_files, running_proxies};
use crate::failure::Failure;
use crate::output::{say, warn};

const ONLY_FOR_PROXIES: [&str; 8] = [
    "listen", "admin", "uploads", "state", "origin", "cache", "paths", "render",
];
/// For looking up all the nodes' names.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(2);

pub fn check(path: &Path) -> Result<(), Failure> {
    let keys = Source::read(path)?
        .parse::<BTreeMap<String, IgnoredAny>>()
        .unwrap_or_default();
    let has = |key: &str| keys.contains_key(key);
    let summary = if has("layers") || has("canvas") {
        crate::template::read(path)?;
        "a template".into()
    } else if has("admin") || (ONLY_FOR_PROXIES.into_iter().any(has) && !has("secret")) {
        proxy(path)?
    } else {
        nodes(path)?
    };
    say(format_args!("{}: ok, {summary}", path.display()));
    Ok(())
}

fn warn_all(warnings: impl IntoIterator<Item = impl Display>) {
    for warning in warnings {
        warn(format_args!("warning: {warning}"));
    }
}

fn proxy(path: &Path) -> Result<String, Failure> {
    let (config, warnings) = Config::load_with_warnings(path)?;
    warn_all(warnings);
    warn_all(open_files::prepare_proxy(&config));
    preflight::proxy(&config, &running_proxies::listeners_of_proxies(path))?;
    Ok(format!("a proxy on {}", config.listen))
}

fn nodes(path: &Path) -> Result<String, Failure> {
    let (config, warnings) = NodesConfig::load_with_warnings(path)?;
    warn_all(warnings);
    warn_all(open_files::prepare_node());
    let local = on_this_machine(&config);
    for (index, entry) in local.iter().enumerate() {
        let result = node(&config, entry).and_then(|()| expect_no_conflict(entry, &local[..index]));
        result.map_err(|error| Failure::Failed(format!("node {}: {error}", entry.id)))?;
    }
    let (nodes, copies) = (config.nodes.len(), config.layout.copies);
    Ok(format!("nodes: {nodes}, copies: {copies}"))
}

/// The nodes whose `address` is one of this machine's. Each machine has the same file, and the
/// other nodes' directories and listeners are not its concern.
fn on_this_machine(config: &NodesConfig) -> Vec<&NodeEntry> {
    let nodes = config.layout.nodes.iter();
    let mut addresses: Vec<_> = nodes.map(|node| node.address.clone()).enumerate().collect();
    // Names go last, since their lookups may hang.
    addresses.sort_by_key(|(_, address)| address.parse::<SocketAddr>().is_err());
    let (sender, found) = mpsc::channel();
    std::thread::spawn(move || {
        for (index, address) in addresses {
            let any_port = listen::resolve(&address).map(|it| SocketAddr::new(it.ip(), 0));
            if any_port.is_ok_and(|address| listen::probe(&address.to_string()).is_ok()) {
                let _ = sender.send(index);
            }
        }
    });
    let deadline = Instant::now() + RESOLVE_TIMEOUT;
    let next = || {
        found
            .recv_timeout(deadline.saturating_duration_since(Instant::now()))
            .ok()
    };
    std::iter::from_fn(next)
        .map(|index| &config.nodes[index])
        .collect()
}

fn node(config: &NodesConfig, entry: &NodeEntry) -> io::Result<()> {
    preflight::folder(&entry.data)?;
    let is_running = entry.data.exists() && directory(config, entry)?;
    match listen::probe(&entry.listen.0) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse && is_running && may_hold(entry) => {
            Ok(())
        }
        result => result,
    }
}

/// Whether a running node may be what holds its entry's port. An earlier release did not record
/// its address.
fn may_hold(entry: &NodeEntry) -> bool {
    let held = leaving::last_listener(&entry.data).and_then(|last| listen::resolve(&last).ok());
    let both = held.zip(listen::resolve(&entry.listen.0).ok());
    both.is_none_or(|(held, wanted)| listen::overlap(held, wanted))
}

/// Checks a data directory that exists, and returns whether its node is running.
fn directory(config: &NodesConfig, entry: &NodeEntry) -> io::Result<bool> {
    let data = &entry.data;
    let directory = match Directory::lock(data, &config.cluster, &entry.id) {
        Err(OpenError::Locked(_)) => return Ok(true),
        result => result.map_err(io::Error::other)?,
    };
    let depth = directory.marker().map(|marker| marker.depth);
    if depth.is_none() {
        directory.check_markable().map_err(io::Error::other)?;
    }
    drop(directory);
    if let Some(depth) = depth.filter(|&depth| depth != config.storage.depth) {
        warn_all([format_args!(
            "storage.depth applies to new directories; this one keeps depth {depth}"
        )]);
    }
    state_file::load_ring(&OsDisk, data, &config.cluster).map(|_| false)
}

/// Two nodes on one machine may each pass alone, and yet share a directory or a port.
fn expect_no_conflict(entry: &NodeEntry, others: &[&NodeEntry]) -> io::Result<()> {
    let own = listen::resolve(&entry.listen.0)?;
    for other in others {
        let shared = if other.data == entry.data {
            "data directory"
        } else if listen::overlap(own, listen::resolve(&other.listen.0)?) {
            "port"
        } else {
            continue;
        };
        return Err(io::Error::other(format!(
            "node {} is on this machine too, and has the same {shared}; give each its own",
            other.id
        )));
    }
    Ok(())
}
