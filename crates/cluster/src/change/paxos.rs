//! The proposer's side of single-decree Paxos, by which most of the nodes agree on the next ring
//! state. [`Acceptor`] is the nodes' side.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use thumbring_protocol::api::{ANY_EPOCH, Accept, Adopt, Call, Prepare, Vote};
use thumbring_protocol::bus::Bus;
use thumbring_protocol::client::NodeClient;
use thumbring_ring::{Acceptor, Ballot, Proposal, RingState};

use crate::error::AdminError;
use crate::tasks::Tasks;
use crate::view::RingView;

const VOTE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_BALLOTS: u64 = 10;

pub struct Proposer {
    proxy_id: u32,
    next_round: AtomicU64,
    pub(super) view: Arc<RingView>,
    pub(super) bus: Option<Arc<Bus>>,
    tasks: Tasks,
}

/// The result of asking every voter once.
enum Count {
    Majority(Vec<Acceptor>),
    Decided(Box<RingState>),
    Outbid,
    /// Only this many agreed.
    Short(usize),
}

impl Proposer {
    pub fn new(proxy_id: u32, view: Arc<RingView>, bus: Option<Arc<Bus>>, tasks: Tasks) -> Self {
        Self {
            proxy_id,
            next_round: AtomicU64::new(1),
            view,
            bus,
            tasks,
        }
    }

    /// Makes `next` the successor of `current`, or with `None` the first state of a new cluster.
    pub async fn propose(
        &self,
        current: Option<&RingState>,
        next: RingState,
    ) -> Result<(), AdminError> {
        let voters = current.unwrap_or(&next).voters(&next);
        let voters = voters.iter().map(|node| self.view.client(node));
        let voters: Vec<_> = voters.collect();
        let mut answered = 0;
        for attempt in 1..=MAX_BALLOTS {
            let ballot = Ballot {
                epoch: next.epoch,
                round: self.next_round.fetch_add(1, Ordering::Relaxed),
                proxy: self.proxy_id,
            };
            let mut count = self.poll(&voters, &Prepare(ballot)).await;
            if let Count::Majority(promises) = &count {
                let state = Acceptor::highest_accepted(promises.iter())
                    .unwrap_or(&next)
                    .clone();
                let accept = Accept(Proposal { ballot, state });
                count = match self.poll(&voters, &accept).await {
                    Count::Majority(_) => Count::Decided(Box::new(accept.0.state)),
                    other => other,
                };
            }
            match count {
                Count::Decided(state) => {
                    let won = *state == next;
                    self.announce(current, *state).await;
                    return won.then_some(()).ok_or(AdminError::Superseded);
                }
                Count::Short(votes) => {
                    answered = votes;
                    break;
                }
                _ => tokio::time::sleep(Duration::from_millis(fastrand::u64(..attempt * 20))).await,
            }
        }
        let voters = voters.len();
        Err(AdminError::NoMajority { answered, voters })
    }

    async fn poll<C: Call<Reply = Vote>>(&self, voters: &[NodeClient], call: &C) -> Count {
        let votes = voters
            .iter()
            .map(|voter| voter.call(ANY_EPOCH, call, VOTE_TIMEOUT));
        let mut votes: FuturesUnordered<_> = votes.collect();
        let mut granted = Vec::new();
        while let Some(vote) = votes.next().await {
            match vote {
                Ok(Vote::Granted(acceptor)) => granted.push(*acceptor),
                Ok(Vote::Decided(state)) => return Count::Decided(state),
                Ok(Vote::Outbid(ballot)) => {
                    self.next_round
                        .fetch_max(ballot.round + 1, Ordering::Relaxed);
                    return Count::Outbid;
                }
                Err(error) => tracing::debug!("a node did not vote: {error}"),
            }
            if granted.len() > voters.len() / 2 {
                return Count::Majority(granted);
            }
        }
        Count::Short(granted.len())
    }

    /// Adopts a decided state and spreads it. Any process that misses this learns the state from a
    /// probe or from Redis.
    async fn announce(&self, before: Option<&RingState>, state: RingState) {
        self.view.adopt(state.clone()).await;
        let was = before.map(RingState::members).unwrap_or_default();
        let is_member = |id| state.members().iter().any(|member| member.id == id);
        let gone = was.into_iter().filter(|node| !is_member(node.id.clone()));
        let client = |node| self.view.client(node);
        let gone: Vec<_> = gone.map(client).collect();
        let members: Vec<_> = state.members().into_iter().map(client).collect();
        let bus = self.bus.clone();
        self.tasks.spawn(async move {
            let adopt = Adopt(state);
            let nodes = members.iter().chain(&gone);
            let tell = join_all(nodes.map(|node| node.call(ANY_EPOCH, &adopt, VOTE_TIMEOUT)));
            let publish = async {
                let bus = bus.as_ref()?;
                bus.exchange_ring(Some(&adopt.0)).await.ok()?;
                Some(join_all(gone.iter().map(|node| bus.forget(node.id()))).await)
            };
            let _ = tokio::join!(tell, publish);
        });
    }
}
