//! Whether the nodes' pages name every key in a span.
//!
//! The rule is the one by which a read finds a key absent: every owner answered, or an owner in the
//! last settled ring did and was up.

use std::collections::HashSet;

use thumbring_protocol::api::Page;
use thumbring_ring::{Owner, Span};

use crate::pages::stale_positions;
use crate::routes::Routes;

/// What a node's page is worth.
#[derive(Clone, PartialEq, Eq)]
pub enum Trust {
    /// The node was up from before its page until after.
    Complete,
    /// The node may have missed writes.
    Behind,
    /// There is no page, for this reason.
    Silent(String),
}

/// `pages` and `trust` are in the order of [`Routes::nodes`]. The error says what is missing.
pub fn check(routes: &Routes, span: Span, pages: &[Page], trust: &[Trust]) -> Result<(), String> {
    let id = |node: usize| routes.nodes[node].id();
    let vouches = |owner: &Owner| owner.settled && trust[owner.node] == Trust::Complete;
    let is_silent = |owner: &Owner| matches!(trust[owner.node], Trust::Silent(_));

    let arcs = routes.rings.arcs();
    for (_, owners) in arcs.filter(|(arc, _)| arc.intersect(span).is_some()) {
        if owners.iter().any(is_silent) && !owners.iter().any(vouches) {
            let excuses = owners.iter().map(|owner| {
                let why = match &trust[owner.node] {
                    Trust::Complete => "is still being filled",
                    Trust::Behind => "is catching up",
                    Trust::Silent(why) => why,
                };
                format!("node {} {why}", id(owner.node))
            });
            let excuses = excuses.collect::<Vec<_>>().join(", ");
            return Err(format!("some keys have no owner to list them: {excuses}"));
        }
    }

    // A node cannot vouch for a key that is stale on it, so another owner must.
    let stale = pages.iter().map(|page| stale_positions(page).collect());
    let stale: Vec<HashSet<u64>> = stale.collect();
    for (node, positions) in stale.iter().enumerate() {
        for position in positions.iter().filter(|&&at| span.contains(at)) {
            let owners = routes.rings.owners(*position);
            let knows = |owner: &Owner| vouches(owner) && !stale[owner.node].contains(position);
            if let Some(silent) = owners.iter().find(|owner| is_silent(owner))
                && !owners.iter().any(knows)
            {
                let (node, silent) = (id(node), id(silent.node));
                return Err(format!(
                    "node {node} lacks a copy of some keys, and node {silent} does not answer"
                ));
            }
        }
    }
    Ok(())
}

/// Whether each key that is stale on one of its owners has another owner that vouches for it.
pub fn covers_stale_keys(routes: &Routes, pages: &[Page], trust: &[Trust]) -> bool {
    let stale = pages.iter().map(|page| stale_positions(page).collect());
    let stale: Vec<HashSet<u64>> = stale.collect();
    stale.iter().flatten().all(|position| {
        let knows = |owner: &Owner| {
            owner.settled
                && trust[owner.node] == Trust::Complete
                && !stale[owner.node].contains(position)
        };
        routes.rings.owners(*position).iter().any(knows)
    })
}
