//! Bodies that slow clients hold count against the cache's memory.

use h2::RecvStream;
use http::{Method, Response};

use super::*;
use crate::support::{MIB, assert_read};

async fn gauge(cluster: &Cluster, name: &str) -> usize {
    let metrics = cluster.metrics("proxy0").await;
    metrics.total(&format!("thumbring_proxy_{name}_bytes")) as usize
}

/// Asks for each in turn, and reads none of the bodies.
async fn hold(
    client: &mut Http2,
    targets: impl Iterator<Item = &str>,
) -> Vec<Response<RecvStream>> {
    let mut replies = Vec::new();
    for target in targets {
        replies.push(head_of(client.get(target).await).await);
    }
    replies
}

async fn wait_until_released(cluster: &Cluster) {
    wait_until("nothing is held", async || {
        gauge(cluster, "cache_sending").await + gauge(cluster, "spilled").await == 0
    })
    .await;
}

#[tokio::test]
async fn past_the_budget_slow_readers_get_their_files_streamed() {
    let (cluster, tls) = start("cache: { memory: 8MiB }").await;
    let files = store(&cluster, 20, MIB).await;
    let mut client = Http2::with_independent_streams(&tls).await;

    let replies = hold(&mut client, files.iter().map(|file| &*file.0)).await;

    assert_eq!(gauge(&cluster, "cache_sending").await, 4 * MIB);
    assert!(gauge(&cluster, "cache").await < 5 * MIB);
    assert_eq!(gauge(&cluster, "spilled").await, 0);
    let (proxy, first, last) = (cluster.proxy(0), &files[0], &files[19]);
    cluster.put("small", "still cached").await;
    for small in ["MISS", "HIT"] {
        assert_read(proxy, "small", "still cached", small).await;
        assert_read(proxy, &first.0, &first.1, "HIT").await;
        assert_read(proxy, &last.0, &last.1, "MISS").await;
    }
    // The old bytes are still being sent, so they still count.
    cluster.put(&first.0, "new").await;
    assert_eq!(gauge(&cluster, "cache_sending").await, 4 * MIB);

    for (reply, (key, body)) in replies.into_iter().zip(&files) {
        assert!(body_of(reply).await.unwrap() == *body, "{key} is wrong");
    }
    wait_until_released(&cluster).await;
    assert_read(proxy, &last.0, &last.1, "MISS").await;
    assert_read(proxy, &last.0, &last.1, "HIT").await;
}

#[tokio::test]
async fn past_the_budget_variants_are_sent_from_the_disk() {
    let (cluster, tls) = start("cache: { memory: 2MiB }\nrender: { any_size: true }").await;
    store_noise(&cluster).await;
    let targets: Vec<_> = (395..400).map(|w| format!("noise.png?w={w}")).collect();
    let mut client = Http2::with_independent_streams(&tls).await;

    let replies = hold(&mut client, targets.iter().map(String::as_str)).await;

    assert!((1..=MIB).contains(&gauge(&cluster, "cache_sending").await));
    assert!(gauge(&cluster, "spilled").await > MIB);
    let ask = |target| cluster.proxy(0).request(Method::GET, &format!("/{target}"));
    let part = ask(&targets[4]).header("range", "bytes=70000-200000");
    let part = part.expect(206).await.body;
    let mut bodies = Vec::new();
    for reply in replies {
        bodies.push(body_of(reply).await.unwrap());
    }
    wait_until_released(&cluster).await;
    assert!(part == bodies[4][70_000..=200_000]);
    for (target, body) in targets.iter().zip(bodies) {
        assert!(ask(target).expect(200).await.body == body, "{target}");
    }
}
