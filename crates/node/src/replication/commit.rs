//! Storing a file, from a proxy or from another node: receive it, sync it, and make it visible.
//!
//! Small files use group commit. Those that arrive while others are being synced wait, and then go
//! together on one thread. They share their syncs, and no thread is woken for each of them.
//!
//! A file that the store packs into a segment stays in memory until then, and is never copied. Any
//! other file goes through a draft on the disk.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::CHUNK_BYTES;
use thumbring_ring::{FullRecord, Key, Record, Stamp};
use thumbring_store::{Draft, Sealed, Store};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::outbox::{Announcement, Outbox, Receipts};
use super::queues::{Budget, FolderQueue, Reservation, STUCK_AFTER, SegmentQueue};
use crate::error::Error;
use crate::state::pool::Pool;
use crate::state::ring::CurrentRing;
use crate::state::stale_keys::StaleKeys;
use crate::state::storage::Storage;

/// What a waiting write costs in memory besides its bytes, so that tombstones are bounded too.
const OVERHEAD_BYTES: usize = 2048;

pub struct Committer {
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub stale_keys: Arc<StaleKeys>,
    pub outbox: Arc<Outbox>,
    pub queues: Queues,
}

#[derive(Default)]
pub struct Queues {
    /// One for each [`Pool`].
    folders: [Mutex<FolderQueue<(Received, Job)>>; 2],
    segment: Mutex<SegmentQueue<(Sealed, Job, Reservation)>>,
    /// For the files in `segment`, and those being written from it.
    waiting: Budget,
    /// For packed files of several chunks that are still arriving. It is apart from `waiting`, so
    /// that slow senders cannot hold up the files that are whole.
    arriving: Budget,
}

/// A file whose bytes are arriving. Unless it is packed, it holds about one chunk in memory.
pub struct IncomingFile<'a> {
    committer: &'a Arc<Committer>,
    pool: Pool,
    file: Received,
    is_packed: bool,
    reservation: Option<Reservation>,
}

struct Received {
    key: Key,
    record: FullRecord,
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

type Outcome = Result<Committed, Error>;

/// What is to be done about a file once it is sealed.
struct Job {
    key: Key,
    stamp: Stamp,
    epoch: u64,
    announce: Option<Announcement>,
    done: oneshot::Sender<Outcome>,
}

impl IncomingFile<'_> {
    /// Whether the file goes into a segment.
    pub fn is_packed(&self) -> bool {
        self.is_packed
    }

    pub async fn push(&mut self, chunk: Bytes) -> Result<(), Error> {
        let file = &mut self.file;
        file.unwritten.push(chunk);
        let in_memory = file.unwritten.iter().map(Bytes::len).sum::<usize>();
        if self.is_packed {
            let length = file.record.length as usize;
            if in_memory > length {
                return Err(thumbring_store::Error::Mismatch.into());
            }
            if length > CHUNK_BYTES && self.reservation.is_none() {
                // Senders that have stalled may hold the whole budget. This file must not wait for
                // them, so it then goes to the hashed folders. The next start packs it.
                self.reservation = self.committer.queues.arriving.try_reserve(length);
                self.is_packed = self.reservation.is_some();
            }
        }
        if !self.is_packed && in_memory > CHUNK_BYTES {
            let (key, record) = (file.key.clone(), file.record.clone());
            let (draft, chunks) = (file.draft.take(), std::mem::take(&mut file.unwritten));
            let write = move |store: &Store| write(store, draft, key, record, &chunks);
            file.draft = Some(self.committer.storage.on(self.pool, write).await?);
        }
        Ok(())
    }

    /// Syncs the file and makes it visible, provided that the ring still matches `epoch` and this
    /// node owns the key. If asked, it then tells the other owners. Once the file is queued, all of
    /// that happens even if the caller is dropped.
    pub async fn commit(self, epoch: u64, announce: Option<Announcement>) -> Outcome {
        let (committer, pool, file) = (self.committer, self.pool, self.file);
        let storage = &committer.storage;
        let is_small_file = file.draft.is_none() && !file.record.stamp.deleted;
        let (done, mut outcome) = oneshot::channel();
        let job = Job {
            key: file.key.clone(),
            stamp: file.record.stamp,
            epoch,
            announce,
            done,
        };
        let outcome = if self.is_packed {
            let queued = committer.queue_for_segment(file, job).await;
            drop(self.reservation);
            queued.map_err(|error| storage.counted(error))?;
            outcome.await
        } else if is_small_file && storage.store.can_group_commit() {
            committer.advance(pool, Some((file, job)));
            loop {
                match timeout(STUCK_AFTER, &mut outcome).await {
                    Ok(outcome) => break outcome,
                    Err(_) => committer.advance(pool, None),
                }
            }
        } else {
            committer.commit_alone(pool, (file, job));
            outcome.await
        };
        let crashed = |_| Err(std::io::Error::other("the write crashed").into());
        outcome
            .unwrap_or_else(crashed)
            .map_err(|error| storage.counted(error))
    }
}

