//! Making received files durable and visible.
//!
//! Small files that arrive while others are being synced wait, and then go together on one thread.
//! Besides sharing their syncs, that saves waking a thread for each of them several times over.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_ring::{Key, Record, Stamp};
use thumbring_store::{Draft, Sealed};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::outbox::{Announcement, Receipts};
use crate::error::Error;
use crate::node::Node;
use crate::pool::Pool;

const BATCH_FILES: usize = 32;
/// Few enough that a flood of writes leaves most of a pool's threads to other work.
const WRITERS: usize = 4;
/// One folder whose sync hangs must not hold up the writes to all the others.
const STUCK_AFTER: Duration = Duration::from_millis(100);

pub struct Commit {
    pub key: Key,
    pub record: Record,
    /// What has been written so far of a large file.
    pub draft: Option<Draft>,
    pub unwritten: Vec<Bytes>,
    pub epoch: u64,
    pub announce: Option<Announcement>,
}

pub struct Committed {
    pub before: Option<Record>,
    /// The file's own stamp, or the higher one that was there.
    pub held: Stamp,
    pub receipts: Receipts,
}

type Job = (Commit, oneshot::Sender<Result<Committed, Error>>);

/// A queue for each [`Pool`].
#[derive(Default)]
pub struct Commits([Mutex<Queue>; 2]);

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Job>,
    writers: usize,
    /// When a writer last started, or took a batch.
    moved: Option<Instant>,
}

impl Queue {
    /// A further writer shrinks the batches, so it starts only if they are full or are not moving.
    fn needs_writer(&self) -> bool {
        let is_full = self.waiting.len() >= BATCH_FILES * self.writers && self.writers < WRITERS;
        let is_stuck = || self.moved.is_some_and(|at| at.elapsed() >= STUCK_AFTER);
        !self.waiting.is_empty() && (is_full || is_stuck())
    }
}

impl Node {
    /// Runs to its end even if the caller is dropped.
    pub async fn commit(self: &Arc<Self>, pool: Pool, commit: Commit) -> Result<Committed, Error> {
        let is_small_file = commit.draft.is_none() && !commit.record.stamp.deleted;
        let (done, mut outcome) = oneshot::channel();
        let outcome = if is_small_file && self.store.shares_syncs() {
            self.advance(pool, Some((commit, done)));
            loop {
                match timeout(STUCK_AFTER, &mut outcome).await {
                    Ok(outcome) => break outcome,
                    Err(_) => self.advance(pool, None),
                }
            }
        } else {
            commit_alone(self, pool, (commit, done));
            outcome.await
        };
        let crashed = |_| Err(std::io::Error::other("the write crashed").into());
        outcome
            .unwrap_or_else(crashed)
            .map_err(|error| self.counted(error))
    }

    fn advance(self: &Arc<Self>, pool: Pool, arrival: Option<Job>) {
        let mut queue = self.commits.0[pool as usize].lock();
        queue.waiting.extend(arrival);
        if queue.needs_writer() {
            queue.writers += 1;
            queue.moved = Some(Instant::now());
            drop(queue);
            let node = Arc::clone(self);
            pool.spawn(move || drain(&node, pool));
        }
    }
}

fn drain(node: &Arc<Node>, pool: Pool) {
    loop {
        let mut queue = node.commits.0[pool as usize].lock();
        let count = queue.waiting.len().min(BATCH_FILES);
        if count == 0 {
            queue.writers -= 1;
            return;
        }
        let jobs: Vec<_> = queue.waiting.drain(..count).collect();
        queue.moved = Some(Instant::now());
        drop(queue);
        if node.store.shares_syncs() {
            // A crash fails its own batch, and must not strand the queue.
            let _ = catch_unwind(AssertUnwindSafe(|| commit_all(node, jobs)));
        } else {
            for job in jobs {
                commit_alone(node, pool, job);
            }
        }
    }
}

fn commit_alone(node: &Arc<Node>, pool: Pool, job: Job) {
    let node = Arc::clone(node);
    pool.spawn(move || commit_all(&node, vec![job]));
}

fn commit_all(node: &Node, jobs: Vec<Job>) {
    let are_small = jobs.iter().all(|(commit, _)| commit.draft.is_none());
    let _busy = are_small.then(|| node.disk_watch.begin());
    let sealed = jobs
        .into_iter()
        .map(|mut job| (seal(node, &mut job.0), job));
    let sealed: Vec<_> = sealed.collect();

    let ring = node.ring.hold(ANY_EPOCH);
    let (mut files, mut admitted) = (Vec::new(), Vec::new());
    for (sealed, (commit, done)) in sealed {
        let admit = |sealed| match node.ring.admit(commit.epoch)? {
            _ if ring.is_err() => Err(Error::Epoch(0)),
            view if view.owns(commit.key.position()) => Ok((sealed, view)),
            _ => Err(Error::NotOwner),
        };
        match sealed.and_then(admit) {
            Ok((sealed, view)) => {
                files.push(sealed);
                admitted.push((commit, view, done));
            }
            Err(error) => drop(done.send(Err(error))),
        }
    }
    for (before, (commit, view, done)) in node.store.commit_all(files).into_iter().zip(admitted) {
        let Commit {
            key,
            record,
            announce,
            ..
        } = commit;
        let committed = before.map_err(Error::from).map(|before| {
            let held = before
                .as_ref()
                .map_or(record.stamp, |it| it.stamp.max(record.stamp));
            node.doubts.resolve(key.position(), held);
            let receipts = announce.map(|how| node.announce(&view, &key, held, how));
            Committed {
                before,
                held,
                receipts: receipts.unwrap_or_default(),
            }
        });
        let _ = done.send(committed);
    }
}

/// A large file is synced at once, so that the ring is not held still while it goes to the disk.
fn seal(node: &Node, commit: &mut Commit) -> Result<Sealed, Error> {
    let (key, record) = (commit.key.clone(), commit.record.clone());
    if record.stamp.deleted {
        return Ok(node.store.seal_tombstone(&key, &record)?);
    }
    let (is_large, mut chunks) = (
        commit.draft.is_some(),
        std::mem::take(&mut commit.unwritten),
    );
    let last = chunks.pop().unwrap_or_default();
    let draft = write(node, commit.draft.take(), key, record, &chunks)?;
    Ok(match is_large {
        true => draft.seal(&last)?,
        false => draft.seal_unsynced(&last)?,
    })
}

pub fn write(
    node: &Node,
    draft: Option<Draft>,
    key: Key,
    record: Record,
    chunks: &[Bytes],
) -> Result<Draft, thumbring_store::Error> {
    let mut draft = draft.map_or_else(|| node.store.draft(key, record), Ok)?;
    chunks.iter().try_for_each(|chunk| draft.write(chunk))?;
    Ok(draft)
}
