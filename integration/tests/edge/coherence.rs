//! Two proxies: a write shows at once on `proxy0`, which takes it, and within a second on `proxy1`.

use std::time::{Duration, Instant};

use http::Method;
use thumbring_integration::{Cluster, Fault, REDIS, content, eventually, throughout, wait_until};

use crate::support::{
    LAG, MIB, assert_follows, assert_read, current, node_reads, wait_until_trusted,
};

/// `unread` is not asked for until the fault is over, when the stream looks healthy again.
const KEYS: [&str; 3] = ["replaced", "deleted", "unread"];

async fn two_proxies_with_old_files() -> Cluster {
    let cluster = Cluster::of(2).proxies(2).relays().start().await;
    for key in KEYS {
        cluster.put(key, b"old").await;
    }
    cluster
}

async fn two_warm_proxies() -> Cluster {
    let cluster = two_proxies_with_old_files().await;
    wait_until_trusted(&cluster, &[0, 1], &KEYS).await;
    cluster
}

/// When the overwrite and the delete were acknowledged.
struct Writes {
    replaced: Instant,
    deleted: Instant,
}

impl Writes {
    async fn make(cluster: &Cluster) -> Self {
        cluster.put("unread", b"new").await;
        cluster.put("replaced", b"new").await;
        let replaced = Instant::now();
        assert_eq!(cluster.get("replaced").await, b"new");
        cluster.delete("deleted").await;
        let deleted = Instant::now();
        cluster.assert_missing("deleted").await;
        Self { replaced, deleted }
    }

    async fn assert_followed(self, cluster: &Cluster) {
        let other = cluster.proxy(1);
        tokio::join!(
            assert_follows(other, "replaced", Some(b"new"), self.replaced),
            assert_follows(other, "deleted", None, self.deleted),
        );
    }
}

async fn assert_trust_returns_without_the_old_entry(cluster: &Cluster) {
    wait_until_trusted(cluster, &[1], &["replaced"]).await;
    assert_read(cluster.proxy(1), "unread", b"new", "MISS").await;
}

#[tokio::test]
async fn writes_reach_the_other_proxy() {
    let cluster = two_warm_proxies().await;

    Writes::make(&cluster).await.assert_followed(&cluster).await;

    assert_trust_returns_without_the_old_entry(&cluster).await;
}

#[tokio::test]
async fn entries_need_no_node_while_the_stream_is_healthy() {
    let cluster = two_warm_proxies().await;
    let before = node_reads(&cluster).await;

    throughout(3 * LAG, async || {
        // A write would keep the stream busy too, but its replica's pull is a node read.
        let admin = cluster.admin(0).client();
        let purge = admin.request(Method::POST, "/purge/another");
        purge.expect(204).await;
        for index in 0..2 {
            assert_read(cluster.proxy(index), "replaced", b"old", "HIT").await;
        }
    })
    .await;

    assert_eq!(node_reads(&cluster).await, before);
}

#[tokio::test]
async fn writes_are_followed_while_redis_is_down() {
    let mut cluster = two_warm_proxies().await;
    cluster.kill(REDIS);

    Writes::make(&cluster).await.assert_followed(&cluster).await;

    cluster.restart(REDIS).await;
    assert_trust_returns_without_the_old_entry(&cluster).await;
}

#[tokio::test]
async fn writes_are_followed_just_after_a_flush() {
    let cluster = two_warm_proxies().await;
    cluster.flush_redis().await;

    Writes::make(&cluster).await.assert_followed(&cluster).await;

    assert_trust_returns_without_the_old_entry(&cluster).await;
}

#[tokio::test]
async fn purges_flushed_before_they_were_read_are_made_up_for() {
    let cluster = two_warm_proxies().await;
    cluster.break_link("proxy1", REDIS, Fault::Refuse);

    Writes::make(&cluster).await.assert_followed(&cluster).await;

    cluster.flush_redis().await;
    cluster.heal_links();
    assert_trust_returns_without_the_old_entry(&cluster).await;
}

