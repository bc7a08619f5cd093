//! How many good copies the keys have, which decides whether the files count as safe.
//!
//! Only the owners in the last settled ring count. A new owner may lack files until the migration
//! ends.

use thumbring_ring::{NodeState, Owner, Rings, SpanSet};

/// Each ring position is in one of four classes. They are counted in whole positions, so that a
/// sound ring adds up to exactly 1.
#[derive(Debug, Default)]
pub struct Redundancy {
    /// The copies that the settled ring keeps.
    pub wanted: usize,
    /// The fewest owners that are up, for any key.
    pub fewest: usize,
    safe: u128,
    degraded: u128,
    unreachable: u128,
    lost: u128,
}

impl Redundancy {
    /// `state` takes an index into [`Rings::members`].
    pub fn of(rings: &Rings, state: impl Fn(usize) -> NodeState) -> Self {
        let wanted = rings.state().settled().copies;
        let mut redundancy = Self {
            wanted,
            fewest: wanted,
            ..Self::default()
        };
        for (span, owners) in rings.arcs() {
            let settled = owners.iter().filter(|owner| owner.settled);
            let states = settled.map(|owner| state(owner.node));
            let up = states.clone().filter(|&it| it == NodeState::Up).count();
            redundancy.fewest = redundancy.fewest.min(up);
            let class = match states.min() {
                _ if up >= wanted => &mut redundancy.safe,
                None => &mut redundancy.lost,
                Some(NodeState::Down) => &mut redundancy.unreachable,
                Some(_) => &mut redundancy.degraded,
            };
            *class += u128::from(span.last - span.first) + 1;
        }
        redundancy
    }

    /// The fraction of keys with fewer owners up than wanted.
    pub fn short(&self) -> f64 {
        fraction(self.degraded + self.unreachable + self.lost)
    }

    /// The fraction of keys with every owner down.
    pub fn unreachable(&self) -> f64 {
        fraction(self.unreachable)
    }

    /// The fraction of keys with every owner declared lost.
    pub fn lost(&self) -> f64 {
        fraction(self.lost)
    }

    /// The fractions of keys with every owner up, with some owner within reach, and with none.
    pub fn keyspace(&self) -> [f64; 3] {
        [self.safe, self.degraded, self.unreachable + self.lost].map(fraction)
    }
}

fn fraction(positions: u128) -> f64 {
    positions as f64 / 2f64.powi(64)
}

/// The fraction of the ring on which a node's claim passes a test.
pub fn share(rings: &Rings, node: usize, test: impl Fn(Owner) -> bool) -> f64 {
    let spans = rings.spans_where(|owners| Owner::find(owners, node).is_some_and(&test));
    SpanSet::from(spans).share()
}

#[cfg(test)]
mod tests {
    use thumbring_ring::{Layout, RingState};

    use super::*;

    fn founded(ids: &[&str]) -> RingState {
        RingState::found("c".into(), "id".into(), Layout::of(ids))
    }

    fn redundancy(state: &RingState, down: &[&str]) -> Redundancy {
        let rings = Rings::new(state.clone());
        Redundancy::of(&rings, |node| {
            match down.contains(&rings.members()[node].id.as_str()) {
                true => NodeState::Down,
                false => NodeState::Up,
            }
        })
    }

    #[test]
    fn only_neighbours_that_fail_together_put_keys_out_of_reach() {
        let state = founded(&["a", "b", "c", "d"]);
        let apart = redundancy(&state, &["a", "c"]);
        assert_eq!((apart.fewest, apart.unreachable()), (1, 0.0));
        assert!(apart.short() > 0.999);
        let together = redundancy(&state, &["a", "b"]);
        assert_eq!(together.fewest, 0);
        assert!((0.15..0.35).contains(&together.unreachable()));
    }

    #[test]
    fn a_joining_node_neither_adds_a_copy_nor_takes_one_away() {
        let larger = Layout::of(&["a", "b", "c", "d"]);
        let state = founded(&["a", "b", "c"]).begin(larger, &[]).unwrap();
        assert_eq!(redundancy(&state, &["d"]).fewest, 2);
        let without_a = redundancy(&founded(&["a", "b", "c"]), &["a"]);
        assert!((redundancy(&state, &["a"]).short() - without_a.short()).abs() < 1e-9);
    }

    #[test]
    fn the_keyspace_is_exactly_whole_when_no_node_or_every_node_is_down() {
        let ids = ["a", "b", "c"];
        assert_eq!(redundancy(&founded(&ids), &[]).keyspace(), [1.0, 0.0, 0.0]);
        assert_eq!(redundancy(&founded(&ids), &ids).keyspace(), [0.0, 0.0, 1.0]);
    }

    #[test]
    fn lost_nodes_hold_no_copies() {
        let before = founded(&["a", "b", "c", "d"]);
        let lost = ["a", "b"].map(|id| id.parse().unwrap());
        let one = before.begin(Layout::of(&["b", "c", "d"]), &lost[..1]);
        let one = redundancy(&one.unwrap(), &[]);
        assert_eq!((one.fewest, one.lost()), (1, 0.0));
        let two = before.begin(Layout::of(&["c", "d"]), &lost).unwrap();
        assert!((0.15..0.35).contains(&redundancy(&two, &[]).lost()));
    }
}
