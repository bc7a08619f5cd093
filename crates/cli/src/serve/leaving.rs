//! Starting a node that `nodes.yaml` no longer lists, but that the ring still has.
//!
//! Only `nodes.yaml` said where the node keeps its files and where it listens. So each node records
//! both as it starts. Nothing here makes a data directory, or uses one whose marker names another
//! node.

use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use thumbring_config::Address;
use thumbring_protocol::config::{NodeEntry, NodesConfig};
use thumbring_ring::{NodeId, RingState};
use thumbring_store::{OsDisk, offline, state_file};

use crate::args::NodeArgs;
use crate::failure::Failure;
use crate::user_state::node_pointer;

/// In the data directory.
const LAST_START: &str = "last-start.json";

#[derive(PartialEq, Serialize, Deserialize)]
struct LastStart {
    /// The `nodes.yaml`.
    config: PathBuf,
    /// In a copy of the directory, this names the original.
    data: PathBuf,
    listen: String,
}

impl LastStart {
    /// `None` also if the directory was copied or moved since.
    fn of(data: &Path) -> Option<Self> {
        let start: Self = state_file::load(&OsDisk, &data.join(LAST_START)).ok()??;
        (start.data == fs::canonicalize(data).ok()?).then_some(start)
    }
}

/// Records how a node was started. If this fails, the node may later need `--data`. Blocks.
pub fn remember(config: &Path, cluster: &str, entry: &NodeEntry) -> Option<()> {
    belongs_to(&entry.data, &entry.id).then_some(())?;
    let start = LastStart {
        config: std::path::absolute(config).ok()?,
        data: fs::canonicalize(&entry.data).ok()?,
        listen: entry.listen.0.clone(),
    };
    if LastStart::of(&entry.data).as_ref() != Some(&start) {
        state_file::save(&OsDisk, &entry.data.join(LAST_START), &start).ok()?;
    }
    let pointer = node_pointer(cluster, &entry.id)?;
    if state_file::load(&OsDisk, &pointer).ok().flatten().as_ref() != Some(&start.data) {
        fs::create_dir_all(pointer.parent()?).ok()?;
        state_file::save(&OsDisk, &pointer, &start.data).ok()?;
    }
    Some(())
}

/// Where the node of a data directory listened when it last started.
pub fn last_listener(data: &Path) -> Option<String> {
    LastStart::of(data).map(|start| start.listen)
}

/// The entry that the file used to have for this node.
pub fn find(args: &NodeArgs, config: &NodesConfig) -> Result<NodeEntry, Failure> {
    let id = &args.id;
    let refuse = |more: &str| {
        let ids: Vec<_> = config.nodes.iter().map(|node| node.id.as_str()).collect();
        let (path, ids) = (args.config.display(), ids.join(", "));
        Failure::Usage(format!(
            "{path} has no node {id}; its nodes are {ids}. {more}"
        ))
    };
    let data = match &args.data {
        Some(data) if belongs_to(data, id) => data.clone(),
        Some(data) => {
            return Err(refuse(&format!(
                "{} is not its data directory; if its disk is gone, apply the ring with --lost {id}",
                data.display()
            )));
        }
        None => search(args, config).ok_or_else(|| {
            refuse(&format!(
                "If {id} is leaving the ring, give its data directory with --data DIR"
            ))
        })?,
    };
    let ring = state_file::load_ring(&OsDisk, &data, &config.cluster)?;
    let Some(address) = ring.as_ref().and_then(|ring| address_in(ring, id)) else {
        return Err(refuse(&format!(
            "By the ring in {}, {id} is no member, so it need not run",
            data.display()
        )));
    };
    let remembered = || last_listener(&data).map(Address);
    let listen = args.listen.clone().or_else(remembered);
    let listen = listen.or_else(|| listen_like_the_others(config, address));
    let listen = listen.ok_or_else(|| {
        refuse(&format!(
            "The ring has {id} at {address}; say where it listens with --listen HOST:PORT"
        ))
    })?;
    let path = args.config.display();
    tracing::warn!("{path} has no node {id}, which starts because its ring still has it");
    let id = id.clone();
    Ok(NodeEntry { id, listen, data })
}

