//! The routes that read one key: `GET` and `HEAD`.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, StatusCode};
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::body::Frame;
use parking_lot::Mutex;
use thumbring_protocol::api::{ANY_EPOCH, header};
use thumbring_ring::{Key, Record};
use thumbring_store::{Contents, Opened, Reader, Store, Wait};
use tokio::task::JoinSet;

use super::message::{Reply, optional, reply, set};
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

/// Reads a key's record, and perhaps more.
type Read<T> = fn(&Store, &Key, Wait) -> Result<Option<(Record, T)>, thumbring_store::Error>;

impl Reads {
    pub async fn get(
        self: &Arc<Self>,
        epoch: u64,
        key: Key,
        headers: &HeaderMap,
    ) -> Result<Reply, Error> {
        let offset: u64 = optional(headers, header::OFFSET)?.unwrap_or(0);
        let end: u64 = optional(headers, header::END)?.unwrap_or(u64::MAX);
        let read: Read<Contents> = |store, key, wait| {
            let opened = store.read(key, wait)?;
            Ok(opened.map(|Opened { record, contents }| (record, contents)))
        };
        let (record, contents, is_stale) = self.look_up(epoch, &key, read).await?;
        let mut reply = self.describe(record.as_ref(), is_stale);
        if let Some((record, contents)) = record.filter(|r| !r.stamp.deleted).zip(contents) {
            let end = end.min(record.length);
            let offset = offset.min(end);
            let length = end - offset;
            reply.headers_mut().insert(CONTENT_LENGTH, length.into());
            *reply.body_mut() = match contents {
                Contents::Whole(bytes) => {
                    Either::Left(bytes.slice(offset as usize..end as usize).into())
                }
                Contents::Large(reader) => {
                    let chunks = Arc::clone(self).chunks(key, reader, offset..end);
                    Either::Right(StreamBody::new(chunks.map_ok(Frame::data)).boxed_unsync())
                }
            };
        }
        Ok(reply)
    }

    pub async fn head(&self, epoch: u64, key: Key) -> Result<Reply, Error> {
        let peek: Read<()> = |store, key, wait| Ok(store.peek(key, wait)?.map(|it| (it, ())));
        let (record, _, is_stale) = self.look_up(epoch, &key, peek).await?;
        Ok(self.describe(record.as_ref(), is_stale))
    }

    /// Also returns whether the key is stale. That and the epoch are checked both before and after
    /// the read, since either may change during it.
    async fn look_up<T: Send + 'static>(
        &self,
        epoch: u64,
        key: &Key,
        read: Read<T>,
    ) -> Result<(Option<Record>, Option<T>, bool), Error> {
        self.ring.admit_read(epoch)?;
        self.metrics.reads.inc();
        let position = key.position();
        let was_stale = self.stale_keys.contains(position);
        let wanted = key.clone();
        let read = move |store: &Store, wait| read(store, &wanted, wait);
        let found = self.storage.cached(read).await;
        let found = found.inspect_err(|error| self.damage.check(key, error))?;
        let (record, rest) = found.unzip();
        self.ring.admit_read(epoch)?;
        // Another node must copy what is stored, and not what this node's clock makes of it.
        let is_for_client = epoch != ANY_EPOCH;
        let record = record.map(|record| match is_for_client {
            true => self.clock.apply_expiry(record),
            false => record,
        });
        let is_file = record.as_ref().is_some_and(|record| !record.stamp.deleted);
        if is_for_client && is_file && self.recovery.is_outdated(position) {
            return Err(Error::Outdated);
        }
        // A node that wants a later version than this must learn that one may be in quarantine.
        let may_return =
            (record.is_none() || !is_for_client) && self.quarantine.may_salvage(position);
        let is_stale = was_stale || may_return || self.stale_keys.contains(position);
        Ok((record, rest, is_stale))
    }

    /// The reply's status and headers.
    fn describe(&self, record: Option<&Record>, is_stale: bool) -> Reply {
        let mut reply = reply(StatusCode::OK, Bytes::new());
        match record {
            Some(record) => {
                set(&mut reply, header::RECORD, record);
                if record.stamp.deleted {
                    *reply.status_mut() = StatusCode::GONE;
                }
            }
            None => {
                *reply.status_mut() = StatusCode::NOT_FOUND;
                match self.ledger.get().gc_watermark {
                    Some(watermark) => set(&mut reply, header::GC_WATERMARK, watermark),
                    None => set(&mut reply, header::GC_WATERMARK, "none"),
                }
            }
        }
        if self.rounds.is_behind() {
            set(&mut reply, header::BEHIND, "yes");
        }
        if is_stale {
            set(&mut reply, header::STALE, "yes");
        }
        reply
    }

    /// A bad block ends the connection short of its length, and the caller goes on from another
    /// owner.
    fn chunks(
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
