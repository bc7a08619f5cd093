//! One tenant's load and failures are kept from the others. How evenly is the benchmark's to show.

use std::time::Duration;

use futures_util::future::join_all;
use thumbring_integration::{Metrics, RawConnection, eventually, wait_until};

use super::*;
use crate::mock::Origin;
use crate::proxy::Proxy;
use crate::support::LAG;

const KEEP: &[&str] = &["Cache-Control: max-age=600"];

/// `/big/a` is too large for the cache, so each render of it fetches it. `/small/a` is cached.
async fn two_tenants(settings: &str) -> (Origin, Proxy) {
    let origin = Origin::start().await;
    origin.file("/big/a", KEEP, [picture(RED), vec![0; 8192]].concat());
    origin.file("/small/a", KEEP, picture(BLUE));
    let settings = format!("render: {{ any_size: true, {settings} }}\ncache: {{ max_file: 4KiB }}");
    let proxy = Proxy::start(&format!("{}\n{settings}", origin.setting())).await;
    for target in ["/big/a?w=9", "/small/a?w=9"] {
        ask(&proxy.client, target).expect(200).await;
    }
    (origin, proxy)
}

async fn wait_until_pending(proxy: &Proxy, count: u64) {
    eventually("the queue is as long as expected", async || {
        let metrics = Metrics::scrape(proxy.admin.address()).await;
        let pending = metrics.total("thumbring_proxy_renders_pending");
        (pending == count).then_some(()).ok_or(pending)
    })
    .await;
}

#[tokio::test]
async fn a_tenant_that_holds_the_pool_and_fills_the_queue_keeps_no_other_out() {
    let (origin, proxy) = two_tenants("threads: 1, queue: 3").await;
    origin.hold(true);
    let flood = (10..20).map(|width| ask(&proxy.client, &format!("/big/a?w={width}")).send());
    let flood: Vec<_> = flood.map(tokio::spawn).collect();
    let ended = || flood.iter().filter(|it| it.is_finished()).count();
    wait_until("five are turned away", async || ended() == 5).await;
    wait_until_pending(&proxy, 5).await;

    for width in [30, 60] {
        let reply = ask(&proxy.client, &format!("/small/a?w={width}"))
            .send()
            .await;
        assert_eq!(seen(&reply).2, BLUE);
    }

    assert_eq!(ended(), 5);
    origin.hold(false);
    let replies = join_all(flood).await.into_iter().map(Result::unwrap);
    assert_eq!(replies.filter(|reply| reply.status == 200).count(), 5);
}

#[tokio::test]
async fn a_client_that_leaves_gives_up_its_place_and_fails_nobody_else() {
    let (origin, proxy) = two_tenants("threads: 1, queue: 9").await;
    let request = |target: &str| format!("GET {target} HTTP/1.1\r\nHost: test\r\n\r\n");
    let begin = async |requests: String| {
        let mut connection = RawConnection::open(proxy.client.address()).await;
        connection.send(requests).await;
        connection
    };
    origin.hold(true);
    let mut clients = Vec::new();
    for width in 10..15 {
        clients.push(begin(request(&format!("/big/a?w={width}"))).await);
        wait_until_pending(&proxy, clients.len() as u64).await;
    }
    // One wants what a leaver asked for, and sends its next request while it waits.
    let [quick, shared] = ["/small/a?w=9", "/big/a?w=14"].map(request);
    let mut stayer = begin(format!("{quick}{shared}")).await;
    stayer.reply().await;

    clients.truncate(2);
    wait_until("three have left", async || {
        let metrics = Metrics::scrape(proxy.admin.address()).await;
        metrics.labelled("thumbring_proxy_renders_total", "abandoned") == 3
    })
    .await;
    wait_until_pending(&proxy, 3).await;
    stayer.send(quick).await;
    drop(clients);
    origin.hold(false);

    assert_eq!(seen(&stayer.reply().await), (14, 9, RED));
    assert_eq!(seen(&stayer.reply().await), (9, 6, BLUE));
    wait_until_pending(&proxy, 0).await;
}