/// The directory that this node last ran on, unless there is any doubt of which that is.
fn search(args: &NodeArgs, config: &NodesConfig) -> Option<PathBuf> {
    let (id, file) = (&args.id, std::path::absolute(&args.config).ok()?);
    let default = file.parent()?.join("data").join(id.as_str());
    let usual = config
        .nodes
        .iter()
        .map(|other| analogous_directory(other, id));
    let usual: Vec<_> = usual.chain([default]).collect();
    let is_member = |data: &&PathBuf| {
        belongs_to(data, id)
            && state_file::load_ring(&OsDisk, data, &config.cluster).is_ok_and(|it| it.is_some())
    };
    let pointed =
        node_pointer(&config.cluster, id).and_then(|path| state_file::load(&OsDisk, &path).ok()?);
    // Another file may be that of another cluster with the same name.
    let used_this_config =
        |data: &&PathBuf| LastStart::of(data).is_some_and(|start| start.config == file);
    let has_no_record = |data: &&PathBuf| !data.join(LAST_START).exists();
    if let Some(data) = pointed.iter().filter(is_member).find(used_this_config) {
        return Some(data.clone());
    }
    let found = usual.iter().filter(is_member);
    let found = found.filter(|data| used_this_config(data) || has_no_record(data));
    let mut found: Vec<_> = found.flat_map(fs::canonicalize).collect();
    found.sort();
    found.dedup();
    <[PathBuf; 1]>::try_from(found).ok().map(|[only]| only)
}

/// Another node's directory, with this node's id wherever that has its own as a word.
fn analogous_directory(other: &NodeEntry, id: &NodeId) -> PathBuf {
    let (path, theirs) = (other.data.to_string_lossy(), other.id.as_str());
    let is_word = |&(at, _): &(usize, &str)| {
        !path[..at].ends_with(char::is_alphanumeric)
            && !path[at + theirs.len()..].starts_with(char::is_alphanumeric)
    };
    match path.rmatch_indices(theirs).find(is_word) {
        Some((at, _)) => format!("{}{id}{}", &path[..at], &path[at + theirs.len()..]).into(),
        None => other.data.clone(),
    }
}

/// Its address if the others listen on theirs, or its port on the host that they all listen on.
fn listen_like_the_others(config: &NodesConfig, address: &str) -> Option<Address> {
    let port = address.rsplit_once(':')?.1;
    let others = config.nodes.iter().zip(&config.layout.nodes);
    let mut guesses = others.map(|(entry, member)| {
        let (host, their_port) = entry.listen.0.rsplit_once(':')?;
        match entry.listen.0 == member.address {
            true => Some(address.to_owned()),
            false => {
                (member.address.rsplit_once(':')?.1 == their_port).then(|| format!("{host}:{port}"))
            }
        }
    });
    let first = guesses.next()??;
    let agree = guesses.all(|guess| guess.as_ref() == Some(&first));
    agree.then_some(Address(first))
}

fn address_in<'a>(ring: &'a RingState, id: &NodeId) -> Option<&'a str> {
    let member = ring.members().into_iter().find(|member| member.id == *id);
    member.map(|member| member.address.as_str())
}

fn belongs_to(data: &Path, id: &NodeId) -> bool {
    offline::node_of(data).is_some_and(|owner| owner == id.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(nodes: &str) -> NodesConfig {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, format!("secret: s\ncopies: 1\nnodes: [{nodes}]")).unwrap();
        NodesConfig::load(file.path()).unwrap()
    }

    #[test]
    fn a_directory_is_sought_where_the_others_have_theirs() {
        for (theirs, expected) in [
            ("/var/lib/thumbring/a", "/var/lib/thumbring/c"),
            ("/mnt/disk-a/data", "/mnt/disk-c/data"),
            ("/a/data/a", "/a/data/c"),
            ("/var/lib/thumbring", "/var/lib/thumbring"),
        ] {
            let config = config(&format!("{{ id: a, address: h:1, data: {theirs} }}"));
            let found = analogous_directory(&config.nodes[0], &"c".parse().unwrap());
            assert_eq!(found, Path::new(expected));
        }
    }

    #[test]
    fn a_listener_is_inferred_only_where_the_others_agree() {
        for (a, b, expected) in [
            ("a:1", "b:2", Some("c:3")),
            ("0.0.0.0:1", "0.0.0.0:2", Some("0.0.0.0:3")),
            ("0.0.0.0:1", "b:2", None),
            ("0.0.0.0:9", "0.0.0.0:9", None),
        ] {
            let nodes = format!(
                "{{ id: a, address: a:1, listen: {a} }}, {{ id: b, address: b:2, listen: {b} }}"
            );
            let listen = listen_like_the_others(&config(&nodes), "c:3");
            assert_eq!(listen.map(|listen| listen.0).as_deref(), expected);
        }
    }
}
