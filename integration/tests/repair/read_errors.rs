//! A read error that passes loses nothing, and needs no operator.

use std::collections::BTreeSet;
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

/// Reads of these files, or of their segments, fail while the rest of the disk works.
async fn fail_bad_sectors(cluster: &mut Cluster, id: &str, files: &Files) -> FailingCalls {
    let disk = cluster.disk(id);
    let path = |key: &String| disk.place_of(key).expect("a copy").path;
    let paths = Vec::from_iter(files.keys().map(path).collect::<BTreeSet<_>>());
    cluster.fail_reads(id, &paths).await
}

in_layouts!(every_file_reads_again_after_every_owners_disk_has_failed_for_a_moment: packed, format_1);
async fn every_file_reads_again_after_every_owners_disk_has_failed_for_a_moment(
    layout: DiskLayout,
) {
    let mut cluster = uncached(2).layout(layout).start().await;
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

in_layouts!(files_that_every_owner_sent_to_quarantine_come_back: packed, unpacked);
async fn files_that_every_owner_sent_to_quarantine_come_back(layout: DiskLayout) {
    let mut cluster = uncached(2).layout(layout).start().await;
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
    assert!(salvaged.total(SALVAGED) > 0);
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

/// Stops everything, with these nodes' copies in quarantine as unreadable, though their bytes are
/// sound. Returns where they are. Every other owner must be down.
async fn stop_with_unreadable(
    cluster: &mut Cluster,
    ids: &[&str],
    keys: &[String],
) -> Vec<PathBuf> {
    let copies = || {
        ids.iter()
            .flat_map(|id| keys.iter().map(move |key| (*id, key)))
    };
    if !cluster.disk(ids[0]).is_packed(&keys[0]) {
        cluster.kill_everything();
        let moved = |(id, key): (_, &String)| quarantine(cluster, id, key, ",unreadable");
        return copies().map(moved).collect();
    }
    // Only the node can take a record out of its log, so the bytes are wrong until it has.
    assert!(copies().all(|(id, key)| cluster.disk(id).damage_body(key, 0)));
    wait_until("every copy is in quarantine", async || {
        for key in keys {
            cluster.proxy(0).get(key).expect(503).await;
        }
        copies().all(|(id, key)| !cluster.disk(id).has(key))
    })
    .await;
    cluster.kill_everything();
    let mut paths = Vec::new();
    for disk in ids.iter().map(|id| cluster.disk(id)) {
        for from in disk.quarantined() {
            let to = from.to_string_lossy().replace(",damaged", ",unreadable");
            disk.flip(&from, 0).expect("put the byte right");
            fs::rename(from, &to).expect("rename the file");
            paths.push(to.into());
        }
    }
    assert_eq!(paths.len(), copies().count());
    paths
}

in_layouts!(a_file_stays_503_while_it_is_unreadable_and_a_later_write_beats_it: packed, format_1);
async fn a_file_stays_503_while_it_is_unreadable_and_a_later_write_beats_it(layout: DiskLayout) {
    let mut cluster = uncached(2)
        .layout(layout)
        .nodes_yaml(FORGETFUL)
        .start()
        .await;
    let mut files = cluster.fill("photos", 3).await;
    let keys: Vec<String> = files.keys().cloned().collect();
    cluster.wait_until_caught_up().await;
    let paths = stop_with_unreadable(&mut cluster, &BOTH, &keys).await;
    // With a folder in its place, a file cannot be read until the test puts it back.
    let mut hidden = Vec::new();
    for path in paths {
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
    let mut cluster = uncached(2)
        .in_format_1()
        .nodes_yaml(FORGETFUL)
        .start()
        .await;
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
    cluster.upgrade().await;

    wait_until("the old file is closed", async || !old.exists()).await;
    wait_for_convergence(&cluster, &files).await;
    cluster.assert_serves(&files).await;
    cluster.assert_missing("deleted.jpg").await;
    wait_until_safe(&cluster).await;
}

in_layouts!(an_open_file_in_a_restored_backup_does_not_undo_a_delete: packed, format_1);
async fn an_open_file_in_a_restored_backup_does_not_undo_a_delete(layout: DiskLayout) {
    let mut cluster = uncached(2)
        .layout(layout)
        .nodes_yaml(FORGETFUL)
        .start()
        .await;
    cluster.put("deleted.jpg", b"cover").await;
    let backup = snapshot(&mut cluster, "a").await;
    cluster.kill("b");
    let open = stop_with_unreadable(&mut cluster, &["a"], &["deleted.jpg".into()])
        .await
        .remove(0);
    backup.wipe();
    cluster.disk("a").copy_to(&backup);
    cluster.start().await;
    wait_for_copy(&cluster, "a", "deleted.jpg", b"cover").await;
    cluster.delete("deleted.jpg").await;
    wait_until_forgotten(&cluster, "deleted.jpg").await;
    cluster.kill("a");
    cluster.disk("a").wipe();
    backup.copy_to(&cluster.disk("a"));
    assert!(open.exists());

    cluster.restart("a").await;

    wait_until("the file is closed", async || !open.exists()).await;
    wait_until_safe(&cluster).await;
    cluster.assert_missing("deleted.jpg").await;
}
