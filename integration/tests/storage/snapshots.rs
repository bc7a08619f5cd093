//! `thumbring snapshot`, and plain copies of a node that is compacting.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use thumbring_integration::{Cluster, Disk, Files, Load, content, wait_until};
use thumbring_protocol::storage::{HOLD_LEASE, ReleaseHold, RenewHold, TakeHold};
use tokio::time::sleep;

use crate::support::{call, data_of, files_under, seal, segments_of, snapshot, upload_pictures};

/// Asserts that a copy of a data directory has these files, as `export` reads it.
async fn assert_exports(cluster: &Cluster, copy: &Path, files: &Files) {
    let out = tempfile::tempdir_in(cluster.folder()).unwrap();
    let [from, to] = [copy, out.path()].map(|path| path.to_str().unwrap());
    let args = ["export", to, "--from-data", from];
    let output = cluster.run(&args).await;
    match cluster.nodes().len() {
        1 => drop(output.success()),
        _ => output.assert_failure(1, &["nodes not given in this run"]),
    }
    for (key, body) in files {
        assert!(fs::read(out.path().join(key)).ok() == *body, "{key}");
    }
}

async fn restore(cluster: &mut Cluster, id: &str, copy: &Path) {
    cluster.kill(id);
    cluster.disk(id).wipe();
    Disk::at(copy).copy_to(&cluster.disk(id));
    cluster.restart(id).await;
    cluster.wait_until_caught_up().await;
}

async fn freed(cluster: &Cluster) -> u64 {
    let metrics = cluster.metrics("a").await;
    metrics.total("thumbring_node_compacted_bytes_total")
}

#[tokio::test]
async fn snapshots_and_plain_copies_of_a_compacting_node_restore_every_file_held_throughout() {
    let cluster = Cluster::of(1).nodes_yaml("copies: 1\nstorage: { erase_within: 1s }");
    let mut cluster = cluster.start().await;
    let mut held = upload_pictures(&cluster, "held", 30).await;
    held.insert("large".into(), Some(content("large", 3 << 19)));
    cluster.put("large", &content("large", 3 << 19)).await;
    let load = Load::on(&cluster).also_reading(&held).start().await;

    // Each delete makes the node rewrite a segment that has held files, while copies are made.
    let doom = async || {
        cluster.put("doomed", content("doomed", 20 << 10)).await;
        cluster.delete("doomed").await;
    };
    let mut copies = Vec::new();
    for round in 0..2 {
        held.extend(upload_pictures(&cluster, &format!("more{round}"), 5).await);
        doom().await;
        let made = cluster.folder().join(format!("snapshot{round}"));
        snapshot(&cluster, "a", &made).await.success();
        copies.push((made, held.clone()));
        let plain = cluster.folder().join(format!("plain{round}"));
        // A slow tool: it lists the files, and the node compacts before each segment is copied.
        let data = data_of(&cluster, "a");
        for path in files_under(&data) {
            if path.starts_with(data.join("segments")) {
                doom().await;
                cluster.run(&["compact"]).await.success();
            }
            let to = plain.join(path.strip_prefix(&data).unwrap());
            fs::create_dir_all(to.parent().unwrap()).unwrap();
            match fs::copy(&path, to) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                copied => drop(copied.unwrap()),
            }
        }
        copies.push((plain, held.clone()));
    }
    load.finish().await;
    assert!(freed(&cluster).await > 0);

    for (copy, held) in &copies {
        // A plain copy may lack segments that its manifest names, and `export` then says so.
        if copy.to_string_lossy().contains("snapshot") {
            assert_exports(&cluster, copy, held).await;
        }
        restore(&mut cluster, "a", copy).await;
        cluster.restart("proxy0").await;
        cluster.wait_until_caught_up().await;
        cluster.assert_serves(held).await;
    }
}

#[tokio::test]
async fn a_snapshot_is_links_to_one_moment_whether_the_node_runs_or_not() {
    let mut cluster = Cluster::of(2).start().await;
    let data = data_of(&cluster, "a");
    let mut then = upload_pictures(&cluster, "album", 6).await;
    cluster.delete("album/0.jpg").await;
    then.insert("album/0.jpg".into(), None);
    let [running, stopped] = ["running", "stopped"].map(|it| cluster.folder().join("new").join(it));

    let said = snapshot(&cluster, "a", &running).await.success();
    cluster.kill("a");
    snapshot(&cluster, "a", &stopped).await.success();

    assert!(said.contains("is a snapshot of node a"), "{said}");
    let inode = |folder: &Path| fs::metadata(&segments_of(folder)[0]).unwrap().ino();
    assert_eq!(inode(&running), inode(&data));
    let bytes = |folder: &Path| Vec::from_iter(files_under(folder).iter().flat_map(fs::read));
    let before = [bytes(&running), bytes(&stopped)];
    cluster.restart("a").await;
    cluster.wait_until_caught_up().await;
    let mut now = then.clone();
    now.extend(upload_pictures(&cluster, "later", 3).await);
    cluster.delete("album/1.jpg").await;
    now.insert("album/1.jpg".into(), None);
    cluster.run(&["compact"]).await.success();
    assert!(before == [bytes(&running), bytes(&stopped)]);
    assert!(!cluster.log("a").contains("stays catching-up"));

    then.insert("later/0.jpg".into(), None);
    for copy in [running, stopped] {
        assert!(!copy.join("index").exists() && !copy.join("tmp").exists());
        assert_exports(&cluster, &copy, &then).await;
        let logged = cluster.log("a").len();
        restore(&mut cluster, "a", &copy).await;
        assert!(cluster.log("a")[logged..].contains("was copied or restored"));
        cluster.kill("b");
        cluster.assert_serves(&now).await;
        cluster.restart("b").await;
        cluster.wait_until_caught_up().await;
    }
    cluster.run(&["verify"]).await.success();
}

