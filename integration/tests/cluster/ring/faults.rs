//! Changes that are aborted, or lose a process, at random points.

use std::time::Duration;

use thumbring_integration::{Cluster, Load, REDIS, Status, wait_until};

use super::{ABCD, UNPACED, assert_settled, begin_crawling, finish, members};
use crate::{ABC, uncached};

/// A change of 100 files then takes about as long as the longest wait for a random point.
const PACE: &str = "migration: { files_per_second: 50 }";

/// Prints its seed, which `THUMBRING_SEED` sets again.
fn random() -> fastrand::Rng {
    let chosen = std::env::var("THUMBRING_SEED").map(|seed| seed.parse().expect("a number"));
    let seed = chosen.unwrap_or_else(|_| fastrand::u64(..));
    eprintln!("THUMBRING_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

async fn reach_a_random_point(random: &mut fastrand::Rng) {
    tokio::time::sleep(Duration::from_millis(random.u64(..1500))).await;
}

/// Adds `d` if it is out, and removes it if it is in.
async fn toggle_d(cluster: &Cluster) -> (u64, &'static [&'static str]) {
    let nodes: &[&str] = if members(cluster, 0).await == ABC {
        &ABCD
    } else {
        &ABC
    };
    (
        cluster.admin(0).apply(&cluster.ring_yaml(nodes, "")).await,
        nodes,
    )
}

#[tokio::test]
async fn a_change_is_aborted_ten_times_at_random_points() {
    let cluster = uncached(3)
        .in_process()
        .spares(1)
        .proxies(2)
        .nodes_yaml(PACE)
        .start()
        .await;
    let files = cluster.fill("photos", 100).await;
    let load = Load::on(&cluster).also_reading(&files).start().await;
    let mut random = random();

    for _ in 0..10 {
        let before = members(&cluster, 0).await;
        let (epoch, after) = toggle_d(&cluster).await;
        reach_a_random_point(&mut random).await;
        let reply = cluster.admin(0).abort().await;
        cluster.wait_until_stable(epoch).await;

        match reply.status {
            200 | 202 => assert_eq!(members(&cluster, 1).await, before),
            409 => assert_eq!(members(&cluster, 1).await, after),
            _ => panic!("{reply:?}"),
        }
    }

    assert_settled(&cluster, &ABCD, &load.finish().await).await;
}

#[tokio::test]
async fn a_change_completes_ten_times_with_a_process_killed_at_a_random_point() {
    let mut cluster = uncached(3)
        .in_process()
        .spares(1)
        .proxies(2)
        .nodes_yaml(PACE)
        .start()
        .await;
    let files = cluster.fill("photos", 100).await;
    let mut random = random();
    let mut victims = [
        "a", "b", "c", "d", "d", "a", "proxy0", "proxy1", REDIS, REDIS,
    ];
    random.shuffle(&mut victims);

    for victim in victims {
        let (epoch, nodes) = toggle_d(&cluster).await;
        reach_a_random_point(&mut random).await;
        eprintln!("killing {victim} at {:?}", cluster.status().await.ring);
        cluster.kill(victim);
        cluster.assert_serves(&files).await;
        cluster.restart(victim).await;

        cluster.wait_until_stable(epoch).await;
        cluster.wait_until_caught_up().await;
        assert_eq!(members(&cluster, 1).await, nodes);
        assert_eq!(cluster.misplaced_copies(&ABCD, &files).await, [""; 0]);
    }
}

#[tokio::test]
async fn another_proxy_completes_the_change_of_one_that_died() {
    let mut cluster = uncached(3).in_process().spares(1).proxies(2).start().await;
    let files = cluster.fill("photos", 100).await;
    let epoch = begin_crawling(&cluster, &ABCD).await;

    cluster.kill("proxy0");
    cluster.admin(1).pace(UNPACED).await;

    cluster.wait_until_stable(epoch).await;
    assert_settled(&cluster, &ABCD, &files).await;
}

#[tokio::test]
async fn a_change_resumes_after_everything_is_killed() {
    let mut cluster = uncached(3).spares(1).start().await;
    let files = cluster.fill("photos", 150).await;
    let epoch = begin_crawling(&cluster, &ABCD).await;
    wait_until("a file has moved", async || cluster.disk("d").count() > 0).await;

    cluster.kill_everything();
    for name in [REDIS, "a", "b", "c", "d", "proxy0"] {
        cluster.restart(name).await;
    }

    let resumed = |status: &Status| {
        status.ring.phase == "migrating" && status.nodes.iter().all(|node| node.state != "down")
    };
    cluster
        .wait_for_status("the change has resumed", resumed)
        .await;
    finish(&cluster, epoch).await;
    assert_settled(&cluster, &ABCD, &files).await;
}

#[tokio::test]
async fn a_change_completes_although_redis_is_flushed() {
    let cluster = uncached(3).in_process().spares(1).proxies(2).start().await;
    let files = cluster.fill("photos", 150).await;
    let epoch = begin_crawling(&cluster, &ABCD).await;
    wait_until("a file has moved", async || cluster.disk("d").count() > 0).await;

    cluster.flush_redis().await;

    finish(&cluster, epoch).await;
    assert_settled(&cluster, &ABCD, &files).await;
}

#[tokio::test]
async fn clients_do_not_notice_an_old_or_a_new_owner_dying_during_a_change() {
    let mut cluster = uncached(3).spares(1).proxies(2).start().await;
    let files = cluster.fill("photos", 150).await;
    let load = Load::on(&cluster).also_reading(&files).start().await;
    let epoch = begin_crawling(&cluster, &ABCD).await;

    for id in ["c", "d"] {
        cluster.kill(id);
        load.run_a_round().await;
        cluster.restart(id).await;
        cluster.wait_for_state(id, "up").await;
    }

    finish(&cluster, epoch).await;
    assert_settled(&cluster, &ABCD, &load.finish().await).await;
}
