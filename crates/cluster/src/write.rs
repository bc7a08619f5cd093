//! Storing one upload or delete on a key's owners.
//!
//! The proxy gives the write its version. Most small writes then go to all their owners at once,
//! which `parallel` describes. Any other write takes these steps:
//!
//! 1. The first owner within reach takes the bytes. If that is not the primary, the upload names
//!    the primary, which gets the write when it returns. This is hinted handoff.
//! 2. Each other owner is asked to confirm the version, which makes it pull from the first.
//! 3. An owner that cannot pull is sent the bytes directly.
//!
//! The write starts again if the ring has changed, or if an owner has a higher version.

mod attempt;
mod parallel;

use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::client::{self, AnnounceMode, Payload, Precondition, PutOptions, Stored};
use thumbring_ring::{Key, NodeState, Owner, Record, Stamp, Version};

use crate::Cluster;
use crate::routes::Routes;
use crate::settings::{Durability, WaitFor};
use crate::view::{Failure, MAX_ATTEMPTS};
use attempt::Attempt;

/// The time for a node that answers its probes to store a file, plus a second for each MiB.
const STORE_LIMIT: Duration = Duration::from_secs(10);
/// The time to pull a file before it is sent directly instead, plus a second for each 8 MiB.
const CONFIRM_LIMIT: Duration = Duration::from_secs(1);

/// An upload or, with a tombstone's record, a delete.
#[non_exhaustive]
pub struct Write<'a> {
    pub key: &'a Key,
    pub record: Record,
    pub payload: &'a Payload,
    /// For a conditional write. The first owner checks it, which orders two proxies' writes.
    pub precondition: Option<Precondition>,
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
    pub fn with_precondition(self, precondition: Option<Precondition>) -> Self {
        Self {
            precondition,
            ..self
        }
    }
}

/// A write that enough owners have stored.
#[non_exhaustive]
pub struct Written {
    /// With the version that the write was given.
    pub record: Record,
    /// How many owners are known to have it.
    pub copies: usize,
    /// The key's stamp before, if it had one.
    pub before: Option<Stamp>,
}

impl Written {
    /// Whether there was a file before.
    ///
    /// If the owner already had this very write, an earlier attempt landed, and what that replaced
    /// is unknown. This then returns true, so that no client is wrongly told that it made the key.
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

impl Cluster {
    /// Gives the write a version above every acknowledged one, and stores it.
    pub async fn write(
        &self,
        mut write: Write<'_>,
        durability: Durability,
    ) -> Result<Written, WriteError> {
        write.record.stamp.version = self.next_version();
        self.store(write, durability, false).await
    }

    /// Stores the write under the version that it has, which may lose to a higher one.
    pub async fn write_as_stamped(
        &self,
        write: Write<'_>,
        durability: Durability,
    ) -> Result<Written, WriteError> {
        self.store(write, durability, true).await
    }

    fn next_version(&self) -> Version {
        self.versions.next(self.host.clock.now_micros())
    }

    /// A write that `is_stamped` came with its version, which may be far below the key's. It goes to
    /// one owner first, and another proxy's higher version is no reason to raise it.
    async fn store(
        &self,
        mut write: Write<'_>,
        durability: Durability,
        is_stamped: bool,
    ) -> Result<Written, WriteError> {
        let needed = usize::from(durability.min_copies);
        let one_will_do = durability.wait_for == WaitFor::One && needed == 1;
        let (mut before, mut may_lose) = (None, is_stamped);
        for _ in 0..MAX_ATTEMPTS {
            let routes = self.view.routes().map_err(|_| WriteError::NoRing)?;
            let owners = routes.rings.owners(write.key.position());
            let state = |owner: &Owner| routes.node(owner).state();
            let reached = owners.iter().filter(|it| state(it) != NodeState::Down);
            let reached = reached.count();
            // With one copy needed, owners that are marked down are still worth a try.
            if needed > 1 && reached < needed {
                return Err(WriteError::TooFewOwners { reached, needed });
            }
            let attempt =
                if !one_will_do && !is_stamped && Self::suits_parallel(&routes, &write, owners) {
                    self.attempt_in_parallel(&routes, &write, owners).await
                } else {
                    Box::pin(self.attempt_in_turn(&routes, &write, owners, one_will_do)).await
                };
            if attempt.precondition_failed {
                return Err(WriteError::PreconditionFailed);
            }
            before = before.or(attempt.before);

            // A higher version from this proxy is an overlapping write, and rightly wins. One from
            // another proxy may be an earlier write under a clock that runs ahead.
            let version = write.record.stamp.version;
            let is_ahead = |seen: &Version| *seen > version && seen.proxy != self.proxy_id;
            let must_exceed = |seen: &Version| attempt.too_old || (is_ahead(seen) && !may_lose);
            if let Some(seen) = attempt.highest.filter(must_exceed) {
                self.versions.observe(seen);
                write.record.stamp.version = self.next_version();
                may_lose = !attempt.ring_changed && !attempt.too_old;
            } else if !attempt.ring_changed {
                return self.conclude(&routes, write, &attempt, needed, before.flatten());
            }
        }
        Err(WriteError::RingKeptChanging)
    }

