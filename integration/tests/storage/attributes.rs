//! Attributes and exact keys survive every way in which a file gets from one process to another.

use http::Method;
use thumbring_cluster::WriteError;
use thumbring_integration::{Builder, Cluster, DiskLayout, Fault, REDIS, in_layouts};
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::{AnnounceMode, Content, PutOptions};
use thumbring_protocol::link::Put;
use thumbring_ring::{Attributes, FullRecord};

use crate::files::{File, LARGE, MEDIUM, label};

fn of(nodes: usize, layout: DiskLayout) -> Builder {
    Cluster::of(nodes).layout(layout).in_process()
}

/// Both the longest key and the largest attributes go by link and by HTTP.
fn files() -> Vec<File> {
    let largest = || label([0xff; 8189]);
    vec![
        File::new("a/", 0, label("folder")),
        File::new("a//b", 100, label("")),
        File::new("a/../b", MEDIUM, label("dots")),
        File::new("./\0%41 ?#+", LARGE, label("\r\n\0")),
        File::new([0xfd; 1088], 100, Attributes::NONE),
        File::new([0xfe; 1088], 100, largest()),
        File::new([0xff; 1088], MEDIUM, largest()),
    ]
}

async fn write_all(cluster: &Cluster) {
    for file in files() {
        file.write(cluster).await;
    }
}

async fn assert_all_everywhere(cluster: &Cluster) {
    for file in files() {
        file.assert_everywhere(cluster).await;
    }
}

async fn pulls(cluster: &Cluster, id: &str, cause: &str) -> u64 {
    let metrics = cluster.metrics(id).await;
    metrics.labelled("thumbring_node_pulls_total", cause)
}

in_layouts!(they_survive_a_write_a_rebuilt_index_and_a_new_disk: packed, unpacked);
async fn they_survive_a_write_a_rebuilt_index_and_a_new_disk(layout: DiskLayout) {
    let mut cluster = of(2, layout).start().await;
    write_all(&cluster).await;
    assert_all_everywhere(&cluster).await;
    // The second owner pulls each large file, for its event or its confirmation.
    let pulled = pulls(&cluster, "a", "").await + pulls(&cluster, "b", "").await;
    assert_eq!(pulled, 3);

    cluster.kill("a");
    cluster.kill("b");
    cluster.disk("a").remove_index();
    cluster.disk("b").wipe();
    cluster.restart("a").await;
    cluster.restart_with("b", &["--replace-disk"]).await;
    cluster.wait_until_caught_up().await;

    assert_all_everywhere(&cluster).await;
    assert_eq!(pulls(&cluster, "b", "compare").await, files().len() as u64);
}

in_layouts!(they_reach_an_owner_that_only_an_event_tells: packed, unpacked);
async fn they_reach_an_owner_that_only_an_event_tells(layout: DiskLayout) {
    let cluster = of(2, layout).relays().start().await;
    cluster.break_link("proxy0", "b", Fault::Refuse);
    cluster.wait_for_state("b", "down").await;

    write_all(&cluster).await;

    assert_all_everywhere(&cluster).await;
    let by_event = pulls(&cluster, "b", "upload").await + pulls(&cluster, "b", "fallback").await;
    assert_eq!(by_event, files().len() as u64);
}

#[tokio::test]
async fn they_are_sent_directly_to_an_owner_that_cannot_pull() {
    let cluster = of(2, DiskLayout::Packed).relays().start().await;
    cluster.break_link("a", "b", Fault::Refuse);
    cluster.break_link("b", "a", Fault::Refuse);

    write_all(&cluster).await;

    assert_all_everywhere(&cluster).await;
    let metrics = cluster.metrics("proxy0").await;
    assert_eq!(metrics.total("thumbring_proxy_direct_uploads_total"), 3);
}

