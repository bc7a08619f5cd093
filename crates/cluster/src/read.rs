//! Finding a key's file among its owners.
//!
//! Owners that are up are asked in turn, and a slow one is raced by the next. Only when none of
//! them holds the key are the demoted ones asked, all together, and the highest answer taken.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use thumbring_protocol::client::{self, Body, Fetched};
use thumbring_ring::{Answer, Key, Owner, Record, Stamp, Standing, Tally, Verdict};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Cluster, Download, Failure, MAX_PLANS, Routes, Unavailable};
use crate::metrics::METRICS;

const RACE_AFTER: Duration = Duration::from_millis(50);
const SECOND_OPINION: Duration = Duration::from_secs(1);
pub(super) const READ_LIMIT: Duration = Duration::from_secs(10);

static RACES: Semaphore = Semaphore::const_new(128);
/// Repairs past this many at once are left to the next read, or to a comparison.
static REPAIRS: Semaphore = Semaphore::const_new(64);

/// One owner's file or tombstone, with the first of its bytes.
pub(super) struct Held {
    pub record: Record,
    /// With where in the file they start.
    pub first: (u64, Bytes),
    pub body: Body,
}

pub enum Found {
    File(Box<Download>),
    Tombstone,
    /// The cluster has no record of the key.
    Nothing,
}

struct Search<'a> {
    cluster: &'a Arc<Cluster>,
    routes: &'a Routes,
    key: &'a Key,
    part: &'a Option<Range<u64>>,
    /// Hear every owner out, rather than take the first good answer.
    thorough: bool,
    tally: Tally<Held>,
    /// Owners that have nothing, and should if another has the key.
    lacking: Vec<usize>,
    /// An owner has nothing, but knows that it should have.
    is_missed: bool,
}

struct Heard {
    answer: Answer<Held>,
    trusted: bool,
    doubt: bool,
}

type Reply = (Owner, Result<Heard, Failure>);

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
        thorough: bool,
    ) -> Result<Found, Unavailable> {
        for _ in 0..MAX_PLANS {
            let routes = self.routes().ok_or(Unavailable)?;
            let owners = routes.rings.owners(key.position());
            let mut search = Search {
                cluster: self,
                routes: &routes,
                key,
                part: &part,
                thorough,
                tally: Tally::new(owners.len()),
                lacking: Vec::new(),
                is_missed: false,
            };
            if search.run(owners).await.is_err() {
                continue;
            }
            let is_certain = search.tally.is_decided();
            let (owner, held) = match search.tally.verdict() {
                Verdict::Take(owner, held) => (owner, held),
                Verdict::Absent if !search.is_missed => return Ok(Found::Nothing),
                Verdict::Absent | Verdict::Unknown => break,
            };
            // A conditional write must not replace a file that has expired by one clock alone.
            if thorough
                && held.record.stamp.deleted
                && self.clock().is_disputed(held.record.modified)
            {
                break;
            }
            if !owner.current {
                METRICS.old_ring_reads.inc();
            } else if owner != owners[0] {
                METRICS.failovers.inc();
            }
            for lacking in search.lacking.into_iter().filter(|_| is_certain) {
                repair(&routes, lacking, (key, held.record.stamp), owner.node);
            }
            let source = Arc::clone(&routes.nodes[owner.node]);
            return Ok(match held.record.stamp.deleted {
                true => Found::Tombstone,
                false => Found::File(Download::new(self, key, source, held, is_certain).into()),
            });
        }
        Err(Unavailable)
    }
}

