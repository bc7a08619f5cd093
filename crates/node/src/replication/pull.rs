//! Fetching a key from another node. Events, confirmations, read repair and anti-entropy all end
//! here.

use std::sync::Arc;

use thumbring_protocol::Reason;
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::Fetched;
use thumbring_ring::{FullRecord, Key, Stamp, Version};
use thumbring_store::Wait;
use tokio::sync::SemaphorePermit;

use super::commit::Committer;
use crate::error::Error;
use crate::metrics::Metrics;
use crate::state::clock::NodeClock;
use crate::state::peer::Peer;
use crate::state::pool::Pool;
use crate::state::ring::CurrentRing;
use crate::state::rounds::Rounds;
use crate::state::storage::Storage;

/// Lets one pull of a key run at a time, so that a file crosses the network once however many tasks
/// want it. Each lock holds the stamp that the last pull saw synced. A conditional write, and the
/// check of a damaged file, take the key's lock too.
pub type KeyLocks = thumbring_protocol::key_locks::KeyLocks<Key, Option<Stamp>>;

/// Why a key is pulled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Event(Reason),
    /// A proxy waits for this copy before it answers an upload.
    Confirm,
    AntiEntropy,
    ReadRepair,
}

impl Cause {
    const ALL: [Self; 6] = [
        Self::Event(Reason::Upload),
        Self::Event(Reason::Fallback),
        Self::Event(Reason::Rebalance),
        Self::Confirm,
        Self::AntiEntropy,
        Self::ReadRepair,
    ];

    /// Makes each cause's series exist from the start, so that its first rise shows as one.
    pub fn declare_all(metrics: &Metrics) {
        for cause in Self::ALL {
            metrics.pulls.with_label_values(&[cause.label()]);
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::Event(reason) => reason.as_str(),
            Self::Confirm => "confirm",
            Self::AntiEntropy => "compare",
            Self::ReadRepair => "repair",
        }
    }
}

pub struct Puller {
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub rounds: Arc<Rounds>,
    pub clock: Arc<NodeClock>,
    pub key_locks: Arc<KeyLocks>,
    pub committer: Arc<Committer>,
    pub metrics: Arc<Metrics>,
}

impl Puller {
    /// Makes sure that this node has `wanted`, or a later stamp, synced. Returns which it has.
    pub async fn pull(
        &self,
        key: &Key,
        wanted: Stamp,
        source: &Peer,
        cause: Cause,
    ) -> Result<Stamp, Error> {
        let disk_check = self.storage.watch.check();
        disk_check.inspect_err(|_| self.rounds.fall_behind())?;
        let slot = match cause {
            Cause::Confirm => None,
            _ => source.pull_slot().await,
        };
        let mut synced = self.key_locks.lock(key).await;
        let held = match synced.filter(|&synced| synced >= wanted) {
            Some(synced) => Ok(synced),
            None => self.fetch(key, wanted, source, cause, slot).await,
        };
        *synced = held.as_ref().ok().copied();
        // Proxies that did not see the write fail must also stop trusting this node.
        if held.as_ref().is_err_and(Error::is_local) {
            self.rounds.fall_behind();
        }
        held
    }

    async fn fetch(
        &self,
        key: &Key,
        wanted: Stamp,
        source: &Peer,
        cause: Cause,
        slot: Option<SemaphorePermit<'_>>,
    ) -> Result<Stamp, Error> {
        if let Some(held) = self.already_held(key, wanted).await? {
            return Ok(held);
        }
        let later = match cause {
            Cause::Confirm => None,
            _ => self.later_source(key, wanted, source).await?,
        };
        let (wanted, source) = later
            .as_ref()
            .map_or((wanted, source), |(stamp, peer)| (*stamp, peer));
        let (fetched, attributes) = source.get(key, true).await?;
        let Fetched {
            record,
            mut body,
            doubt: is_stale,
            horizon: gc_watermark,
            ..
        } = fetched;
        let record = record.filter(|record| record.stamp >= wanted);
        let record = record.ok_or(match is_stale {
            true => Error::SourceUnsure,
            false if gc_watermark >= Some(wanted.version) => Error::SourceCollected,
            false => Error::SourceLacks,
        })?;
        if record.stamp.deleted && self.is_unexpired(key, record.stamp.version).await? {
            return Err(Error::SourceLacks);
        }
        let length = record.length;
        let pool = match cause {
            Cause::Event(Reason::Rebalance) => Pool::Background,
            _ => Pool::Foreground,
        };
        let record = FullRecord::new(record, attributes);
        let mut file = self.committer.receive(pool, key.clone(), record);
        while body.left() > 0 {
            file.push(source.promptly(body.chunk()).await?).await?;
        }
        // The next pull may use the peer while this file waits, so that more files share each sync.
        let _slot = slot.filter(|_| !file.is_packed());
        let held = file.commit(ANY_EPOCH, None).await?.held;
        self.metrics.pulls.with_label_values(&[cause.label()]).inc();
        self.metrics.pulled_bytes.inc_by(length);
        Ok(held)
    }

    /// The stamp that is synced here, if it is `wanted` or later.
    async fn already_held(&self, key: &Key, wanted: Stamp) -> Result<Option<Stamp>, Error> {
        let held = match self.storage.store.try_durable_record(key) {
            Ok(held) => held,
            Err(_) => {
                let key = key.clone();
                self.storage
                    .blocking(move |store| store.durable_record(&key))
                    .await?
            }
        };
        Ok(held.map(|held| held.stamp).filter(|&held| held >= wanted))
    }

    /// Whether this version is a live file here. A tombstone of the same version says only that the
    /// file has expired by another node's clock, which is not enough to destroy it.
    async fn is_unexpired(&self, key: &Key, version: Version) -> Result<bool, Error> {
        let held = match self.storage.peek(key.clone()).await {
            Err(Error::Disk(thumbring_store::Error::Damaged(_))) => None,
            held => held?.map(|held| self.clock.apply_expiry_to(held).stamp),
        };
        Ok(held.is_some_and(|held| held.version == version && !held.deleted))
    }

    /// Proxies believe whatever a new owner holds, but the old owner that offers a file may have
    /// missed a write. So before its first copy of a key, a new owner asks the other old owners.
    async fn later_source(
        &self,
        key: &Key,
        offered: Stamp,
        source: &Peer,
    ) -> Result<Option<(Stamp, Arc<Peer>)>, Error> {
        let view = self.ring.admit(ANY_EPOCH)?;
        let owners = view.rings.owners(key.position());
        let holds_any = || matches!(self.storage.store.peek(key, Wait::Never), Ok(Some(_)));
        if view.own_entry(owners).is_none_or(|ours| ours.settled) || holds_any() {
            return Ok(None);
        }
        let mut latest = None;
        let old = owners
            .iter()
            .filter(|owner| owner.settled)
            .map(|owner| &view.peers[owner.node]);
        for peer in old.filter(|peer| peer.id() != source.id()) {
            let theirs = peer.get(key, false).await?.0.record.map(|it| it.stamp);
            let best = latest.as_ref().map_or(offered, |(stamp, _)| *stamp);
            if let Some(stamp) = theirs.filter(|&stamp| stamp > best) {
                latest = Some((stamp, Arc::clone(peer)));
            }
        }
        Ok(latest)
    }
}
