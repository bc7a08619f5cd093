//! The directories that a node refuses.

use std::fs;

use tempfile::TempDir;
use thumbring_store::{Directory, OpenError, Store};

use crate::disk::{Disk, cat, lock, marker, options};

#[test]
fn an_unmarked_directory_takes_no_writes() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("data/a");
    let opened = Store::open(lock(&path).unwrap(), options());
    assert!(matches!(opened, Err(OpenError::NoMarker(_))));
    assert!(!Directory::is_marked(&path));
    assert_eq!(fs::read_dir(path).unwrap().count(), 0);
}

#[test]
fn a_directory_serves_one_store_at_a_time() {
    let disk = Disk::new(2);
    assert!(matches!(
        lock(disk.folder.path()),
        Err(OpenError::Locked(_))
    ));
    drop(disk.store);
    assert_eq!(lock(disk.folder.path()).unwrap().marker().unwrap().depth, 2);
}

#[test]
fn another_nodes_or_clusters_directory_is_refused_by_name() {
    let disk = Disk::new(2);
    for (cluster, node) in [("thumbs", "b"), ("other", "a")] {
        let error =
            Directory::lock(disk.folder.path(), cluster, &node.parse().unwrap()).unwrap_err();
        assert!(
            error
                .to_string()
                .contains("belongs to node a of cluster thumbs"),
            "{error}"
        );
    }
}

#[test]
fn a_damaged_or_later_marker_is_refused_with_a_remedy() {
    let folder = TempDir::new().unwrap();
    let good = include_str!("fixtures/format-1/marker.json");
    let depth = |depth| good.replace("\"depth\": 2", &format!("\"depth\": {depth}"));
    for (text, remedy) in [
        ("", "--replace-disk"),
        ("[]", "--replace-disk"),
        (&good[..40], "--replace-disk"),
        (&depth(0), "--replace-disk"),
        (&depth(4), "--replace-disk"),
        ("{\"format\": 3}", "upgrade"),
    ] {
        fs::write(folder.path().join("marker.json"), text).unwrap();
        let error = lock(folder.path()).unwrap_err().to_string();
        assert!(
            error.contains("marker.json") && error.contains(remedy),
            "{text}: {error}"
        );
    }
}

#[test]
fn files_that_lost_their_marker_are_not_marked_afresh() {
    let disk = Disk::new(2);
    disk.put(&cat(), 1, b"a cat");
    let file = disk.path_of(&cat());
    drop(disk.store);
    fs::remove_file(disk.folder.path().join("marker.json")).unwrap();
    let mut directory = lock(disk.folder.path()).unwrap();
    assert!(matches!(
        directory.mark(marker(2)),
        Err(OpenError::BadMarker(..))
    ));
    fs::remove_file(file).unwrap();
    directory.mark(marker(2)).unwrap();
}

#[test]
fn a_directory_whose_files_cannot_be_listed_is_not_marked() {
    let folder = TempDir::new().unwrap();
    // A link to itself fails every listing, even for root.
    std::os::unix::fs::symlink("files", folder.path().join("files")).unwrap();
    let mut directory = lock(folder.path()).unwrap();

    assert!(matches!(directory.mark(marker(2)), Err(OpenError::Io(..))));

    assert!(!folder.path().join("marker.json").exists());
}
