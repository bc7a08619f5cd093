//! Asking the cluster about a node whose data directory is empty.
//!
//! The node asks before it writes anything, since the directory may be the mount point of a missing
//! disk.

use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::api::{ANY_EPOCH, GetHealth, GetRing};
use thumbring_protocol::bus::Bus;
use thumbring_protocol::report::percent;
use thumbring_ring::{Layout, NodeId, Owner, RingState, Rings, SpanSet};

use crate::state::peer::Connector;

const ASK_TIMEOUT: Duration = Duration::from_millis(750);

/// The latest ring state that Redis or any other listed node has.
pub async fn latest_ring(
    listed: &Layout,
    id: &NodeId,
    connector: &Connector,
    bus: Option<&Bus>,
) -> Option<RingState> {
    let others = listed.nodes.iter().filter(|node| node.id != *id);
    let nodes = join_all(others.map(|node| async {
        let client = connector.client(node);
        client.call(ANY_EPOCH, &GetRing, ASK_TIMEOUT).await.ok()?
    }));
    let redis = async { bus?.ring().await.ok()? };
    let (nodes, redis) = tokio::join!(nodes, redis);
    let rings = nodes.into_iter().chain([redis]).flatten();
    rings.max_by_key(|ring| ring.epoch)
}

/// Warns, before a new disk is claimed, if some of the old disk's keys have no other owner that is
/// running and caught up.
pub async fn warn_of_loss(ring: &RingState, id: &NodeId, connector: &Connector) {
    let rings = Rings::new(ring.clone());
    let is_caught_up = join_all(rings.members().iter().map(|node| async {
        let client = connector.client(node);
        let health = client.call(ANY_EPOCH, &GetHealth, ASK_TIMEOUT);
        node.id != *id
            && health
                .await
                .is_ok_and(|it| it.rounds.caught_up >= it.rounds.needed)
    }));
    let (is_caught_up, me) = (is_caught_up.await, rings.index_of(id));
    let at_risk = rings.spans_where(|owners| {
        let mut settled = owners.iter().filter(|owner| owner.settled);
        let is_me = |owner: &Owner| Some(owner.node) == me;
        settled.clone().any(is_me) && !settled.any(|owner| is_caught_up[owner.node])
    });
    if !at_risk.is_empty() {
        tracing::warn!(
            "files may be lost: no other owner of {} of keys is running and caught up. Keep this \
             node's old disk or its backup until `thumbring status` says that the files are safe",
            percent(SpanSet::from(at_risk).share())
        );
    }
}
