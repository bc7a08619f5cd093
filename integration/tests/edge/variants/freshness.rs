//! Variants follow their original.

use std::time::Instant;

use thumbring_integration::{eventually, wait_until};

use super::*;
use crate::mock::Origin;
use crate::proxy::Proxy;
use crate::support::{LAG, node_reads};

const TARGETS: [&str; 3] = ["/a?w=30", "/a?w=60", "/a?w=30&fm=jpeg"];

/// Reads each target through both proxies until only the purge stream keeps them right.
async fn settle(cluster: &Cluster) -> Vec<Vec<u8>> {
    let read_all = async || {
        let mut bodies = Vec::new();
        for proxy in [0, 1] {
            for target in TARGETS {
                bodies.push(ask(cluster.proxy(proxy), target).expect(200).await.body);
            }
        }
        bodies
    };
    eventually("the variants are served on trust", async || {
        read_all().await;
        let before = node_reads(cluster).await;
        tokio::time::sleep(LAG).await;
        let bodies = read_all().await;
        (node_reads(cluster).await == before)
            .then_some(bodies)
            .ok_or("nodes were read")
    })
    .await
}

/// Every target must stop giving its old bytes: at once through the first proxy, and soon through
/// the second.
async fn assert_all_change(cluster: &Cluster, old: &[Vec<u8>], status: u16) {
    let written = Instant::now();
    for (proxy, allowed) in [(0, Default::default()), (1, LAG)] {
        for (target, old) in TARGETS.into_iter().zip(old) {
            eventually("the variant follows", async || {
                let (late, reply) = (
                    written.elapsed(),
                    ask(cluster.proxy(proxy), target).send().await,
                );
                if reply.body != *old {
                    assert_eq!(reply.status, status);
                    return Ok(());
                }
                assert!(late < allowed, "{target} is stale on proxy {proxy}");
                Err("stale")
            })
            .await;
        }
    }
}

async fn wait_until_nothing_is_stored(cluster: &Cluster) {
    let is_empty = |proxy| stored(cluster, proxy).is_empty();
    wait_until("the folders are empty", async || {
        is_empty("proxy0") && is_empty("proxy1")
    })
    .await;
}

#[tokio::test]
async fn an_overwrite_or_a_delete_reaches_every_size_and_format_on_every_proxy() {
    let cluster = rendering("any_size: true").proxies(2).start().await;
    cluster.put("a", picture(RED)).await;
    let red = settle(&cluster).await;

    cluster.put("a", picture(BLUE)).await;
    assert_all_change(&cluster, &red, 200).await;
    assert_eq!(
        seen(&ask(cluster.proxy(1), "/a?w=60").send().await),
        (60, 40, BLUE)
    );
    let blue = settle(&cluster).await;

    cluster.delete("a").await;
    assert_all_change(&cluster, &blue, 404).await;
    wait_until_nothing_is_stored(&cluster).await;
}

#[tokio::test]
async fn with_redis_down_variants_still_follow() {
    let mut cluster = rendering("any_size: true").proxies(2).start().await;
    cluster.put("a", picture(RED)).await;
    let red = settle(&cluster).await;
    cluster.kill("redis");

    cluster.put("a", picture(BLUE)).await;

    assert_all_change(&cluster, &red, 200).await;
}

#[tokio::test]
async fn one_purge_drops_every_variant_of_its_key_and_no_other() {
    for cache in ["cache: { memory: 0 }", ""] {
        let mut cluster = rendering("any_size: true")
            .proxy_yaml(cache)
            .proxies(2)
            .start()
            .await;
        for key in ["a", "b"] {
            cluster.put(key, picture(RED)).await;
        }
        // The uploads' own purges may still be on their way.
        wait_until("each proxy has stored them all", async || {
            for target in TARGETS.into_iter().chain(["/b?w=30"]) {
                for proxy in [0, 1] {
                    cache_result(cluster.proxy(proxy), target).await;
                }
            }
            tokio::time::sleep(LAG / 2).await;
            ["proxy0", "proxy1"].map(|proxy| stored(&cluster, proxy).len()) == [4, 4]
        })
        .await;

        let purge = cluster.admin(0).client().request(Method::POST, "/purge/a");
        purge.expect(204).await;

        for proxy in ["proxy0", "proxy1"] {
            wait_until("only b's is left", async || {
                stored(&cluster, proxy).len() == 1
            })
            .await;
        }
        cluster.restart("proxy0").await;
        cluster.wait_until_caught_up().await;
        for proxy in [0, 1] {
            for target in TARGETS {
                assert_eq!(cache_result(cluster.proxy(proxy), target).await, "MISS");
            }
            assert_eq!(cache_result(cluster.proxy(proxy), "/b?w=30").await, "HIT");
        }
    }
}

#[tokio::test]
async fn variants_expire_with_their_original() {
    let plan = rendering("any_size: true")
        .proxy_yaml("paths: [{ prefix: /, cache_control: max-age=999 }]");
    let cluster = plan.start().await;
    let upload = cluster.proxy(0).put("a", picture(RED));
    upload
        .header("thumbring-expires-in", "4s")
        .expect(201)
        .await;
    let uploaded = Instant::now();
    let reply = ask(cluster.proxy(0), "/a?w=30").expect(200).await;
    let control = reply.header("cache-control").unwrap();
    assert!(control.len() == 9 && control <= "max-age=4", "{control}");

    tokio::time::sleep_until((uploaded + 4 * LAG).into()).await;

    ask(cluster.proxy(0), "/a?w=30").expect(404).await;
    wait_until_nothing_is_stored(&cluster).await;
}

#[tokio::test]
async fn a_proxy_that_missed_an_overwrite_does_not_serve_its_folder() {
    let mut cluster = rendering("any_size: true").proxies(2).start().await;
    cluster.put("a", picture(RED)).await;
    settle(&cluster).await;
    cluster.kill("proxy1");

    cluster.put("a", picture(BLUE)).await;
    cluster.start().await;

    assert_eq!(
        seen(&ask(cluster.proxy(1), "/a?w=30").send().await),
        (30, 20, BLUE)
    );
}

#[tokio::test]
async fn an_origin_s_pictures_are_rendered_on_its_terms() {
    let origin = Origin::start().await;
    let proxy = Proxy::start(&format!(
        "{}\nrender: {{ any_size: true }}",
        origin.setting()
    ))
    .await;
    let colour = async |target| seen(&ask(&proxy.client, target).send().await).2;
    let serve = |colour, tag| {
        origin.file(
            "/brief",
            &["Cache-Control: max-age=1", tag],
            picture(colour),
        );
        origin.file("/untagged", &["Cache-Control: max-age=1"], picture(colour));
        origin.file(
            "/unkept",
            &["Cache-Control: no-store", "ETag: \"same\""],
            picture(colour),
        );
    };
    serve(RED, "ETag: \"red\"");
    origin.chunked("/chunked", &picture(RED));
    for target in ["/brief?w=9", "/untagged?w=9", "/unkept?w=9", "/chunked?w=9"] {
        assert_eq!(colour(target).await, RED);
    }

    serve(BLUE, "ETag: \"blue\"");

    assert_eq!(colour("/unkept?w=9").await, BLUE);
    for target in ["/brief?w=9", "/untagged?w=9"] {
        wait_until("it follows", async || colour(target).await == BLUE).await;
    }

    origin.status("/brief", 403);
    wait_until("it is refused too", async || {
        ask(&proxy.client, "/brief?w=9").send().await.status == 403
    })
    .await;
}
