//! A node that has left the ring keeps no bytes of the files that it had.

use thumbring_integration::Cluster;

#[tokio::test]
async fn a_removed_node_has_no_segments_when_the_change_ends() {
    let cluster = Cluster::of(3).start().await;
    let files = cluster.fill("photos", 40).await;
    assert!(!cluster.disk("c").segments().is_empty());

    let epoch = cluster
        .admin(0)
        .apply(&cluster.ring_yaml(&["a", "b"], ""))
        .await;
    cluster.wait_until_stable(epoch).await;

    assert!(cluster.disk("c").segments().is_empty());
    cluster.assert_serves(&files).await;
}
