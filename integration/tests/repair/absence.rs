//! Tombstones are collected, inboxes are bounded, and a node from the past brings nothing back.

use std::fs;
use std::process::Command;
use std::time::Duration;

use thumbring_integration::{Cluster, Files, wait_until};

use crate::support::*;

/// Several times as long as [`FORGETFUL`] nodes keep a tombstone.
const AGES: Duration = Duration::from_secs(4);

/// Reads `key` without pause while a returns, and afterwards from a alone.
async fn assert_stays_deleted_as_a_returns(cluster: &mut Cluster, key: &str, files: &Files) {
    cluster.wait_for_state("a", "down").await;
    cluster.spawn("a", &[]);
    wait_until("a is up", async || {
        cluster.assert_missing(key).await;
        cluster.status().await.node("a").state == "up"
    })
    .await;
    cluster.assert_missing(key).await;
    cluster.assert_serves(files).await;
    wait_until_forgotten(cluster, key).await;
    wait_for_convergence(cluster, files).await;

    cluster.kill("b");
    cluster.assert_missing(key).await;
    cluster.assert_serves(files).await;
}

#[tokio::test]
async fn an_absent_nodes_inbox_is_bounded_and_the_node_still_converges() {
    let mut cluster = uncached(3)
        .in_process()
        .nodes_yaml("inbox_limit: 20")
        .start()
        .await;
    let mut files = cluster.fill("before", 30).await;
    cluster.kill("b");

    files.extend(cluster.fill("during", 200).await);
    for (key, body) in files.iter_mut().step_by(4) {
        cluster.delete(key).await;
        *body = None;
    }
    let waiting = cluster.backlog("b").await;
    assert!((1..=20).contains(&waiting), "{waiting} events");

    cluster.wait_for_state("b", "down").await;
    cluster.restart("b").await;
    cluster.wait_for_state("b", "up").await;
    assert_eq!(
        cluster.misplaced_copies(&cluster.nodes(), &files).await,
        [""; 0]
    );
}

in_layouts!(tombstones_are_collected_after_their_time_and_files_are_not: packed, unpacked);
async fn tombstones_are_collected_after_their_time_and_files_are_not(layout: DiskLayout) {
    let settings = "repair: { compare_every: 1s, keep_tombstones: 4s }";
    let cluster = uncached(2)
        .layout(layout)
        .in_process()
        .nodes_yaml(settings)
        .start()
        .await;
    let files = cluster.fill("kept", 10).await;
    cluster.put("gone.jpg", b"cover").await;
    cluster.delete("gone.jpg").await;

    let kept = async || assert!(cluster.disk("a").holds_tombstone("gone.jpg"));
    throughout(Duration::from_secs(2), kept).await;
    wait_until_forgotten(&cluster, "gone.jpg").await;
    wait_for_comparisons(&cluster, "a", 2).await;

    assert_eq!(cluster.misplaced_copies(&["a", "b"], &files).await, [""; 0]);
    for id in ["a", "b"] {
        // More than once would mean that the owners hand the tombstone back and forth.
        assert_eq!(
            cluster
                .metrics(id)
                .await
                .total("thumbring_node_tombstones_collected_total"),
            1
        );
    }
    assert_eq!(cluster.put("gone.jpg", b"again").await.status, 201);
}

#[tokio::test]
async fn no_tombstone_is_collected_during_a_ring_change() {
    let plan = uncached(2).in_process().spares(1).nodes_yaml(FORGETFUL);
    let cluster = plan
        .nodes_yaml("migration: { files_per_second: 1 }")
        .start()
        .await;
    let mut files = cluster.fill("photos", 80).await;
    let epoch = cluster
        .admin(0)
        .apply(&cluster.ring_yaml(&["a", "b", "c"], ""))
        .await;
    let deleted: Vec<String> = files.keys().take(8).cloned().collect();
    for key in &deleted {
        cluster.delete(key).await;
        files.remove(key);
    }

    throughout(AGES, async || {
        for (id, key) in deleted.iter().flat_map(|key| [("a", key), ("b", key)]) {
            assert!(
                cluster.disk(id).holds_tombstone(key),
                "{id} collected {key}"
            );
        }
    })
    .await;
    assert_eq!(cluster.status().await.ring.phase, "migrating");

    cluster.admin(0).pace(0).await;
    cluster.wait_until_stable(epoch).await;
    wait_for_convergence(&cluster, &files).await;
}

