//! `Thumbring-Expires-In`: a file reads as 404 once its time is up, and a sweep frees its space.

use std::time::{Duration, Instant};

use thumbring_integration::{Cluster, NodeStatus, Reply, wait_until};

use crate::support::*;

const LIFE: Duration = Duration::from_secs(2);
const SWEEPING: &str = "repair: { compare_every: 1s }";

async fn put_expiring(cluster: &Cluster, key: &str, life: &str) -> Reply {
    cluster
        .proxy(0)
        .put(key, b"story")
        .header("thumbring-expires-in", life)
        .send()
        .await
}

async fn wait_until_swept(cluster: &Cluster, id: &str, key: &str) {
    let what = format!("{id} has swept {key}");
    wait_until(&what, async || cluster.disk(id).holds_tombstone(key)).await;
}

#[tokio::test]
async fn a_file_is_served_until_its_time_and_from_no_owner_after_it() {
    let mut cluster = Cluster::of(2).proxies(2).start().await;
    let key = cluster.key_with_primary("a");
    let earliest = Instant::now() + LIFE;
    assert_eq!(put_expiring(&cluster, &key, "2s").await.status, 201);
    let latest = Instant::now() + LIFE;

    wait_until("the file expires", async || {
        let asked = Instant::now();
        let status = cluster.proxy(1).get(&key).send().await.status;
        match status {
            200 => assert!(asked < latest, "served {:?} late", asked - latest),
            404 => assert!(
                Instant::now() + Duration::from_millis(1) > earliest,
                "gone early"
            ),
            _ => panic!("status {status}"),
        }
        status == 404
    })
    .await;

    cluster.kill("a");
    cluster.assert_missing(&key).await;
    assert_eq!(cluster.put(&key, b"again").await.status, 201);
}

in_layouts!(the_sweep_leaves_a_tombstone_of_the_same_version_and_spares_a_replacement: packed, format_1);
async fn the_sweep_leaves_a_tombstone_of_the_same_version_and_spares_a_replacement(
    layout: DiskLayout,
) {
    let cluster = uncached(2)
        .layout(layout)
        .in_process()
        .nodes_yaml(SWEEPING)
        .start()
        .await;
    assert_eq!(put_expiring(&cluster, "kept.jpg", "2s").await.status, 201);
    cluster.put("kept.jpg", b"for good").await;
    assert_eq!(put_expiring(&cluster, "story.jpg", "2s").await.status, 201);
    let version = |id| cluster.disk(id).find("story.jpg").expect("a copy").version;
    let uploaded = version("a");

    for id in ["a", "b"] {
        wait_until_swept(&cluster, id, "story.jpg").await;
        assert_eq!(version(id), uploaded);
        assert!(cluster.disk(id).holds("kept.jpg", b"for good"));
    }

    let freed = |node: &NodeStatus| node.files == Some(1);
    cluster
        .wait_for_status("one file is left", |status| status.nodes.iter().all(freed))
        .await;
}

in_layouts!(a_restarted_node_still_sweeps: packed, format_1);
async fn a_restarted_node_still_sweeps(layout: DiskLayout) {
    let mut cluster = uncached(1)
        .layout(layout)
        .in_process()
        .nodes_yaml(SWEEPING)
        .nodes_yaml("copies: 1")
        .start()
        .await;
    assert_eq!(put_expiring(&cluster, "story.jpg", "2s").await.status, 201);

    cluster.restart("a").await;

    wait_until_swept(&cluster, "a", "story.jpg").await;
}

#[tokio::test]
async fn an_older_file_stays_gone_when_its_replacement_expires_during_an_absence() {
    let mut cluster = uncached(3).in_process().nodes_yaml(FORGETFUL).start().await;
    let key = cluster.key_with_primary("a");
    cluster.put(&key, b"older").await;
    cluster.kill("a");
    assert_eq!(put_expiring(&cluster, &key, "1s").await.status, 204);
    wait_until_swept(&cluster, "b", &key).await;

    cluster.restart("a").await;
    wait_until("a has dropped the older file", async || {
        cluster.assert_missing(&key).await;
        !cluster.disk("a").holds(&key, b"older")
    })
    .await;
    cluster.wait_until_caught_up().await;

    cluster.kill("b");
    cluster.assert_missing(&key).await;
}

#[tokio::test]
async fn a_life_that_makes_no_sense_is_refused() {
    let cluster = uncached(2).start().await;

    for life in ["soon", "-1h", "", "99999999999999999999d"] {
        put_expiring(&cluster, "story.jpg", life)
            .await
            .assert_refusal(400);
    }

    cluster.assert_missing("story.jpg").await;
}
