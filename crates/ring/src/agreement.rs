//! A node's vote on the next ring state: single-decree Paxos, run once for each epoch.
//!
//! Redis can forget, so it cannot be what stops two proxies from making different rings with one
//! epoch. A plain "first offer wins" vote would, but it deadlocks when the offers split the nodes.

use serde::{Deserialize, Serialize};

use crate::RingState;

/// Orders attempts to decide an epoch. `proxy` keeps two proxies' ballots distinct.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    pub epoch: u64,
    pub round: u64,
    pub proxy: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    pub ballot: Ballot,
    pub state: RingState,
}

/// What a node has promised. It must be on disk before the node replies.
///
/// A ballot for a later epoch outranks all earlier ones. That is safe because a proxy proposes an
/// epoch only when it knows that the one before is decided.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acceptor {
    pub promised: Ballot,
    pub accepted: Option<Proposal>,
}

impl Acceptor {
    /// Promises to ignore lower ballots. Returns whether the promise was given.
    pub fn prepare(&mut self, ballot: Ballot) -> bool {
        if ballot < self.promised {
            return false;
        }
        self.promised = ballot;
        self.accepted.take_if(|old| old.ballot.epoch < ballot.epoch);
        true
    }

    /// Returns whether the proposal was accepted.
    pub fn accept(&mut self, proposal: Proposal) -> bool {
        let granted =
            proposal.state.epoch == proposal.ballot.epoch && self.prepare(proposal.ballot);
        if granted {
            self.accepted = Some(proposal);
        }
        granted
    }

    /// The state that a proposer must put forward in place of its own, given the promises it got.
    pub fn highest_accepted<'a>(promises: impl Iterator<Item = &'a Self>) -> Option<&'a RingState> {
        let accepted = promises.filter_map(|promise| promise.accepted.as_ref());
        Some(&accepted.max_by_key(|proposal| proposal.ballot)?.state)
    }
}
