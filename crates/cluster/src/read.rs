//! Finding a key's file among its owners.
//!
//! 1. The owners that are up are asked in turn. If one is slow, the next is asked as well, and the
//!    first good answer wins. This is a hedged read.
//! 2. Only if none of them holds the key are the demoted owners asked, all together. The highest
//!    version wins.
//! 3. An owner that should have the key and does not is told to pull it. This is read repair.
//!
//! `download` then streams the file's bytes.

mod download;

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use thumbring_protocol::client::{self, Body, Fetched};
use thumbring_ring::{
    Answer, Attributes, Key, NodeState, Owner, ReadOutcome, Record, Stamp, Tally,
};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::Cluster;
use crate::error::Unavailable;
use crate::routes::Routes;
use crate::view::{Failure, MAX_ATTEMPTS};
pub use download::Download;

const HEDGE_AFTER: Duration = Duration::from_millis(50);
/// A read waits this long for room at its first owner before it may be hedged.
const QUEUE_PATIENCE: Duration = Duration::from_secs(1);
/// How long the remaining owners get once the answer is known.
const SECOND_OPINION: Duration = Duration::from_secs(1);
const READ_LIMIT: Duration = Duration::from_secs(10);
const REPAIR_LIMIT: Duration = Duration::from_secs(60);
/// When every read is slow the cause is load, and hedging them all would double it.
const HEDGES_AT_ONCE: usize = 128;
/// Further repairs are left to the next read, or to anti-entropy.
const REPAIRS_AT_ONCE: usize = 64;

/// What the cluster has under a key.
#[non_exhaustive]
pub enum Found {
    File(Box<Download>),
    /// The file was deleted, or has expired.
    Tombstone,
    /// The cluster has no record of the key.
    Nothing,
}

/// Bounds the extra requests that reads make.
pub struct ReadLimits {
    hedges: Semaphore,
    repairs: Arc<Semaphore>,
}

impl Default for ReadLimits {
    fn default() -> Self {
        Self {
            hedges: Semaphore::new(HEDGES_AT_ONCE),
            repairs: Arc::new(Semaphore::new(REPAIRS_AT_ONCE)),
        }
    }
}

/// One owner's file or tombstone, with the first of its bytes.
struct Held {
    record: Record,
    attributes: Attributes,
    /// With where in the file they start.
    first: (u64, Bytes),
    body: Body,
}

/// One attempt at a read, with one snapshot of the ring.
struct Search<'a> {
    cluster: &'a Cluster,
    routes: &'a Routes,
    key: &'a Key,
    part: &'a Option<Range<u64>>,
    /// Wait for every owner, rather than take the first good answer.
    asks_all: bool,
    tally: Tally<Held>,
    /// The owners that need read repair if another owner has the key.
    lacking: Vec<usize>,
    /// An owner has nothing, but knows that it should have the key.
    should_exist: bool,
}

/// What one owner said.
struct Reply {
    answer: Answer<Held>,
    /// The owner is up, and nothing suggests that its answer is out of date.
    trusted: bool,
    /// The owner knows that its copy of this key is out of date or missing.
    stale: bool,
}

impl Cluster {
    /// Opens a key's file at a range of bytes or, with `None`, gets only its record.
    pub async fn read(
        self: &Arc<Self>,
        key: &Key,
        part: Option<Range<u64>>,
    ) -> Result<Found, Unavailable> {
        self.search(key, part, false).await
    }

    /// The record of the highest version that any owner within reach has, in either ring.
    pub async fn read_highest(self: &Arc<Self>, key: &Key) -> Result<Found, Unavailable> {
        self.search(key, None, true).await
    }

