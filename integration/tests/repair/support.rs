//! Steps that several topics share.

use thumbring_integration::chaos::Damage;
pub use thumbring_integration::throughout;
use thumbring_integration::{
    Builder, CLUSTER, Cluster, Disk, Files, content, eventually, wait_until,
};

pub const PULLS: &str = "thumbring_node_pulls_total";
pub const COMPARISONS: &str = "thumbring_node_comparisons_total";

/// Repair timers at their shortest, for tests of what happens once tombstones are forgotten.
pub const FORGETFUL: &str = "repair: { compare_every: 1s, keep_tombstones: 1s }";

/// A cluster in which every read reaches a node, so that a cache cannot hide what the nodes hold.
pub fn uncached(nodes: usize) -> Builder {
    Cluster::of(nodes).proxy_yaml("cache: { memory: 0 }")
}

pub fn inbox(id: &str) -> String {
    format!("{CLUSTER}:inbox:{id}")
}

pub async fn pulls(cluster: &Cluster, id: &str, cause: &str) -> u64 {
    cluster
        .metrics(id)
        .await
        .labelled(PULLS, &format!("cause=\"{cause}\""))
}

/// Uploads `count` small files whose primary is `id`.
pub async fn fill_primary(cluster: &Cluster, id: &str, count: usize) -> Files {
    let mut files = Files::new();
    for _ in 0..count {
        let key = cluster.key_with_primary(id);
        let body = content(&key, 1024);
        cluster.put(&key, &body).await;
        files.insert(key, Some(body));
    }
    files
}

pub async fn wait_for_copy(cluster: &Cluster, id: &str, key: &str, body: impl AsRef<[u8]>) {
    let what = format!("{id} holds {key}");
    wait_until(&what, async || cluster.disk(id).holds(key, &body)).await;
}

pub async fn wait_for_convergence(cluster: &Cluster, files: &Files) {
    cluster.wait_for_exact_copies(&cluster.nodes(), files).await;
}

/// Waits until no disk has a file or a tombstone for `key`.
pub async fn wait_until_forgotten(cluster: &Cluster, key: &str) {
    let gone = |id: &String| cluster.disk(id).path_of(key).is_none();
    wait_until(&format!("{key} is on no disk"), async || {
        cluster.nodes().iter().all(gone)
    })
    .await;
}

pub async fn wait_for_comparisons(cluster: &Cluster, id: &str, more: u64) {
    let rounds = async || cluster.metrics(id).await.total(COMPARISONS);
    let wanted = rounds().await + more;
    wait_until(&format!("{id} has compared again"), async || {
        rounds().await >= wanted
    })
    .await;
}

pub fn damage(cluster: &Cluster, id: &str, key: &str, how: Damage) {
    let path = cluster.disk(id).path_of(key).expect("a file to damage");
    how.apply(&path).expect("damage the file");
}

pub fn remove_copy(cluster: &Cluster, id: &str, key: &str) {
    assert!(cluster.disk(id).remove(key), "{id} has no {key}");
}

/// A copy of a running node's directory as it is at one moment.
pub async fn snapshot(cluster: &mut Cluster, id: &str) -> Disk {
    let snapshot = Disk::at(cluster.folder().join(format!("snapshot-of-{id}")));
    if cluster.nodes().iter().any(|node| node == id) {
        let record = cluster.disk(id).root().join("last-run.json");
        wait_until("the node has saved its state", async || record.exists()).await;
    }
    cluster.freeze(id);
    cluster.disk(id).copy_to(&snapshot);
    cluster.thaw(id);
    cluster.wait_until_caught_up().await;
    snapshot
}

/// Waits until `thumbring status` says this, and returns all that it says.
pub async fn wait_until_status_says(cluster: &Cluster, text: &str) -> String {
    eventually(&format!("status says {text:?}"), async || {
        let said = cluster.run(&["status"]).await.stdout;
        match said.contains(text) {
            true => Ok(said),
            false => Err(said),
        }
    })
    .await
}

pub async fn wait_until_safe(cluster: &Cluster) {
    eventually("status --check passes", async || {
        let check = cluster.run(&["status", "--check"]).await;
        (check.code == Some(0)).then_some(()).ok_or(check)
    })
    .await;
    cluster.wait_until_disks_are_recorded().await;
}
