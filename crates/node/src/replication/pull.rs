//! Fetching a key from another node. Events, confirmations and comparisons all end here.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::Reason;
use thumbring_protocol::api::{ANY_EPOCH, Call};
use thumbring_protocol::client::{self, Fetched, NodeClient};
use thumbring_ring::{Key, Stamp, Version};
use thumbring_store::Wait;
use tokio::sync::{OwnedMutexGuard, Semaphore};
use tokio::time::timeout;

use super::receive::Receiver;
use crate::error::Error;
use crate::metrics::METRICS;
use crate::node::Node;
use crate::pool::Pool;

/// Background pulls from one node at a time. Confirmations, which a client waits for, are extra.
pub const PULLS_AT_ONCE: usize = 32;
/// How long a source may go without sending a chunk.
const STALL_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Event(Reason),
    Confirm,
    Compare,
    Repair,
}

impl Cause {
    pub const ALL: [Self; 6] = [
        Self::Event(Reason::Upload),
        Self::Event(Reason::Fallback),
        Self::Event(Reason::Rebalance),
        Self::Confirm,
        Self::Compare,
        Self::Repair,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Event(reason) => reason.as_str(),
            Self::Confirm => "confirm",
            Self::Compare => "compare",
            Self::Repair => "repair",
        }
    }
}

/// Another node.
pub struct Peer {
    pub client: NodeClient,
    slots: Semaphore,
    /// While a peer is absent only one pull at a time tries it, and the rest fail at once. So a
    /// frozen source holds up nothing that could come from elsewhere.
    absent: AtomicBool,
    scout: Semaphore,
}

impl Peer {
    pub fn new(client: NodeClient) -> Self {
        Self {
            client,
            slots: Semaphore::new(PULLS_AT_ONCE),
            absent: AtomicBool::new(false),
            scout: Semaphore::new(1),
        }
    }

    pub async fn call<C: Call>(
        &self,
        epoch: u64,
        call: &C,
        limit: Duration,
    ) -> Result<C::Reply, Error> {
        self.observe(self.client.call(epoch, call, limit).await)
    }

    pub fn observe<T>(&self, result: Result<T, client::Error>) -> Result<T, Error> {
        let absent = result.as_ref().is_err_and(client::Error::is_absence);
        self.absent.store(absent, Ordering::Relaxed);
        if absent {
            self.client.disconnect();
        }
        result.map_err(|error| Error::Peer(self.client.id().clone(), error))
    }

    /// The whole file, or only its record.
    async fn get(&self, key: &Key, whole: bool) -> Result<Fetched, Error> {
        let scout = self
            .absent
            .load(Ordering::Relaxed)
            .then(|| self.scout.try_acquire());
        if let Some(Err(_)) = scout {
            return Err(Error::Peer(
                self.client.id().clone(),
                client::Error::Timeout,
            ));
        }
        match whole {
            true => {
                self.promptly(self.client.get_with_others(ANY_EPOCH, key))
                    .await
            }
            false => self.promptly(self.client.get(ANY_EPOCH, key, None)).await,
        }
    }

    pub async fn promptly<T>(
        &self,
        step: impl Future<Output = Result<T, client::Error>>,
    ) -> Result<T, Error> {
        let result = timeout(STALL_TIMEOUT, step).await;
        self.observe(result.unwrap_or(Err(client::Error::Timeout)))
    }
}

type KeyLock = Arc<tokio::sync::Mutex<Option<Stamp>>>;

/// Lets one pull of a key run at a time, so that a file crosses the network once however many
/// want it. Each lock holds the stamp that the last of them saw synced.
#[derive(Default)]
pub struct KeyLocks(Mutex<HashMap<Key, KeyLock>>);

pub struct Turn<'a> {
    synced: OwnedMutexGuard<Option<Stamp>>,
    _interest: Interest<'a>,
}

/// Removes the lock from the map once no one holds or awaits it.
struct Interest<'a>(&'a KeyLocks, Key);

impl KeyLocks {
    pub async fn lock(&self, key: &Key) -> Turn<'_> {
        let interest = Interest(self, key.clone());
        let lock = Arc::clone(self.0.lock().entry(key.clone()).or_default());
        Turn {
            synced: lock.lock_owned().await,
            _interest: interest,
        }
    }
}

impl Drop for Interest<'_> {
    fn drop(&mut self) {
        let mut locks = self.0.0.lock();
        if locks
            .get(&self.1)
            .is_some_and(|lock| Arc::strong_count(lock) == 1)
        {
            locks.remove(&self.1);
        }
    }
}

