//! Whatever happens to Redis, reads and two-copy writes carry on, and the streams resume after it.

use std::fs;

use thumbring_integration::{CLUSTER, Cluster, Load, Port, REDIS, content, eventually, wait_until};

use crate::support::*;

async fn rides_out(outage: impl AsyncFnOnce(&mut Cluster), end: impl AsyncFnOnce(&mut Cluster)) {
    let mut cluster = Cluster::of(3).proxies(2).start().await;
    let ring = cluster.admin(0).ring().await;
    let load = Load::on(&cluster).start().await;

    outage(&mut cluster).await;
    load.run_a_round().await;
    let written = cluster.fill("during", 20).await;
    for proxy in cluster.proxies() {
        assert_eq!(
            cluster
                .metrics(&proxy)
                .await
                .total("thumbring_proxy_short_writes_total"),
            0
        );
    }
    end(&mut cluster).await;
    load.run_a_round().await;

    let mut files = load.finish().await;
    files.extend(written);
    wait_for_convergence(&cluster, &files).await;
    assert_streams_flow(&cluster).await;
    let key = format!("{CLUSTER}:ring");
    wait_until("Redis has the ring", async || {
        cluster.redis(&["EXISTS", &key]).await
    })
    .await;
    assert_eq!(cluster.admin(0).ring().await, ring);
    assert_eq!(cluster.status().await.dead_letters, Some(0));
}

/// Every node posts events again, and every inbox is drained.
async fn assert_streams_flow(cluster: &Cluster) {
    for id in cluster.nodes() {
        let posted = async || {
            cluster
                .metrics(&id)
                .await
                .total("thumbring_node_events_posted_total")
        };
        let before = posted().await;
        wait_until(&format!("{id} posts events"), async || {
            // A small file would need no event.
            let key = cluster.key_with_primary(&id);
            cluster.put(&key, content(&key, 300_000)).await;
            posted().await > before
        })
        .await;
    }
    for id in cluster.nodes() {
        eventually(&format!("{id} has drained its inbox"), async || {
            let waiting = cluster.backlog(&id).await;
            if waiting == 0 { Ok(()) } else { Err(waiting) }
        })
        .await;
    }
    cluster
        .wait_for_status("all is well", |status| {
            status.redis == "up" && status.caught_up()
        })
        .await;
}

async fn wait_until_missed(cluster: &Cluster) {
    cluster
        .wait_for_status("Redis is down", |status| status.redis == "down")
        .await;
}

#[tokio::test]
async fn redis_is_down_and_restarts_empty() {
    let outage = async |cluster: &mut Cluster| {
        cluster.kill(REDIS);
        fs::remove_dir_all(cluster.folder_of(REDIS)).expect("remove Redis's files");
        wait_until_missed(cluster).await;
    };
    rides_out(outage, async |cluster| cluster.restart(REDIS).await).await;
}

#[tokio::test]
async fn redis_is_flushed() {
    let flush = async |cluster: &mut Cluster| cluster.flush_redis().await;
    rides_out(flush, flush).await;
}

#[tokio::test]
async fn redis_is_out_of_memory() {
    rides_out(
        async |cluster| cluster.redis(&["CONFIG", "SET", "maxmemory", "1"]).await,
        async |cluster| cluster.redis(&["CONFIG", "SET", "maxmemory", "0"]).await,
    )
    .await;
}

#[tokio::test]
async fn redis_evicts_every_key() {
    let evict = [
        "CONFIG",
        "SET",
        "maxmemory-policy",
        "allkeys-lru",
        "maxmemory",
        "1",
    ];
    rides_out(
        async |cluster| cluster.redis(&evict).await,
        async |cluster| cluster.redis(&["CONFIG", "SET", "maxmemory", "0"]).await,
    )
    .await;
}

#[tokio::test]
async fn redis_turns_read_only() {
    let silent = Port::reserve();
    let port = silent.number().to_string();
    rides_out(
        async |cluster| cluster.redis(&["REPLICAOF", "127.0.0.1", &port]).await,
        async |cluster| cluster.redis(&["REPLICAOF", "NO", "ONE"]).await,
    )
    .await;
}

#[tokio::test]
async fn redis_hangs() {
    let outage = async |cluster: &mut Cluster| {
        cluster.freeze(REDIS);
        wait_until_missed(cluster).await;
    };
    rides_out(outage, async |cluster| cluster.thaw(REDIS)).await;
}

#[tokio::test]
async fn a_node_catches_up_without_redis() {
    let mut cluster = Cluster::of(3).start().await;
    cluster.kill("a");
    let mut files = cluster.fill("posted", 20).await;
    cluster.kill(REDIS);
    files.extend(cluster.fill("unposted", 20).await);

    cluster.restart("a").await;

    wait_for_convergence(&cluster, &files).await;
    cluster.assert_serves(&files).await;
}
