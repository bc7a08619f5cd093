//! A proxy that was paused, as a virtual machine may be, does not take that for the nodes' silence.

use std::time::Duration;

use thumbring_integration::{Cluster, Fault};
use tokio::time::sleep;

/// Longer than the gap between probes, and well short of the silence that means a node is down.
const UNTIL_PROBED: Duration = Duration::from_millis(250);
const PAUSE: Duration = Duration::from_millis(1100);

#[tokio::test]
async fn a_proxy_paused_in_the_middle_of_its_probes_still_writes_every_copy() {
    let mut cluster = Cluster::of(3).relays().start().await;
    for id in cluster.nodes() {
        cluster.break_link("proxy0", &id, Fault::HoldReplies);
    }
    sleep(UNTIL_PROBED).await;
    cluster.freeze("proxy0");
    sleep(PAUSE).await;

    // The replies come just after the thaw, so that the probes' timers are sure to be seen first.
    cluster.thaw("proxy0");
    cluster.metrics("proxy0").await;
    cluster.heal_links();

    for id in cluster.nodes() {
        assert_eq!(
            cluster
                .put(&cluster.key_with_primary(&id), b"cover")
                .await
                .copies(),
            2
        );
    }
}