in_layouts!(they_move_with_the_ring: packed, unpacked);
async fn they_move_with_the_ring(layout: DiskLayout) {
    let cluster = of(2, layout).spares(2).start().await;
    write_all(&cluster).await;

    let moved = cluster.ring_yaml(&["c", "d"], "");
    let epoch = cluster.admin(0).apply(&moved).await;
    cluster.wait_until_stable(epoch).await;

    assert_eq!(cluster.disk("a").count() + cluster.disk("b").count(), 0);
    assert_all_everywhere(&cluster).await;
}

#[tokio::test]
async fn read_repair_brings_them() {
    let mut cluster = of(2, DiskLayout::Packed).start().await;
    cluster.kill(REDIS);
    let file = File::new("a/", 0, label("private"));
    let [primary, second] = file.owners(&cluster).try_into().unwrap();
    put_on(&cluster, &second, &file).await.unwrap();

    assert_eq!(file.open(&cluster).await.attributes, file.attributes);

    file.assert_everywhere(&cluster).await;
    assert_eq!(pulls(&cluster, &primary, "repair").await, 1);
}

in_layouts!(a_damaged_copy_is_replaced_with_them: packed, unpacked);
async fn a_damaged_copy_is_replaced_with_them(layout: DiskLayout) {
    let cluster = of(2, layout).start().await;
    let file = File::new("a//b", 100, label("private"));
    file.write(&cluster).await;

    assert!(cluster.disk("a").damage_body("a//b", 0));

    assert!(!file.is_on(&cluster, "a").await);
    file.assert_everywhere(&cluster).await;
}

/// Stores an empty file on one node, and tells no other.
async fn put_on(cluster: &Cluster, id: &str, file: &File) -> Result<(), String> {
    let mut record = file.record();
    record.stamp.version.clock = 1;
    let record = FullRecord::new(record, file.attributes.clone());
    let options = PutOptions::new(AnnounceMode::No);
    let put = Put::new(ANY_EPOCH, file.key.clone(), record, options);
    let stored = cluster.node_client(id).put_with(put, Content::EMPTY).await;
    stored.map(drop).map_err(|error| error.to_string())
}

#[tokio::test]
async fn a_cluster_and_its_nodes_refuse_them_until_the_upgrade() {
    let cluster = of(2, DiskLayout::Format1).start().await;
    let files = [
        File::new("a", 0, label("private")),
        File::new([b'k'; 1025], 0, Attributes::NONE),
    ];

    for file in &files {
        let refusal = file.try_write(&cluster).await.err().unwrap();
        assert!(matches!(refusal, WriteError::NeedsUpgrade(_)), "{refusal}");
        let of_node = put_on(&cluster, "a", file).await.unwrap_err();
        assert!(of_node.contains("thumbring ring upgrade"), "{of_node}");
    }
    assert_eq!(cluster.disk("a").count() + cluster.disk("b").count(), 0);

    cluster.upgrade().await;
    for file in &files {
        file.write(&cluster).await;
        file.assert_everywhere(&cluster).await;
    }
}

#[tokio::test]
async fn a_caller_that_would_drop_them_does_not_get_the_file() {
    let cluster = of(2, DiskLayout::Packed).start().await;
    let private = File::new("private", 100, label("private"));
    private.write(&cluster).await;
    cluster.put("public", "body").await;

    for (name, status) in [("public", 200), ("private", 404)] {
        let path = format!("/files/public/{name}");
        let head = cluster.node("a").request(Method::HEAD, &path);
        let head = head.header("user-agent", "thumbring-proxy/0.0.0.0:80");
        let reply = head.header("thumbring-epoch", "1").expect(status).await;
        // The first release believes a 404 only if it has this header.
        assert_eq!(reply.header("thumbring-horizon").is_some(), status == 404);
    }
    let node = cluster.node_client("a");
    let refusal = node.get(ANY_EPOCH, &private.key, Some(0..100)).await;
    assert!(refusal.unwrap_err().to_string().contains("get_full"));
}
