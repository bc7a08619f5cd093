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
//!
//! `request` has what callers pass and get back. `stamped` has the writes whose version is fixed, such
//! as a change of attributes. `streamed` has the bodies that are read as they are sent.

mod attempt;
mod parallel;
mod request;
mod stamped;
mod streamed;

use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::client::{self, AnnounceMode, Content, PutOptions, Stored};
use thumbring_protocol::link::Put;
use thumbring_ring::{NodeState, Owner, Stamp, Version};

use crate::Cluster;
use crate::routes::Routes;
use crate::settings::{Durability, WaitFor};
use crate::view::{Failure, MAX_ATTEMPTS};
use attempt::Attempt;
pub use request::{Write, WriteError, Written};
pub use streamed::FileRanges;

/// The time for a node that answers its probes to store a file, plus a second for each MiB.
const STORE_LIMIT: Duration = Duration::from_secs(10);
/// The time to pull a file before it is sent directly instead, plus a second for each 8 MiB.
const CONFIRM_LIMIT: Duration = Duration::from_secs(1);

/// Where a write's version comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Versioning {
    /// The proxy has just taken it, and raises it if it is too low.
    New,
    /// It came with the write, and may be far below the key's. The write goes to one owner first.
    Fixed,
    /// As `Fixed`, for a change of the attributes of a file that the owners should have.
    Revision,
}

impl Cluster {
    /// Gives the write a version above every acknowledged one, and stores it.
    pub async fn write(
        &self,
        mut write: Write<'_>,
        durability: Durability,
    ) -> Result<Written, WriteError> {
        write.record.stamp.version = self.next_version();
        self.store(write, durability, Versioning::New).await
    }

    fn next_version(&self) -> Version {
        self.versions.next(self.host.clock.now_micros())
    }

    async fn store(
        &self,
        write: Write<'_>,
        durability: Durability,
        versioning: Versioning,
    ) -> Result<Written, WriteError> {
        match write.content {
            Content::Streamed(source, _) => {
                Box::pin(self.store_streamed(write, source, durability, versioning)).await
            }
            _ => self.store_on_owners(write, durability, versioning).await,
        }
    }

    async fn store_on_owners(
        &self,
        mut write: Write<'_>,
        durability: Durability,
        versioning: Versioning,
    ) -> Result<Written, WriteError> {
        let is_stamped = versioning != Versioning::New;
        let needed = usize::from(durability.min_copies);
        let one_will_do = durability.wait_for == WaitFor::One && needed == 1;
        let (mut before, mut may_lose) = (None, false);
        for _ in 0..MAX_ATTEMPTS {
            let routes = self.view.routes().map_err(|_| WriteError::NoRing)?;
            let format = routes.state().format;
            write.attributes.check_format(write.key, format)?;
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
                    Box::pin(self.attempt_in_turn(&routes, &write, owners, one_will_do, versioning))
                        .await
                };
            if attempt.precondition_failed {
                return Err(WriteError::PreconditionFailed);
            }
            before = before.or(attempt.before);
            if is_stamped && attempt.too_old {
                // A version that the caller takes from now on will do.
                self.versions.observe(attempt.highest.unwrap_or_default());
                return Err(WriteError::TooOld);
            }

            // A higher version from this proxy is an overlapping write, and rightly wins. One from
            // another proxy may be an earlier write under a clock that runs ahead. So may a
            // version whose attributes were changed, since that hides which proxy made it.
            let version = write.record.stamp.version;
            let is_ahead = |seen: &Version| *seen > version && seen.proxy != self.proxy_id;
            let must_exceed = |seen: &Version| attempt.too_old || (is_ahead(seen) && !may_lose);
            if let Some(seen) = attempt.highest.filter(|it| !is_stamped && must_exceed(it)) {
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
        versioning: Versioning,
    ) -> Attempt {
        let primary = owners.iter().find(|o| o.settled).unwrap_or(&owners[0]).node;
        let mut owners = owners.to_vec();
        owners.sort_by_cached_key(|owner| (routes.node(owner).state(), !owner.settled));
        let mut attempt = Attempt {
            is_revision: versioning == Versioning::Revision,
            ..Attempt::default()
        };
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
        let put = || {
            let put = Put::new(
                epoch,
                write.key.clone(),
                write.full_record(),
                options.clone(),
            );
            node.client.put_with(put, write.content)
        };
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
                superseded: attempt.highest > Some(stamp.version),
                record: write.record,
                attributes: write.attributes,
                copies: reached,
                before,
            }),
            false if attempt.disk_full => Err(WriteError::Full),
            false => Err(WriteError::TooFewOwners { reached, needed }),
        }
    }
}
