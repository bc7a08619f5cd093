//! Merging the pages that the nodes list for a span of the ring. `list` and `verify` share this.
//!
//! Each function takes one page for each of [`Rings::members`], in that order.

use std::collections::{BTreeMap, BTreeSet};

use thumbring_protocol::api::{Entry, Page};
use thumbring_ring::{Key, Owner, Rings, Span};

pub fn owns(rings: &Rings, node: usize, position: u64) -> bool {
    Owner::find(rings.owners(position), node).is_some()
}

/// The positions at which a node's copy is damaged, or is known to be out of date or missing.
pub fn stale_positions(page: &Page) -> impl Iterator<Item = u64> {
    page.doubted.iter().chain(&page.damaged).copied()
}

/// Each key's copies on its owners.
pub fn owned_copies<'a>(
    rings: &Rings,
    pages: &'a [Page],
) -> BTreeMap<&'a Key, Vec<(usize, &'a Entry)>> {
    let mut keys = BTreeMap::<_, Vec<_>>::new();
    for (node, page) in pages.iter().enumerate() {
        for entry in &page.entries {
            if owns(rings, node, entry.key.position()) {
                keys.entry(&entry.key).or_default().push((node, entry));
            }
        }
    }
    keys
}

/// The positions in a span that are stale on an owner, and that no owner lists. Each comes with
/// the owner on which it is stale.
pub fn unreadable(rings: &Rings, span: Span, pages: &[Page]) -> BTreeSet<(u64, usize)> {
    let mut stale = BTreeSet::new();
    for (node, page) in pages.iter().enumerate() {
        let owned = stale_positions(page).filter(|&at| span.contains(at) && owns(rings, node, at));
        stale.extend(owned.map(|at| (at, node)));
    }
    if !stale.is_empty() {
        let keys = owned_copies(rings, pages).into_keys();
        let listed: BTreeSet<u64> = keys.map(Key::position).collect();
        stale.retain(|(at, _)| !listed.contains(at));
    }
    stale
}