    async fn search(
        self: &Arc<Self>,
        key: &Key,
        part: Option<Range<u64>>,
        asks_all: bool,
    ) -> Result<Found, Unavailable> {
        for _ in 0..MAX_ATTEMPTS {
            let routes = self.view.routes()?;
            let owners = routes.rings.owners(key.position());
            let mut search = Search {
                cluster: self,
                routes: &routes,
                key,
                part: &part,
                asks_all,
                tally: Tally::new(owners.len()),
                lacking: Vec::new(),
                should_exist: false,
            };
            if search.run(owners).await.is_err() {
                continue;
            }
            let is_certain = search.tally.is_decided();
            let (owner, held) = match search.tally.outcome() {
                ReadOutcome::Take(owner, held) => (owner, held),
                ReadOutcome::Absent if !search.should_exist => return Ok(Found::Nothing),
                ReadOutcome::Absent | ReadOutcome::Unknown => break,
            };
            let stamp = held.record.stamp;
            // A conditional write must not replace a file that has expired by one clock alone.
            if asks_all && stamp.deleted && self.clock().is_disputed(held.record.modified) {
                break;
            }
            if !owner.current {
                self.counters.old_ring_reads.inc();
            } else if owner != owners[0] {
                self.counters.failovers.inc();
            }
            for lacking in search.lacking.into_iter().filter(|_| is_certain) {
                self.read_repair(&routes, lacking, (key, stamp), owner.node);
            }
            let source = Arc::clone(routes.node(&owner));
            return Ok(match stamp.deleted {
                true => Found::Tombstone,
                false => Found::File(Download::new(self, key, source, held, is_certain).into()),
            });
        }
        Err(Unavailable)
    }

