//! A segment goes missing, and with it a tombstone. The deleted file must not come back.

use std::fs;
use std::time::Duration;

use thumbring_integration::{Cluster, Files, throughout, wait_until};

use crate::support::{data_of, seal, segments_of, storage_of, upload_pictures};

const CAUSE: &str = "a segment on its disk was damaged or removed";

/// Leaves the pictures in the first segment of `a`, and the tombstone of one in a later segment.
async fn delete_in_a_later_segment(cluster: &Cluster) -> Files {
    let mut files = upload_pictures(cluster, "old", 6).await;
    seal(cluster, "a").await;
    cluster.delete("old/0.jpg").await;
    files.insert("old/0.jpg".into(), None);
    files.extend(upload_pictures(cluster, "new", 3).await);
    files
}

fn remove_the_index_and_later_segments(cluster: &Cluster) {
    let data = data_of(cluster, "a");
    for segment in &segments_of(&data)[1..] {
        fs::remove_file(segment).unwrap();
    }
    fs::remove_dir_all(data.join("index")).unwrap();
}

async fn assert_recovers(mut cluster: Cluster, files: Files) {
    cluster.kill("a");
    cluster.kill("b");
    remove_the_index_and_later_segments(&cluster);

    // The second start shows that the node has saved what the store has since forgotten.
    for _ in 0..2 {
        cluster.restart("a").await;
        throughout(Duration::from_millis(700), async || {
            for key in ["old/0.jpg", "new/0.jpg"] {
                cluster.proxy(0).get(key).expect(503).await;
            }
        })
        .await;
        cluster
            .wait_for_status(CAUSE, |it| it.node("a").blames(CAUSE))
            .await;
    }
    cluster.restart("b").await;
    cluster.wait_until_caught_up().await;

    cluster.run(&["verify"]).await.success();
    cluster.kill("b");
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn a_node_that_lost_a_tombstone_serves_nothing_until_a_partner_corrects_it() {
    let cluster = Cluster::of(2).start().await;
    let files = delete_in_a_later_segment(&cluster).await;
    assert_recovers(cluster, files).await;
}

#[tokio::test]
async fn the_file_stays_deleted_even_if_the_partner_has_collected_its_tombstone() {
    let cluster = Cluster::of(2).nodes_yaml("repair: { keep_tombstones: 1s }");
    let cluster = cluster.start().await;
    let files = delete_in_a_later_segment(&cluster).await;
    wait_until("b has collected the tombstone", async || {
        let metrics = cluster.metrics("b").await;
        metrics.total("thumbring_node_tombstones_collected_total") == 1
    })
    .await;
    assert_recovers(cluster, files).await;
}

#[tokio::test]
async fn a_running_node_notices_a_removed_segment_and_refills() {
    let mut cluster = Cluster::of(2).start().await;
    let files = delete_in_a_later_segment(&cluster).await;
    seal(&cluster, "a").await;

    fs::remove_file(&segments_of(&data_of(&cluster, "a"))[1]).unwrap();

    cluster
        .wait_for_status(CAUSE, |it| it.node("a").blames(CAUSE))
        .await;
    cluster.assert_serves(&files).await;
    cluster.wait_until_caught_up().await;
    cluster.run(&["status", "--check"]).await.success();
    cluster.kill("b");
    cluster.restart("proxy0").await;
    cluster.wait_for_state("a", "up").await;
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn a_lost_index_is_rebuilt_and_is_no_incident() {
    let mut cluster = Cluster::of(2).start().await;
    let files = delete_in_a_later_segment(&cluster).await;
    cluster.kill("a");
    fs::remove_dir_all(data_of(&cluster, "a").join("index")).unwrap();

    cluster.restart("a").await;

    cluster.wait_until_caught_up().await;
    assert_eq!(storage_of(&cluster, "a").await["index_rebuilds"], 1);
    assert!(!cluster.log("a").contains("stays catching-up"));
    cluster.kill("b");
    cluster.assert_serves(&files).await;
}
