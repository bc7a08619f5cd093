//! Ring changes. Most tests grow `a b c` by the spare `d`.
//!
//! A test that must act in the middle of a change slows it to a crawl with the pace, acts, and
//! then lets it run.

mod commands;
mod faults;
mod lost;
mod pace;
mod races;
mod refusals;
mod reshaping;
mod state;

use thumbring_integration::{Cluster, Files, Placement, Status};

const ABCD: [&str; 4] = ["a", "b", "c", "d"];

const UNPACED: u32 = 0;
const CRAWL: u32 = 1;

/// Changes the ring through the first proxy, and waits for the end.
async fn change(cluster: &Cluster, nodes: &[&str], settings: &str) {
    let epoch = cluster
        .admin(0)
        .apply(&cluster.ring_yaml(nodes, settings))
        .await;
    cluster.wait_until_stable(epoch).await;
}

/// Begins a change that stays `migrating` for about a second for each file that a node must send.
async fn begin_crawling(cluster: &Cluster, nodes: &[&str]) -> u64 {
    cluster.admin(0).pace(CRAWL).await;
    let epoch = cluster.admin(0).apply(&cluster.ring_yaml(nodes, "")).await;
    let begun = |status: &Status| status.ring.epoch >= epoch && status.ring.phase == "migrating";
    cluster.wait_for_status("the change has begun", begun).await;
    epoch
}

/// Adds `d` to a cluster of 150 files or more, and returns early in the clean-up.
async fn begin_cleaning(cluster: &Cluster) -> u64 {
    let admin = cluster.admin(0);
    admin.pace(20).await;
    let epoch = admin.apply(&cluster.ring_yaml(&ABCD, "")).await;
    admin
        .wait_until("the clean-up has begun", |status| {
            status.ring.phase == "cleaning"
        })
        .await;
    admin.pace(CRAWL).await;
    epoch
}

/// Lifts the pace, and waits for the end of the change that began at `epoch`.
async fn finish(cluster: &Cluster, epoch: u64) {
    cluster.admin(0).pace(UNPACED).await;
    cluster.wait_until_stable(epoch).await;
}

/// Aborts the running change, and waits for the end of its clean-up.
async fn abort(cluster: &Cluster) {
    let epoch = cluster.status().await.ring.epoch;
    let reply = cluster.admin(0).abort().await;
    assert!(matches!(reply.status, 200 | 202), "{reply:?}");
    finish(cluster, epoch + 1).await;
}

/// Asserts that every file reads, and is on its owners' disks and no others.
async fn assert_settled(cluster: &Cluster, disks: &[&str], files: &Files) {
    cluster.assert_serves(files).await;
    cluster.wait_for_exact_copies(disks, files).await;
}

/// The ids in the current ring, in order.
async fn members(cluster: &Cluster, proxy: usize) -> Vec<String> {
    let ring = cluster.admin(proxy).ring().await;
    let nodes = ring["current"]["nodes"].as_array().expect("a node list");
    nodes
        .iter()
        .map(|node| node["id"].as_str().expect("an id").to_owned())
        .collect()
}

/// How many copies of `files` must be made to go from one placement to another.
fn new_copies(files: &Files, from: &Placement, to: &Placement) -> usize {
    let gained = |key: &String| {
        to.owners(key)
            .iter()
            .filter(|id| !from.owns(id, key))
            .count()
    };
    files.keys().map(gained).sum()
}
