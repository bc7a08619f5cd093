//! `thumbring fork`.

use std::path::PathBuf;

use thumbring_protocol::config::NodesConfig;
use thumbring_ring::NodeId;

use crate::failure::Failure;
use crate::output::{printable_path, say};

#[derive(clap::Args)]
pub struct ForkOptions {
    /// The new cluster's nodes.yaml, with its own `cluster` name, addresses and data directories
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Only this node, when the copies are on several machines. May be repeated [default: all]
    #[arg(long)]
    id: Vec<NodeId>,
    /// Fork a directory that cannot be told from the original, such as a clone of a whole disk
    #[arg(long)]
    force: bool,
}

pub fn run(options: &ForkOptions) -> Result<(), Failure> {
    let config = NodesConfig::load(&options.config)?;
    let (name, file) = (&config.cluster, printable_path(&options.config));
    let is_listed = |id: &&NodeId| config.layout.member(id).is_some();
    if let Some(id) = options.id.iter().find(|id| !is_listed(id)) {
        return Err(Failure::Usage(format!("{file} has no node {id}")));
    }
    let mut has_changed = false;
    for entry in &config.nodes {
        if options.id.is_empty() || options.id.contains(&entry.id) {
            let forked = thumbring_node::fork(&config, entry, options.force);
            let (id, path) = (&entry.id, printable_path(&entry.data));
            match forked.map_err(|error| Failure::Failed(error.to_string()))? {
                Some(old) => {
                    has_changed = true;
                    say(format_args!(
                        "{path} is now node {id} of {name}, and no part of {old}."
                    ));
                }
                None => say(format_args!("{path} is node {id} of {name} already.")),
            }
        }
    }
    match has_changed {
        true => Ok(()),
        false => Err(Failure::Usage(format!(
            "nothing was forked; give {file} a `cluster` name that the copies do not have"
        ))),
    }
}
