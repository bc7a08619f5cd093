//! Reads every node's disk into the form that the checker takes, and compares it with the indexes.

use super::clients::{identify, keys};
use super::history::{Content, Disks, StoredCopy};
use crate::{Cluster, Placement};

/// Spares and removed nodes are included, since they must hold nothing. The segments are read with
/// no index, so a key that a rebuild would bring back counts as a copy.
pub fn survey(cluster: &Cluster, placement: &Placement) -> Disks {
    let mut disks = Disks::default();
    disks
        .owners
        .extend(keys().map(|key| (key.clone(), placement.owners(&key))));
    for node in cluster.nodes() {
        let disk = cluster.disk(&node);
        let (mut unexplained, copies_before) = (disk.paths(), disks.copies.len());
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
        let of_uploads = disk.paths_under("/s3/");
        unexplained.retain(|path| !of_uploads.contains(path));
        unexplained.extend(disk.temporary_files());
        disks
            .debris
            .extend(unexplained.iter().map(|path| path.display().to_string()));
        let sound = disks.copies.len() - copies_before + of_uploads.len();
        let held = disk.count();
        if held != sound {
            let debris = format!("{node} has {held} keys, of which {sound} are sound copies");
            disks.debris.push(debris);
        }
    }
    disks
}

/// The copies for which the node's own answer differs from its disk.
pub async fn disagreements(cluster: &Cluster, disks: &Disks) -> Vec<String> {
    let mut found = Vec::new();
    for key in keys() {
        let owners = cluster.admin(0).locate(&key).await;
        for copy in disks.copies.iter().filter(|copy| copy.key == key) {
            let answer = owners.iter().find(|owner| owner.id == copy.node);
            if answer.and_then(|it| it.version.as_ref()) != Some(&copy.version) {
                found.push(format!("the disk has {copy:?}, and the node {answer:?}"));
            }
        }
    }
    found
}
