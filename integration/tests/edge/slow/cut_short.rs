//! A reply that does not reach its end is counted and logged, and one that does is not.

use std::fs;

use thumbring_integration::eventually;

use super::clients::{LARGE_WINDOW, SMALL_WINDOW, Speed, get_http1};
use super::*;
use crate::support::MIB;

/// More than the sockets' buffers hold.
const LARGE: usize = 12 * MIB;

#[tokio::test]
async fn clients_that_stall_are_dropped_counted_and_logged() {
    let log = "access_log: { to: access.log, format: json }";
    let (cluster, tls) = start(&format!("{SHORT_LIMITS}\n{log}")).await;
    let (key, _) = store(&cluster, 1, LARGE).await.remove(0);
    let speed = Speed::of(1_000_000);
    let target = format!("{key}?signature=secret");
    let http1 = get_http1(cluster.address("proxy0"), &speed, &target).await;
    let mut not_reading = Http2::open(&tls, &speed, LARGE_WINDOW).await;
    let unread = head_of(not_reading.get(&key).await).await;
    speed.stop();
    let mut pinging = Http2::open(&tls, &Speed::unlimited(), SMALL_WINDOW).await;
    let held_back = head_of(pinging.get(&key).await).await;

    pinging.ping_until_closed().await;

    wait_for_cut_short(&cluster, "client_stalled", 3).await;
    speed.lift_after(Duration::ZERO).await;
    assert!(http1.await.len() < LARGE);
    assert!(body_of(unread).await.is_err() && body_of(held_back).await.is_err());
    let log = cluster.log("proxy0");
    let line = format!("for /{key} was cut short after");
    assert_eq!(log.matches(&line).count(), 3, "{log}");
    assert!(log.contains("client_timeout") && !log.contains("=secret"));
    let sent = eventually("the access log has all three", async || {
        let log = fs::read_to_string(cluster.folder_of("proxy0").join("access.log")).unwrap();
        let lines = log.lines().filter_map(|it| serde_json::from_str(it).ok());
        let reads = lines.filter(|line: &serde_json::Value| line["method"] == "GET");
        let sent: Vec<_> = reads.map(|line| line["bytes"].as_u64().unwrap()).collect();
        (sent.len() == 3).then_some(sent).ok_or(log)
    })
    .await;
    assert!(sent.iter().all(|&bytes| bytes < LARGE as u64), "{sent:?}");
}

#[tokio::test]
async fn a_client_that_leaves_is_counted_only_if_it_lacks_something() {
    let (cluster, tls) = start("").await;
    let (key, _) = store(&cluster, 1, LARGE).await.remove(0);
    let small = store(&cluster, 1, 20_000).await;
    let (address, speed) = (cluster.address("proxy0"), Speed::unlimited());
    for _ in 0..30 {
        let mut client = Http2::open(&tls, &speed, LARGE_WINDOW).await;
        assert_all_arrive(ask_for(&mut client, &small).await, &small).await;
    }

    drop(get_http1(address, &speed, &key).await);
    let mut client = Http2::with_independent_streams(&tls).await;
    drop(head_of(client.get(&key).await).await);
    wait_for_cut_short(&cluster, "client_left", 2).await;
    let _unread = head_of(client.get(&key).await).await;
    drop(client);

    wait_for_cut_short(&cluster, "client_left", 3).await;
}

#[tokio::test]
async fn small_replies_that_were_only_queued_count_as_cut_short() {
    let (cluster, tls) = start("").await;
    let (key, _) = store(&cluster, 1, 60_000).await.remove(0);
    let speed = Speed::unlimited();
    let mut client = Http2::open(&tls, &speed, LARGE_WINDOW).await;
    head_of(client.get("missing").await).await;
    speed.stop();
    // Together they are more than the sockets' buffers hold.
    let _replies = ask_for(&mut client, &vec![(key, Vec::new()); 99]).await;
    wait_until("all have been looked up", async || {
        let metrics = cluster.metrics("proxy0").await;
        metrics.total("thumbring_proxy_reads_total") == 100
    })
    .await;

    drop(client);

    wait_until("those in the queue are counted", async || {
        cut_short(&cluster, "client_left").await >= 20
    })
    .await;
}

#[tokio::test]
async fn a_file_that_breaks_off_is_not_blamed_on_the_client() {
    let (mut cluster, tls) = start("").await;
    let (key, _) = store(&cluster, 1, 4 * LARGE).await.remove(0);
    let mut client = Http2::with_independent_streams(&tls).await;
    let reply = head_of(client.get(&key).await).await;

    cluster.kill("a");

    assert!(body_of(reply).await.is_err());
    wait_for_cut_short(&cluster, "source_failed", 1).await;
}
