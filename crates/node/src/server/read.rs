//! Reading one key. Requests come here parsed, from HTTP or from a link.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, stream};
use http::StatusCode;
use parking_lot::Mutex;
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::link::Get;
use thumbring_ring::{FullRecord, Key, Version};
use thumbring_store::{Contents, Reader, Store, Wait};
use tokio::task::JoinSet;

use crate::error::Error;
use crate::kill_switch::KillSwitch;
use crate::metrics::Metrics;
use crate::replication::pull::KeyLocks;
use crate::state::clock::NodeClock;
use crate::state::ledger::LedgerFile;
use crate::state::quarantine::Quarantine;
use crate::state::recovery::Recovery;
use crate::state::ring::CurrentRing;
use crate::state::rounds::Rounds;
use crate::state::stale_keys::StaleKeys;
use crate::state::storage::Storage;

pub struct Reads {
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub ledger: Arc<LedgerFile>,
    pub clock: Arc<NodeClock>,
    pub rounds: Arc<Rounds>,
    pub stale_keys: Arc<StaleKeys>,
    pub recovery: Arc<Recovery>,
    pub quarantine: Arc<Quarantine>,
    pub damage: Arc<DamageChecks>,
    pub metrics: Arc<Metrics>,
}

/// Sends the files that reads find damaged to quarantine, without making the readers wait.
pub struct DamageChecks {
    pub storage: Arc<Storage>,
    pub key_locks: Arc<KeyLocks>,
    pub kill_switch: KillSwitch,
    pub tasks: Mutex<JoinSet<()>>,
}

/// What this node has under a key, and how far to believe it.
pub struct Found {
    pub record: Option<FullRecord>,
    /// Only for a live file, and only if its bytes were asked for.
    pub contents: Option<Contents>,
    pub is_stale: bool,
    pub is_behind: bool,
    /// Only with no record.
    pub gc_watermark: Option<Version>,
}

impl Found {
    /// Links count their reads under the same statuses.
    pub fn status(&self) -> StatusCode {
        match &self.record {
            Some(record) if record.stamp.deleted => StatusCode::GONE,
            Some(_) => StatusCode::OK,
            None => StatusCode::NOT_FOUND,
        }
    }
}

pub fn would_block(error: &Error) -> bool {
    matches!(error, Error::Disk(thumbring_store::Error::WouldBlock))
}

impl Reads {
    /// Reads on this thread if the page cache can answer, and on the blocking pool if not.
    pub async fn find(self: &Arc<Self>, get: &Get) -> Result<Found, Error> {
        let mut found = self.look_up(get, Wait::Never);
        if found.as_ref().is_err_and(would_block) {
            let (this, get) = (Arc::clone(self), get.clone());
            let read = move |_: &Store| Ok::<_, Error>(this.look_up(&get, Wait::ForDisk));
            found = self.storage.blocking(read).await?;
        }
        self.count(&found);
        found
    }

    /// Counts a read that has its answer, unless the ring refused it.
    pub fn count<T>(&self, result: &Result<T, Error>) {
        if !matches!(result, Err(Error::Epoch(_))) {
            self.metrics.reads.inc();
        }
    }

    /// The epoch, and whether the key is stale, are checked both before and after the read, since
    /// either may change during it.
    pub fn look_up(&self, get: &Get, wait: Wait) -> Result<Found, Error> {
        let (store, epoch, position) = (&self.storage.store, get.epoch, get.key.position());
        self.ring.admit_read(epoch)?;
        let was_stale = self.stale_keys.contains(position);
        let found = match get.part {
            Some(_) => store
                .read_full(&get.key, wait)
                .map(|opened| opened.map(|it| (it.record, it.contents)).unzip()),
            None => store.peek_full(&get.key, wait).map(|record| (record, None)),
        };
        let (record, contents) = found.map_err(|error| self.failed(&get.key, error))?;
        self.recovery.notice_lost_records(store);
        self.ring.admit_read(epoch)?;
        // Another node must copy what is stored, and not what this node's clock makes of it.
        let is_for_client = epoch != ANY_EPOCH;
        let record = record.map(|record| match is_for_client {
            true => self.clock.apply_expiry_to(record),
            false => record,
        });
        let is_file = record.as_ref().is_some_and(|record| !record.stamp.deleted);
        if is_for_client && is_file && self.recovery.is_outdated(position) {
            return Err(Error::Outdated);
        }
        // A node that wants a later version than this must learn that one may be in quarantine.
        let may_return =
            (record.is_none() || !is_for_client) && self.quarantine.may_salvage(position);
        let gc_watermark = record.is_none().then(|| self.ledger.get().gc_watermark);
        Ok(Found {
            record,
            contents: contents.filter(|_| is_file),
            is_stale: was_stale || may_return || self.stale_keys.contains(position),
            is_behind: self.rounds.is_behind(),
            gc_watermark: gc_watermark.flatten(),
        })
    }

    /// Passes on an error of the store, after recording what it shows of the disk or the file.
    pub fn failed(&self, key: &Key, error: thumbring_store::Error) -> Error {
        let error = self.storage.counted(error.into());
        self.damage.check(key, &error);
        error
    }

    /// A bad block ends the connection short of its length, and the caller goes on from another
    /// owner.
    pub fn chunks(
        self: Arc<Self>,
        key: Key,
        reader: Reader,
        part: Range<u64>,
    ) -> impl Stream<Item = Result<Bytes, Error>> {
        let reader = Arc::new(reader);
        stream::try_unfold(part.start, move |offset| {
            let (this, key, reader) = (Arc::clone(&self), key.clone(), Arc::clone(&reader));
            async move {
                if offset >= part.end {
                    return Ok(None);
                }
                let read = move |_: &Store, wait| reader.chunk_at(offset, wait);
                let chunk = this.storage.cached(read).await;
                let mut chunk = chunk.inspect_err(|error| this.damage.check(&key, error))?;
                chunk.truncate((part.end - offset).min(chunk.len() as u64) as usize);
                let next = offset + chunk.len() as u64;
                Ok((!chunk.is_empty()).then_some((chunk, next)))
            }
        })
    }
}

impl DamageChecks {
    /// Does nothing unless the read failed because the file is damaged.
    fn check(&self, key: &Key, error: &Error) {
        if !matches!(error, Error::Disk(thumbring_store::Error::Damaged(_))) {
            return;
        }
        let (storage, key_locks) = (Arc::clone(&self.storage), Arc::clone(&self.key_locks));
        let key = key.clone();
        let verify = move || async move {
            let _key_lock = key_locks.lock(&key).await;
            let _ = storage.blocking(move |store| store.verified(&key)).await;
        };
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(self.kill_switch.clone().run(verify));
    }
}
