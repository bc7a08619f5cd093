//! How many good copies the keys have, which decides whether the files count as safe.
//!
//! Only owners in the last settled ring count: a new owner has no promised copy until the
//! migration ends.

use thumbring_ring::{Rings, Standing};

/// The fractions are of all keys.
#[derive(Debug, PartialEq)]
pub struct Cover {
    /// The copies that the settled ring keeps.
    pub wanted: usize,
    /// The fewest caught-up owners that any key has.
    pub fewest: usize,
    /// With fewer caught-up owners than wanted.
    pub short: f64,
    /// With every owner down.
    pub unreachable: f64,
    /// With every owner declared lost.
    pub lost: f64,
}

impl Cover {
    pub fn of(rings: &Rings, standing: impl Fn(usize) -> Standing) -> Self {
        let wanted = rings.state().settled().copies;
        let mut cover = Self {
            wanted,
            fewest: wanted,
            short: 0.0,
            unreachable: 0.0,
            lost: 0.0,
        };
        for (span, owners) in rings.arcs() {
            let settled = owners.iter().filter(|owner| owner.settled);
            let standings = settled.map(|owner| standing(owner.node));
            let up = standings.clone().filter(|&s| s == Standing::Up).count();
            cover.fewest = cover.fewest.min(up);
            if up < wanted {
                cover.short += span.share();
            }
            match standings.min() {
                None => cover.lost += span.share(),
                Some(Standing::Down) => cover.unreachable += span.share(),
                Some(_) => {}
            }
        }
        cover
    }
}

#[cfg(test)]
mod tests {
    use thumbring_ring::{Layout, RingState};

    use super::*;

    fn founded(ids: &[&str]) -> RingState {
        RingState::found("c".into(), "id".into(), Layout::of(ids))
    }

    fn cover(state: &RingState, down: &[&str]) -> Cover {
        let rings = Rings::new(state.clone());
        Cover::of(&rings, |node| {
            match down.contains(&rings.members()[node].id.as_str()) {
                true => Standing::Down,
                false => Standing::Up,
            }
        })
    }

    #[test]
    fn only_neighbours_that_fail_together_put_keys_out_of_reach() {
        let state = founded(&["a", "b", "c", "d"]);
        let apart = cover(&state, &["a", "c"]);
        assert_eq!((apart.fewest, apart.unreachable), (1, 0.0));
        assert!(apart.short > 0.999);
        let together = cover(&state, &["a", "b"]);
        assert_eq!(together.fewest, 0);
        assert!((0.15..0.35).contains(&together.unreachable));
    }

    #[test]
    fn a_joining_node_neither_adds_a_copy_nor_takes_one_away() {
        let larger = Layout::of(&["a", "b", "c", "d"]);
        let state = founded(&["a", "b", "c"]).begin(larger, &[]).unwrap();
        assert_eq!(cover(&state, &["d"]).fewest, 2);
        let without_a = cover(&founded(&["a", "b", "c"]), &["a"]);
        assert!((cover(&state, &["a"]).short - without_a.short).abs() < 1e-9);
    }

    #[test]
    fn lost_nodes_hold_no_copies() {
        let before = founded(&["a", "b", "c", "d"]);
        let lost = ["a", "b"].map(|id| id.parse().unwrap());
        let one = before.begin(Layout::of(&["b", "c", "d"]), &lost[..1]);
        let one = cover(&one.unwrap(), &[]);
        assert_eq!((one.fewest, one.lost), (1, 0.0));
        let two = before.begin(Layout::of(&["c", "d"]), &lost).unwrap();
        assert!((0.15..0.35).contains(&cover(&two, &[]).lost));
    }
}