#[tokio::test]
async fn slow_renders_get_one_tenant_429_until_the_window_has_passed() {
    let cluster = rendering("any_size: true, tenants: { slow: 50ms, strikes: 10, window: 4s }");
    let cluster = cluster.start().await;
    let layers = "{ picture: requested, rotate: 9, opacity: 0.5 },".repeat(6);
    let heavy = format!("{{ canvas: {{ width: 1200, height: 1200 }}, layers: [{layers}] }}");
    super::cards::store(&cluster, &heavy).await;
    let get = async |target: &str| ask(cluster.proxy(0), target).send().await;
    for key in ["one/a", "two/a"] {
        cluster.put(key, picture(RED)).await;
    }
    // The uploads' own purges may still be on their way.
    tokio::time::sleep(LAG).await;
    assert_eq!(get("/one/a?w=9").await.status, 200);

    let mut width = 1200;
    let refusal = eventually("the tenant is refused", async || {
        width -= 1;
        let reply = get(&format!("/one/a?template=card&fm=jpeg&w={width}")).await;
        (reply.status != 200).then_some(reply).ok_or("served")
    })
    .await;

    refusal.assert_refusal(429);
    let wait: u64 = refusal.header("retry-after").unwrap().parse().unwrap();
    assert!((1..=4).contains(&wait), "{refusal:?}");
    for target in ["/two/a?w=10", "/one/a", "/one/a?w=9"] {
        assert_eq!(get(target).await.status, 200, "{target}");
    }
    tokio::time::sleep(Duration::from_secs(4)).await;
    assert_eq!(get("/one/a?w=119").await.status, 200);
}

#[tokio::test]
async fn slow_fetches_get_one_tenant_429_but_not_for_what_is_cached() {
    let (origin, proxy) = two_tenants("tenants: { slow: 1s, strikes: 3, window: 10m }").await;
    origin.hold(true);
    let slow = ["a?w=20", "b?w=20", "c?w=20"].map(|rest| format!("/big/{rest}"));
    let slow = slow.map(|target| tokio::spawn(ask(&proxy.client, &target).send()));
    wait_until("each is at the origin", async || origin.connections() == 6).await;
    tokio::time::sleep(Duration::from_millis(3100)).await;
    origin.hold(false);
    join_all(slow).await;

    for target in ["/big/a?w=21", "/big/d?w=20"] {
        let reply = ask(&proxy.client, target).send().await;
        reply.assert_refusal(429);
        assert!(reply.header("retry-after").unwrap().parse::<u32>().unwrap() > 500);
    }
    assert_eq!(origin.connections(), 6);
    assert_eq!(cache_result(&proxy.client, "/big/a?w=9").await, "HIT");
    assert_eq!(cache_result(&proxy.client, "/small/a?w=21").await, "MISS");
}

#[tokio::test]
async fn the_log_takes_a_few_failures_of_each_tenant_and_metrics_name_the_busiest() {
    let cluster = rendering("any_size: true").start().await;
    let fail = async |tenant: &str, times| {
        cluster.put(&format!("{tenant}/a"), "no picture").await;
        for _ in 0..times {
            let target = format!(
                "{}?w=9",
                thumbring_integration::path_of(&format!("{tenant}/a"))
            );
            ask(cluster.proxy(0), &target).expect(415).await;
        }
    };
    fail("loud\"\n", 40).await;
    for number in 0..8 {
        fail(&format!("quiet{number}"), 1).await;
    }

    let log = cluster.log("proxy0");
    let lines = |start| log.matches(start).count();
    assert_eq!(
        (lines("tenant loud%22%0A: "), lines("tenant quiet")),
        (10, 8)
    );
    let metrics = cluster.metrics("proxy0").await;
    let named = metrics
        .0
        .matches("thumbring_proxy_tenant_render_seconds_total{");
    assert_eq!(named.count(), 5);
    let of_loud = r#"result="unsupported",tenant="loud%22%0A""#;
    assert_eq!(
        metrics.labelled("thumbring_proxy_tenant_renders_total", of_loud),
        40
    );
}
