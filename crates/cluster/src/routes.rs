//! A snapshot of the ring and its nodes.

use std::sync::Arc;

use thumbring_ring::{Owner, RingState, Rings};

use crate::node::Node;

/// One ring state, with a handle on each member. A request takes one snapshot and keeps to it.
pub struct Routes {
    pub rings: Rings,
    /// In the order of [`Rings::members`].
    pub nodes: Vec<Arc<Node>>,
}

impl Routes {
    pub fn state(&self) -> &RingState {
        self.rings.state()
    }

    pub fn node(&self, owner: &Owner) -> &Arc<Node> {
        &self.nodes[owner.node]
    }

    /// Whether this very handle is in the snapshot. A node that moves gets a new handle.
    pub fn contains(&self, node: &Arc<Node>) -> bool {
        self.nodes.iter().any(|each| Arc::ptr_eq(each, node))
    }

    /// The proxies that any node has heard from lately, with repeats.
    pub fn live_proxies(&self) -> impl Iterator<Item = u32> {
        let healths = self.nodes.iter().filter_map(|node| node.health());
        healths.flat_map(|health| health.proxies)
    }
}
