//! `thumbring fork`.

use thumbring_protocol::config::NodesConfig;
use thumbring_ring::NodeId;
use thumbring_transfer::printable::printable_path;

use crate::args::ForkArgs;
use crate::failure::Failure;
use crate::output::say;

pub fn run(args: &ForkArgs) -> Result<(), Failure> {
    let config = NodesConfig::load(&args.config)?;
    let (name, file) = (&config.cluster, printable_path(&args.config));
    let is_listed = |id: &&NodeId| config.layout.member(id).is_some();
    if let Some(id) = args.id.iter().find(|id| !is_listed(id)) {
        return Err(Failure::Usage(format!("{file} has no node {id}")));
    }
    let mut has_changed = false;
    for entry in &config.nodes {
        if args.id.is_empty() || args.id.contains(&entry.id) {
            let forked = thumbring_node::fork(&config, entry, args.force);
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
