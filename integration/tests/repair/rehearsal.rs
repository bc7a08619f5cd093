//! Copies of a live cluster's directories, started with its secret and its Redis, leave it alone.

use std::fs;

use thumbring_integration::{Cluster, Files, REDIS, eventually};

use crate::support::*;

const NODES: [&str; 2] = ["a", "b"];

/// A live cluster with its files, and one that is not started, with copies of all its directories.
async fn live_and_copy() -> (Cluster, Files, Cluster) {
    let mut live = uncached(2).start().await;
    let files = live.fill("photos", 20).await;
    live.wait_until_caught_up().await;
    let redis = format!("redis: redis://{}", live.address(REDIS));
    let copy = uncached(2).nodes_yaml(&redis).prepare();
    for name in ["a", "b", "proxy0"] {
        snapshot(&mut live, name).await.copy_to(&copy.disk(name));
    }
    (live, files, copy)
}

async fn assert_untouched(live: &Cluster, files: &Files) {
    assert_eq!(live.status().await.ring.epoch, 1);
    wait_until_safe(live).await;
    live.assert_serves(files).await;
    assert_eq!(live.misplaced_copies(&NODES, files).await, [""; 0]);
}

#[tokio::test]
async fn copies_started_by_mistake_refuse_to_run_and_their_proxy_reaches_no_live_node() {
    let (live, files, mut copy) = live_and_copy().await;

    for id in NODES {
        copy.spawn(id, &[]);
        assert_eq!(copy.process(id).wait().await.code(), Some(1));
        assert!(copy.log(id).contains("thumbring fork"));
    }
    // With the live proxy's state, with that as the first release left it, and with none.
    for absent in [None, Some("addresses.json"), Some("ring.json")] {
        if let Some(name) = absent {
            copy.kill("proxy0");
            fs::remove_file(copy.disk("proxy0").root().join(name)).expect("remove the file");
        }
        copy.restart("proxy0").await;
        wait_until_status_says(&copy, "thumbring fork").await;
        copy.proxy(0).delete("photos/0.jpg").expect(503).await;
        let ring = copy.ring_yaml(&NODES, "");
        copy.admin(0).put_ring("", &ring).await.assert_refusal(400);
        assert_eq!(copy.run(&["ring", "pace", "1"]).await.code, Some(1));
    }

    assert_untouched(&live, &files).await;
}

#[tokio::test]
async fn the_ring_is_not_moved_onto_a_copy_while_the_original_runs() {
    let (live, files, _) = live_and_copy().await;
    // A node at its own address, so that it runs, and with the live one's id and disk.
    let mut other = uncached(2).prepare();
    for id in NODES {
        live.disk(id).copy_to(&other.disk(id));
        fs::remove_file(other.disk(id).root().join("ring.json")).expect("remove the ring");
        other.restart(id).await;
    }

    let moved = live
        .admin(0)
        .put_ring("", &other.ring_yaml(&NODES, ""))
        .await;

    assert!(moved.text().contains("is a copy"), "{moved:?}");
    assert_untouched(&live, &files).await;
}

#[tokio::test]
async fn forked_copies_are_a_cluster_of_their_own() {
    let (live, files, mut copy) = live_and_copy().await;
    let config = copy.folder().join("rehearsal.yaml");
    let fork = async |copy: &Cluster, yaml: String| {
        fs::write(&config, yaml).expect("write the config");
        copy.run(&["fork", "--config", "rehearsal.yaml"]).await
    };
    let same_name = fork(&copy, copy.ring_yaml(&NODES, "")).await;
    same_name.assert_failure(2, &["`cluster` name"]);
    let originals = fork(&copy, live.ring_yaml(&NODES, "cluster: rehearsal")).await;
    originals.assert_failure(1, &["in use"]);

    let forked = fork(&copy, copy.ring_yaml(&NODES, "cluster: rehearsal")).await;

    forked.success();
    copy.disk("proxy0").wipe();
    for name in ["a", "b", "proxy0"] {
        copy.set_nodes_yaml(name, "cluster: rehearsal");
        copy.restart(name).await;
    }
    wait_until_safe(&copy).await;
    copy.assert_serves(&files).await;
    copy.run(&["verify"]).await.success();
    copy.delete("photos/0.jpg").await;
    let epoch = copy.admin(0).apply(&copy.ring_yaml(&["b", "a"], "")).await;
    copy.wait_until_stable(epoch).await;
    assert_untouched(&live, &files).await;
}

#[tokio::test]
async fn a_stopped_nodes_own_directory_is_not_forked() {
    let mut cluster = uncached(2).start().await;
    let record = cluster.disk("a").root().join("last-run.json");
    eventually("a has saved its state", async || fs::metadata(&record)).await;
    cluster.kill_everything();
    let ring = cluster.ring_yaml(&NODES, "cluster: rehearsal");
    fs::write(cluster.folder().join("mistaken.yaml"), ring).expect("write the config");

    let refused = cluster.run(&["fork", "--config", "mistaken.yaml"]).await;

    refused.assert_failure(1, &["not a copy"]);
    fs::remove_file(record).expect("leave the directory as the first release did");
    let refused = cluster.run(&["fork", "--config", "mistaken.yaml"]).await;
    refused.assert_failure(1, &["not a copy", "--force"]);
    cluster.start().await;
}
