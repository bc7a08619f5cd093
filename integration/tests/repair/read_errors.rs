//! A read error that passes loses nothing, and needs no operator.

use std::fs;
use std::path::PathBuf;

use thumbring_integration::{Cluster, FailingCalls, Files, wait_until};

use crate::support::*;

const BOTH: [&str; 2] = ["a", "b"];

async fn assert_unavailable(cluster: &Cluster, files: &Files) {
    // The second read comes after the first has sent the file to quarantine.
    for key in files.keys().chain(files.keys()) {
        cluster.proxy(0).get(key).expect(503).await;
    }
}

/// Reads fail wherever these files are moved to, while the rest of the disk works.
async fn fail_bad_sectors(cluster: &mut Cluster, id: &str, files: &Files) -> FailingCalls {
    let disk = cluster.disk(id);
    let path = |key: &String| disk.path_of(key).expect("a copy");
    let paths: Vec<PathBuf> = files.keys().map(path).collect();
    cluster.fail_reads(id, &paths).await
}

#[tokio::test]
async fn every_file_reads_again_after_every_owners_disk_has_failed_for_a_moment() {
    let mut cluster = uncached(2).start().await;
    let files = cluster.fill("photos", 20).await;
    cluster.wait_until_caught_up().await;
    let mut faults = [
        cluster.fail_reads("a", &[]).await,
        cluster.fail_reads("b", &[]).await,
    ];

    assert_unavailable(&cluster, &files).await;
    let said = wait_until_status_says(&cluster, "its disk fails: Input/output error").await;
    assert!(!said.starts_with("Your files are safe"), "{said}");
    assert_eq!(cluster.run(&["verify"]).await.code, Some(1));
    for fault in &mut faults {
        fault.end().await;
    }

    wait_for_convergence(&cluster, &files).await;
    cluster.assert_serves(&files).await;
    assert_eq!(cluster.status().await.losses, [""; 0]);
}

#[tokio::test]
async fn files_that_every_owner_sent_to_quarantine_come_back() {
    let mut cluster = uncached(2).start().await;
    let files = cluster.fill("photos", 10).await;
    cluster.wait_until_caught_up().await;
    let mut faults = [
        fail_bad_sectors(&mut cluster, "a", &files).await,
        fail_bad_sectors(&mut cluster, "b", &files).await,
    ];

    for key in files.keys().chain(files.keys()) {
        let status = cluster.proxy(0).get(key).send().await.status;
        assert!(matches!(status, 200 | 503), "{key} gave {status}");
    }
    for fault in &mut faults {
        fault.end().await;
    }

    wait_for_convergence(&cluster, &files).await;
    cluster.assert_serves(&files).await;
    let salvaged = cluster.metrics("a").await;
    assert!(salvaged.total("thumbring_node_salvaged_files_total") > 0);
    wait_until_safe(&cluster).await;
}

/// Moves a stopped node's copy to quarantine, as the node does. Returns where it is.
fn quarantine(cluster: &Cluster, id: &str, key: &str, mark: &str) -> PathBuf {
    let disk = cluster.disk(id);
    let from = disk.path_of(key).expect("a copy");
    let name = from.file_name().expect("a name").to_string_lossy();
    let to = disk
        .root()
        .join(format!("quarantine/0badf00d-{name}{mark}"));
    fs::rename(&from, &to).expect("move the file");
    to
}

#[tokio::test]
async fn a_file_stays_503_while_it_is_unreadable_and_a_later_write_beats_it() {
    let mut cluster = uncached(2).nodes_yaml(FORGETFUL).start().await;
    let mut files = cluster.fill("photos", 3).await;
    let keys: Vec<String> = files.keys().cloned().collect();
    cluster.wait_until_caught_up().await;
    cluster.kill_everything();
    // With a folder in its place, a file cannot be read until the test puts it back.
    let mut hidden = Vec::new();
    for (id, key) in BOTH
        .iter()
        .flat_map(|id| keys.iter().map(move |key| (id, key)))
    {
        let path = quarantine(&cluster, id, key, ",unreadable");
        let away = cluster.folder().join(format!("hidden-{}", hidden.len()));
        fs::rename(&path, &away).expect("hide the file");
        std::os::unix::fs::symlink(&path, &path).expect("leave a loop");
        hidden.push((away, path));
    }
    cluster.start().await;

    wait_until_status_says(&cluster, "3 files in quarantine").await;
    assert_unavailable(&cluster, &files).await;
    assert_eq!(cluster.run(&["verify"]).await.code, Some(1));
    cluster.put(&keys[0], b"newer").await;
    let export = cluster.run(&["export", "backup"]).await;
    export.assert_failure(1, &["no owner can read 2 of the keys"]);
    let exported = fs::read(cluster.folder().join("backup").join(&keys[0]));
    assert_eq!(exported.expect("the readable file"), b"newer");
    files.insert(keys[0].clone(), Some(b"newer".to_vec()));
    cluster.proxy(0).delete(&keys[1]).send().await;
    files.remove(&keys[1]);
    let is_kept = async || assert!(cluster.disk("a").holds_tombstone(&keys[1]));
    throughout(std::time::Duration::from_secs(2), is_kept).await;

    for (away, path) in hidden {
        fs::rename(away, path).expect("put the file back");
    }
    wait_until_forgotten(&cluster, &keys[1]).await;
    wait_for_convergence(&cluster, &files).await;
    cluster.assert_serves(&files).await;
    cluster.assert_missing(&keys[1]).await;
    wait_until("no loss is reported", async || {
        cluster.status().await.losses.is_empty()
    })
    .await;
}

#[tokio::test]
async fn what_an_earlier_release_quarantined_comes_back_unless_it_may_have_been_deleted() {
    let mut cluster = uncached(2).nodes_yaml(FORGETFUL).start().await;
    cluster.put("deleted.jpg", b"cover").await;
    cluster.wait_until_caught_up().await;
    let old = quarantine(&cluster, "a", "deleted.jpg", "");
    cluster.delete("deleted.jpg").await;
    wait_until_forgotten(&cluster, "deleted.jpg").await;
    let files = cluster.fill("photos", 5).await;
    cluster.wait_until_caught_up().await;
    cluster.kill_everything();
    for (id, key) in BOTH
        .iter()
        .flat_map(|id| files.keys().map(move |key| (id, key)))
    {
        quarantine(&cluster, id, key, "");
    }

    cluster.start().await;

    wait_until("the old file is closed", async || !old.exists()).await;
    wait_for_convergence(&cluster, &files).await;
    cluster.assert_serves(&files).await;
    cluster.assert_missing("deleted.jpg").await;
    wait_until_safe(&cluster).await;
}

#[tokio::test]
async fn an_open_file_in_a_restored_backup_does_not_undo_a_delete() {
    let mut cluster = uncached(2).nodes_yaml(FORGETFUL).start().await;
    cluster.put("deleted.jpg", b"cover").await;
    let backup = snapshot(&mut cluster, "a").await;
    cluster.delete("deleted.jpg").await;
    wait_until_forgotten(&cluster, "deleted.jpg").await;
    cluster.kill("a");
    cluster.disk("a").wipe();
    backup.copy_to(&cluster.disk("a"));
    let open = quarantine(&cluster, "a", "deleted.jpg", ",unreadable");

    cluster.restart("a").await;

    wait_until("the file is closed", async || !open.exists()).await;
    wait_until_safe(&cluster).await;
    cluster.assert_missing("deleted.jpg").await;
}
