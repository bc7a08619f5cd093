//! Three nodes and two proxies run in one process, with no socket, data directory or Redis.

use std::net::TcpStream;
use std::time::Duration;

use futures_util::future::join_all;
use thumbring_integration::{Cluster, Files, REDIS, Status};

use crate::ABC;

#[tokio::test]
async fn a_file_is_stored_twice_without_touching_the_real_disk_or_network() {
    let cluster = Cluster::of(3).in_process().start().await;
    let key = cluster.key_with_primary("a");

    assert_eq!(cluster.put(&key, b"cover").await.copies(), 2);

    assert_eq!(cluster.get(&key).await, b"cover");
    let holders = ABC.map(|id| cluster.disk(id).holds(&key, b"cover"));
    assert_eq!(holders, [true, true, false]);
    for name in ["a", "b", "c", "proxy0", REDIS] {
        assert!(!cluster.folder_of(name).join("data").exists(), "{name}");
        assert!(TcpStream::connect(cluster.address(name)).is_err(), "{name}");
    }
}

#[tokio::test]
async fn a_hinted_handoff_waits_in_the_inbox_until_the_primary_returns() {
    let mut cluster = Cluster::of(3).in_process().start().await;
    let key = cluster.key_with_primary("a");
    cluster.kill("a");

    assert_eq!(cluster.put(&key, b"cover").await.copies(), 1);
    let waiting = |status: &Status| status.node("a").backlog == Some(1);
    cluster.wait_for_status("the event waits", waiting).await;
    cluster.restart("a").await;
    cluster.wait_until_caught_up().await;

    assert_eq!(cluster.backlog("a").await, 0);
    assert!(cluster.disk("a").holds(&key, b"cover"));
}

#[tokio::test]
async fn an_overwrite_reaches_the_cache_of_another_proxy_with_or_without_redis() {
    let mut cluster = Cluster::of(3).in_process().proxies(2).start().await;

    for (body, stop_redis) in [("first", false), ("second", true), ("third", true)] {
        cluster.put("cover.jpg", body).await;
        tokio::time::sleep(Duration::from_secs(1)).await;
        let files = Files::from([("cover.jpg".to_owned(), Some(body.into()))]);
        cluster.assert_serves(&files).await;
        if stop_redis {
            cluster.kill(REDIS);
        }
    }
}

#[tokio::test]
async fn of_many_conditional_creates_through_two_proxies_one_succeeds() {
    let cluster = Cluster::of(3).in_process().proxies(2).start().await;

    let creates = (0..16_u8).map(|number| {
        let upload = cluster.proxy(usize::from(number % 2)).put("lock", [number]);
        upload.header("if-none-match", "*").send()
    });
    let replies = join_all(creates).await;

    let statuses: Vec<u16> = replies.iter().map(|reply| reply.status).collect();
    let refused = statuses.iter().filter(|&&status| status == 412).count();
    assert_eq!(refused, 15, "{statuses:?}");
    let winner = statuses.iter().position(|&status| status == 201);
    assert_eq!(cluster.get("lock").await, [winner.expect("a winner") as u8]);
}