    /// Uploads to the first owner that takes the write, then has the rest copy it from that owner.
    async fn attempt_in_turn(
        &self,
        routes: &Routes,
        write: &Write<'_>,
        owners: &[Owner],
        one_will_do: bool,
    ) -> Attempt {
        let primary = owners.iter().find(|o| o.settled).unwrap_or(&owners[0]).node;
        let mut owners = owners.to_vec();
        owners.sort_by_cached_key(|owner| (routes.node(owner).state(), !owner.settled));
        let mut attempt = Attempt::default();
        // Leaving the other copies to the stream is safe only while reads go first to the primary.
        let primary_will_do = one_will_do
            && routes.state().previous.is_none()
            && routes.nodes[primary].state() == NodeState::Up;
        let mut others = owners.iter().map(|owner| owner.node);
        let source = loop {
            let Some(node) = others.next() else {
                return attempt;
            };
            let hint = (node != primary).then(|| routes.nodes[primary].id());
            let announce = match primary_will_do && hint.is_none() {
                true => AnnounceMode::Wait,
                false => AnnounceMode::Yes,
            };
            let options = PutOptions::new(announce)
                .with_fallback_for(hint.cloned())
                .with_precondition(write.precondition);
            let result = self.upload(routes, write, node, options).await;
            if let Ok(Stored::Held { before, posted, .. }) = result {
                attempt.before = Some(before);
                attempt.count(node, result);
                self.counters.hinted_handoffs.inc_by(hint.is_some().into());
                if posted {
                    return attempt;
                }
                break node;
            }
            attempt.count(node, result);
            if attempt.is_refused() {
                return attempt;
            }
        };
        let copy = |node| async move { (node, self.replicate(routes, write, node, source).await) };
        for (node, result) in join_all(others.map(copy)).await {
            attempt.count(node, result);
        }
        attempt
    }

    /// Has one more owner pull the write from `source`, or failing that uploads it there.
    async fn replicate(
        &self,
        routes: &Routes,
        write: &Write<'_>,
        to: usize,
        source: usize,
    ) -> Result<Stored, Failure> {
        match self.confirm(routes, write, to, source).await {
            Err(Failure::Node(error))
                if !matches!(error, client::Error::Full)
                    && routes.nodes[to].state() != NodeState::Down =>
            {
                self.counters.direct_uploads.inc();
                let options = PutOptions::new(AnnounceMode::No);
                Box::pin(self.upload(routes, write, to, options)).await
            }
            result => result,
        }
    }

    /// Has an owner pull the write from `source`, unless that owner is down.
    async fn confirm(
        &self,
        routes: &Routes,
        write: &Write<'_>,
        to: usize,
        source: usize,
    ) -> Result<Stored, Failure> {
        let (node, source) = (&routes.nodes[to], routes.nodes[source].id());
        if node.state() == NodeState::Down {
            return Err(Failure::Node(client::Error::Timeout));
        }
        let (epoch, wanted) = (routes.state().epoch, (write.key, write.record.stamp));
        let confirm = || node.client.confirm(epoch, wanted, source, false);
        let limit = CONFIRM_LIMIT + Duration::from_secs(write.record.length >> 23);
        self.view.ask(routes, node, limit, confirm).await
    }

    async fn upload(
        &self,
        routes: &Routes,
        write: &Write<'_>,
        to: usize,
        options: PutOptions,
    ) -> Result<Stored, Failure> {
        let (node, epoch) = (&routes.nodes[to], routes.state().epoch);
        let file = (write.key, &write.record, write.payload);
        let put = || node.client.put_with(epoch, file, options.clone());
        let limit = STORE_LIMIT + Duration::from_secs(write.record.length >> 20);
        let result = self.view.ask(routes, node, limit, put).await;
        if let Err(Failure::Node(error)) = &result {
            tracing::debug!("node {} cannot store {}: {error}", node.id(), write.key);
        }
        result
    }

    /// Notes which owners have the write and which missed it, and decides whether it succeeded.
    fn conclude(
        &self,
        routes: &Routes,
        write: Write<'_>,
        attempt: &Attempt,
        needed: usize,
        before: Option<Stamp>,
    ) -> Result<Written, WriteError> {
        let (reached, stamp) = (attempt.holders.len(), write.record.stamp);
        for &node in &attempt.holders {
            routes.nodes[node].note_stored_write(write.key, stamp, routes.state().since);
        }
        if reached > 0 && !attempt.missed.is_empty() {
            self.counters.short_writes.inc();
            for &node in &attempt.missed {
                routes.nodes[node].note_missed_write(write.key.position(), stamp);
            }
        }
        match reached >= needed {
            true => Ok(Written {
                record: write.record,
                copies: reached,
                before,
            }),
            false if attempt.disk_full => Err(WriteError::Full),
            false => Err(WriteError::TooFewOwners { reached, needed }),
        }
    }
}
