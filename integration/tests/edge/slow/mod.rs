//! Clients that are slow but steady are served to the end, and those that stall are dropped.

pub mod clients;
mod cut_short;
mod downloads;
mod memory;
mod stopping;
mod uploads;

use std::time::Duration;

use futures_util::future::join_all;
use h2::client::ResponseFuture;
use thumbring_integration::{Cluster, content, wait_until};

use self::clients::{Http2, body_of, head_of};
use crate::certificates::Tls;

const SHORT_LIMITS: &str = "limits: { client_timeout: 1s, idle_timeout: 1s }";
/// Longer than those two together.
const SLOW_SPELL: Duration = Duration::from_secs(3);

/// One node that does not sync, and a proxy with TLS and these settings.
async fn start(yaml: &str) -> (Cluster, Tls) {
    let tls = Tls::new();
    let builder = Cluster::of(1).nodes_yaml("copies: 1\nstorage: { fsync: false }");
    let builder = builder.proxy_yaml(&tls.setting()).proxy_yaml(yaml);
    (builder.start().await, tls)
}

/// Keys or targets, each with its body.
type Files = Vec<(String, Vec<u8>)>;

async fn store(cluster: &Cluster, count: usize, length: usize) -> Files {
    let mut files = Vec::new();
    for number in 0..count {
        let key = format!("{length}/{number}");
        let body = content(&key, length);
        cluster.put(&key, &body).await;
        files.push((key, body));
    }
    files
}

/// Stores a picture of noise, whose variants take about 400 kB each.
async fn store_noise(cluster: &Cluster) {
    let pixels = content("noise", 400 * 400 * 3);
    let picture = crate::variants::png(400, 400, &pixels);
    cluster.put("noise.png", picture).await;
}

async fn ask_for(client: &mut Http2, files: &Files) -> Vec<ResponseFuture> {
    let mut replies = Vec::new();
    for (target, _) in files {
        replies.push(client.get(target).await);
    }
    replies
}

async fn assert_all_arrive(replies: Vec<ResponseFuture>, files: &Files) {
    let read = async |reply| body_of(head_of(reply).await).await;
    let bodies = join_all(replies.into_iter().map(read)).await;
    for (body, (target, expected)) in bodies.into_iter().zip(files) {
        let body = body.unwrap_or_else(|error| panic!("{target}: {error}"));
        assert!(body == *expected, "{target} is wrong");
    }
}

/// With an empty cause, all of them.
async fn cut_short(cluster: &Cluster, cause: &str) -> u64 {
    let metrics = cluster.metrics("proxy0").await;
    metrics.labelled("thumbring_proxy_replies_cut_short_total", cause)
}

async fn wait_for_cut_short(cluster: &Cluster, cause: &str, count: u64) {
    wait_until(&format!("{count} are counted as {cause}"), async || {
        cut_short(cluster, cause).await == count
    })
    .await;
    assert_eq!(cut_short(cluster, "").await, count);
}
