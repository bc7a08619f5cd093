//! The state that a node's tasks share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use thumbring_protocol::api::{Health, Work};
use thumbring_protocol::bus::Bus;
use thumbring_protocol::client::Caller;
use thumbring_protocol::config::NodesConfig;
use thumbring_protocol::time::now_millis;
use thumbring_ring::{DiskId, NodeId};
use thumbring_store::{Store, Wait};

use crate::clock::NodeClock;
use crate::disk_watch::DiskWatch;
use crate::error::Error;
use crate::last_run::LastRunFile;
use crate::ledger::LedgerFile;
use crate::pool::Pool;
use crate::repair::doubts::Doubts;
use crate::repair::recovery::Recovery;
use crate::repair::rounds::Rounds;
use crate::repair::stranded::Stranded;
use crate::replication::commit::Commits;
use crate::replication::consumer::Drained;
use crate::replication::outbox::Outbox;
use crate::replication::pull::KeyLocks;
use crate::ring::RingKeeper;

pub struct Node {
    pub id: NodeId,
    pub disk: DiskId,
    pub boot: u64,
    pub config: NodesConfig,
    pub caller: Caller,
    pub store: Store,
    pub disk_watch: DiskWatch,
    pub clock: NodeClock,
    pub ledger: LedgerFile,
    pub last_run: LastRunFile,
    /// The fewest files and tombstones that the disk should have had at the start.
    pub expected_entries: u64,
    pub ring: RingKeeper,
    pub bus: Option<Bus>,
    pub commits: Commits,
    pub outbox: Outbox,
    pub drained: Drained,
    pub pulls: KeyLocks,
    pub rounds: Arc<Rounds>,
    pub doubts: Arc<Doubts>,
    pub recovery: Arc<Recovery>,
    pub stranded: Stranded,
    /// When each proxy last probed this node.
    pub proxies: Mutex<HashMap<u32, Instant>>,
    pub work: Mutex<Option<Work>>,
    /// The `since` of the migration in which this node has been offered all of its new arcs.
    pub offered: AtomicU64,
    /// Refreshed each second, so that a health check never waits for the disk.
    pub free_bytes: AtomicU64,
}

impl Node {
    /// Runs work that may wait for the disk. It runs to its end even if the caller is dropped.
    pub async fn blocking<T, E>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        Error: From<E>,
    {
        self.on(Pool::Prompt, work).await
    }

    /// As [`Node::blocking`], on the given threads.
    pub async fn on<T, E>(
        self: &Arc<Self>,
        pool: Pool,
        work: impl FnOnce(&Self) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        Error: From<E>,
    {
        let node = Arc::clone(self);
        let task = pool.spawn(move || work(&node).map_err(|error| node.counted(error.into())));
        task.await.unwrap_or_else(|crash| {
            let crash = std::io::Error::other(crash);
            Err(Error::Disk(crash.into()))
        })
    }

    /// Runs a read on this thread if the page cache can answer it, and on the blocking pool if not.
    pub async fn cached<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl Fn(&Store, Wait) -> Result<T, thumbring_store::Error> + Send + 'static,
    ) -> Result<T, Error> {
        match read(&self.store, Wait::Never) {
            Err(thumbring_store::Error::WouldBlock) => {}
            result => return result.map_err(|error| self.counted(Error::Disk(error))),
        }
        self.blocking(move |node| read(&node.store, Wait::ForDisk))
            .await
    }

    /// Notes the failures that are the disk's own.
    pub fn counted(&self, error: Error) -> Error {
        self.disk_watch.count(&error);
        error
    }

    /// The pace of a ring change.
    pub fn files_per_second(&self) -> u32 {
        let view = self.ring.view();
        let agreed = view.and_then(|view| view.state().files_per_second);
        agreed.unwrap_or(self.config.files_per_second)
    }

    /// Lets a proxy learn of another that cannot reach Redis, and whose purges it therefore misses.
    fn recent_proxies(&self) -> Vec<u32> {
        let mut proxies = self.proxies.lock();
        proxies.retain(|_, probed| probed.elapsed() < Duration::from_secs(1));
        proxies.keys().copied().collect()
    }

    pub fn health(&self) -> Health {
        let view = self.ring.view();
        let state = view.as_ref().map(|view| view.state());
        let epoch = state.map_or(0, |state| state.epoch);
        let ledger = self.ledger.get();
        Health {
            boot: self.boot,
            time: now_millis(),
            proxies: self.recent_proxies(),
            disk: self.disk.clone(),
            replacement: ledger.replacement,
            cluster_id: state.map(|state| state.cluster_id.clone()),
            epoch,
            undecided: self.ring.undecided_after(epoch),
            rounds: self.rounds.report(),
            total: self.store.is_indexed().then(|| self.store.total()),
            doubted: self.doubts.count(),
            free_bytes: self.free_bytes.load(Ordering::Relaxed),
            reserve: self.config.storage.reserve.0,
            files_per_second: self.files_per_second(),
            work: *self.work.lock(),
            refill: ledger
                .refilling
                .then(|| self.rounds.refill(self.store.total())),
        }
    }
}