impl Node {
    /// Makes sure that this node has `wanted`, or a later stamp, synced. Returns which it has.
    pub async fn pull(
        self: &Arc<Self>,
        key: &Key,
        wanted: Stamp,
        source: &Peer,
        cause: Cause,
    ) -> Result<Stamp, Error> {
        self.disk_watch
            .check()
            .inspect_err(|_| self.rounds.fall_behind())?;
        let _slot = match cause {
            Cause::Confirm => None,
            _ => source.slots.acquire().await.ok(),
        };
        let mut turn = self.pulls.lock(key).await;
        let held = match turn.synced.filter(|&synced| synced >= wanted) {
            Some(synced) => Ok(synced),
            None => self.fetch(key, wanted, source, cause).await,
        };
        *turn.synced = held.as_ref().ok().copied();
        // Proxies that did not see the write fail must also stop trusting this node.
        if held.as_ref().is_err_and(Error::is_local) {
            self.rounds.fall_behind();
        }
        held
    }

    /// The stamp that is synced here, if it is `wanted` or later.
    pub async fn has(self: &Arc<Self>, key: &Key, wanted: Stamp) -> Result<Option<Stamp>, Error> {
        let held = match self.store.held_now(key) {
            Ok(held) => held,
            Err(_) => {
                let key = key.clone();
                self.blocking(move |node| node.store.held(&key)).await?
            }
        };
        Ok(held.map(|held| held.stamp).filter(|&held| held >= wanted))
    }

    /// Whether this version is a live file here. A tombstone of the same version says only that the
    /// file has expired by another node's clock, which is not enough to destroy it.
    async fn is_unexpired(self: &Arc<Self>, key: &Key, version: Version) -> Result<bool, Error> {
        let key = key.clone();
        let held = self.cached(move |store, wait| store.peek(&key, wait)).await;
        let held = match held {
            Err(Error::Disk(thumbring_store::Error::Damaged(_))) => None,
            held => held?.map(|held| self.clock.view(held).stamp),
        };
        Ok(held.is_some_and(|held| held.version == version && !held.deleted))
    }

    /// Proxies believe whatever a new owner holds, but the old owner that offers a file may have
    /// missed a write. So before its first copy of a key, a new owner asks the other old owners.
    async fn later_source(
        self: &Arc<Self>,
        key: &Key,
        offered: Stamp,
        source: &Peer,
    ) -> Result<Option<(Stamp, Arc<Peer>)>, Error> {
        let view = self.ring.admit(ANY_EPOCH)?;
        let owners = view.rings.owners(key.position());
        let holds_any = || matches!(self.store.peek(key, Wait::Never), Ok(Some(_)));
        if view.claim(owners).is_none_or(|ours| ours.settled) || holds_any() {
            return Ok(None);
        }
        let mut latest = None;
        let old = owners
            .iter()
            .filter(|owner| owner.settled)
            .map(|owner| &view.peers[owner.node]);
        for peer in old.filter(|peer| peer.client.id() != source.client.id()) {
            let theirs = peer
                .get(key, false)
                .await?
                .record
                .map(|record| record.stamp);
            let best = latest.as_ref().map_or(offered, |(stamp, _)| *stamp);
            if let Some(stamp) = theirs.filter(|&stamp| stamp > best) {
                latest = Some((stamp, Arc::clone(peer)));
            }
        }
        Ok(latest)
    }

    async fn fetch(
        self: &Arc<Self>,
        key: &Key,
        wanted: Stamp,
        source: &Peer,
        cause: Cause,
    ) -> Result<Stamp, Error> {
        if let Some(held) = self.has(key, wanted).await? {
            return Ok(held);
        }
        let later = match cause {
            Cause::Confirm => None,
            _ => self.later_source(key, wanted, source).await?,
        };
        let (wanted, source) = later
            .as_ref()
            .map_or((wanted, source), |(stamp, peer)| (*stamp, peer));
        let Fetched {
            record,
            mut body,
            doubt,
            horizon,
            ..
        } = source.get(key, true).await?;
        let record = record.filter(|record| record.stamp >= wanted);
        let record = record.ok_or(match doubt {
            true => Error::SourceUnsure,
            false if horizon >= Some(wanted.version) => Error::SourceForgot,
            false => Error::SourceLacks,
        })?;
        if record.stamp.deleted && self.is_unexpired(key, record.stamp.version).await? {
            return Err(Error::SourceLacks);
        }
        let length = record.length;
        let pool = match cause {
            Cause::Event(Reason::Rebalance) => Pool::Background,
            _ => Pool::Prompt,
        };
        let mut receiver = Receiver::new(self, pool, key.clone(), record);
        while body.left() > 0 {
            receiver.push(source.promptly(body.chunk()).await?).await?;
        }
        let held = receiver.commit(ANY_EPOCH, None).await?.held;
        METRICS.pulls.with_label_values(&[cause.as_str()]).inc();
        METRICS.pulled_bytes.inc_by(length);
        Ok(held)
    }
}
