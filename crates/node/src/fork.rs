//! Turning a copy of a node's data directory into a node of a new cluster.

use std::io;
use std::sync::Arc;

use thumbring_protocol::config::{NodeEntry, NodesConfig};
use thumbring_ring::RingState;
use thumbring_store::{Directory, OpenError, OsDisk, state_file};

use crate::error::StartError;
use crate::state::last_run::LastRun;
use crate::state::ledger::LedgerFile;

/// Gives a directory the cluster name and the addresses in `config`. No stored file changes.
///
/// Every copy gets the same new cluster id, so they can be forked on separate machines. Returns the
/// name of the cluster that the directory belonged to, or `None` if it has this name already.
pub fn fork(
    config: &NodesConfig,
    entry: &NodeEntry,
    even_if_original: bool,
) -> Result<Option<String>, StartError> {
    let (path, name) = (&entry.data, &config.cluster);
    if !Directory::is_marked(path) {
        return Err(OpenError::NoMarker(path.clone()).into());
    }
    let old_name = match Directory::lock(path, name, &entry.id) {
        Ok(_) => return Ok(None),
        Err(OpenError::Foreign { marker, .. }) if marker.node == entry.id => marker.cluster,
        Err(error) => return Err(error.into()),
    };
    let mut directory = Directory::lock(path, &old_name, &entry.id)?;
    let is_original = |run: LastRun| run.is_original(&OsDisk, path);
    if !even_if_original && LastRun::load(&OsDisk, path).is_none_or(is_original) {
        return Err(refusal(format!(
            "{} may be the directory that node {} of {old_name} runs on, and not a copy. Point \
             `data` at a copy. A clone of a whole disk, or a backup from an earlier release, looks \
             the same and needs --force",
            path.display(),
            entry.id
        )));
    }
    // The marker goes last, so a run that was cut short may have rewritten the ring already.
    let ring = match state_file::load_ring(&OsDisk, path, name) {
        Ok(_) => None,
        Err(_) => state_file::load_ring(&OsDisk, path, &old_name)?,
    };
    if let Some(ring) = ring {
        let ring_file = path.join(state_file::RING_FILE);
        state_file::save(&OsDisk, &ring_file, &forked(ring, config)?)?;
    }
    let ledger = LedgerFile::open(Arc::new(OsDisk), path)?;
    ledger.update(|ledger| ledger.acceptor = Default::default())?;
    directory.rename_cluster(name)?;
    Ok(Some(old_name))
}

fn forked(mut ring: RingState, config: &NodesConfig) -> Result<RingState, StartError> {
    ring.cluster_id = format!("{}-{}", ring.cluster_id, config.cluster);
    ring.cluster.clone_from(&config.cluster);
    let previous = ring.previous.iter_mut().flat_map(|it| &mut it.nodes);
    let nodes = ring.current.nodes.iter_mut().chain(previous);
    for node in nodes.chain(&mut ring.leaving) {
        match config.layout.member(&node.id) {
            Some(listed) => node.address.clone_from(&listed.address),
            None if ring.lost.contains(&node.id) => {}
            None => {
                return Err(refusal(format!(
                    "the copied ring has a node {}; list it, with an address of its own",
                    node.id
                )));
            }
        }
    }
    ring.validate().map_err(refusal)?;
    Ok(ring)
}

fn refusal(message: String) -> StartError {
    io::Error::other(message).into()
}