    /// `place` is a permit of the owner's [`reads`](crate::node::Node::reads), if the read has one.
    async fn ask_owner(
        &self,
        routes: &Routes,
        (owner, place): (Owner, Option<SemaphorePermit<'_>>),
        key: &Key,
        part: &Option<Range<u64>>,
    ) -> (Owner, Result<Reply, Failure>) {
        let (node, state) = (routes.node(&owner), routes.state());
        // Read before the request: a catch-up that ends meanwhile does not vouch for the answer.
        let missed_write = node.missed_write(key.position());
        let was_up = node.state() == NodeState::Up;
        let request = || async {
            let _place = match place {
                Some(_) => None,
                None => Some(node.reads.acquire().await),
            };
            let get = node.client.get_full(state.epoch, key, part.clone());
            let (mut fetched, attributes) = get.await?;
            // A file that breaks off at its start says something about the file, not the node.
            let first = fetched.body.chunk().await;
            let first = first.map_err(|error| client::Error::Refused(error.to_string()))?;
            Ok((fetched, attributes, first))
        };
        let reply = self.view.ask(routes, node, READ_LIMIT, request).await;
        let reply = reply.and_then(|(fetched, attributes, first): (Fetched, _, _)| {
            let (body, horizon, stale) = (fetched.body, fetched.horizon, fetched.doubt);
            // A node whose own clock is slow still has a file that has expired.
            let record = fetched.record.map(|record| match record.expires {
                Some(_) => record.at(self.clock().now_millis()),
                None => record,
            });
            if record.as_ref().map(|record| record.stamp) < missed_write {
                let error = client::Error::Refused("it missed the latest write".into());
                return Err(Failure::Node(error));
            }
            let may_be_leftover = state.leftovers && !owner.settled;
            let trusted = was_up && !stale && !fetched.behind && !may_be_leftover;
            let first = (part.as_ref().map_or(0, |part| part.start), first);
            let answer = match record {
                Some(record) => Answer::Holds(
                    record.stamp,
                    Held {
                        record,
                        attributes,
                        first,
                        body,
                    },
                ),
                None => Answer::Nothing { horizon },
            };
            Ok(Reply {
                answer,
                trusted,
                stale,
            })
        });
        (owner, reply)
    }

    /// Tells an owner that lacks a key to pull it from `source`, without holding up the read.
    fn read_repair(
        &self,
        routes: &Routes,
        lacking: usize,
        (key, stamp): (&Key, Stamp),
        source: usize,
    ) {
        let Ok(permit) = Arc::clone(&self.read_limits.repairs).try_acquire_owned() else {
            return;
        };
        let [node, source] = [lacking, source].map(|at| Arc::clone(&routes.nodes[at]));
        let (epoch, key) = (routes.state().epoch, key.clone());
        self.tasks.spawn(async move {
            node.repair(epoch, (&key, stamp), source.id(), REPAIR_LIMIT)
                .await;
            drop(permit);
        });
    }
}

impl Search<'_> {
    /// Fails only if the ring has changed.
    async fn run(&mut self, owners: &[Owner]) -> Result<(), Failure> {
        let (cluster, routes, key, part) = (self.cluster, self.routes, self.key, self.part);
        let ask = |owner, place| Box::pin(cluster.ask_owner(routes, (owner, place), key, part));
        let (mut demoted, mut hedge) = (Vec::new(), None);
        let mut asked = Vec::new();
        for &owner in owners {
            let node = routes.node(&owner);
            // Time in the proxy's own queue says nothing about the owner. So a queued read does not
            // wake to see whether it may hedge.
            let mut place = None;
            if asked.is_empty() && node.state() == NodeState::Up {
                let queued = timeout(QUEUE_PATIENCE, node.reads.acquire());
                place = queued.await.ok().and_then(Result::ok);
            }
            if node.state() != NodeState::Up {
                demoted.push(owner);
                continue;
            }
            // Asking a second owner while the first has yet to answer needs a permit.
            while !asked.is_empty() && hedge.is_none() {
                hedge = cluster.read_limits.hedges.try_acquire().ok();
                if hedge.is_none()
                    && let Ok(Some(reply)) = timeout(HEDGE_AFTER, first_of(&mut asked)).await
                    && self.count(reply)?
                {
                    return Ok(());
                }
            }
            asked.push(ask(owner, place));
            if let Ok(Some(reply)) = timeout(HEDGE_AFTER, first_of(&mut asked)).await
                && self.count(reply)?
            {
                return Ok(());
            }
        }
        // Waits for those already asked, then adds those catching up, then those marked down.
        for worst in [None, Some(NodeState::CatchingUp), Some(NodeState::Down)] {
            if worst == Some(NodeState::Down) && self.tally.is_known() {
                break;
            }
            let is_due = |owner: &mut Owner| Some(routes.node(owner).state()) <= worst;
            asked.extend(demoted.extract_if(.., is_due).map(|it| ask(it, None)));
            while let Ok(Some(reply)) = timeout(self.patience(), first_of(&mut asked)).await {
                if self.count(reply)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Once the answer is known, the read does not wait out an owner whose disk hangs.
    fn patience(&self) -> Duration {
        match self.tally.is_vouched_absent() || self.tally.is_decided() {
            true => SECOND_OPINION,
            false => 2 * READ_LIMIT,
        }
    }

    /// Returns whether the read is decided.
    fn count(&mut self, (owner, reply): (Owner, Result<Reply, Failure>)) -> Result<bool, Failure> {
        match reply {
            Ok(reply) => {
                let has_nothing = matches!(reply.answer, Answer::Nothing { .. });
                self.should_exist |= reply.stale && has_nothing;
                // A new owner is left to migration, which first makes sure that no write can miss it.
                if has_nothing && owner.current && owner.settled {
                    self.lacking.push(owner.node);
                }
                self.tally.add(owner, reply.trusted, reply.answer);
            }
            Err(Failure::RingChanged) => return Err(Failure::RingChanged),
            Err(Failure::Node(error)) => {
                let id = self.routes.node(&owner).id();
                tracing::debug!("node {id} cannot serve {}: {error}", self.key);
            }
        }
        Ok(self.tally.is_decided() && !self.asks_all)
    }
}

/// The next of a few requests to be answered. `FuturesUnordered` would cost each read two more
/// allocations and a second trip through the scheduler.
async fn first_of<F: Future>(asked: &mut Vec<Pin<Box<F>>>) -> Option<F::Output> {
    std::future::poll_fn(|cx| {
        for at in 0..asked.len() {
            if let Poll::Ready(reply) = asked[at].as_mut().poll(cx) {
                drop(asked.remove(at));
                return Poll::Ready(Some(reply));
            }
        }
        if asked.is_empty() {
            Poll::Ready(None)
        } else {
            Poll::Pending
        }
    })
    .await
}
