//! Steps that several topics share.

use std::time::{SystemTime, UNIX_EPOCH};

use thumbring_integration::chaos::Damage;
use thumbring_integration::{
    Builder, CLUSTER, Cluster, Disk, Files, content, eventually, wait_until,
};
pub use thumbring_integration::{DiskLayout, in_layouts, throughout};
use thumbring_protocol::client::{Announce, Caller, NodeClient, Payload, Stored};
use thumbring_protocol::config::NodesConfig;
use thumbring_ring::{Checksummer, HybridClock, Key, Record};

pub const PULLS: &str = "thumbring_node_pulls_total";
pub const SALVAGED: &str = "thumbring_node_salvaged_files_total";
pub const COMPARISONS: &str = "thumbring_node_comparisons_total";

/// How a node that has lost records describes that.
pub const LOST_RECORDS: &str = "a segment on its disk was damaged or removed";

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
    let gone = |id: &String| !cluster.disk(id).has(key);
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

/// In a segment, zeros take the place of the bytes that a file of its own would lose.
pub fn damage(cluster: &Cluster, id: &str, key: &str, how: Damage) {
    let disk = cluster.disk(id);
    let place = disk.place_of(key).expect("a copy to damage");
    let Some(record) = place.record else {
        return how.apply(&place.path).expect("damage the file");
    };
    assert!(match how {
        Damage::Empty => disk.zero(key),
        Damage::CutShort => {
            let lost = (record.end - record.start) / 2;
            let zeros = vec![0; lost as usize];
            disk.overwrite(&place.path, record.end - lost, &zeros)
                .is_ok()
        }
        Damage::FlipAt(offset) => disk.damage_body(key, offset),
        Damage::FlipInTrailer => disk.damage_header(key),
    });
}

/// Takes these keys off a disk, as another program might. Packed keys go with their whole segments,
/// so the test must keep other keys out of those: see [`end_segment`].
pub fn remove_copies<'a>(cluster: &Cluster, id: &str, keys: impl IntoIterator<Item = &'a String>) {
    let (disk, keys) = (cluster.disk(id), Vec::from_iter(keys));
    assert!(keys.iter().all(|key| disk.has(key)), "{id} lacks a key");
    for key in &keys {
        let _ = disk.remove(key) || disk.remove_segment_of(key);
    }
    assert!(!keys.iter().any(|key| disk.has(key)), "{id} kept a key");
}

/// Takes the last `count` of these files that a stopped node wrote off its disk, as a power cut does
/// if the disk ignores syncs. Later records in their segments go too.
pub fn lose_last(cluster: &Cluster, id: &str, files: &Files, count: usize) {
    let disk = cluster.disk(id);
    let mut keys = Vec::from_iter(files.keys());
    keys.sort_by_cached_key(|key| {
        let place = disk.place_of(key).expect("a copy");
        (place.path, place.record.map(|it| it.start))
    });
    let lost = &keys[keys.len() - count..];
    for key in lost {
        let _ = disk.remove(key) || disk.cut_segment_at(key);
    }
    assert!(!lost.iter().any(|key| disk.has(key)), "{id} kept a key");
}

/// Has a node put whatever it writes next into a new segment, as it does after every start.
pub async fn end_segment(cluster: &mut Cluster, id: &str) {
    cluster.wait_until_caught_up().await;
    if !cluster.disk(id).segments().is_empty() {
        cluster.kill(id);
        cluster.wait_for_state(id, "down").await;
        cluster.restart(id).await;
        cluster.wait_until_caught_up().await;
    }
}

/// Stores a new version on one node, and lets no other hear of it.
pub async fn put_unannounced(cluster: &Cluster, id: &str, key: &str, body: &[u8]) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let version = HybridClock::new(1).next(now.as_micros() as u64);
    let mut checksummer = Checksummer::default();
    checksummer.update(body);
    let mut record = Record::tombstone(version, now.as_millis() as u64);
    (record.stamp.deleted, record.length) = (false, body.len() as u64);
    record.checksum = Checksummer::combine(&checksummer.finish());
    let (key, payload) = (
        Key::public(key.as_bytes()),
        Payload::Memory(body.to_vec().into()),
    );
    let config = NodesConfig::load(&cluster.folder_of(id).join("nodes.yaml")).unwrap();
    let member = config
        .layout
        .nodes
        .iter()
        .find(|it| it.id.to_string() == id);
    let caller = Caller {
        cluster: config.cluster.clone(),
        secret: config.secret.clone(),
        user_agent: "test".into(),
    };
    let node = NodeClient::new(&caller, member.expect("a node"));
    let epoch = cluster.status().await.ring.epoch;

    let put = node.put(epoch, (&key, &record, &payload), Announce::No, None, None);

    assert!(matches!(put.await, Ok(Stored::Held { now, .. }) if now == record.stamp));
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
