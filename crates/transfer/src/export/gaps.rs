//! Why some data directories may not hold all of their cluster's files. These calls block.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::IgnoredAny;
use thumbring_protocol::loss::LossLog;
use thumbring_ring::RingState;
use thumbring_store::{OsDisk, offline, state_file};

use crate::printable::{printable, printable_path};

const RECOVERY_FILE: &str = "recovery.json";

/// The part of that file which an export needs.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Recovery {
    losses: LossLog,
    /// The spans in which the node may hold files that have been deleted.
    outdated: Vec<IgnoredAny>,
}

/// Whether the node knows that it may hold files that have been deleted.
pub fn may_be_outdated(data: &Path) -> bool {
    let recovery = state_file::load::<Recovery>(&OsDisk, &data.join(RECOVERY_FILE));
    matches!(recovery, Ok(Some(it)) if !it.outdated.is_empty())
}

/// A line for each reason: a node that was not given, files in quarantine, or a recorded loss.
pub fn find(directories: &[PathBuf]) -> Vec<String> {
    let mut gaps = Vec::from_iter(missing_nodes(directories));
    let mut losses = LossLog::default();
    for data in directories {
        let name = printable_path(data);
        match state_file::load::<Recovery>(&OsDisk, &data.join(RECOVERY_FILE)) {
            Ok(recovery) => _ = losses.merge(recovery.unwrap_or_default().losses),
            Err(error) => gaps.push(format!(
                "cannot learn whether files are lost: {}",
                printable(&error.to_string())
            )),
        }
        match offline::quarantined(data) {
            Ok(0) => {}
            Ok(count) => gaps.push(format!(
                "{name}: files in its quarantine folder, which are not exported: {count}. One may \
                 be the only copy of its key"
            )),
            Err(error) => gaps.push(format!("{name}: cannot read its quarantine: {error}")),
        }
    }
    gaps.extend(losses.unacknowledged().map(printable));
    gaps
}

/// Names the members of the directories' latest ring that none of them belongs to.
fn missing_nodes(directories: &[PathBuf]) -> Option<String> {
    let ring = |data: &PathBuf| {
        state_file::load::<RingState>(&OsDisk, &data.join(state_file::RING_FILE)).ok()?
    };
    let rings = directories.iter().filter_map(ring);
    let Some(ring) = rings.max_by_key(|ring| ring.epoch) else {
        let file = state_file::RING_FILE;
        return Some(format!(
            "no directory has a sound {file}, so other nodes may be missing"
        ));
    };
    let given = directories.iter().filter_map(|data| offline::node_of(data));
    let given: Vec<_> = given.collect();
    let ids = ring.members().into_iter().map(|node| node.id.as_str());
    let absent: Vec<_> = ids.filter(|id| !given.iter().any(|it| it == id)).collect();
    (!absent.is_empty()).then(|| {
        format!(
            "nodes not given in this run, whose files may be missing: {}. Repeat --from-data for \
             each",
            absent.join(", ")
        )
    })
}
