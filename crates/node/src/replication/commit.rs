//! Storing a file, from a proxy or from another node: receive it, sync it, and make it visible.
//!
//! Small files use group commit. Those that arrive while others are being synced wait, and then go
//! together on one thread. They share their syncs, and no thread is woken for each of them.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::CHUNK_BYTES;
use thumbring_ring::{Key, Record, Stamp};
use thumbring_store::{Draft, Sealed, Store};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::outbox::{Announcement, Outbox, Receipts};
use crate::error::Error;
use crate::state::pool::Pool;
use crate::state::ring::CurrentRing;
use crate::state::stale_keys::StaleKeys;
use crate::state::storage::Storage;

const BATCH_FILES: usize = 32;
/// Few enough that a flood of writes leaves most of a pool's threads to other work.
const WRITERS: usize = 4;
/// One folder whose sync hangs must not hold up the writes to all the others.
const STUCK_AFTER: Duration = Duration::from_millis(100);

pub struct Committer {
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub stale_keys: Arc<StaleKeys>,
    pub outbox: Arc<Outbox>,
    /// One for each [`Pool`].
    pub queues: [Mutex<Queue>; 2],
}

/// A file whose bytes are arriving. It holds about one chunk in memory, so a small file first
/// reaches the disk when it is committed.
pub struct IncomingFile<'a> {
    committer: &'a Arc<Committer>,
    pool: Pool,
    file: Received,
}

struct Received {
    key: Key,
    record: Record,
    /// What has been written so far of a large file.
    draft: Option<Draft>,
    unwritten: Vec<Bytes>,
}

pub struct Committed {
    pub before: Option<Record>,
    /// The file's own stamp, or the higher one that was there.
    pub held: Stamp,
    pub receipts: Receipts,
}

struct Job {
    file: Received,
    epoch: u64,
    announce: Option<Announcement>,
    done: oneshot::Sender<Result<Committed, Error>>,
}

/// The small files that wait for a group commit.
#[derive(Default)]
pub struct Queue {
    waiting: VecDeque<Job>,
    writers: usize,
    /// When a writer last started, or took a batch.
    moved: Option<Instant>,
}

impl IncomingFile<'_> {
    pub async fn push(&mut self, chunk: Bytes) -> Result<(), Error> {
        let file = &mut self.file;
        file.unwritten.push(chunk);
        if file.unwritten.iter().map(Bytes::len).sum::<usize>() > CHUNK_BYTES {
            let (key, record) = (file.key.clone(), file.record.clone());
            let (draft, chunks) = (file.draft.take(), std::mem::take(&mut file.unwritten));
            let write = move |store: &Store| write(store, draft, key, record, &chunks);
            file.draft = Some(self.committer.storage.on(self.pool, write).await?);
        }
        Ok(())
    }

    /// Syncs the file and makes it visible, provided that the ring still matches `epoch` and this
    /// node owns the key. If asked, it then tells the other owners. All of that happens even if the
    /// caller is dropped.
    pub async fn commit(
        self,
        epoch: u64,
        announce: Option<Announcement>,
    ) -> Result<Committed, Error> {
        let (committer, pool, file) = (self.committer, self.pool, self.file);
        let is_small_file = file.draft.is_none() && !file.record.stamp.deleted;
        let (done, mut outcome) = oneshot::channel();
        let job = Job {
            file,
            epoch,
            announce,
            done,
        };
        let outcome = if is_small_file && committer.storage.store.can_group_commit() {
            committer.advance(pool, Some(job));
            loop {
                match timeout(STUCK_AFTER, &mut outcome).await {
                    Ok(outcome) => break outcome,
                    Err(_) => committer.advance(pool, None),
                }
            }
        } else {
            committer.commit_alone(pool, job);
            outcome.await
        };
        let crashed = |_| Err(std::io::Error::other("the write crashed").into());
        outcome
            .unwrap_or_else(crashed)
            .map_err(|error| committer.storage.counted(error))
    }
}

