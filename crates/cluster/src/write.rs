//! Getting one upload or delete onto a key's owners.
//!
//! The first owner within reach takes the bytes. The others are asked to confirm, which makes them
//! pull from it, and one that cannot pull is sent the bytes directly.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::client::{self, Announce, Judged, Payload, Stored};
use thumbring_protocol::time::now_micros;
use thumbring_ring::{Key, Owner, Record, Stamp, Standing, Version};

use super::{Cluster, Failure, MAX_PLANS, Routes};
use crate::metrics::METRICS;
use crate::settings::{Durability, WaitFor};

/// The time for a node that answers its probes to store a file, plus a second for each MiB.
const STORE_LIMIT: Duration = Duration::from_secs(10);
/// The time to pull a file before it is sent directly instead, plus a second for each 8 MiB.
const CONFIRM_LIMIT: Duration = Duration::from_secs(1);

#[non_exhaustive]
pub struct Write<'a> {
    pub key: &'a Key,
    pub record: Record,
    pub payload: &'a Payload,
    /// For a conditional write. The first owner checks it, which orders two proxies' writes.
    pub precondition: Option<Judged>,
}

impl<'a> Write<'a> {
    /// A write with no precondition.
    pub fn new(key: &'a Key, record: Record, payload: &'a Payload) -> Self {
        Self {
            key,
            record,
            payload,
            precondition: None,
        }
    }

    /// Sets or clears the precondition.
    pub fn with_precondition(self, precondition: Option<Judged>) -> Self {
        Self {
            precondition,
            ..self
        }
    }
}

#[non_exhaustive]
pub struct Written {
    pub record: Record,
    pub copies: usize,
    /// The key's stamp before, if it had one.
    pub before: Option<Stamp>,
}

impl Written {
    /// Whether there was a file before. Finding this very write there means that an earlier try
    /// landed, and what that replaced is unknown. Then 204 is the answer that is never wrong.
    pub fn replaced(&self) -> bool {
        self.before
            .is_some_and(|before| !before.deleted || before == self.record.stamp)
    }
}

/// After an error the write may or may not take effect.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum WriteError {
    #[error("the proxy has no ring yet; it is waiting for Redis and the nodes")]
    NoRing,
    #[error(
        "{reached} of the key's owners could take it, and min_copies is {needed}; see `thumbring status`"
    )]
    TooFewOwners { reached: usize, needed: usize },
    #[error("the disks of the key's owners are full; free some space, or add a node")]
    Full,
    #[error("the file was changed by another request at the same moment")]
    PreconditionFailed,
    #[error("the ring kept changing; try again")]
    RingKeptChanging,
}

/// What one pass over the owners came to.
#[derive(Default)]
struct Round {
    holders: Vec<usize>,
    /// Owners that should have it and do not.
    missed: Vec<usize>,
    /// The highest version that any owner has, or has forgotten.
    highest: Option<Version>,
    /// The first owner's stamp before the write.
    before: Option<Option<Stamp>>,
    refused_as_old: bool,
    changed: bool,
    full: bool,
    outdated: bool,
}

impl Cluster {
    /// Gives the write a version above every acknowledged one, and stores it.
    pub async fn write(
        self: &Arc<Self>,
        mut write: Write<'_>,
        durability: Durability,
    ) -> Result<Written, WriteError> {
        write.record.stamp.version = self.versions.next(now_micros());
        self.store(write, durability, false).await
    }

    /// Stores the write under the version that it has, which may lose.
    pub async fn write_as_stamped(
        self: &Arc<Self>,
        write: Write<'_>,
        durability: Durability,
    ) -> Result<Written, WriteError> {
        self.store(write, durability, true).await
    }

    async fn store(
        self: &Arc<Self>,
        mut write: Write<'_>,
        durability: Durability,
        mut restamped: bool,
    ) -> Result<Written, WriteError> {
        let needed = usize::from(durability.min_copies);
        let mut before = None;
        for _ in 0..MAX_PLANS {
            let routes = self.routes().ok_or(WriteError::NoRing)?;
            let mut owners = routes.rings.owners(write.key.position()).to_vec();
            let standing = |owner: &Owner| routes.nodes[owner.node].standing();
            let reached = owners
                .iter()
                .filter(|o| standing(o) != Standing::Down)
                .count();
            // With one copy needed, owners thought to be down are still worth a try.
            if needed > 1 && reached < needed {
                return Err(WriteError::TooFewOwners { reached, needed });
            }
            let primary = owners.iter().find(|o| o.settled).unwrap_or(&owners[0]).node;
            owners.sort_by_cached_key(|owner| (standing(owner), !owner.settled));

            let lazy = durability.wait_for == WaitFor::One && needed == 1;
            let round = self.round(&routes, &write, &owners, primary, lazy).await;
            if round.changed {
                return Err(WriteError::PreconditionFailed);
            }
            let stamp = write.record.stamp;
            before = before.or(round.before);

            // A later version from this proxy is an overlapping write, and rightly wins. One from
            // another proxy may be an earlier write under a clock that runs ahead.
            let is_ahead = |seen: &Version| *seen > stamp.version && seen.proxy != self.id;
            let outranked = round.highest.filter(|seen| is_ahead(seen) && !restamped);
            if let Some(seen) = outranked.or(round.highest.filter(|_| round.refused_as_old)) {
                self.versions.observe(seen);
                write.record.stamp.version = self.versions.next(now_micros());
                restamped = !round.outdated && !round.refused_as_old;
            } else if !round.outdated {
                return conclude(&routes, write, &round, needed, before.flatten());
            }
        }
        Err(WriteError::RingKeptChanging)
    }

