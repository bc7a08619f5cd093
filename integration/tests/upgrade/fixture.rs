//! Data directories that the first release wrote, which every later release must open and serve.
//!
//! Never regenerate the fixture: a new format gets its own. [`record`] shows how it was made.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use thumbring_integration::{Cluster, Disk, wait_until};

use crate::{ABC, files_under, old_binary, samples, unpacked, wait_for_format};

/// Node c was down when this key was deleted, so its directory still has the file.
const DELETED_WITHOUT_C: &str = "cat.png";

fn fixture() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/upgrade/fixtures/format-1")
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// Gives a node its directory from the fixture. Only the addresses in the ring change.
fn restore(cluster: &Cluster, id: &str) {
    let disk = cluster.disk(id);
    Disk::at(fixture().join(id)).copy_to(&disk);
    let path = disk.root().join("ring.json");
    let mut ring = read_json(&path);
    for node in ring["current"]["nodes"].as_array_mut().unwrap() {
        node["address"] = json!(cluster.address(node["id"].as_str().unwrap()));
    }
    fs::write(path, ring.to_string()).unwrap();
}

async fn served(cluster: &Cluster) -> Value {
    cluster.assert_missing(DELETED_WITHOUT_C).await;
    let (headers, listing) = (
        samples::read(cluster).await,
        samples::listing(cluster).await,
    );
    json!({ "headers": headers, "listing": listing })
}

#[tokio::test]
async fn the_first_release_s_directories_are_served_whole_before_and_after_the_upgrade() {
    let expected = read_json(&fixture().join("served.json"));
    let plan = samples::cluster().proxy_yaml("cache: { memory: 0 }");
    // However old the fixture is, it is a backup from within the time that tombstones are kept.
    let mut cluster = plan
        .nodes_yaml("repair: { keep_tombstones: 18000d }")
        .prepare();
    ABC.iter().for_each(|id| restore(&cluster, id));

    cluster.start().await;
    assert_eq!(served(&cluster).await, expected);
    wait_for_format(&cluster, &ABC, 1).await;

    cluster.upgrade().await;
    assert_eq!(served(&cluster).await, expected);
    let is_packed = |cluster: &Cluster| ABC.iter().all(|id| unpacked(cluster, id) == 0);
    wait_until("every file is in a segment", async || is_packed(&cluster)).await;
    cluster.kill_everything();
    cluster.start().await;
    assert_eq!(served(&cluster).await, expected);

    // A backup from before the upgrade restores into the upgraded cluster.
    cluster.kill("c");
    cluster.disk("c").wipe();
    restore(&cluster, "c");
    cluster.start().await;
    wait_for_format(&cluster, &ABC, 2).await;
    wait_until("c's files are in segments", async || is_packed(&cluster)).await;
    assert_eq!(served(&cluster).await, expected);
    cluster.run(&["verify"]).await.success();
}

/// Writes a fixture to `THUMBRING_FIXTURE`. The clocks are set back, so that what has expired in the
/// fixture has also expired on a machine whose clock is behind.
#[tokio::test]
#[ignore = "it makes a fixture, and tests nothing"]
async fn record() {
    let to = PathBuf::from(std::env::var_os("THUMBRING_FIXTURE").expect("a folder to write"));
    let mut plan = samples::cluster().binary(&old_binary());
    for name in ["a", "b", "c", "proxy0"] {
        plan = plan.clock(name, "-1000d");
    }
    let mut cluster = plan.start().await;
    cluster.put(DELETED_WITHOUT_C, "meow").await;
    samples::store(&cluster).await;
    cluster.kill("c");
    cluster.delete(DELETED_WITHOUT_C).await;
    let served = served(&cluster).await;
    cluster.kill_everything();

    for id in ABC {
        let disk = cluster.disk(id);
        for from in files_under(disk.root()) {
            let path = from.strip_prefix(disk.root()).unwrap();
            if !path.starts_with("ballast") {
                let to = to.join(id).join(path);
                fs::create_dir_all(to.parent().unwrap()).unwrap();
                fs::copy(&from, to).unwrap();
            }
        }
    }
    fs::write(to.join("served.json"), format!("{served:#}\n")).unwrap();
}
