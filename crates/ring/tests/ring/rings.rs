//! The merged routing table, checked against the two rings that it stands for.

use proptest::prelude::*;
use thumbring_ring::{NodeId, Owner, Ring, RingState, Rings, Span};

use crate::spans::assert_tiles;
use crate::strategies::{cases, founded, layout};

prop_compose! {
    /// A stable or migrating state, perhaps with leftovers or a lost node.
    fn state()(old in layout(), new in prop::option::of(layout()), (lose, leftovers) in any::<(bool, bool)>()) -> RingState {
        let state = founded(old);
        let Some(new) = new else { return state };
        let ids = state.current.nodes.iter().map(|node| node.id.clone());
        let lost: Vec<_> = ids.filter(|id| lose && new.member(id).is_none()).take(1).collect();
        RingState { leftovers, ..state.begin(new, &lost).unwrap() }
    }
}

proptest! {
    #![proptest_config(cases(64))]

    #[test]
    fn owners_are_those_of_both_rings_in_reading_order(state in state(), random in any::<[u64; 64]>()) {
        let (current, settled) = (Ring::new(&state.current), Ring::new(state.settled()));
        let rings = Rings::new(state.clone());
        let edges = rings.arcs().flat_map(|(span, _)| [span.first, span.last]);
        for at in edges.chain(random) {
            let [new, old] = [&current, &settled].map(|ring| ring.owners(at).collect::<Vec<_>>());
            let order = if state.leftovers { [&old, &new] } else { [&new, &old] };
            let mut expected: Vec<(&NodeId, bool, bool)> = Vec::new();
            for &id in order.into_iter().flatten() {
                let claim = (id, new.contains(&id), old.contains(&id));
                if !state.lost.contains(id) && !expected.contains(&claim) {
                    expected.push(claim);
                }
            }
            let claim = |owner: &Owner| (&rings.members()[owner.node].id, owner.current, owner.settled);
            prop_assert_eq!(rings.owners(at).iter().map(claim).collect::<Vec<_>>(), expected);
        }
    }

    #[test]
    fn arcs_tile_the_ring_and_join_into_spans(state in state()) {
        let rings = Rings::new(state);
        assert_tiles(&rings.arcs().map(|arc| arc.0).collect::<Vec<_>>(), Span::ALL);
        prop_assert_eq!(rings.spans_where(|_| true), [Span::ALL]);
        let owns = |owners: &[Owner]| Owner::find(owners, 0).is_some();
        let spans = rings.spans_where(owns);
        for (arc, owners) in rings.arcs() {
            prop_assert_eq!(rings.owners(arc.first), owners);
            prop_assert_eq!(spans.iter().any(|span| span.intersect(arc) == Some(arc)), owns(owners));
        }
    }

    #[test]
    fn the_sender_is_an_old_owner_and_a_departing_one_if_any(state in state()) {
        for (_, owners) in Rings::new(state).arcs() {
            let sender = Owner::sender(owners).and_then(|node| Owner::find(owners, node));
            prop_assert_eq!(sender.is_some_and(|owner| owner.settled), owners.iter().any(|owner| owner.settled));
            prop_assert_eq!(sender.is_some_and(|owner| !owner.current), owners.iter().any(|owner| !owner.current));
        }
    }
}