impl Committer {
    pub fn receive(self: &Arc<Self>, pool: Pool, key: Key, record: Record) -> IncomingFile<'_> {
        let file = Received {
            key,
            record,
            draft: None,
            unwritten: Vec::new(),
        };
        IncomingFile {
            committer: self,
            pool,
            file,
        }
    }

    /// Queues any new job, and starts another writer if the queue needs one.
    fn advance(self: &Arc<Self>, pool: Pool, arrival: Option<Job>) {
        let mut queue = self.queues[pool as usize].lock();
        queue.waiting.extend(arrival);
        if queue.needs_writer() {
            queue.writers += 1;
            queue.moved = Some(Instant::now());
            drop(queue);
            let this = Arc::clone(self);
            self.storage.pools.spawn(pool, move || this.drain(pool));
        }
    }

    /// The life of one writer. Blocks.
    fn drain(self: &Arc<Self>, pool: Pool) {
        loop {
            let mut queue = self.queues[pool as usize].lock();
            let count = queue.waiting.len().min(BATCH_FILES);
            if count == 0 {
                queue.writers -= 1;
                return;
            }
            let jobs: Vec<_> = queue.waiting.drain(..count).collect();
            queue.moved = Some(Instant::now());
            drop(queue);
            if self.storage.store.can_group_commit() {
                // A panic fails its own batch, and must not leave the queue without a writer.
                let _ = catch_unwind(AssertUnwindSafe(|| self.commit_all(jobs)));
            } else {
                for job in jobs {
                    self.commit_alone(pool, job);
                }
            }
        }
    }

    fn commit_alone(self: &Arc<Self>, pool: Pool, job: Job) {
        let this = Arc::clone(self);
        let commit = move || this.commit_all(vec![job]);
        self.storage.pools.spawn(pool, commit);
    }

    /// Blocks.
    fn commit_all(&self, jobs: Vec<Job>) {
        let store = &self.storage.store;
        let are_small = jobs.iter().all(|job| job.file.draft.is_none());
        let _busy = are_small.then(|| self.storage.watch.begin_write());
        let sealed = jobs.into_iter().map(|mut job| (job.file.seal(store), job));
        let sealed: Vec<_> = sealed.collect();

        let ring = self.ring.hold(ANY_EPOCH);
        let (mut files, mut admitted) = (Vec::new(), Vec::new());
        for (sealed, job) in sealed {
            let admit = |sealed| match self.ring.admit(job.epoch)? {
                _ if ring.is_err() => Err(Error::Epoch(0)),
                view if view.owns(job.file.key.position()) => Ok((sealed, view)),
                _ => Err(Error::NotOwner),
            };
            match sealed.and_then(admit) {
                Ok((sealed, view)) => {
                    files.push(sealed);
                    admitted.push((job, view));
                }
                Err(error) => drop(job.done.send(Err(error))),
            }
        }
        for (before, (job, view)) in store.commit_all(files).into_iter().zip(admitted) {
            let (key, stamp) = (&job.file.key, job.file.record.stamp);
            let committed = before.map_err(Error::from).map(|before| {
                let held = before.as_ref().map_or(stamp, |it| it.stamp.max(stamp));
                self.stale_keys.clear(key.position(), held);
                let announce = |how| self.outbox.announce(&view, key, held, how);
                Committed {
                    before,
                    held,
                    receipts: job.announce.map(announce).unwrap_or_default(),
                }
            });
            let _ = job.done.send(committed);
        }
    }
}

impl Queue {
    /// A further writer shrinks the batches, so it starts only if they are full or are not moving.
    fn needs_writer(&self) -> bool {
        let is_full = self.waiting.len() >= BATCH_FILES * self.writers && self.writers < WRITERS;
        let is_stuck = || self.moved.is_some_and(|at| at.elapsed() >= STUCK_AFTER);
        !self.waiting.is_empty() && (is_full || is_stuck())
    }
}

impl Received {
    /// Writes the rest of the file. A large file is also synced now, so that no ring change has to
    /// wait while it goes to the disk. Blocks.
    fn seal(&mut self, store: &Store) -> Result<Sealed, Error> {
        let (key, record) = (self.key.clone(), self.record.clone());
        if record.stamp.deleted {
            return Ok(store.seal_tombstone(&key, &record)?);
        }
        let (is_large, mut chunks) = (self.draft.is_some(), std::mem::take(&mut self.unwritten));
        let last = chunks.pop().unwrap_or_default();
        let draft = write(store, self.draft.take(), key, record, &chunks)?;
        Ok(match is_large {
            true => draft.seal(&last)?,
            false => draft.seal_unsynced(&last)?,
        })
    }
}

/// Adds chunks to a draft, and starts the draft if there is none. Blocks.
fn write(
    store: &Store,
    draft: Option<Draft>,
    key: Key,
    record: Record,
    chunks: &[Bytes],
) -> Result<Draft, thumbring_store::Error> {
    let mut draft = draft.map_or_else(|| store.draft(key, record), Ok)?;
    chunks.iter().try_for_each(|chunk| draft.write(chunk))?;
    Ok(draft)
}
