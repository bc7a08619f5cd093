//! Reads that reach a node together get the same answers as they would alone: on a link, and
//! on the route for batches that the first release uses.

use std::time::Duration;

use futures_util::future::join_all;
use thumbring_integration::chaos::Damage;
use thumbring_integration::{
    Client, Cluster, Fault, Files, SECRET, content, eventually, wait_until,
};
use thumbring_protocol::batch;

use crate::support::*;

/// Reads every key while the proxy is paused, so that it finds them all waiting at once.
async fn assert_serves_at_once(cluster: &mut Cluster, files: &Files) {
    let reads = files.keys().map(|key| cluster.proxy(0).get(key).send());
    let reads = join_all(reads.collect::<Vec<_>>());
    cluster.freeze("proxy0");
    let thaw = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        cluster.thaw("proxy0");
    };
    for (reply, (key, body)) in tokio::join!(reads, thaw).0.iter().zip(files) {
        match body {
            Some(body) => assert!(reply.status == 200 && reply.body == *body, "{key}"),
            None => assert_eq!(reply.status, 404, "{key}"),
        }
    }
}

/// How many requests have come to a on links, and in how many batches.
async fn requests_and_batches(cluster: &Cluster) -> (u64, u64) {
    let metrics = cluster.metrics("a").await;
    (
        metrics.total("thumbring_node_link_requests_total"),
        metrics.total("thumbring_node_link_batches_total"),
    )
}

#[tokio::test]
async fn every_kind_of_key_reads_right_among_others() {
    let mut cluster = uncached(2).start().await;
    let mut files = cluster.fill("small", 40).await;
    for length in [0, 1, 100_000, 100_001, 100_002, 262_000, 300_000] {
        let key = format!("{length} é%{}", "x".repeat(1000));
        cluster.put(&key, content(&key, length)).await;
        files.insert(key.clone(), Some(content(&key, length)));
    }
    let [damaged, deleted, expired, missing] = [(); 4].map(|()| cluster.key_with_primary("a"));
    for key in [&damaged, &deleted] {
        cluster.put(key, content(key, 5000)).await;
    }
    cluster.delete(&deleted).await;
    let brief = cluster.proxy(0).put(&expired, b"brief");
    brief.header("Thumbring-Expires-In", "1s").expect(201).await;
    eventually("the file has expired", async || {
        let status = cluster.proxy(0).get(&expired).send().await.status;
        (status == 404).then_some(()).ok_or(status)
    })
    .await;
    files.extend([deleted, expired, missing].map(|key| (key, None)));
    cluster.wait_until_caught_up().await;
    let before = requests_and_batches(&cluster).await;
    assert_serves_at_once(&mut cluster, &files).await;

    damage(&cluster, "a", &damaged, Damage::FlipAt(1234));
    files.insert(damaged.clone(), Some(content(&damaged, 5000)));
    for _ in 0..5 {
        assert_serves_at_once(&mut cluster, &files).await;
    }

    let after = requests_and_batches(&cluster).await;
    let (requests, batches) = (after.0 - before.0, after.1 - before.1);
    assert!(batches > 0 && requests > batches, "{requests} in {batches}");
    wait_for_copy(&cluster, "a", &damaged, &content(&damaged, 5000)).await;
}

#[tokio::test]
async fn reads_that_were_sent_together_all_fail_over() {
    let mut cluster = uncached(2).start().await;
    let files = cluster.fill("small", 60).await;
    eventually("reads reach a together", async || {
        let before = requests_and_batches(&cluster).await;
        assert_serves_at_once(&mut cluster, &files).await;
        let after = requests_and_batches(&cluster).await;
        let (requests, batches) = (after.0 - before.0, after.1 - before.1);
        (requests > batches).then_some(()).ok_or(requests)
    })
    .await;

    cluster.freeze("a");
    assert_serves_at_once(&mut cluster, &files).await;
    cluster.thaw("a");
    cluster.wait_until_caught_up().await;
    cluster.kill("b");
    assert_serves_at_once(&mut cluster, &files).await;
}

#[tokio::test]
async fn a_batch_leaves_out_a_doubted_file_and_refuses_an_old_epoch() {
    let cluster = uncached(2).in_format_1().relays().uploads("wait_for: one");
    let cluster = cluster.start().await;
    let [stale, sound] = [(); 2].map(|()| cluster.key_with_primary("a"));
    for (key, body) in [(&stale, "<old>"), (&sound, "<sound>")] {
        cluster.put(key, body).await;
        wait_for_copy(&cluster, "b", key, body).await;
    }
    let node = Client::new(cluster.address("b")).with_token(SECRET);
    let batch = |epoch: u64| {
        let request = node.get("batch");
        let request = request.header("thumbring-epoch", &epoch.to_string());
        request.header("thumbring-keys", &format!("public/{stale} public/{sound}"))
    };
    let epoch = cluster.status().await.ring.epoch;
    let text = async || batch(epoch).expect(200).await.text();
    wait_until("both come", async || text().await.ends_with("<old><sound>")).await;
    batch(epoch - 1).expect(409).await;

    cluster.break_link("b", "a", Fault::Refuse);
    cluster.put(&stale, "<new>").await;

    wait_until("only the sound one comes", async || {
        let text = text().await;
        text.starts_with('\n') && text.ends_with("\n<sound>")
    })
    .await;
}

#[tokio::test]
async fn a_batch_has_only_the_small_live_files_that_are_sound() {
    let cluster = uncached(1)
        .in_format_1()
        .nodes_yaml("copies: 1")
        .start()
        .await;
    for (key, length) in [
        ("damaged", 5000),
        ("deleted", 5000),
        ("large", 300_000),
        ("sound", 5000),
    ] {
        cluster.put(key, content(key, length)).await;
    }
    cluster.delete("deleted").await;
    let brief = cluster.proxy(0).put("expired", b"brief");
    brief.header("Thumbring-Expires-In", "1s").expect(201).await;
    damage(&cluster, "a", "damaged", Damage::FlipAt(1234));
    let names = ["damaged", "deleted", "expired", "large", "missing", "sound"];
    let keys = names.map(|name| format!("public/{name}")).join(" ");
    let epoch = cluster.status().await.ring.epoch.to_string();
    let node = Client::new(cluster.address("a")).with_token(SECRET);

    wait_until("only the sound one comes", async || {
        let request = node.get("batch").header("thumbring-epoch", &epoch);
        let reply = request.header("thumbring-keys", &keys).expect(200).await;
        let files = batch::decode(&reply.body.into(), names.len()).expect("a batch");
        let mut bodies = files.into_iter().map(|file| file.map(|(_, body)| body));
        bodies.next_back() == Some(Some(content("sound", 5000).into()))
            && bodies.all(|it| it.is_none())
    })
    .await;
}
