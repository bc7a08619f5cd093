//! What several topics need to know of a cluster.

use std::time::{Duration, Instant};

use thumbring_integration::{Client, Cluster, Reply, eventually, throughout};

pub const KIB: usize = 1024;
pub const MIB: usize = 1024 * KIB;
/// How far one proxy may be behind another's writes.
pub const LAG: Duration = Duration::from_secs(1);

/// How many reads the nodes have answered, revalidations included.
pub async fn node_reads(cluster: &Cluster) -> u64 {
    let mut reads = 0;
    for id in cluster.nodes() {
        let metrics = cluster.metrics(&id).await;
        reads += metrics.total("thumbring_node_reads_total");
    }
    reads
}

/// Reads a file, and asserts its bytes and whether it was a `HIT` or a `MISS`.
pub async fn assert_read(proxy: &Client, key: &str, body: impl AsRef<[u8]>, cache: &str) -> Reply {
    let reply = proxy.get(key).expect(200).await;
    assert!(reply.body == body.as_ref(), "{key} is wrong: {reply:?}");
    assert_eq!(reply.header("x-cache"), Some(cache), "{key}: {reply:?}");
    reply
}

/// Reads these files through every proxy in `proxies` until all have been served for over a second
/// with no node read. From then on only the purge stream keeps them right.
pub async fn wait_until_trusted(cluster: &Cluster, proxies: &[usize], keys: &[&str]) {
    let read_all = async || {
        for &index in proxies {
            for key in keys {
                cluster.proxy(index).get(key).expect(200).await;
            }
        }
    };
    eventually("the entries are served on trust", async || {
        read_all().await;
        let before = node_reads(cluster).await;
        throughout(LAG, read_all).await;
        match node_reads(cluster).await - before {
            0 => Ok(()),
            reads => Err(format!("{reads} node reads")),
        }
    })
    .await;
}

/// The body of a 200, or `None` for a 404.
pub async fn current(proxy: &Client, key: &str) -> Option<Vec<u8>> {
    let reply = proxy.get(key).send().await;
    assert!(matches!(reply.status, 200 | 404), "{key} gave {reply:?}");
    (reply.status == 200).then_some(reply.body)
}

/// Polls until `proxy` shows a write. Only a stale read that began late fails, not a slow one.
pub async fn assert_follows(proxy: &Client, key: &str, body: Option<&[u8]>, written: Instant) {
    eventually("the proxy shows the write", async || {
        let late = written.elapsed();
        if current(proxy, key).await.as_deref() == body {
            return Ok(());
        }
        assert!(late < LAG, "{key} is stale {late:?} after the write");
        Err("stale")
    })
    .await;
}
