//! A node whose files are removed or rolled back stops vouching for them, and refills.

use std::fs;
use std::time::Duration;

use thumbring_integration::{Cluster, Disk, Files, Status, eventually_within};

use crate::support::*;

const OLDER: &str = "older state";
const WATCH: Duration = Duration::from_millis(1500);

async fn wait_until_blamed(cluster: &Cluster, id: &str, cause: &str) {
    eventually_within(Duration::from_secs(60), cause, async || {
        let node = cluster.status().await.node(id).clone();
        let is_blamed = node.state == "catching-up" && node.blames(cause);
        is_blamed.then_some(()).ok_or(node)
    })
    .await;
}

/// Takes a snapshot of a, and then deletes one file, overwrites one and adds one.
async fn snapshot_and_move_on(cluster: &mut Cluster) -> (Disk, Files, String) {
    let mut files = fill_primary(cluster, "a", 10).await;
    let snapshot = snapshot(cluster, "a").await;
    let (deleted, _) = files.pop_first().expect("a file");
    let (overwritten, _) = files.pop_first().expect("a file");
    files.extend(fill_primary(cluster, "a", 1).await);
    cluster.put(&overwritten, b"newer").await;
    files.insert(overwritten, Some(b"newer".to_vec()));
    cluster.delete(&deleted).await;
    cluster.wait_until_caught_up().await;
    (snapshot, files, deleted)
}

/// With b down, a must neither call itself up nor serve the past. With b back, all is right.
async fn assert_old_state_is_held_back(
    cluster: &mut Cluster,
    cause: &str,
    files: &Files,
    deleted: &str,
) {
    wait_until_blamed(cluster, "a", cause).await;
    throughout(WATCH, async || {
        assert_eq!(cluster.status().await.node("a").state, "catching-up");
        cluster.proxy(0).get(deleted).expect(503).await;
    })
    .await;

    cluster.restart("b").await;
    wait_until_safe(cluster).await;
    cluster.assert_serves(files).await;
    cluster.kill("b");
    cluster.assert_serves(files).await;
    cluster.assert_missing(deleted).await;
}

in_layouts!(files_removed_under_an_idle_node_are_noticed_and_refilled: unpacked, format_1);
async fn files_removed_under_an_idle_node_are_noticed_and_refilled(layout: DiskLayout) {
    let mut cluster = uncached(2).layout(layout).start().await;
    let files = cluster.fill("photos", 60).await;
    cluster.wait_until_caught_up().await;
    cluster.kill("b");
    let (removed, kept): (Files, Files) = files
        .clone()
        .into_iter()
        .partition(|it| it.0.ends_with("1.jpg"));
    remove_copies(&cluster, "a", removed.keys());

    wait_until_blamed(&cluster, "a", "files were removed").await;

    cluster.assert_serves(&kept).await;
    for key in removed.keys() {
        cluster.proxy(0).get(key).expect(503).await;
    }
    cluster.restart("b").await;
    wait_for_convergence(&cluster, &files).await;
    wait_until_safe(&cluster).await;
}

#[tokio::test]
async fn a_segment_removed_under_an_idle_node_is_noticed_and_uncovers_no_older_version() {
    let mut cluster = uncached(2).start().await;
    let mut files = fill_primary(&cluster, "a", 10).await;
    end_segment(&mut cluster, "a").await;
    let (deleted, _) = files.pop_first().expect("a file");
    let (overwritten, _) = files.pop_first().expect("a file");
    cluster.delete(&deleted).await;
    cluster.put(&overwritten, b"newer").await;
    let mut removed = cluster.fill("photos", 10).await;
    removed.insert(overwritten, Some(b"newer".to_vec()));
    cluster.wait_until_caught_up().await;
    cluster.kill("b");

    remove_copies(
        &cluster,
        "a",
        [removed.keys().find(|it| it.starts_with("photos/")).unwrap()],
    );

    wait_until_blamed(&cluster, "a", LOST_RECORDS).await;
    assert!(
        cluster
            .disk("a")
            .find(&deleted)
            .is_some_and(|it| it.body.is_some())
    );
    for key in removed.keys() {
        cluster.proxy(0).get(key).expect(503).await;
    }
    files.extend(removed);
    assert_old_state_is_held_back(&mut cluster, LOST_RECORDS, &files, &deleted).await;
}

#[tokio::test]
async fn an_index_removed_under_a_node_is_rebuilt_with_no_help() {
    let mut cluster = uncached(2).start().await;
    let files = cluster.fill("photos", 30).await;
    cluster.wait_until_caught_up().await;
    cluster.kill("b");

    cluster.disk("a").remove_index();

    thumbring_integration::wait_until("a has rebuilt its index", async || {
        let metrics = cluster.metrics("a").await;
        metrics.total("thumbring_node_index_rebuilds_total") == 1
    })
    .await;
    cluster.wait_for_state("a", "up").await;
    cluster.assert_serves(&files).await;
    cluster.assert_missing("never.jpg").await;
}

