//! Migration goes no faster than it is told to, or than the new owners can take.

use std::time::Duration;

use thumbring_integration::{Cluster, Fault, throughout, wait_until};
use tokio::time::Instant;

use super::{ABCD, UNPACED, assert_settled, begin_crawling};
use crate::ABC;

#[tokio::test]
async fn migration_keeps_to_the_pace_until_it_is_changed() {
    const PACE: usize = 5;
    let builder = Cluster::of(3).in_process().spares(1);
    let pace = format!("migration: {{ files_per_second: {PACE} }}");
    let cluster = builder.nodes_yaml(&pace).start().await;
    let files = cluster.fill("photos", 400).await;
    let began = Instant::now();
    let epoch = cluster.admin(0).apply(&cluster.ring_yaml(&ABCD, "")).await;

    wait_until("30 files have moved", async || {
        let moved = cluster.disk("d").count();
        let allowed = ABC.len() * PACE * (began.elapsed().as_secs() as usize + 2);
        assert!(
            moved <= allowed,
            "{moved} files moved in {:?}",
            began.elapsed()
        );
        moved >= 30
    })
    .await;
    cluster.admin(0).pace(UNPACED).await;
    let lifted = Instant::now();
    cluster.wait_until_stable(epoch).await;

    // At the first pace, the rest of the migration and the clean-up would take over 25 s.
    assert!(
        lifted.elapsed().as_secs() < 12,
        "took {:?}",
        lifted.elapsed()
    );
    assert_eq!(cluster.status().await.ring.files_per_second, 0);
    assert_settled(&cluster, &ABCD, &files).await;
    let pulls = cluster.metrics("d").await;
    assert!(pulls.labelled("thumbring_node_pulls_total", r#"cause="rebalance""#) >= 30);
}

#[tokio::test]
async fn migration_holds_back_while_an_inbox_is_long() {
    let builder = Cluster::of(2).in_process().spares(1).relays();
    let cluster = builder
        .nodes_yaml("storage: { fsync: false }")
        .start()
        .await;
    let files = cluster.fill("photos", 800).await;
    let epoch = begin_crawling(&cluster, &["a", "c"]).await;
    cluster.wait_for_state("c", "up").await;

    for source in ["a", "b"] {
        cluster.break_link("c", source, Fault::Refuse);
    }
    cluster.admin(0).pace(UNPACED).await;

    wait_until("events pile up", async || cluster.backlog("c").await > 100).await;
    throughout(Duration::from_secs(1), async || {
        let length = cluster.backlog("c").await;
        assert!(
            length < files.len() as u64 * 2 / 3,
            "{length} events are waiting"
        );
    })
    .await;
    cluster.heal_links();
    cluster.wait_until_stable(epoch).await;
    cluster.wait_for_exact_copies(&ABC, &files).await;
}