impl<'a> Search<'a> {
    /// Fails only if the ring has changed.
    async fn run(&mut self, owners: &[Owner]) -> Result<(), Failure> {
        let (cluster, routes, key, part) = (self.cluster, self.routes, self.key, self.part);
        let ask = |owner| Box::pin(ask(cluster, routes, owner, key, part));
        let (mut demoted, mut race) = (Vec::new(), None);
        let mut asked = Vec::new();
        for &owner in owners {
            if routes.nodes[owner.node].standing() != Standing::Up {
                demoted.push(owner);
                continue;
            }
            // When every read is slow the cause is load, and racing them all would double it.
            while !asked.is_empty() && race.is_none() {
                race = RACES.try_acquire().ok();
                if race.is_none()
                    && let Ok(Some(reply)) = timeout(RACE_AFTER, first_of(&mut asked)).await
                    && self.count(reply)?
                {
                    return Ok(());
                }
            }
            asked.push(ask(owner));
            if let Ok(Some(reply)) = timeout(RACE_AFTER, first_of(&mut asked)).await
                && self.count(reply)?
            {
                return Ok(());
            }
        }
        for last_resort in [None, Some(Standing::CatchingUp), Some(Standing::Down)] {
            if last_resort == Some(Standing::Down) && self.tally.is_known() {
                break;
            }
            let standing = |owner: &Owner| routes.nodes[owner.node].standing();
            let is_due = |owner: &mut Owner| Some(standing(owner)) <= last_resort;
            asked.extend(demoted.extract_if(.., is_due).map(ask));
            // Once the answer is known, an owner whose disk hangs is not waited out.
            let limit = |tally: &Tally<Held>| match tally.is_vouched_absent() || tally.is_decided()
            {
                true => SECOND_OPINION,
                false => 2 * READ_LIMIT,
            };
            while let Ok(Some(reply)) = timeout(limit(&self.tally), first_of(&mut asked)).await {
                if self.count(reply)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Returns whether the read is decided.
    fn count(&mut self, (owner, reply): Reply) -> Result<bool, Failure> {
        match reply {
            Ok(Heard {
                answer,
                trusted,
                doubt,
            }) => {
                self.is_missed |= doubt && matches!(answer, Answer::Nothing { .. });
                // A new owner is left to migration, which first makes sure that no write can miss it.
                if matches!(answer, Answer::Nothing { .. }) && owner.current && owner.settled {
                    self.lacking.push(owner.node);
                }
                self.tally.add(owner, trusted, answer);
            }
            Err(Failure::Outdated) => return Err(Failure::Outdated),
            Err(Failure::Node(error)) => {
                let id = self.routes.nodes[owner.node].client.id();
                tracing::debug!("node {id} cannot serve {}: {error}", self.key);
            }
        }
        Ok(self.tally.is_decided() && !self.thorough)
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

async fn ask(
    cluster: &Arc<Cluster>,
    routes: &Routes,
    owner: Owner,
    key: &Key,
    part: &Option<Range<u64>>,
) -> Reply {
    let (node, state) = (&routes.nodes[owner.node], routes.state());
    // Both are read first: a catch-up that ends during the request does not vouch for its answer.
    let (floor, was_up) = (node.floor(key.position()), node.standing() == Standing::Up);
    let request = || async {
        let _turn = node.reads.acquire().await;
        let mut fetched = match was_up && *part == Some(0..u64::MAX) {
            true => node.client.get_with_others(state.epoch, key).await?,
            false => node.client.get(state.epoch, key, part.clone()).await?,
        };
        // A file that breaks off at its start says something about the file, not about the node.
        let first = fetched.body.chunk().await;
        Ok((
            fetched,
            first.map_err(|error| client::Error::Refused(error.to_string()))?,
        ))
    };
    let reply = cluster.ask(routes, node, READ_LIMIT, request).await;
    let reply = reply.and_then(|(fetched, first): (Fetched, _)| {
        let (body, horizon) = (fetched.body, fetched.horizon);
        // A node whose own clock is slow still has the file.
        let record = fetched.record.map(|record| match record.expires {
            Some(_) => record.at(cluster.clock().now_millis()),
            None => record,
        });
        if record.as_ref().map(|record| record.stamp) < floor {
            let error = client::Error::Refused("it missed the latest write".into());
            return Err(Failure::Node(error));
        }
        let may_be_leftover = state.leftovers && !owner.settled;
        let trusted = was_up && !fetched.doubt && !fetched.behind && !may_be_leftover;
        let answer = match record {
            Some(record) => Answer::Holds(
                record.stamp,
                Held {
                    record,
                    first: (part.as_ref().map_or(0, |part| part.start), first),
                    body,
                },
            ),
            None => Answer::Nothing { horizon },
        };
        let doubt = fetched.doubt;
        Ok(Heard {
            answer,
            trusted,
            doubt,
        })
    });
    (owner, reply)
}

/// Tells an owner that lacks a key to pull it, without holding up the read.
fn repair(routes: &Arc<Routes>, lacking: usize, (key, stamp): (&Key, Stamp), source: usize) {
    let Ok(permit) = REPAIRS.try_acquire() else {
        return;
    };
    let (routes, key) = (Arc::clone(routes), key.clone());
    tokio::spawn(async move {
        let (node, source) = (&routes.nodes[lacking], routes.nodes[source].client.id());
        let pull = node
            .client
            .confirm(routes.state().epoch, (&key, stamp), source, true);
        let _ = node.watching(Duration::from_secs(60), pull).await;
        drop(permit);
    });
}
