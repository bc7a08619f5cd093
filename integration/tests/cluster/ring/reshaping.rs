//! Every kind of change, with clients that must not notice.

use thumbring_integration::{Builder, Cluster, Fault, Files, Load, Placement, content};

use super::{ABCD, assert_settled, change, members, new_copies};
use crate::{ABC, uncached};

const SIX: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

/// Makes each change in turn under load, and checks all disks after each.
async fn assert_unnoticed(builder: Builder, changes: &[(&[&str], &str)]) -> Cluster {
    // Slow enough for every phase to meet many requests.
    let cluster = builder
        .proxies(2)
        .nodes_yaml("migration: { files_per_second: 100 }")
        .start()
        .await;
    let mut untouched = cluster.fill("photos", 150).await;
    for (key, body) in untouched.iter_mut().step_by(8) {
        cluster.delete(key).await;
        *body = None;
    }

    for (nodes, settings) in changes {
        let load = Load::on(&cluster).also_reading(&untouched).start().await;
        change(&cluster, nodes, settings).await;
        load.run_a_round().await;
        let files = load.finish().await;

        assert_settled(&cluster, &SIX[..cluster.nodes().len()], &files).await;
        // The next load takes its keys to be absent.
        for key in files.keys().filter(|key| !untouched.contains_key(*key)) {
            cluster.proxy(0).delete(key).send().await;
        }
    }
    cluster
}

#[tokio::test]
async fn three_nodes_become_four_and_three_again() {
    let cluster = assert_unnoticed(
        uncached(3).spares(1),
        &[(&ABCD, ""), (&["b", "c", "d"], "")],
    )
    .await;

    assert_eq!(members(&cluster, 1).await, ["b", "c", "d"]);
    assert_eq!(cluster.status().await.removed, ["a"]);
    assert_eq!(cluster.disk("a").count(), 0);
}

#[tokio::test]
async fn three_nodes_become_six_at_once() {
    let cluster = assert_unnoticed(uncached(3).in_process().spares(3), &[(&SIX, "")]).await;

    assert_eq!(members(&cluster, 1).await, SIX);
}

#[tokio::test]
async fn next_in_list_becomes_spread() {
    let cluster = assert_unnoticed(uncached(3).in_process(), &[(&ABC, "placement: spread")]).await;

    assert_eq!(cluster.admin(1).status().await.ring.placement, "spread");
}

#[tokio::test]
async fn every_node_is_replaced_at_once() {
    let cluster = assert_unnoticed(
        uncached(3).in_process().spares(3),
        &[(&["d", "e", "f"], "")],
    )
    .await;

    assert_eq!(cluster.status().await.removed, ABC);
}

#[tokio::test]
async fn copies_order_weights_and_virtual_nodes_can_change() {
    let cluster = uncached(3).in_process().start().await;
    let files = cluster.fill("photos", 100).await;
    let zoned = ["a, weight: 3, zone: east", "b, zone: east", "c, zone: west"];

    for (nodes, settings) in [
        (ABC, "copies: 3"),
        (ABC, "copies: 1"),
        (["b", "a", "c"], ""),
        (ABC, "virtual_nodes: 7"),
        (zoned, "placement: spread"),
    ] {
        let before = cluster.admin(0).ring().await["current"].take();
        change(&cluster, &nodes, settings).await;
        assert_ne!(cluster.admin(0).ring().await["current"], before);
        assert_settled(&cluster, &ABC, &files).await;
    }

    let held = ABC.map(|id| cluster.disk(id).count());
    assert!(held[0] > held[1] && held[2] == files.len(), "{held:?}");
}

#[tokio::test]
async fn a_node_changes_address_without_moving_data() {
    let cluster = uncached(3).in_process().relays().start().await;
    let files = cluster.fill("photos", 40).await;
    let pulls = async || {
        cluster
            .metrics("a")
            .await
            .total("thumbring_node_pulls_total")
    };
    cluster.wait_until_caught_up().await;
    let before = pulls().await;
    let (old, new) = (
        cluster.ring_address("a").to_string(),
        cluster.address("a").to_string(),
    );

    cluster.break_links_to("a", Fault::Refuse);
    let epoch = cluster
        .admin(0)
        .apply(&cluster.ring_yaml(&ABC, "").replace(&old, &new))
        .await;
    cluster.wait_until_stable(epoch).await;
    cluster.wait_until_caught_up().await;

    assert_eq!(cluster.status().await.node("a").address, new);
    assert_eq!(pulls().await, before);
    assert_settled(&cluster, &ABC, &files).await;
    assert_eq!(
        cluster
            .put(&cluster.key_with_primary("a"), b"moved")
            .await
            .copies(),
        2
    );
}

#[tokio::test]
async fn each_file_crosses_the_network_once_for_each_new_copy() {
    const SIZE: usize = 256 * 1024;
    let cluster = uncached(3).in_process().spares(3).relays().start().await;
    let mut files = Files::new();
    for key in (0..60).map(|number| format!("photos/{number}.jpg")) {
        cluster.put(&key, content(&key, SIZE)).await;
        files.insert(key.clone(), Some(content(&key, SIZE)));
    }
    cluster.wait_until_caught_up().await;
    let sent = || {
        SIX.iter()
            .map(|id| cluster.relay(id).binary_bytes_replied())
            .sum::<usize>()
    };
    let before = sent();

    change(&cluster, &SIX, "").await;

    // Rounded, because a piece may hold a reply's head as well.
    let crossings = (sent() - before + SIZE / 2) / SIZE;
    assert_eq!(
        crossings,
        new_copies(&files, cluster.placement(), &Placement::of(&SIX))
    );
    assert_settled(&cluster, &SIX, &files).await;
}
