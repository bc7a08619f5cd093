//! Where the ring is kept, and how every process comes to have the latest one.

use std::time::{Duration, Instant};

use serde_json::Value;
use thumbring_integration::{CLUSTER, Fault, REDIS, Status, eventually, wait_until};

use super::{ABCD, assert_settled, begin_crawling, change, members};
use crate::{ABC, uncached};

#[tokio::test]
async fn a_spare_waits_and_holds_nothing() {
    let cluster = uncached(3).spares(1).start().await;

    let files = cluster.fill("photos", 30).await;

    assert_eq!(members(&cluster, 0).await, ABC);
    assert_settled(&cluster, &ABCD, &files).await;
}

#[tokio::test]
async fn every_proxy_follows_a_change_within_a_second_even_without_redis() {
    let cluster = uncached(3).spares(1).proxies(3).relays().start().await;
    cluster.break_link("proxy2", REDIS, Fault::BlackHole);

    let epoch = cluster.admin(0).apply(&cluster.ring_yaml(&ABCD, "")).await;
    let accepted = Instant::now();

    // Not `/status`, which would itself wait for Redis.
    for proxy in 0..3 {
        let epoch_of = async || cluster.admin(proxy).ring().await["epoch"].as_u64();
        wait_until("it has the new ring", async || {
            epoch_of().await >= Some(epoch)
        })
        .await;
    }
    assert!(
        accepted.elapsed() < Duration::from_secs(1),
        "took {:?}",
        accepted.elapsed()
    );
}

#[tokio::test]
async fn the_ring_is_in_redis_and_on_every_nodes_disk() {
    let cluster = uncached(3).spares(1).start().await;

    change(&cluster, &ABCD, "").await;

    let current = cluster.admin(0).ring().await["current"].take();
    let address = current["nodes"][3]["address"]
        .as_str()
        .expect("d's address");
    let in_redis: String = cluster.redis(&["GET", &format!("{CLUSTER}:ring")]).await;
    assert!(in_redis.contains(address), "{in_redis}");
    for id in ABCD {
        let on_disk = std::fs::read_to_string(cluster.disk(id).root().join("ring.json")).unwrap();
        assert!(on_disk.contains(address), "{on_disk}");
    }
}

#[tokio::test]
async fn a_proxy_with_an_outdated_nodes_yaml_uses_the_stored_ring_and_says_so() {
    let mut cluster = uncached(3).spares(1).proxies(2).start().await;
    let files = cluster.fill("photos", 50).await;
    cluster.kill("proxy1");
    change(&cluster, &ABCD, "").await;
    let epoch = cluster.status().await.ring.epoch;

    // One has the new ring on its disk; the other slept through the change.
    for name in ["proxy0", "proxy1"] {
        cluster.restart(name).await;
    }

    cluster.assert_serves(&files).await;
    cluster.wait_until_stable(epoch).await;
    assert_eq!(members(&cluster, 1).await, ABCD);
    assert_eq!(cluster.status().await.ring.epoch, epoch);
    cluster.process("proxy0").wait_for_log("ring apply").await;
}

#[tokio::test]
async fn everything_starts_without_redis_and_restores_its_ring() {
    let mut cluster = uncached(3).spares(1).start().await;
    let mut files = cluster.fill("photos", 50).await;
    change(&cluster, &ABCD, "").await;
    let ring = cluster.admin(0).ring().await;
    cluster.kill_everything();
    std::fs::remove_dir_all(cluster.folder_of(REDIS)).unwrap();

    for name in ["a", "b", "c", "d", "proxy0"] {
        cluster.restart(name).await;
    }
    cluster
        .wait_for_status("all answer", |s| s.nodes.iter().all(|n| n.state != "down"))
        .await;

    assert_eq!(cluster.admin(0).ring().await, ring);
    assert_eq!(cluster.status().await.redis, "down");
    files.extend(cluster.fill("later", 10).await);
    assert_settled(&cluster, &ABCD, &files).await;

    cluster.restart(REDIS).await;
    let key = format!("{CLUSTER}:ring");
    let get = async || {
        cluster
            .redis::<Option<String>>(&["GET", &key])
            .await
            .ok_or("no ring")
    };
    let restored: Value = serde_json::from_str(&eventually("Redis has it", get).await).unwrap();
    assert_eq!(restored["current"], ring["current"]);
}

#[tokio::test]
async fn a_new_proxy_does_not_found_a_second_ring_in_an_empty_redis() {
    let mut cluster = uncached(3).spares(1).start().await;
    let files = cluster.fill("photos", 50).await;
    change(&cluster, &ABCD, "").await;
    let epoch = cluster.status().await.ring.epoch;
    cluster.kill_everything();
    for name in [REDIS, "proxy0"] {
        std::fs::remove_dir_all(cluster.folder_of(name)).unwrap();
    }

    for name in [REDIS, "proxy0", "a", "b", "c", "d"] {
        cluster.restart(name).await;
    }

    cluster.wait_until_stable(epoch).await;
    cluster.wait_until_caught_up().await;
    assert_eq!(members(&cluster, 0).await, ABCD);
    assert_settled(&cluster, &ABCD, &files).await;
}

#[tokio::test]
async fn a_proxy_that_was_frozen_through_a_change_plans_afresh() {
    let mut cluster = uncached(3).spares(1).proxies(2).start().await;
    let mut files = cluster.fill("photos", 50).await;
    cluster.freeze("proxy1");
    let epoch = cluster.admin(0).apply(&cluster.ring_yaml(&ABCD, "")).await;
    let ended = |status: &Status| status.ring.epoch > epoch && status.ring.phase == "stable";
    cluster
        .admin(0)
        .wait_until("the change has ended", ended)
        .await;
    let moved: Vec<_> = cluster.disk("d").contents().into_keys().collect();
    let read = tokio::spawn(cluster.proxy(1).get(&moved[0]).expect(200));
    let write = tokio::spawn(cluster.proxy(1).put(&moved[1], b"thawed").expect(204));
    tokio::task::yield_now().await;

    cluster.thaw("proxy1");

    assert_eq!(Some(read.await.unwrap().body), files[&moved[0]]);
    write.await.unwrap();
    files.insert(moved[1].clone(), Some(b"thawed".to_vec()));
    assert_settled(&cluster, &ABCD, &files).await;
}

#[tokio::test]
async fn a_change_needs_most_of_the_old_rings_nodes() {
    let mut cluster = uncached(3).spares(1).start().await;
    let files = cluster.fill("photos", 100).await;
    cluster.kill("b");
    cluster.kill("c");

    let reply = cluster
        .admin(0)
        .put_ring("", &cluster.ring_yaml(&ABCD, ""))
        .await;

    assert!(reply.status >= 400, "{reply:?}");
    assert_eq!(members(&cluster, 0).await, ABC);
    cluster.start().await;
    begin_crawling(&cluster, &ABCD).await;
    cluster.assert_serves(&files).await;
}
