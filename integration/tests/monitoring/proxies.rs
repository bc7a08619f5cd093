//! A proxy's metrics move when the thing happens.

use std::fs;
use std::time::Duration;

use rustix::process::Signal;
use thumbring_integration::{CLUSTER, Client, Cluster, Fault, Port, REDIS, wait_until};

use crate::support::{lacks, post_malformed_event, shows, shows_exactly, value};

const PROXY: &str = "proxy0";
const REDIS_UP: &str = "thumbring_redis_up";
const REDIS_ERRORS: &str = "thumbring_redis_errors_total";
const WAITING: &str = "thumbring_proxy_dead_letters_waiting";

fn node_state(id: &str, state: &str) -> String {
    format!(r#"thumbring_proxy_node_state{{node="{id}",state="{state}"}}"#)
}

fn keyspace(state: &str) -> String {
    format!(r#"thumbring_proxy_keyspace_ratio{{state="{state}"}}"#)
}

fn timed(part: &str, operation: &str, cache: &str, class: &str) -> String {
    let labels = format!(r#"cache="{cache}",operation="{operation}",status_class="{class}""#);
    format!("thumbring_proxy_request_duration_seconds_{part}{{{labels}}}")
}

#[tokio::test]
async fn requests_are_timed_by_operation_cache_result_and_status() {
    let plan = Cluster::of(2).relays();
    let plan = plan.proxy_yaml("paths: [{ prefix: /private/, private: true }]");
    let cluster = plan.start().await;
    let (proxy, stranger) = (cluster.proxy(0), Client::new(cluster.address(PROXY)));

    cluster.put("file", b"cover").await;
    stranger.delete("file").expect(401).await;
    stranger.get("private/file").expect(401).await;
    proxy
        .request(http::Method::TRACE, "/file")
        .expect(405)
        .await;
    let mut misses = 0;
    wait_until("a read hits", async || {
        let hit = proxy.get("file").expect(200).await.header("x-cache") == Some("HIT");
        misses += u64::from(!hit);
        hit
    })
    .await;
    for id in cluster.nodes() {
        cluster.break_links_to(&id, Fault::Delay(Duration::from_millis(200)));
    }
    proxy.head("absent").expect(404).await;

    for (operation, cache, class, count) in [
        ("write", "none", "2xx", 1),
        ("write", "none", "4xx", 1),
        ("read", "none", "4xx", 1),
        ("other", "none", "4xx", 1),
        ("read", "miss", "2xx", misses),
        ("read", "hit", "2xx", 1),
        ("read", "miss", "4xx", 1),
    ] {
        shows_exactly(
            &cluster,
            PROXY,
            &timed("count", operation, cache, class),
            count,
        )
        .await;
    }
    shows(
        &cluster,
        PROXY,
        &timed("sum", "read", "miss", "4xx"),
        0.2..60.0,
    )
    .await;
    for (method, status) in [("PUT", 201), ("DELETE", 401), ("GET", 401), ("HEAD", 404)] {
        let labels = format!(r#"{{method="{method}",status="{status}"}}"#);
        let series = format!("thumbring_proxy_requests_total{labels}");
        shows_exactly(&cluster, PROXY, &series, 1).await;
    }
}

#[tokio::test]
async fn nodes_that_fail_show_with_their_keys_and_their_backlog() {
    let mut cluster = Cluster::of(3).clock("c", "+1h").start().await;
    let events = r#"thumbring_proxy_inbox_events{node="a"}"#;
    let age = r#"thumbring_proxy_inbox_age_seconds{node="a"}"#;
    let offset = r#"thumbring_proxy_node_clock_offset_seconds{node="c"}"#;
    shows_exactly(&cluster, PROXY, &keyspace("safe"), 1).await;
    shows(&cluster, PROXY, offset, 3590.0..3610.0).await;

    cluster.freeze("a");
    shows_exactly(&cluster, PROXY, &node_state("a", "down"), 1).await;
    shows_exactly(&cluster, PROXY, &node_state("a", "up"), 0).await;
    // Each node has a part in about two thirds of the keys, and each pair owns about one third.
    shows(&cluster, PROXY, &keyspace("degraded"), 0.55..0.8).await;
    shows_exactly(&cluster, PROXY, &keyspace("unreachable"), 0).await;
    for _ in 0..3 {
        cluster.put(&cluster.key_with_primary("a"), b"cover").await;
    }
    shows_exactly(&cluster, PROXY, events, 3).await;
    shows(&cluster, PROXY, age, 0.5..60.0).await;

    cluster.freeze("b");
    shows(&cluster, PROXY, &keyspace("unreachable"), 0.2..0.45).await;
    shows_exactly(&cluster, PROXY, &keyspace("safe"), 0).await;

    cluster.thaw("a");
    cluster.thaw("b");
    shows_exactly(&cluster, PROXY, &keyspace("safe"), 1).await;
    shows_exactly(&cluster, PROXY, &node_state("a", "up"), 1).await;
    shows_exactly(&cluster, PROXY, events, 0).await;
    shows_exactly(&cluster, PROXY, age, 0).await;
}

#[tokio::test]
async fn dead_letters_are_counted_for_good_and_shown_while_they_wait() {
    let cluster = Cluster::of(2).start().await;

    post_malformed_event(&cluster, "b").await;
    shows_exactly(&cluster, PROXY, WAITING, 1).await;
    let stream = format!("{CLUSTER}:dead-letters");
    cluster.redis::<u64>(&["DEL", &stream]).await;

    shows_exactly(&cluster, PROXY, WAITING, 0).await;
    shows_exactly(&cluster, "b", "thumbring_node_dead_letters_total", 1).await;
}

#[tokio::test]
async fn a_redis_that_hangs_or_refuses_writes_shows() {
    let mut cluster = Cluster::of(2).start().await;
    shows_exactly(&cluster, PROXY, WAITING, 0).await;

    cluster.freeze(REDIS);
    for process in [PROXY, "a"] {
        shows_exactly(&cluster, process, REDIS_UP, 0).await;
        shows(&cluster, process, REDIS_ERRORS, 1.0..).await;
    }
    lacks(&cluster, PROXY, WAITING).await;

    cluster.thaw(REDIS);
    shows_exactly(&cluster, PROXY, WAITING, 0).await;
    for process in [PROXY, "a"] {
        shows_exactly(&cluster, process, REDIS_UP, 1).await;
    }

    let nobody = Port::reserve();
    let follow = ["REPLICAOF", "127.0.0.1", &nobody.number().to_string()];
    cluster.redis::<String>(&follow).await;
    let errors = shows(&cluster, PROXY, REDIS_ERRORS, ..).await;
    shows(&cluster, PROXY, REDIS_ERRORS, errors + 5.0..).await;
}

#[tokio::test]
async fn a_ring_change_shows_its_phase_and_progress_and_a_removed_node_leaves_no_series() {
    let cluster = Cluster::of(3).start().await;
    cluster.fill("photos", 60).await;
    let phase = |name: &str| format!(r#"thumbring_ring_phase{{phase="{name}"}}"#);
    let work = |unit, state| format!(r#"thumbring_node_change_{unit}{{state="{state}"}}"#);

    cluster.admin(0).pace(2).await;
    let epoch = cluster
        .admin(0)
        .apply(&cluster.ring_yaml(&["a", "b"], ""))
        .await;
    for process in [PROXY, "c"] {
        shows_exactly(&cluster, process, &phase("migrating"), 1).await;
        shows_exactly(&cluster, process, &phase("stable"), 0).await;
    }
    let left = shows(&cluster, "c", &work("files", "left"), 1.0..=60.0).await;
    shows(&cluster, "c", &work("files", "left"), 1.0..left).await;
    let metrics = cluster.metrics("c").await;
    for state in ["done", "left"] {
        let [files, bytes] = ["files", "bytes"].map(|unit| value(&metrics, &work(unit, state)));
        assert!(files > Some(0.0));
        assert_eq!(bytes, files.map(|files| files * 1024.0));
    }

    cluster.admin(0).pace(0).await;
    cluster.wait_until_stable(epoch).await;
    shows_exactly(&cluster, PROXY, &phase("stable"), 1).await;
    shows_exactly(&cluster, "a", &work("files", "left"), 0).await;
    wait_until("c has no series", async || {
        !cluster.metrics(PROXY).await.0.contains(r#"node="c""#)
    })
    .await;
}

#[tokio::test]
async fn a_proxy_with_no_ring_has_no_key_in_reach_and_counts_a_bad_reload() {
    let mut cluster = Cluster::of(2)
        .proxy_yaml("cache: { memory: 32MiB }")
        .prepare();
    cluster.restart(PROXY).await;
    shows_exactly(&cluster, PROXY, "thumbring_ring_epoch", 0).await;
    shows_exactly(&cluster, PROXY, &keyspace("unreachable"), 1).await;
    shows_exactly(
        &cluster,
        PROXY,
        "thumbring_proxy_cache_limit_bytes",
        32 << 20,
    )
    .await;

    fs::write(cluster.folder_of(PROXY).join("proxy.yaml"), "no: good").expect("write");
    cluster.process(PROXY).signal(Signal::HUP);

    shows_exactly(&cluster, PROXY, "thumbring_proxy_failed_reloads_total", 1).await;
}
