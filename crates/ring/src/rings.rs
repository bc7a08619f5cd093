//! The current and previous rings merged into one table, so that routing is one binary search.

use std::collections::HashMap;

use crate::{Member, NodeId, Ring, RingState, Span};

/// One node's claim on an arc.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Owner {
    /// An index into [`Rings::members`].
    pub node: usize,
    /// It owns the arc in the current ring.
    pub current: bool,
    /// It owns the arc in the [settled](RingState::settled) ring, so it holds every file there once
    /// it has caught up.
    pub settled: bool,
}

/// The routing table of one ring state.
#[derive(Debug)]
pub struct Rings {
    state: RingState,
    members: Vec<Member>,
    /// Each arc's last position, ascending. The final one is `u64::MAX`.
    ends: Vec<u64>,
    owners: Vec<Box<[Owner]>>,
}

impl Rings {
    /// The state must be valid: see [`RingState::validate`].
    pub fn new(state: RingState) -> Self {
        let members: Vec<Member> = state.members().into_iter().cloned().collect();
        let index: HashMap<_, _> = members.iter().map(|node| &node.id).zip(0..).collect();
        let (current, settled) = (Ring::new(&state.current), Ring::new(state.settled()));
        let mut points = [current.points(), settled.points(), &[u64::MAX]].concat();
        points.sort_unstable();
        points.dedup();

        let (mut ends, mut owners) = (Vec::new(), Vec::<Box<[Owner]>>::new());
        for point in points {
            let (first, second) = match state.leftovers {
                false => (&current, &settled),
                true => (&settled, &current),
            };
            let mut arc: Vec<Owner> = Vec::new();
            for id in first.owners(point).chain(second.owners(point)) {
                let Some(&node) = index.get(id) else { continue };
                if arc.iter().all(|owner| owner.node != node) {
                    arc.push(Owner {
                        node,
                        current: current.owners(point).any(|owner| owner == id),
                        settled: settled.owners(point).any(|owner| owner == id),
                    });
                }
            }
            if owners.last().is_some_and(|last| **last == *arc) {
                ends.pop();
            } else {
                owners.push(arc.into());
            }
            ends.push(point);
        }
        Self {
            state,
            members,
            ends,
            owners,
        }
    }

    pub fn state(&self) -> &RingState {
        &self.state
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn index_of(&self, id: &NodeId) -> Option<usize> {
        self.members.iter().position(|member| member.id == *id)
    }

    /// A position's owners in both rings, in the order in which a read asks them: the current
    /// ring's first, unless they may hold [leftovers](RingState::leftovers). Lost nodes are omitted.
    pub fn owners(&self, position: u64) -> &[Owner] {
        &self.owners[self.ends.partition_point(|&end| end < position)]
    }

    /// Every arc with its owners, in order of position.
    pub fn arcs(&self) -> impl Iterator<Item = (Span, &[Owner])> {
        self.ends.iter().enumerate().map(|(index, &last)| {
            let first = index.checked_sub(1).map_or(0, |i| self.ends[i] + 1);
            (Span { first, last }, &*self.owners[index])
        })
    }

    /// The arcs whose owners pass a test, with neighbours joined.
    pub fn spans_where(&self, wanted: impl Fn(&[Owner]) -> bool) -> Vec<Span> {
        let mut spans: Vec<Span> = Vec::new();
        for (span, _) in self.arcs().filter(|(_, owners)| wanted(owners)) {
            match spans.last_mut() {
                Some(last) if last.last + 1 == span.first => last.last = span.last,
                _ => spans.push(span),
            }
        }
        spans
    }
}

impl Owner {
    /// This node's claim among an arc's owners.
    pub fn find(owners: &[Self], node: usize) -> Option<Self> {
        owners.iter().copied().find(|owner| owner.node == node)
    }

    /// The old owner that offers an arc's files to its new owners. One that is losing the arc is
    /// preferred, since reads no longer go to it.
    pub fn sender(owners: &[Self]) -> Option<usize> {
        let settled = owners.iter().filter(|owner| owner.settled);
        Some(settled.min_by_key(|owner| owner.current)?.node)
    }
}
