//! A full disk gives a fallback upload or 507, keeps no partial file, and still reads and deletes.
//!
//! For a disk that is really full, a node runs in a user namespace of its own with a small tmpfs as
//! its data directory. That needs no privileges, only a kernel that allows user namespaces.

use std::fs;
use std::io::ErrorKind;
use std::process::Command;

use thumbring_integration::{Builder, Cluster, Disk, Files, content, wait_until};

use crate::support::*;

const NO_ROOM: &str = "storage: { reserve: 1000000GiB }";
const SMALL_RESERVE: &str = "storage: { reserve: 256KiB }";
pub const FEW_BYTES: &str = "size=3m";
const FEW_INODES: &str = "size=64m,nr_inodes=500";

pub fn on_tmpfs(plan: Builder, id: &str, limits: &str) -> Builder {
    let allowed = Command::new("unshare")
        .args(["-rm", "true"])
        .output()
        .expect("run unshare");
    assert!(
        allowed.status.success(),
        "this test needs user namespaces: {allowed:?}"
    );
    let script = format!(r#"mkdir -p data && mount -t tmpfs -o {limits} none data && exec "$@""#);
    plan.nodes_yaml(SMALL_RESERVE)
        .wrapper(id, &["unshare", "-rm", "sh", "-c", &script, "sh"])
}

/// A node's tmpfs, which from outside is visible only through the node's process.
fn tmpfs_of(cluster: &mut Cluster, id: &str) -> Disk {
    let pid = cluster.process(id).pid();
    Disk::at(format!(
        "/proc/{pid}/root{}",
        cluster.disk(id).root().display()
    ))
}

pub async fn make_full(cluster: &mut Cluster, id: &str) {
    cluster.kill(id);
    cluster.wait_for_state(id, "down").await;
    cluster.set_nodes_yaml(id, NO_ROOM);
    cluster.restart(id).await;
    cluster.wait_until_caught_up().await;
}

async fn delete_some(cluster: &Cluster, files: &mut Files, count: usize) {
    for (key, body) in files.iter_mut().take(count) {
        assert_eq!(cluster.delete(key).await.copies(), 2, "{key}");
        *body = None;
    }
}

/// With a full and b not: uploads, overwrites and deletes of keys of which either is the primary.
async fn assert_b_stands_in(cluster: &Cluster, full: &Disk, files: &mut Files) {
    delete_some(cluster, files, 3).await;
    let overwritten = files.keys().last().expect("a key").clone();
    let (on_a, on_b) = (cluster.key_with_primary("a"), cluster.key_with_primary("b"));
    for key in [on_a, on_b, overwritten] {
        let body = content("newer", 100_000);
        assert_eq!(cluster.put(&key, &body).await.copies(), 1, "{key}");
        files.insert(key, Some(body));
    }

    cluster.assert_serves(files).await;
    assert_eq!(cluster.status().await.node("a").state, "catching-up");
    assert_eq!(full.contents().len(), files.len() - 2);
    wait_until("no partial file is left", async || {
        full.temporary_files().is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_node_at_its_reserve_is_stood_in_for_and_catches_up_later() {
    let mut cluster = uncached(2).start().await;
    let mut files = fill_primary(&cluster, "a", 8).await;
    make_full(&mut cluster, "a").await;

    assert_b_stands_in(&cluster, &cluster.disk("a"), &mut files).await;

    cluster.set_nodes_yaml("a", SMALL_RESERVE);
    cluster.restart("a").await;
    wait_for_convergence(&cluster, &files).await;
    assert_eq!(cluster.status().await.dead_letters, Some(0));
}

in_layouts!(with_every_owner_at_its_reserve_uploads_get_507_and_change_nothing: packed, format_1);
async fn with_every_owner_at_its_reserve_uploads_get_507_and_change_nothing(layout: DiskLayout) {
    let mut cluster = uncached(2).layout(layout).start().await;
    let mut files = cluster.fill("photos", 8).await;
    make_full(&mut cluster, "a").await;
    make_full(&mut cluster, "b").await;

    for (key, length) in [
        ("photos/7.jpg", 10),
        ("new.jpg", 10),
        ("large.jpg", 5 << 20),
    ] {
        cluster
            .proxy(0)
            .put(key, content(key, length))
            .send()
            .await
            .assert_refusal(507);
    }

    delete_some(&cluster, &mut files, 3).await;
    cluster.assert_serves(&files).await;
    assert_eq!(cluster.misplaced_copies(&["a", "b"], &files).await, [""; 0]);
}

async fn uploads_fill_the_disks(layout: DiskLayout, limits: &str) {
    let mut cluster = on_tmpfs(
        on_tmpfs(uncached(2).layout(layout), "a", limits),
        "b",
        limits,
    )
    .start()
    .await;
    let mut files = Files::new();

    let refusal = loop {
        assert!(files.len() < 500, "the disks never filled");
        let key = format!("photos/{:03}.jpg", files.len());
        let body = content(&key, 50_000);
        let reply = cluster.proxy(0).put(&key, &body).send().await;
        if reply.status != 201 {
            cluster.assert_missing(&key).await;
            break reply;
        }
        files.insert(key, Some(body));
    };

    refusal.assert_refusal(507);
    delete_some(&cluster, &mut files, 10).await;
    cluster.assert_serves(&files).await;
    for id in ["a", "b"] {
        let disk = tmpfs_of(&mut cluster, id);
        assert!(disk.contents().len() > 10);
        wait_until("no partial file is left", async || {
            disk.temporary_files().is_empty()
        })
        .await;
    }
}

in_layouts!(uploads_stop_with_507_while_there_are_bytes_left_for_deletes: packed, unpacked);
async fn uploads_stop_with_507_while_there_are_bytes_left_for_deletes(layout: DiskLayout) {
    uploads_fill_the_disks(layout, FEW_BYTES).await;
}

// Packed files take no inodes.
in_layouts!(uploads_stop_with_507_while_there_are_inodes_left_for_deletes: unpacked);
async fn uploads_stop_with_507_while_there_are_inodes_left_for_deletes(layout: DiskLayout) {
    uploads_fill_the_disks(layout, FEW_INODES).await;
}

/// Another program takes the last byte or inode of a's disk, reserve and all, and later frees it.
async fn something_else_fills_the_disk(layout: DiskLayout, limits: &str) {
    let mut cluster = on_tmpfs(uncached(2).layout(layout), "a", limits)
        .start()
        .await;
    let mut files = fill_primary(&cluster, "a", 8).await;
    let disk = tmpfs_of(&mut cluster, "a");
    let junk = disk.root().join("junk");
    fs::create_dir(&junk).expect("create a folder");
    let mut writes = (0..10_000).map(|number| fs::write(junk.join(number.to_string()), [1; 4096]));
    let error = writes.find_map(Result::err).expect("the disk fills");
    assert_eq!(error.kind(), ErrorKind::StorageFull);

    assert_b_stands_in(&cluster, &disk, &mut files).await;

    fs::remove_dir_all(&junk).expect("free the space");
    cluster.wait_until_caught_up().await;
    cluster.kill("b");
    cluster.assert_serves(&files).await;
}

in_layouts!(a_node_without_a_free_byte_deletes_and_recovers_by_itself: packed, unpacked);
async fn a_node_without_a_free_byte_deletes_and_recovers_by_itself(layout: DiskLayout) {
    something_else_fills_the_disk(layout, FEW_BYTES).await;
}

in_layouts!(a_node_without_a_free_inode_deletes_and_recovers_by_itself: packed, format_1);
async fn a_node_without_a_free_inode_deletes_and_recovers_by_itself(layout: DiskLayout) {
    something_else_fills_the_disk(layout, FEW_INODES).await;
}
