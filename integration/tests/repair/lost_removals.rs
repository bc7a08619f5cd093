//! A segment that is lost may have held the removals of a ring change.

use thumbring_integration::Cluster;

use crate::support::*;

#[tokio::test]
async fn copies_that_a_lost_segment_uncovers_are_cleaned_up_again() {
    let nodes = ["a", "b", "c", "d"];
    let mut cluster = Cluster::of(3).spares(1).start().await;
    let files = cluster.fill("photos", 120).await;
    // A restart seals the segment, so the removals go into another.
    cluster.kill("b");
    cluster.restart("b").await;
    cluster.wait_until_caught_up().await;
    let epoch = cluster.admin(0).apply(&cluster.ring_yaml(&nodes, "")).await;
    cluster.wait_until_stable(epoch).await;
    cluster.wait_for_exact_copies(&nodes, &files).await;
    cluster.kill("b");
    let (disk, mut segments) = (cluster.disk("b"), cluster.disk("b").segments());
    let owned = disk.contents();

    segments.sort();
    std::fs::remove_file(segments.last().expect("a segment")).unwrap();
    assert!(disk.contents().keys().any(|key| !owned.contains_key(key)));
    cluster.restart("b").await;

    wait_until_safe(&cluster).await;
    cluster.wait_for_exact_copies(&nodes, &files).await;
}