impl Committer {
    pub fn receive(self: &Arc<Self>, pool: Pool, key: Key, record: FullRecord) -> IncomingFile<'_> {
        let is_packed = self.storage.store.packs(&record);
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
            is_packed,
            reservation: None,
        }
    }

    /// Checks the bytes here, where they are still in the processor's cache, and queues them.
    async fn queue_for_segment(self: &Arc<Self>, file: Received, job: Job) -> Result<(), Error> {
        let bytes =
            file.record.length as usize + file.record.attributes.as_bytes().len() + OVERHEAD_BYTES;
        let reservation = self.queues.waiting.reserve(bytes).await?;
        let store = &self.storage.store;
        let sealed = store.seal_bytes(file.key, file.record, file.unwritten)?;
        let waiting = (sealed, job, reservation);
        let needs_writer = self.queues.segment.lock().push(waiting, bytes);
        if needs_writer {
            let this = Arc::clone(self);
            let write = move || this.write_segment();
            self.storage.pools.spawn_writer(write);
        }
        Ok(())
    }

    /// The life of the one writer of segments. Blocks.
    fn write_segment(&self) {
        let next_batch = || {
            // On busy cores, the threads that receive files go first. Each sync then covers more files.
            if self.queues.segment.lock().is_busy() {
                std::thread::yield_now();
            }
            self.queues.segment.lock().take()
        };
        while let Some(batch) = next_batch() {
            let split = |(sealed, job, reservation)| ((Ok(sealed), job), reservation);
            let (files, _reservations): (Vec<_>, Vec<_>) = batch.into_iter().map(split).unzip();
            let _busy = self.storage.watch.begin_write();
            // A panic fails its own batch, and must not leave the queue without a writer.
            let _ = catch_unwind(AssertUnwindSafe(|| {
                let replies = self.commit_sealed(files);
                match replies.len() {
                    1 => send(replies),
                    // The runtime is woken once, and the replies are ready to leave together.
                    _ => drop(tokio::spawn(async move { send(replies) })),
                }
            }));
        }
    }

    /// Queues any new file for the hashed folders, and starts another writer if the queue needs one.
    fn advance(self: &Arc<Self>, pool: Pool, arrival: Option<(Received, Job)>) {
        let needs_writer = self.queues.folders[pool as usize].lock().advance(arrival);
        if needs_writer {
            let this = Arc::clone(self);
            let write = move || this.write_folders(pool);
            self.storage.pools.spawn(pool, write);
        }
    }

    /// The life of one writer of the hashed folders. Blocks.
    fn write_folders(self: &Arc<Self>, pool: Pool) {
        let next_batch = || self.queues.folders[pool as usize].lock().take();
        while let Some(batch) = next_batch() {
            if self.storage.store.can_group_commit() {
                let _ = catch_unwind(AssertUnwindSafe(|| self.seal_and_commit(batch)));
            } else {
                for file in batch {
                    self.commit_alone(pool, file);
                }
            }
        }
    }

    fn commit_alone(self: &Arc<Self>, pool: Pool, file: (Received, Job)) {
        let this = Arc::clone(self);
        let commit = move || this.seal_and_commit(vec![file]);
        self.storage.pools.spawn(pool, commit);
    }

    /// Blocks.
    fn seal_and_commit(&self, files: Vec<(Received, Job)>) {
        let are_small = files.iter().all(|(file, _)| file.draft.is_none());
        let _busy = are_small.then(|| self.storage.watch.begin_write());
        let seal = |(file, job): (Received, Job)| (file.seal(&self.storage.store), job);
        send(self.commit_sealed(files.into_iter().map(seal).collect()));
    }

    /// Commits the files that the ring still admits, and announces them. Blocks.
    fn commit_sealed(&self, sealed: Vec<(Result<Sealed, Error>, Job)>) -> Replies {
        let count = sealed.len();
        let (mut files, mut admitted) = (Vec::with_capacity(count), Vec::with_capacity(count));
        let mut replies = Vec::with_capacity(count);
        let ring = self.ring.hold(ANY_EPOCH);
        for (sealed, job) in sealed {
            let admit = |sealed| match self.ring.admit(job.epoch)? {
                _ if ring.is_err() => Err(Error::Epoch(0)),
                view if view.owns(job.key.position()) => Ok((sealed, view)),
                _ => Err(Error::NotOwner),
            };
            match sealed.and_then(admit) {
                Ok((sealed, view)) => {
                    files.push(sealed);
                    admitted.push((job, view));
                }
                Err(error) => replies.push((job.done, Err(error))),
            }
        }
        let outcomes = self.storage.store.commit_all(files);
        for (before, (job, view)) in outcomes.into_iter().zip(admitted) {
            let (key, stamp) = (&job.key, job.stamp);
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
            replies.push((job.done, committed));
        }
        replies
    }
}

type Replies = Vec<(oneshot::Sender<Outcome>, Outcome)>;

fn send(replies: Replies) {
    for (done, outcome) in replies {
        let _ = done.send(outcome);
    }
}

impl Received {
    /// Writes the rest of the file. A large file is also synced now, so that no ring change has to
    /// wait while it goes to the disk. Blocks.
    fn seal(self, store: &Store) -> Result<Sealed, Error> {
        let (key, record) = (self.key, self.record);
        if record.stamp.deleted {
            return Ok(store.seal_bytes(key, record, Vec::new())?);
        }
        let (is_large, mut chunks) = (self.draft.is_some(), self.unwritten);
        let last = chunks.pop().unwrap_or_default();
        let draft = write(store, self.draft, key, record, &chunks)?;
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
    record: FullRecord,
    chunks: &[Bytes],
) -> Result<Draft, thumbring_store::Error> {
    let mut draft = draft.map_or_else(|| store.draft_on_disk(key, record), Ok)?;
    chunks.iter().try_for_each(|chunk| draft.write(chunk))?;
    Ok(draft)
}
