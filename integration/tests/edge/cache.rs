//! One proxy's memory cache.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use thumbring_integration::{Cluster, Fault, RawConnection, content, throughout, wait_until};

use crate::support::{KIB, LAG, MIB, assert_read, current, node_reads, wait_until_trusted};

const SCANNED_BYTES: usize = 30 * KIB;

#[tokio::test]
async fn second_read_is_a_hit_with_the_same_headers() {
    let cluster = Cluster::of(2).start().await;
    cluster.put("cat.png", b"meow").await;

    let miss = assert_read(cluster.proxy(0), "cat.png", b"meow", "MISS").await;
    let hit = assert_read(cluster.proxy(0), "cat.png", b"meow", "HIT").await;

    for name in ["etag", "last-modified", "content-type", "content-length"] {
        assert!(miss.header(name).is_some(), "no {name}");
        assert_eq!(miss.header(name), hit.header(name));
    }
    let metrics = cluster.metrics("proxy0").await;
    for label in [r#"cache="hit""#, r#"cache="miss""#] {
        assert_eq!(metrics.labelled("thumbring_proxy_reads_total", label), 1);
    }
    assert_eq!(metrics.total("thumbring_proxy_cache_entries"), 1);
}

#[tokio::test]
async fn nothing_is_kept_with_no_memory_or_over_max_file() {
    for setting in ["cache: { memory: 0 }", "cache: { max_file: 64KiB }"] {
        let cluster = Cluster::of(2).proxy_yaml(setting).start().await;
        let body = content("large", 64 * KIB + 1);
        cluster.put("large", &body).await;

        assert_read(cluster.proxy(0), "large", &body, "MISS").await;
        assert_read(cluster.proxy(0), "large", &body, "MISS").await;
    }
}

#[tokio::test]
async fn a_thousand_requests_for_a_cold_key_cause_one_node_read() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    setrlimit(Resource::Nofile, Rlimit { current, maximum }).expect("allow more sockets");
    // With one copy, a slow read has no second owner to be raced against.
    let builder = Cluster::of(1).nodes_yaml("copies: 1");
    let cluster = builder.relays().start().await;
    let body = content("cold", 8 * KIB);
    cluster.put("cold", &body).await;
    let mut connections = Vec::new();
    for _ in 0..1000 {
        connections.push(RawConnection::open(cluster.address("proxy0")).await);
    }
    cluster.break_link("proxy0", "a", Fault::Delay(Duration::from_millis(300)));
    let before = node_reads(&cluster).await;

    for connection in &mut connections {
        let request = "GET /cold HTTP/1.1\r\nHost: test\r\n\r\n";
        connection.send(request).await;
    }

    let mut joined = 0;
    for connection in &mut connections {
        let reply = connection.reply().await;
        assert!(reply.status == 200 && reply.body == body, "{reply:?}");
        joined += usize::from(reply.header("x-cache") == Some("MISS"));
    }
    assert!(joined > 1, "the requests did not overlap");
    assert_eq!(node_reads(&cluster).await - before, 1);
}

#[tokio::test]
async fn cached_file_is_served_with_all_owners_down() {
    let builder = Cluster::of(2).proxy_yaml("cache: { revalidate_after: 1s }");
    let mut cluster = builder.start().await;
    cluster.put("cached", b"kept").await;
    cluster.put("cold", b"out of reach").await;
    cluster.get("cached").await;

    cluster.kill("a");
    cluster.kill("b");

    throughout(2 * LAG, async || {
        assert_read(cluster.proxy(0), "cached", b"kept", "HIT").await;
    })
    .await;
    cluster.proxy(0).get("cold").expect(503).await;
}

#[tokio::test]
async fn expired_file_leaves_every_cache() {
    let cluster = Cluster::of(2).proxies(2).start().await;
    let upload = cluster.proxy(0).put("story", b"brief");
    let upload = upload.header("thumbring-expires-in", "2s");
    upload.expect(201).await;
    let expired = Instant::now() + Duration::from_secs(2);

    // The upload's own purge may reach the other proxy after its first read.
    for index in 0..2 {
        wait_until("the file is cached", async || {
            let reply = cluster.proxy(index).get("story").expect(200).await;
            assert_eq!(reply.body, b"brief");
            reply.header("x-cache") == Some("HIT")
        })
        .await;
    }

    for index in 0..2 {
        wait_until("the file is gone", async || {
            let is_due = Instant::now() > expired;
            let is_gone = current(cluster.proxy(index), "story").await.is_none();
            assert!(is_gone || !is_due, "proxy{index} served an expired file");
            is_gone
        })
        .await;
    }
}

#[tokio::test]
async fn proxy_an_hour_behind_gives_an_expiry_its_full_time() {
    let cluster = Cluster::of(2).clock("proxy0", "-1h").start().await;
    // The proxy learns the nodes' time from its probes, so it is off by as long as one takes.
    let probe_time = Duration::from_millis(250);
    let lifetime = Duration::from_secs(2);

    let began = Instant::now();
    let upload = cluster.proxy(0).put("story", b"brief");
    let upload = upload.header("thumbring-expires-in", "2s");
    upload.expect(201).await;

    wait_until("the file is gone", async || {
        current(cluster.proxy(0), "story").await.is_none()
    })
    .await;
    let lasted = began.elapsed();
    assert!(lasted + probe_time >= lifetime, "gone after {lasted:?}");
}

#[tokio::test]
async fn upload_after_a_404_is_served_at_once_by_every_proxy() {
    let builder = Cluster::of(2).proxies(2);
    let paths = r#"paths: [{ prefix: /, cache_control: "max-age=86400" }]"#;
    let cluster = builder.proxy_yaml(paths).start().await;
    for index in [0, 1, 0, 1] {
        let missing = cluster.proxy(index).get("late").expect(404).await;
        assert_eq!(missing.header("cache-control"), Some("no-store"));
    }

    cluster.put("late", b"here").await;

    for index in 0..2 {
        assert_read(cluster.proxy(index), "late", b"here", "MISS").await;
    }
}

#[tokio::test]
async fn scan_stays_within_the_memory_and_spares_hot_files() {
    let cluster = Cluster::of(1)
        .nodes_yaml("copies: 1\nstorage: { fsync: false }")
        .proxy_yaml("cache: { memory: 1MiB, max_file: 64KiB }")
        .start()
        .await;
    let hot = ["hot/0", "hot/1", "hot/2", "hot/3"];
    let scanned: Vec<String> = (0..200).map(|number| format!("scan/{number}")).collect();
    stream::iter(scanned.iter().map(String::as_str).chain(hot))
        .for_each_concurrent(8, async |key| {
            cluster.put(key, content(key, SCANNED_BYTES)).await;
        })
        .await;
    wait_until_trusted(&cluster, &[0], &hot).await;

    let mut fullest = 0;
    for batch in scanned.chunks(10) {
        for key in batch {
            assert_read(cluster.proxy(0), key, content(key, SCANNED_BYTES), "MISS").await;
        }
        let metrics = cluster.metrics("proxy0").await;
        let entries = metrics.total("thumbring_proxy_cache_entries") as usize;
        let bytes = metrics.total("thumbring_proxy_cache_bytes") as usize;
        assert!((entries * SCANNED_BYTES..=MIB).contains(&bytes), "{bytes}");
        fullest = fullest.max(bytes);
    }

    assert!(fullest > MIB / 2, "only {fullest} bytes were ever used");
    for key in hot {
        assert_read(cluster.proxy(0), key, content(key, SCANNED_BYTES), "HIT").await;
    }
}
