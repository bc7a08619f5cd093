//! Tests of the admin listener's key listing and status page.

mod browser;
mod keys;
mod page;

use thumbring_integration::Cluster;

/// Begins a change that stays `migrating` for about a second for each file that a node must send.
async fn begin_crawling(cluster: &Cluster, nodes: &[&str]) -> u64 {
    let admin = cluster.admin(0);
    admin.pace(1).await;
    let epoch = admin.apply(&cluster.ring_yaml(nodes, "")).await;
    cluster
        .wait_for_status("the change has begun", |status| status.ring.epoch >= epoch)
        .await;
    epoch
}
