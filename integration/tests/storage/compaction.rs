//! Deleted and overwritten bytes leave the disks: by a deadline, or at once with `thumbring compact`.

use std::fs;
use std::time::Duration;

use http::Method;
use serde_json::Value;
use thumbring_integration::{Cluster, content, throughout, wait_until};
use thumbring_protocol::storage::{GetCompaction, ReleaseHold, TakeHold};

use crate::support::{
    PICTURE_BYTES, call, data_of, files_under, seal, segments_of, snapshot, storage_of, traces_of,
    upload_pictures,
};

#[tokio::test]
async fn compact_erases_deleted_and_overwritten_files_and_keeps_the_rest() {
    let mut cluster = Cluster::of(2).start().await;
    let mut files = upload_pictures(&cluster, "album", 8).await;
    seal(&cluster, "a").await;
    let large = content("large", 3 << 19);
    cluster.put("large", &large).await;
    let mut dead = vec![large];
    dead.extend(files.insert("album/1.jpg".into(), None).unwrap());
    let edited = Some(b"edited".to_vec());
    dead.extend(files.insert("album/2.jpg".into(), edited).unwrap());
    cluster.delete("album/1.jpg").await;
    cluster.put("album/2.jpg", b"edited").await;
    cluster.put("large", b"small now").await;
    assert_eq!(traces_of(&dead[1], &data_of(&cluster, "b")).len(), 1);

    let said = cluster.run(&["compact"]).await.success();

    for id in ["a", "b"] {
        assert!(said.contains(&format!("{id}: reclaimed 40")), "{said}");
        for body in &dead {
            assert_eq!(traces_of(body, &data_of(&cluster, id)).first(), None);
        }
        assert_eq!(storage_of(&cluster, id).await["dead_bytes"], 0);
    }
    let again = cluster.run(&["compact", "--node", "b"]).await.success();
    assert_eq!(again, "b: reclaimed 0 B\n");
    cluster.kill_everything();
    cluster.start().await;
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn after_compact_the_disk_holds_little_more_than_the_live_bytes() {
    let cluster = Cluster::of(1).nodes_yaml("copies: 1\nstorage: { fsync: false }");
    let cluster = cluster.start().await;
    let mut files = upload_pictures(&cluster, "album", 300).await;
    for (key, body) in files.iter_mut().step_by(3) {
        cluster.delete(key).await;
        *body = None;
    }
    let stored = || {
        let mut files = files_under(&data_of(&cluster, "a"));
        // The ballast is of a fixed size, whatever the node holds.
        files.retain(|path| !path.iter().any(|part| part == "ballast"));
        let blocks = |path| fs::metadata(path).map_or(0, |it| it.len().next_multiple_of(4096));
        files.into_iter().map(blocks).sum::<u64>() as f64 / (200 * PICTURE_BYTES) as f64
    };
    assert!(stored() > 1.5);

    let said = cluster.run(&["compact", "--json"]).await.success();

    assert!(stored() <= 1.15, "{}", stored());
    let node = &serde_json::from_str::<Value>(&said).unwrap()["nodes"][0];
    assert!(node["freed_bytes"].as_u64() >= Some(100 * PICTURE_BYTES as u64));
    assert_eq!(node["problems"], serde_json::json!([]));
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn one_deleted_picture_is_erased_before_seven_days_are_up_though_the_node_restarts() {
    let mut cluster = Cluster::of(1).nodes_yaml("copies: 1").start().await;
    let (mut files, data) = (
        upload_pictures(&cluster, "album", 9).await,
        data_of(&cluster, "a"),
    );
    let deleted = files.insert("album/7.jpg".into(), None).flatten().unwrap();
    cluster.delete("album/7.jpg").await;

    cluster.set_clock("a", "+4d");
    cluster.restart("a").await;
    cluster.wait_until_caught_up().await;
    assert_eq!(traces_of(&deleted, &data).len(), 1);
    cluster.set_clock("a", "+6d");
    cluster.restart("a").await;

    wait_until("it is gone", async || traces_of(&deleted, &data).is_empty()).await;
    cluster.wait_until_caught_up().await;
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn deleted_and_expired_pictures_leave_the_raw_disk_unasked() {
    let cluster = Cluster::of(2).nodes_yaml("storage: { erase_within: 2s }");
    let cluster = cluster.start().await;
    let mut files = upload_pictures(&cluster, "album", 10).await;
    let brief = content("brief", PICTURE_BYTES);
    let put = cluster.proxy(0).put("brief.jpg", &brief);
    put.header("thumbring-expires-in", "1s").expect(201).await;
    let deleted = files.insert("album/3.jpg".into(), None).flatten().unwrap();
    assert_eq!(traces_of(&deleted, &data_of(&cluster, "a")).len(), 1);

    cluster.delete("album/3.jpg").await;

    for data in ["a", "b"].map(|id| data_of(&cluster, id)) {
        let is_gone = |body: &Vec<u8>| traces_of(body, &data).is_empty();
        wait_until("both are gone", async || {
            is_gone(&deleted) && is_gone(&brief)
        })
        .await;
    }
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn compact_says_which_node_it_could_not_reach_and_what_it_left() {
    let mut cluster = Cluster::of(2).start().await;
    let files = upload_pictures(&cluster, "album", 4).await;
    cluster.delete("album/0.jpg").await;
    let stray = data_of(&cluster, "a").join("quarantine/0-old.jpg,closed");
    fs::write(&stray, "set aside").unwrap();
    cluster.kill("b");

    let output = cluster.run(&["compact"]).await;

    output.assert_failure(1, &["may remain on node b", "quarantine/", "node a: 1"]);
    assert!(output.stdout.contains("a: reclaimed 20"), "{output:?}");
    assert!(output.stdout.contains("b: it is down"), "{output:?}");
    let deleted = files["album/0.jpg"].as_ref().unwrap();
    assert!(traces_of(deleted, &data_of(&cluster, "a")).is_empty());
    assert!(stray.exists());

    let output = cluster.run(&["compact", "--node", "z"]).await;
    output.assert_failure(1, &["no node z; its nodes are a, b"]);
    for query in ["nodes=a", "node=", "node=a%20b"] {
        let admin = cluster.admin(0).client();
        let request = admin.request(Method::POST, &format!("/compact?{query}"));
        request.send().await.assert_refusal(400);
    }
}

#[tokio::test]
async fn compact_first_fetches_the_deletes_that_a_node_has_missed() {
    let mut cluster = Cluster::of(2).start().await;
    let files = upload_pictures(&cluster, "album", 4).await;
    cluster.kill("b");
    cluster.delete("album/0.jpg").await;
    cluster.flush_redis().await;
    cluster.restart("b").await;

    cluster.run(&["compact"]).await.success();

    let deleted = files["album/0.jpg"].as_ref().unwrap();
    assert!(traces_of(deleted, &data_of(&cluster, "b")).is_empty());
}

#[tokio::test]
async fn a_segment_that_fails_stays_and_holds_up_no_other() {
    let mut cluster = Cluster::of(1).nodes_yaml("copies: 1").start().await;
    let mut files = upload_pictures(&cluster, "old", 4).await;
    seal(&cluster, "a").await;
    files.extend(upload_pictures(&cluster, "new", 4).await);
    let data = data_of(&cluster, "a");
    let mut deleted = Vec::new();
    for key in ["old/0.jpg", "new/0.jpg"] {
        cluster.delete(key).await;
        deleted.extend(files.insert(key.into(), None).unwrap());
    }
    let (calls, oldest) = ("statx", &segments_of(&data)[..1]);
    let mut failing = cluster.fail_calls("a", calls, "error=EIO", oldest).await;

    let output = cluster.run(&["compact"]).await;

    output.assert_failure(1, &["may remain on node a"]);
    assert!(output.stdout.contains("had to stay"), "{output:?}");
    assert_eq!(traces_of(&deleted[0], &data).len(), 1);
    assert_eq!(traces_of(&deleted[1], &data).len(), 0);
    let status = cluster.run(&["status"]).await.success();
    assert!(status.contains("cannot compact some segments"), "{status}");

    failing.end().await;
    cluster.run(&["compact"]).await.success();
    assert_eq!(traces_of(&deleted[0], &data).len(), 0);
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn read_errors_during_compaction_cost_no_last_copy() {
    let mut cluster = Cluster::of(1).nodes_yaml("copies: 1").start().await;
    let mut files = upload_pictures(&cluster, "album", 4).await;
    cluster.delete("album/0.jpg").await;
    files.insert("album/0.jpg".into(), None);
    let segments = segments_of(&data_of(&cluster, "a"));
    let mut failing = cluster.fail_reads("a", &segments).await;

    cluster.run(&["compact"]).await;
    failing.end().await;

    for (key, _) in files.iter().filter(|(_, body)| body.is_some()) {
        let is_back = async || cluster.proxy(0).get(key).send().await.status == 200;
        wait_until("the file is readable", is_back).await;
    }
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn a_snapshot_holds_compaction_off_and_an_interrupted_compact_goes_on() {
    let cluster = Cluster::of(1).nodes_yaml("copies: 1\nstorage: { erase_within: 1s }");
    let cluster = cluster.start().await;
    let files = upload_pictures(&cluster, "album", 4).await;
    let (deleted, data) = (
        files["album/0.jpg"].clone().unwrap(),
        data_of(&cluster, "a"),
    );
    let hold = call(&cluster, "a", &TakeHold::default()).await;
    cluster.delete("album/0.jpg").await;

    let command = cluster.cli().spawn("compact", &["compact"]);
    let report = async || call(&cluster, "a", &GetCompaction::default()).await;
    wait_until("the node is asked", async || report().await.requested == 1).await;
    drop(command);
    wait_until("status says that erasure is overdue", async || {
        let status = cluster.run(&["status"]).await.success();
        status.contains("for longer than `storage.erase_within`")
    })
    .await;
    throughout(Duration::from_millis(300), async || {
        assert_eq!(traces_of(&deleted, &data).len(), 1);
    })
    .await;
    assert!(call(&cluster, "a", &ReleaseHold(hold.id)).await);

    wait_until("the pass has ended", async || report().await.served == 1).await;
    assert_eq!(traces_of(&deleted, &data).len(), 0);
    assert_eq!(storage_of(&cluster, "a").await["overdue_bytes"], 0);
}

#[tokio::test]
async fn files_move_into_segments_once_they_fit() {
    let cluster = Cluster::of(2).in_process();
    let cluster = cluster.nodes_yaml("storage: { pack_under: off }");
    let mut cluster = cluster.start().await;
    let mut files = cluster.fill("album", 150).await;
    cluster.delete("album/0.jpg").await;
    files.insert("album/0.jpg".into(), None);
    let in_folders = async |cluster: &Cluster, id| {
        let metrics = cluster.metrics(id).await;
        metrics.total("thumbring_node_files_in_folders")
    };
    assert_eq!(in_folders(&cluster, "a").await, 150);

    cluster.set_nodes_yaml("a", "storage: { pack_under: 1m }");
    cluster.restart("a").await;

    wait_until("a has packed", async || {
        in_folders(&cluster, "a").await == 0
    })
    .await;
    assert_eq!(in_folders(&cluster, "b").await, 150);
    cluster.wait_until_caught_up().await;
    cluster.kill("b");
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn in_format_1_compact_names_the_upgrade_and_a_snapshot_works() {
    let mut cluster = Cluster::of(2).in_format_1().start().await;
    let mut files = upload_pictures(&cluster, "album", 30).await;

    let output = cluster.run(&["compact"]).await;
    output.assert_failure(1, &["needs format 2", "`thumbring ring upgrade`"]);
    let copy = cluster.folder().join("snapshot");
    let said = snapshot(&cluster, "a", &copy).await.success();
    assert!(said.contains("segments 0, other files 30"), "{said}");

    cluster.upgrade().await;
    cluster.delete("album/0.jpg").await;
    let deleted = files.insert("album/0.jpg".into(), None).flatten().unwrap();
    cluster.run(&["compact"]).await.success();
    assert!(traces_of(&deleted, &data_of(&cluster, "a")).is_empty());
    wait_until("a has packed its files", async || {
        let storage = storage_of(&cluster, "a").await;
        storage["files_in_folders"] == 0 && storage["files_to_pack"] == 0
    })
    .await;
    assert_eq!(traces_of(&deleted, &copy).len(), 1);
    cluster.kill("b");
    cluster.assert_serves(&files).await;
}
