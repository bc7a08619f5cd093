//! Reads every node's disk into the form that the checker takes.

use super::clients::{identify, keys};
use super::history::{Content, Disks, StoredCopy};
use crate::{Cluster, Placement};

/// Spares and removed nodes are included, since they must hold nothing.
pub fn survey(cluster: &Cluster, placement: &Placement) -> Disks {
    let mut disks = Disks::default();
    disks
        .owners
        .extend(keys().map(|key| (key.clone(), placement.owners(&key))));
    for node in cluster.nodes() {
        let disk = cluster.disk(&node);
        let mut unexplained = disk.paths();
        for key in keys() {
            let Some(stored) = disk.find(&key) else {
                continue;
            };
            unexplained.retain(|path| *path != stored.path);
            let content = stored.body.as_deref().map_or(Content::Absent, identify);
            let (node, version) = (node.clone(), stored.version);
            disks.copies.push(StoredCopy {
                node,
                key,
                version,
                content,
            });
        }
        unexplained.extend(disk.temporary_files());
        disks
            .debris
            .extend(unexplained.iter().map(|path| path.display().to_string()));
    }
    disks
}