    async fn round(
        self: &Arc<Self>,
        routes: &Routes,
        write: &Write<'_>,
        owners: &[Owner],
        primary: usize,
        lazy: bool,
    ) -> Round {
        let mut round = Round::default();
        // Leaving the other copies to the stream is safe only while reads go first to this owner.
        let lazy = lazy
            && routes.state().previous.is_none()
            && routes.nodes[primary].standing() == Standing::Up;
        let mut others = owners.iter().map(|owner| owner.node);
        let source = loop {
            let Some(node) = others.next() else {
                return round;
            };
            let absent = (node != primary).then_some(primary);
            let announce = match lazy && absent.is_none() {
                true => Announce::Wait,
                false => Announce::Yes,
            };
            let result = self.upload(routes, write, node, announce, absent).await;
            if let Ok(Stored::Held { before, posted, .. }) = result {
                round.before = Some(before);
                round.count(node, result);
                METRICS.hinted_handoffs.inc_by(absent.is_some().into());
                if posted {
                    return round;
                }
                break node;
            }
            round.count(node, result);
            if round.outdated || round.refused_as_old || round.changed {
                return round;
            }
        };
        let copy = |node| async move { (node, self.copy(routes, write, node, source).await) };
        for (node, result) in join_all(others.map(copy)).await {
            round.count(node, result);
        }
        round
    }

    async fn copy(
        self: &Arc<Self>,
        routes: &Routes,
        write: &Write<'_>,
        to: usize,
        source: usize,
    ) -> Result<Stored, Failure> {
        let (node, source) = (&routes.nodes[to], routes.nodes[source].client.id());
        if node.standing() == Standing::Down {
            return Err(Failure::Node(client::Error::Timeout));
        }
        let wanted = (write.key, write.record.stamp);
        let confirm = || {
            node.client
                .confirm(routes.state().epoch, wanted, source, false)
        };
        let limit = CONFIRM_LIMIT + Duration::from_secs(write.record.length >> 23);
        match self.ask(routes, node, limit, confirm).await {
            Err(Failure::Node(error))
                if !matches!(error, client::Error::Full) && node.standing() != Standing::Down =>
            {
                METRICS.direct_uploads.inc();
                Box::pin(self.upload(routes, write, to, Announce::No, None)).await
            }
            result => result,
        }
    }

    async fn upload(
        self: &Arc<Self>,
        routes: &Routes,
        write: &Write<'_>,
        to: usize,
        announce: Announce,
        absent: Option<usize>,
    ) -> Result<Stored, Failure> {
        let (node, file) = (&routes.nodes[to], (write.key, &write.record, write.payload));
        let absent = absent.map(|primary| routes.nodes[primary].client.id());
        let judged = write.precondition.filter(|_| announce != Announce::No);
        let put = || {
            node.client
                .put(routes.state().epoch, file, announce, absent, judged)
        };
        let limit = STORE_LIMIT + Duration::from_secs(write.record.length >> 20);
        let result = self.ask(routes, node, limit, put).await;
        if let Err(Failure::Node(error)) = &result {
            tracing::debug!(
                "node {} cannot store {}: {error}",
                node.client.id(),
                write.key
            );
        }
        result
    }
}

impl Round {
    fn count(&mut self, node: usize, result: Result<Stored, Failure>) {
        match result {
            Ok(Stored::Held { now, .. }) => {
                self.holders.push(node);
                self.highest = self.highest.max(Some(now.version));
            }
            Ok(Stored::TooOld(horizon)) => {
                self.refused_as_old = true;
                self.highest = self.highest.max(Some(horizon));
            }
            Ok(Stored::Changed) => self.changed = true,
            Err(Failure::Outdated) => self.outdated = true,
            Err(Failure::Node(error)) => {
                self.full |= matches!(error, client::Error::Full);
                self.missed.push(node);
            }
        }
    }
}

fn conclude(
    routes: &Routes,
    write: Write<'_>,
    round: &Round,
    needed: usize,
    before: Option<Stamp>,
) -> Result<Written, WriteError> {
    let reached = round.holders.len();
    for &node in &round.holders {
        routes.nodes[node].took(write.key, write.record.stamp, routes.state().since);
    }
    if reached > 0 && !round.missed.is_empty() {
        METRICS.short_writes.inc();
        for &node in &round.missed {
            routes.nodes[node].missed(write.key.position(), write.record.stamp);
        }
    }
    match reached >= needed {
        true => Ok(Written {
            record: write.record,
            copies: reached,
            before,
        }),
        false if round.full => Err(WriteError::Full),
        false => Err(WriteError::TooFewOwners { reached, needed }),
    }
}