#[tokio::test]
async fn a_restored_snapshot_does_not_bring_back_a_file_whose_tombstone_is_collected() {
    let cluster = Cluster::of(2).nodes_yaml("repair: { keep_tombstones: 1s }");
    let mut cluster = cluster.start().await;
    let mut files = upload_pictures(&cluster, "album", 3).await;
    let copy = cluster.folder().join("snapshot");
    snapshot(&cluster, "a", &copy).await.success();
    cluster.delete("album/0.jpg").await;
    files.insert("album/0.jpg".into(), None);
    wait_until("b has collected the tombstone", async || {
        let metrics = cluster.metrics("b").await;
        metrics.total("thumbring_node_tombstones_collected_total") == 1
    })
    .await;

    restore(&mut cluster, "a", &copy).await;

    cluster.kill("b");
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn a_bad_destination_is_refused_and_nothing_is_left_or_overwritten() {
    let cluster = Cluster::of(1).nodes_yaml("copies: 1").start().await;
    upload_pictures(&cluster, "album", 1).await;
    let (folder, data) = (cluster.folder().join("backups"), data_of(&cluster, "a"));
    fs::create_dir_all(folder.join("cut.incomplete")).unwrap();
    fs::write(folder.join("notes"), "mine").unwrap();
    std::os::unix::fs::symlink(&data, cluster.folder().join("alias")).unwrap();

    for (into, status, cause) in [
        (folder.clone(), 2, "not an empty folder"),
        (folder.join("notes"), 2, "not an empty folder"),
        (data.clone(), 2, "not an empty folder"),
        (data.join("new/deeper"), 2, "inside the data directory"),
        (cluster.folder().join("alias/x"), 2, "inside the data"),
        (folder.join("notes/below"), 1, "Not a directory"),
        (folder.join("cut"), 1, "was cut short; remove it"),
    ] {
        let output = snapshot(&cluster, "a", &into).await;
        output.assert_failure(status, &[cause]);
    }
    let device = |path: &Path| fs::metadata(path).unwrap().dev();
    let elsewhere = tempfile::tempdir_in("/dev/shm").ok();
    if let Some(elsewhere) = elsewhere.filter(|it| device(it.path()) != device(&data)) {
        let output = snapshot(&cluster, "a", &elsewhere.path().join("a")).await;
        output.assert_failure(2, &["another filesystem"]);
    }

    // Another snapshot is under way, so this one fails after it has begun.
    let hold = call(&cluster, "a", &TakeHold::default()).await;
    let output = snapshot(&cluster, "a", &folder.join("second")).await;
    output.assert_failure(1, &["another snapshot"]);
    assert!(!call(&cluster, "a", &RenewHold(hold.id + 1)).await);
    assert!(call(&cluster, "a", &ReleaseHold(hold.id)).await);
    assert!(!call(&cluster, "a", &ReleaseHold(hold.id)).await);
    seal(&cluster, "a").await;

    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
    assert_eq!(fs::read_to_string(folder.join("notes")).unwrap(), "mine");
    assert!(!data.join("new").exists());
}

#[tokio::test]
async fn a_hold_lasts_while_it_is_renewed_and_ends_if_the_command_dies() {
    let cluster = Cluster::of(1).in_process().nodes_yaml("copies: 1");
    let cluster = cluster.start().await;
    let files = upload_pictures(&cluster, "album", 4).await;
    let hold = call(&cluster, "a", &TakeHold::default()).await;
    for key in files.keys().skip(1) {
        cluster.delete(key).await;
    }

    for _ in 0..4 {
        sleep(HOLD_LEASE / 2).await;
        assert!(call(&cluster, "a", &RenewHold(hold.id)).await);
    }
    assert_eq!(freed(&cluster).await, 0);
    sleep(HOLD_LEASE * 2).await;

    assert!(
        freed(&cluster).await > 0,
        "a segment that is mostly dead stays"
    );
    assert!(!call(&cluster, "a", &ReleaseHold(hold.id)).await);
}
