//! Which nodes own a position. This is a stored format: test vectors pin it.

use xxhash_rust::xxh3::xxh3_64;

use crate::{Layout, NodeId, Placement};

/// A layout's points, each with the owners of the arc that ends there.
#[derive(Debug, Clone)]
pub struct Ring {
    ids: Vec<NodeId>,
    points: Vec<u64>,
    copies: usize,
    /// `copies` indexes into `ids` for each point, the primary first.
    owners: Vec<usize>,
}

impl Ring {
    /// The layout must be valid: see [`Layout::validate`].
    pub fn new(layout: &Layout) -> Self {
        let mut points = Vec::new();
        for (index, node) in layout.nodes.iter().enumerate() {
            for n in 0..layout.virtual_nodes * node.weight {
                points.push((xxh3_64(format!("{}#{n}", node.id).as_bytes()), index));
            }
        }
        // Equal points are ordered by id, so that the list's order never decides a primary.
        points.sort_by_key(|&(point, index)| (point, &layout.nodes[index].id));

        let zones = zone_numbers(layout);
        let distinct_zones = zones.iter().enumerate().filter(|(n, z)| n == *z).count();
        let mut owners = Vec::with_capacity(points.len() * layout.copies);
        for (at, &(_, primary)) in points.iter().enumerate() {
            match layout.placement {
                Placement::NextInList => {
                    owners.extend((0..layout.copies).map(|n| (primary + n) % layout.nodes.len()));
                }
                Placement::Spread => {
                    let walk = points[at..]
                        .iter()
                        .chain(&points[..at])
                        .map(|point| point.1);
                    owners.extend(spread(walk, &zones, distinct_zones, layout.copies));
                }
            }
        }
        Self {
            ids: layout.nodes.iter().map(|node| node.id.clone()).collect(),
            points: points.into_iter().map(|(point, _)| point).collect(),
            copies: layout.copies,
            owners,
        }
    }

    /// The owners of a position, the primary first.
    pub fn owners(&self, position: u64) -> impl Iterator<Item = &NodeId> {
        let point = self.points.partition_point(|&point| point < position) % self.points.len();
        let owners = &self.owners[point * self.copies..][..self.copies];
        owners.iter().map(|&index| &self.ids[index])
    }

    pub(crate) fn points(&self) -> &[u64] {
        &self.points
    }
}

/// Numbers each node's zone by the first node in it. A node with no zone is a zone of its own.
fn zone_numbers(layout: &Layout) -> Vec<usize> {
    let nodes = &layout.nodes;
    let number = |index: usize| {
        let zone = &nodes[index].zone;
        let first = nodes.iter().position(|n| zone.is_some() && n.zone == *zone);
        first.unwrap_or(index)
    };
    (0..nodes.len()).map(number).collect()
}

/// Takes one node from each zone in ring order and, if zones run out, the first nodes passed over.
fn spread(
    walk: impl Iterator<Item = usize> + Clone,
    zones: &[usize],
    distinct_zones: usize,
    copies: usize,
) -> Vec<usize> {
    let mut chosen: Vec<usize> = Vec::with_capacity(copies);
    for node in walk.clone() {
        if chosen.len() == copies.min(distinct_zones) {
            break;
        }
        if chosen.iter().all(|&other| zones[other] != zones[node]) {
            chosen.push(node);
        }
    }
    for node in walk {
        if chosen.len() == copies {
            break;
        }
        if !chosen.contains(&node) {
            chosen.push(node);
        }
    }
    chosen
}
