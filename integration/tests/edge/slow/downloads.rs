//! Downloads that take longer than every time-out.

use std::time::Instant;

use futures_util::future::join_all;
use thumbring_integration::path_of;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::clients::{Http2, LARGE_WINDOW, SMALL_WINDOW, Speed, get_http1};
use super::*;
use crate::support::MIB;

/// Reads the files slowly over one connection with each kind of window.
async fn assert_arrive_slowly(tls: &Tls, files: &Files, bytes_a_second: usize) {
    let speed = Speed::of(bytes_a_second);
    let read = async |window| {
        let mut client = Http2::open(tls, &speed, window).await;
        assert_all_arrive(ask_for(&mut client, files).await, files).await;
    };
    let lift = speed.lift_after(SLOW_SPELL);
    tokio::join!(read(SMALL_WINDOW), read(LARGE_WINDOW), lift);
}

#[tokio::test]
async fn eighty_pictures_arrive_over_one_slow_http2_connection() {
    let (cluster, tls) = start(SHORT_LIMITS).await;
    let files = store(&cluster, 80, 150_000).await;

    assert_arrive_slowly(&tls, &files, 100_000).await;

    assert_eq!(cut_short(&cluster, "").await, 0);
}

#[tokio::test]
async fn six_cached_photos_arrive_over_one_slow_http2_connection() {
    let (cluster, tls) = start(SHORT_LIMITS).await;
    let files = store(&cluster, 6, 3_000_000).await;
    for (key, _) in &files {
        cluster.get(key).await;
    }

    assert_arrive_slowly(&tls, &files, 200_000).await;

    let metrics = cluster.metrics("proxy0").await;
    assert_eq!(metrics.labelled("thumbring_proxy_reads_total", "hit"), 12);
    assert_eq!(cut_short(&cluster, "").await, 0);
}

#[tokio::test]
async fn streamed_and_rendered_replies_arrive_slowly_over_both_versions() {
    let (cluster, tls) = start(&format!("{SHORT_LIMITS}\nrender: {{ any_size: true }}")).await;
    let mut files = store(&cluster, 1, 8 * MIB).await;
    store_noise(&cluster).await;
    let variant = "noise.png?w=399";
    let ask = cluster
        .proxy(0)
        .request(http::Method::GET, "/noise.png?w=399");
    files.push((variant.into(), ask.expect(200).await.body));
    let speed = Speed::of(100_000);
    let read = async |(target, body): &(String, Vec<u8>)| {
        let received = get_http1(cluster.address("proxy0"), &speed, target).await;
        assert!(received.await == *body, "{target} is wrong");
    };

    tokio::join!(
        join_all(files.iter().map(read)),
        speed.lift_after(SLOW_SPELL),
        assert_arrive_slowly(&tls, &files, 100_000),
    );

    assert_eq!(cut_short(&cluster, "").await, 0);
}

#[tokio::test]
async fn a_connection_is_not_idle_while_its_last_reply_is_in_the_kernel() {
    let (cluster, tls) = start(SHORT_LIMITS).await;
    let files = store(&cluster, 1, 600_000).await;
    let (speed, (key, body)) = (Speed::of(200_000), &files[0]);
    let http2 = async {
        // The whole reply is written at once, and the client sends window updates as it reads.
        let mut client = Http2::open(&tls, &speed, 640_000).await;
        for _ in 0..2 {
            assert_all_arrive(ask_for(&mut client, &files).await, &files).await;
        }
    };
    let http1 = async {
        let mut link = speed.connect(cluster.address("proxy0")).await;
        let request = format!("GET {} HTTP/1.1\r\nHost: test\r\n\r\n", path_of(key));
        for _ in 0..2 {
            link.write_all(request.as_bytes()).await.expect("send");
            let mut reply = Vec::new();
            while !reply.ends_with(body) {
                assert_ne!(link.read_buf(&mut reply).await.expect("receive"), 0);
            }
        }
    };

    tokio::join!(http1, http2, speed.lift_after(SLOW_SPELL));
}

#[tokio::test]
async fn bytes_that_follow_a_last_request_do_not_reset_its_reply() {
    let (cluster, _tls) = start(SHORT_LIMITS).await;
    let (key, body) = store(&cluster, 1, 600_000).await.remove(0);
    let speed = Speed::of(600_000);
    let mut link = speed.connect(cluster.address("proxy0")).await;
    let request = format!("GET /{key} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n");
    link.write_all(request.as_bytes()).await.expect("send");
    let mut reply = vec![0; 100_000];
    link.read_exact(&mut reply).await.expect("receive");

    link.write_all(request.as_bytes()).await.expect("send");

    link.read_to_end(&mut reply).await.expect("receive");
    assert!(reply.ends_with(&body));
}

#[tokio::test]
async fn pings_do_not_keep_an_idle_http2_connection_open() {
    let (cluster, tls) = start("limits: { idle_timeout: 1s }").await;
    let files = store(&cluster, 1, 100).await;
    let mut client = Http2::open(&tls, &Speed::unlimited(), SMALL_WINDOW).await;
    let began = Instant::now();
    assert_all_arrive(ask_for(&mut client, &files).await, &files).await;

    client.ping_until_closed().await;

    assert!(began.elapsed() >= Duration::from_secs(1));
}