in_layouts!(an_export_does_not_pass_over_files_that_were_removed_a_moment_ago: packed, unpacked);
async fn an_export_does_not_pass_over_files_that_were_removed_a_moment_ago(layout: DiskLayout) {
    let mut cluster = uncached(2).layout(layout).start().await;
    let files = cluster.fill("photos", 60).await;
    cluster.wait_until_caught_up().await;
    cluster.kill("b");
    remove_copies(&cluster, "a", files.keys().take(18));

    let export = cluster.run(&["export", "backup"]).await;

    if layout == DiskLayout::Packed && export.code == Some(0) {
        // The node had not noticed yet, and still had the segment open.
        for (key, body) in &files {
            assert_eq!(
                &fs::read(cluster.folder().join("backup").join(key)).ok(),
                body
            );
        }
    } else {
        export.assert_failure(1, &["node a is catching up"]);
    }
}

in_layouts!(a_node_whose_whole_folder_of_files_is_removed_refills: packed, unpacked);
async fn a_node_whose_whole_folder_of_files_is_removed_refills(layout: DiskLayout) {
    let cluster = uncached(2).layout(layout).start().await;
    let files = cluster.fill("photos", 30).await;
    cluster.wait_until_caught_up().await;

    let name = if layout == DiskLayout::Packed {
        "segments"
    } else {
        "files"
    };
    let folder = cluster.disk("a").root().join(name);
    fs::rename(folder, cluster.folder().join("gone")).expect("take the files away");

    cluster.assert_serves(&files).await;
    wait_for_convergence(&cluster, &files).await;
    wait_until_safe(&cluster).await;
}

#[tokio::test]
async fn a_node_whose_disk_comes_unmounted_stops_and_writes_nothing() {
    let mut cluster = uncached(2).start().await;
    let root = cluster.disk("a").root().to_owned();

    fs::rename(&root, cluster.folder().join("unmounted")).expect("take the disk away");
    fs::create_dir(&root).expect("leave a mount point");

    assert_eq!(cluster.process("a").wait().await.code(), Some(1));
    assert!(cluster.log("a").contains("not mounted"));
    assert_eq!(root.read_dir().expect("the mount point").count(), 0);
}

in_layouts!(an_old_snapshot_copied_over_a_running_node_brings_nothing_back: packed, format_1);
async fn an_old_snapshot_copied_over_a_running_node_brings_nothing_back(layout: DiskLayout) {
    let mut cluster = uncached(2)
        .layout(layout)
        .nodes_yaml(FORGETFUL)
        .start()
        .await;
    let (snapshot, files, deleted) = snapshot_and_move_on(&mut cluster).await;
    wait_until_forgotten(&cluster, &deleted).await;
    cluster.kill("b");

    snapshot.copy_to(&cluster.disk("a"));

    let cause = if layout == DiskLayout::Packed {
        LOST_RECORDS
    } else {
        OLDER
    };
    assert_old_state_is_held_back(&mut cluster, cause, &files, &deleted).await;
}

in_layouts!(a_node_restored_while_its_partner_is_down_stays_catching_up: packed, format_1);
async fn a_node_restored_while_its_partner_is_down_stays_catching_up(layout: DiskLayout) {
    let mut cluster = uncached(3).layout(layout).start().await;
    let (snapshot, files, deleted) = snapshot_and_move_on(&mut cluster).await;
    cluster.kill("b");
    cluster.kill("a");
    cluster.disk("a").wipe();
    snapshot.copy_to(&cluster.disk("a"));

    cluster.restart("a").await;
    wait_until_blamed(&cluster, "a", OLDER).await;
    // Once it has saved that, it remembers across a restart.
    let record = cluster.disk("a").root().join("recovery.json");
    let is_saved = async || fs::read_to_string(&record).is_ok_and(|it| it.contains("rolled-back"));
    thumbring_integration::wait_until("a has saved its state", is_saved).await;
    cluster.kill_everything();
    for name in ["redis", "a", "c", "proxy0"] {
        cluster.restart(name).await;
    }

    assert_old_state_is_held_back(&mut cluster, OLDER, &files, &deleted).await;
}

#[tokio::test]
async fn a_restored_node_learns_from_a_third_that_it_is_old() {
    let mut cluster = uncached(3).nodes_yaml(FORGETFUL).start().await;
    let (snapshot, files, deleted) = snapshot_and_move_on(&mut cluster).await;
    let shared_with_c = cluster.key_with_primary("c");
    cluster.proxy(0).delete(&shared_with_c).expect(404).await;
    wait_until_forgotten(&cluster, &shared_with_c).await;
    cluster.kill_everything();
    cluster.disk("a").wipe();
    snapshot.copy_to(&cluster.disk("a"));

    for name in ["redis", "a", "c", "proxy0"] {
        cluster.restart(name).await;
    }

    let waits = |status: &Status| status.node("a").blames("waits for node b");
    cluster.wait_for_status("a waits for b", waits).await;
    assert_old_state_is_held_back(&mut cluster, OLDER, &files, &deleted).await;
}

#[tokio::test]
async fn a_change_of_permissions_does_not_make_a_directory_a_copy() {
    let mut cluster = uncached(2).start().await;
    snapshot(&mut cluster, "a").await;
    cluster.kill("b");
    cluster.kill("a");
    let mut chmod = std::process::Command::new("chmod");
    let changed = chmod
        .args(["-R", "g+w"])
        .arg(cluster.disk("a").root())
        .status();
    assert!(changed.expect("run chmod").success());
    cluster.wait_for_state("a", "down").await;

    cluster.restart("a").await;

    cluster.wait_for_state("a", "up").await;
}
