//! Ring changes are the remedy for a full disk, so a full node must not hold one up or spoil it.

use thumbring_integration::{Builder, Cluster, Files, content, wait_until};

use crate::full_disk::{FEW_BYTES, make_full, on_tmpfs};

fn uncached(nodes: usize) -> Builder {
    Cluster::of(nodes).proxy_yaml("cache: { memory: 0 }")
}

/// Leaves node a full and holding an outdated copy of each of its files.
async fn overwrite_behind_a(cluster: &mut Cluster) -> Files {
    let mut files = cluster.fill("photos", 120).await;
    make_full(cluster, "a").await;
    for (key, body) in &mut files {
        let newer = content(&format!("newer {key}"), 2000);
        cluster.put(key, &newer).await;
        *body = Some(newer);
    }
    cluster.wait_for_state("a", "catching-up").await;
    files
}

/// Reads every file, over and over, until the change that began at `epoch` has ended.
async fn assert_serves_until_stable(cluster: &Cluster, epoch: u64, files: &Files) {
    let read = async {
        loop {
            cluster.assert_serves(files).await;
        }
    };
    tokio::select! {
        () = cluster.wait_until_stable(epoch) => cluster.assert_serves(files).await,
        () = read => {}
    }
}

#[tokio::test]
async fn a_full_node_hands_on_none_of_its_outdated_copies_when_it_is_removed() {
    let mut cluster = uncached(3).spares(1).start().await;
    let files = overwrite_behind_a(&mut cluster).await;
    let nodes = ["b", "c", "d"];

    cluster.admin(0).pace(30).await;
    let epoch = cluster.admin(0).apply(&cluster.ring_yaml(&nodes, "")).await;

    assert_serves_until_stable(&cluster, epoch, &files).await;
    cluster
        .wait_for_exact_copies(&["a", "b", "c", "d"], &files)
        .await;
}

#[tokio::test]
async fn a_node_is_added_to_relieve_a_full_one() {
    let builder = uncached(3).spares(1).nodes_yaml("placement: spread");
    let mut cluster = builder.start().await;
    let files = overwrite_behind_a(&mut cluster).await;
    let held = cluster.disk("a").contents().len() as u64;

    cluster.admin(0).pace(30).await;
    let ring = cluster.ring_yaml(&["a", "b", "c", "d"], "placement: spread");
    let epoch = cluster.admin(0).apply(&ring).await;

    wait_until("a has given up files", async || {
        cluster.assert_serves(&files).await;
        cluster.status().await.node("a").files < Some(held)
    })
    .await;

    // This reserve outlasts any clean-up, and the others keep each copy that a cannot take.
    assert_eq!(cluster.status().await.ring.phase, "cleaning");
    cluster.kill("a");
    cluster.set_nodes_yaml("a", "storage: { reserve: 64MiB }");
    cluster.restart("a").await;
    assert_serves_until_stable(&cluster, epoch, &files).await;
    cluster
        .wait_for_exact_copies(&["a", "b", "c", "d"], &files)
        .await;
}

#[tokio::test]
async fn a_node_with_room_only_for_small_files_can_be_removed() {
    let cluster = on_tmpfs(uncached(3), "a", FEW_BYTES).start().await;
    let mut files = cluster.fill("photos", 10).await;
    let (key, large) = (cluster.key_with_primary("a"), content("large", 4 << 20));
    assert_eq!(cluster.put(&key, &large).await.copies(), 1);
    files.insert(key, Some(large));

    let epoch = cluster
        .admin(0)
        .apply(&cluster.ring_yaml(&["b", "c"], ""))
        .await;

    assert_serves_until_stable(&cluster, epoch, &files).await;
    cluster.wait_for_exact_copies(&["b", "c"], &files).await;
}
