//! Proxies competing for epochs over a network that loses, repeats and reorders messages.

use std::collections::{BTreeMap, BTreeSet};

use thumbring_ring::{Acceptor, Ballot, Layout, Proposal, RingState};

use crate::strategies::founded;

const PROXIES: usize = 3;
const SEEDS: u64 = 200;
const STEPS: usize = 500;

#[derive(Clone)]
enum Message {
    Prepare(Ballot),
    Promise(Ballot, Acceptor),
    Accept(Proposal),
}

#[derive(Default)]
struct Simulation {
    random: u64,
    /// The fault that the simulation must be able to catch.
    ignore_binding: bool,
    nodes: Vec<Acceptor>,
    /// Each message, with the node that it is to or from.
    network: Vec<(usize, Message)>,
    rounds: [u64; PROXIES],
    promises: BTreeMap<Ballot, BTreeMap<usize, Acceptor>>,
    votes: BTreeMap<Ballot, BTreeSet<usize>>,
    /// For each epoch, the authors of the states that a majority accepted.
    decided: BTreeMap<u64, BTreeSet<Option<u32>>>,
}

/// A state that tells, by its pace, which proxy made it.
fn own_state(ballot: Ballot) -> RingState {
    RingState {
        epoch: ballot.epoch,
        files_per_second: Some(ballot.proxy),
        ..founded(Layout::of(&["a"]))
    }
}

impl Simulation {
    fn run(seed: u64, ignore_binding: bool) -> Self {
        let nodes = vec![Acceptor::default(); 2 + seed as usize % 4];
        let mut this = Self {
            random: seed,
            ignore_binding,
            nodes,
            ..Self::default()
        };
        for _ in 0..STEPS {
            if this.network.is_empty() || this.below(20) == 0 {
                this.begin_ballot();
            }
            let index = this.below(this.network.len());
            let (node, message) = this.network.swap_remove(index);
            match this.below(10) {
                0 | 1 => continue,
                2 => this.network.push((node, message.clone())),
                _ => {}
            }
            this.deliver(node, message);
        }
        this
    }

    fn below(&mut self, bound: usize) -> usize {
        self.random = xxhash_rust::xxh3::xxh3_64(&self.random.to_le_bytes());
        (self.random % bound as u64) as usize
    }

    /// The proxy has usually not heard yet that the latest epoch is decided.
    fn begin_ballot(&mut self) {
        let proxy = self.below(PROXIES);
        let epoch = (self.decided.len() + usize::from(self.below(4) == 0)).max(1) as u64;
        self.rounds[proxy] += 1;
        self.broadcast(Message::Prepare(Ballot {
            epoch,
            round: self.rounds[proxy],
            proxy: proxy as u32,
        }));
    }

    fn broadcast(&mut self, message: Message) {
        self.network
            .extend((0..self.nodes.len()).map(|node| (node, message.clone())));
    }

    fn deliver(&mut self, node: usize, message: Message) {
        let majority = self.nodes.len() / 2 + 1;
        match message {
            Message::Prepare(ballot) => {
                if self.nodes[node].prepare(ballot) {
                    self.network
                        .push((node, Message::Promise(ballot, self.nodes[node].clone())));
                }
            }
            Message::Promise(ballot, promise) => {
                let promises = self.promises.entry(ballot).or_default();
                if promises.insert(node, promise).is_none() && promises.len() == majority {
                    let binding = Acceptor::highest_accepted(promises.values())
                        .filter(|_| !self.ignore_binding);
                    let state = binding.cloned().unwrap_or_else(|| own_state(ballot));
                    self.broadcast(Message::Accept(Proposal { ballot, state }));
                }
            }
            Message::Accept(proposal) => {
                let (ballot, author) = (proposal.ballot, proposal.state.files_per_second);
                if self.nodes[node].accept(proposal) {
                    let votes = self.votes.entry(ballot).or_default();
                    votes.insert(node);
                    if votes.len() >= majority {
                        self.decided.entry(ballot.epoch).or_default().insert(author);
                    }
                }
            }
        }
    }

    fn is_split(&self) -> bool {
        self.decided.values().any(|states| states.len() > 1)
    }
}

#[test]
fn an_epoch_never_gets_two_states() {
    let mut epochs = 0;
    for seed in 0..SEEDS {
        let simulation = Simulation::run(seed, false);
        assert!(
            !simulation.is_split(),
            "seed {seed}: {:?}",
            simulation.decided
        );
        epochs += simulation.decided.len() as u64;
    }
    assert!(epochs > 2 * SEEDS, "only {epochs} epochs were decided");
}

#[test]
fn the_simulation_catches_a_proxy_that_ignores_what_was_accepted() {
    assert!((0..SEEDS).any(|seed| Simulation::run(seed, true).is_split()));
}

#[test]
fn a_vote_is_for_its_own_epoch_only() {
    let [first, second] = [1, 2].map(|epoch| Ballot {
        epoch,
        round: 1,
        proxy: 1,
    });
    let proposal = |ballot| Proposal {
        ballot,
        state: own_state(first),
    };
    let mut node = Acceptor::default();
    assert!(!node.accept(proposal(second)));
    assert!(node.accept(proposal(first)));
    assert!(node.prepare(second));
    assert_eq!(node.accepted, None);
    assert!(!node.prepare(Ballot { round: 99, ..first }));
}