#[tokio::test]
async fn writes_are_followed_when_only_the_writer_has_lost_redis() {
    for fault in [Fault::Refuse, Fault::BlackHole] {
        let cluster = two_warm_proxies().await;
        cluster.break_link("proxy0", REDIS, fault);

        Writes::make(&cluster).await.assert_followed(&cluster).await;

        cluster.heal_links();
        assert_trust_returns_without_the_old_entry(&cluster).await;
    }
}

#[tokio::test]
async fn writes_are_followed_when_the_writer_never_reached_redis() {
    let mut cluster = two_proxies_with_old_files().await;
    cluster.kill("proxy0");
    wait_until_trusted(&cluster, &[1], &KEYS).await;
    cluster.break_link("proxy0", REDIS, Fault::Refuse);

    cluster.restart("proxy0").await;
    cluster.wait_for_state("a", "up").await;

    Writes::make(&cluster).await.assert_followed(&cluster).await;
}

#[tokio::test]
async fn writes_are_followed_when_the_writer_dies_owing_their_purges() {
    let mut cluster = two_warm_proxies().await;
    cluster.break_link("proxy0", REDIS, Fault::Refuse);

    let writes = Writes::make(&cluster).await;
    cluster.kill("proxy0");

    writes.assert_followed(&cluster).await;
    assert_trust_returns_without_the_old_entry(&cluster).await;
}

#[tokio::test]
async fn fill_that_races_a_write_does_not_put_the_old_file_back() {
    let cluster = two_warm_proxies().await;
    let cases = [
        (0, Some(&b"new"[..])),
        (0, None),
        (1, Some(b"new")),
        (1, None),
    ];
    for (number, (reader, after)) in cases.into_iter().enumerate() {
        let (key, proxy) = (format!("raced/{number}"), cluster.proxy(reader));
        // Large, so that on a slow link its fill outlasts a small write.
        cluster.put(&key, content(&key, 3 * MIB)).await;
        for id in cluster.nodes() {
            let slow = Fault::Delay(Duration::from_millis(100));
            cluster.break_link(&format!("proxy{reader}"), &id, slow);
        }
        let sent = || {
            cluster.relay("a").binary_bytes_replied() + cluster.relay("b").binary_bytes_replied()
        };
        let before = sent();
        let fill = tokio::spawn(proxy.get(&key).try_send());
        wait_until("the fill is under way", async || sent() > before + MIB / 4).await;

        match after {
            Some(body) => cluster.put(&key, body).await,
            None => cluster.delete(&key).await,
        };
        let written = Instant::now();
        assert!(!fill.is_finished(), "the write did not race the fill");
        assert_eq!(current(cluster.proxy(0), &key).await.as_deref(), after);
        cluster.heal_links();
        let raced = fill.await.expect("the task").expect("a whole reply");

        assert!(raced.body == content(&key, 3 * MIB), "{raced:?}");
        assert!(current(cluster.proxy(0), &key).await.as_deref() == after);
        assert_follows(proxy, &key, after, written).await;
    }
}

#[tokio::test]
async fn purge_reaches_both_proxies_and_only_its_key() {
    let cluster = two_warm_proxies().await;

    let admin = cluster.admin(0).client();
    let purge = admin.request(Method::POST, "/purge/replaced");
    purge.expect(204).await;
    let purged = Instant::now();

    assert_read(cluster.proxy(0), "replaced", b"old", "MISS").await;
    eventually("the other proxy misses", async || {
        let late = purged.elapsed();
        let reply = cluster.proxy(1).get("replaced").expect(200).await;
        if reply.header("x-cache") == Some("MISS") {
            return Ok(());
        }
        assert!(late < LAG, "still cached {late:?} after the purge");
        Err(reply)
    })
    .await;
    for index in 0..2 {
        assert_read(cluster.proxy(index), "unread", b"old", "HIT").await;
    }
}
