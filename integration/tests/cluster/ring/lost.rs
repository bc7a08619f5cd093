//! Nodes that are out of reach during a change, and nodes that are declared dead for good.

use std::time::Duration;

use thumbring_integration::{Cluster, Load, Status, throughout};

use super::refusals::assert_refused;
use super::{ABCD, UNPACED, assert_settled, begin_cleaning, begin_crawling, finish, members};
use crate::{ABC, uncached};

/// Long enough for an unpaced node to have done, many times over, what it must not do.
const WATCH: Duration = Duration::from_millis(1500);

async fn declare_lost(cluster: &Cluster, id: &str, body: &str) -> u64 {
    let reply = cluster
        .admin(0)
        .put_ring(&format!("?lost={id}"), body)
        .await;
    assert_eq!(reply.status, 202, "{reply:?}");
    reply.json::<serde_json::Value>()["epoch"]
        .as_u64()
        .expect("an epoch")
}

fn waits_for(status: &Status, id: &str) -> bool {
    status
        .progress
        .iter()
        .flat_map(|progress| &progress.waiting_for)
        .any(|each| each == id)
}

#[tokio::test]
async fn clean_up_deletes_nothing_while_a_new_owner_is_unreachable() {
    let mut cluster = uncached(3).spares(1).start().await;
    let files = cluster.fill("photos", 150).await;
    begin_cleaning(&cluster).await;

    cluster.kill("d");
    // A node may still remove a file that d vouched for just before its end.
    for id in ABC {
        cluster.process(id).wait_for_log("change is held up").await;
    }
    let held = || ABC.map(|id| cluster.disk(id).count());
    let before = held();
    assert!(
        !cluster.misplaced_copies(&ABC, &files).await.is_empty(),
        "no orphan is left"
    );
    cluster.admin(0).pace(UNPACED).await;

    throughout(WATCH, async || {
        assert_eq!(held(), before);
        assert_eq!(cluster.status().await.ring.phase, "cleaning");
    })
    .await;
    assert!(waits_for(&cluster.status().await, "d"));
    cluster.assert_serves(&files).await;

    cluster
        .wait_until_stable(declare_lost(&cluster, "d", "").await)
        .await;
    assert_eq!(members(&cluster, 0).await, ABC);
    assert_settled(&cluster, &ABC, &files).await;
}

#[tokio::test]
async fn removing_a_dead_node_waits_until_it_is_declared_lost() {
    let mut cluster = uncached(4).in_process().proxies(2).start().await;
    let files = cluster.fill("photos", 100).await;
    let load = Load::on(&cluster).also_reading(&files).start().await;
    begin_crawling(&cluster, &ABC).await;

    cluster.kill("d");
    cluster.admin(0).pace(UNPACED).await;
    cluster
        .wait_for_status("the change waits for d", |status| waits_for(status, "d"))
        .await;
    throughout(WATCH, async || {
        let status = cluster.status().await;
        assert!(
            status.ring.phase != "stable" && status.removed.is_empty(),
            "{status:?}"
        );
    })
    .await;
    let epoch = declare_lost(&cluster, "d", &cluster.ring_yaml(&ABC, "")).await;

    cluster.wait_until_stable(epoch).await;
    assert_settled(&cluster, &ABC, &load.finish().await).await;
}

#[tokio::test]
async fn a_dead_machine_is_replaced_from_the_surviving_copies() {
    let mut cluster = uncached(3).spares(1).start().await;
    let files = cluster.fill("photos", 100).await;
    cluster.kill("c");
    let replaced = ["a", "b", "d"];
    std::fs::write(
        cluster.folder().join("next.yaml"),
        cluster.ring_yaml(&replaced, ""),
    )
    .unwrap();

    cluster
        .run(&["ring", "apply", "next.yaml", "--lost", "c", "--wait"])
        .await
        .success();

    assert_eq!(cluster.status().await.ring.phase, "stable");
    assert_eq!(members(&cluster, 0).await, replaced);
    assert_settled(&cluster, &replaced, &files).await;
}

#[tokio::test]
async fn a_joining_node_that_dies_is_declared_lost() {
    let mut cluster = uncached(3).in_process().spares(1).start().await;
    let files = cluster.fill("photos", 100).await;
    begin_crawling(&cluster, &ABCD).await;
    cluster.kill("d");

    let epoch = declare_lost(&cluster, "d", "").await;

    finish(&cluster, epoch).await;
    assert_eq!(members(&cluster, 0).await, ABC);
    assert_settled(&cluster, &ABC, &files).await;
}

#[tokio::test]
async fn a_lost_node_that_returns_brings_nothing_back() {
    let mut cluster = uncached(4).start().await;
    let mut files = cluster.fill("photos", 40).await;
    cluster.kill("d");
    cluster
        .wait_until_stable(declare_lost(&cluster, "d", "").await)
        .await;
    for key in cluster.disk("d").contents().into_keys() {
        cluster.delete(&key).await;
        files.insert(key, None);
    }

    cluster.restart("d").await;

    throughout(WATCH, async || cluster.assert_serves(&files).await).await;
    assert_refused(&cluster, "", &cluster.ring_yaml(&ABCD, ""), "empty").await;
    assert_settled(&cluster, &ABC, &files).await;
}

#[tokio::test]
async fn only_a_silent_member_that_is_not_listed_can_be_declared_lost() {
    let mut cluster = uncached(4).start().await;

    assert_refused(&cluster, "?lost=d", "", "answer").await;
    assert_refused(&cluster, "?lost=zed", "", "zed").await;
    cluster.kill("d");
    assert_refused(&cluster, "?lost=d", &cluster.ring_yaml(&ABCD, ""), "lost").await;
}