#[tokio::test]
async fn a_tombstone_outlasts_its_time_until_the_absent_owner_has_it() {
    let mut cluster = uncached(3).in_process().nodes_yaml(FORGETFUL).start().await;
    let mut files = fill_primary(&cluster, "a", 5).await;
    let (key, _) = files.pop_first().expect("a file");
    cluster.kill("a");
    cluster.delete(&key).await;
    files.extend(fill_primary(&cluster, "a", 5).await);

    throughout(AGES, async || {
        assert!(cluster.disk("b").holds_tombstone(&key))
    })
    .await;
    // Without its events, a has only the comparison to learn from.
    cluster.flush_redis().await;

    assert_stays_deleted_as_a_returns(&mut cluster, &key, &files).await;
}

/// Backs a up, deletes a key, and restores a once the tombstone is gone and `meanwhile` has run.
async fn restore_an_old_backup(meanwhile: impl AsyncFnOnce(&mut Cluster)) {
    let mut cluster = uncached(3).nodes_yaml(FORGETFUL).start().await;
    let mut files = fill_primary(&cluster, "a", 5).await;
    let (data, backup) = (
        cluster.disk("a").root().to_owned(),
        cluster.folder().join("backup"),
    );
    cluster.freeze("a");
    let copied = Command::new("cp").arg("-a").args([&data, &backup]).status();
    assert!(copied.expect("run cp").success());
    cluster.thaw("a");
    cluster.wait_until_caught_up().await;

    // The uploads come before the delete, so they too are older than what has been collected. The
    // backup missed them, and they must not be taken for forgotten deletes.
    let (replaced, _) = files.pop_first().expect("a file");
    let (key, _) = files.pop_first().expect("a file");
    files.extend(fill_primary(&cluster, "a", 5).await);
    cluster.put(&replaced, b"newer").await;
    files.insert(replaced, Some(b"newer".to_vec()));
    cluster.delete(&key).await;
    wait_until_forgotten(&cluster, &key).await;
    meanwhile(&mut cluster).await;

    cluster.kill("a");
    fs::remove_dir_all(&data).expect("remove the data directory");
    fs::rename(&backup, &data).expect("restore the backup");

    assert_stays_deleted_as_a_returns(&mut cluster, &key, &files).await;
}

#[tokio::test]
async fn a_node_restored_from_an_old_backup_brings_nothing_back() {
    restore_an_old_backup(async |_| {}).await;
}

#[tokio::test]
async fn an_old_backup_brings_nothing_back_to_a_partner_whose_disk_was_replaced_since() {
    restore_an_old_backup(async |cluster| {
        cluster.kill("b");
        cluster.disk("b").wipe();
        cluster.wait_for_state("b", "down").await;
        cluster.restart_with("b", &["--replace-disk"]).await;
        cluster.wait_until_caught_up().await;
    })
    .await;
}

in_layouts!(a_copy_lost_after_tombstones_were_collected_is_not_taken_for_a_delete: packed, unpacked);
async fn a_copy_lost_after_tombstones_were_collected_is_not_taken_for_a_delete(layout: DiskLayout) {
    let mut cluster = uncached(2)
        .layout(layout)
        .in_process()
        .nodes_yaml(FORGETFUL)
        .start()
        .await;
    let files = cluster.fill("photos", 10).await;
    cluster.put("gone.jpg", b"cover").await;
    cluster.delete("gone.jpg").await;
    wait_until_forgotten(&cluster, "gone.jpg").await;

    cluster.kill("a");
    lose_last(&cluster, "a", &files, 3);
    cluster.restart("a").await;

    wait_for_convergence(&cluster, &files).await;
}
