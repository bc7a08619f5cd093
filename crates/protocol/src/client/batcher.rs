//! Sending the reads that are ready at one moment to a node as one request.
//!
//! Most of what a small read costs is the system calls and packets of its request and reply. A read is
//! never delayed to fill a batch. The first read becomes the leader: it lets the tasks that are
//! already runnable go ahead, and then asks for their keys with its own. A read that gets no file
//! from the batch, for any reason, sends a request of its own.

use std::fmt::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use parking_lot::Mutex;
use thumbring_ring::Key;
use tokio::sync::oneshot;

use super::{Body, Error, Fetched, NodeClient, Payload};
use crate::batch::{self, File, MAX_FILE_BYTES, MAX_KEYS};

/// The reads that have joined a leader's batch.
type Waiters = Vec<(Key, oneshot::Sender<File>)>;

#[derive(Debug, Default)]
pub(super) struct ReadBatcher {
    /// The last number given to a batch, and the batches that have yet to be sent.
    batches: Mutex<(u64, Vec<Batch>)>,
    /// The running mean of file sizes, which decides how many files a reply has room for.
    file_bytes: AtomicUsize,
}

#[derive(Debug)]
struct Batch {
    number: u64,
    epoch: u64,
    waiters: Waiters,
}

enum Role<'a> {
    Leader(Leadership<'a>),
    Waiter(oneshot::Receiver<File>),
}

/// A leader's hold on its batch. If it is dropped, each waiter sends its own request.
struct Leadership<'a>(&'a ReadBatcher, u64);

impl ReadBatcher {
    fn join(&self, epoch: u64, key: &Key) -> Role<'_> {
        // With a margin, since a file that does not fit has been read for nothing.
        let room = (MAX_FILE_BYTES * 7 / 8 / self.file_bytes.load(Relaxed).max(1)).min(MAX_KEYS);
        let (count, batches) = &mut *self.batches.lock();
        let has_room = |open: &&mut Batch| open.epoch == epoch && open.waiters.len() + 1 < room;
        if let Some(open) = batches.last_mut().filter(has_room) {
            let (sender, receiver) = oneshot::channel();
            open.waiters.push((key.clone(), sender));
            return Role::Waiter(receiver);
        }
        *count += 1;
        batches.push(Batch {
            number: *count,
            epoch,
            waiters: Vec::new(),
        });
        Role::Leader(Leadership(self, *count))
    }

    fn observe(&self, length: u64) {
        let length = length.min(MAX_FILE_BYTES as u64) as usize;
        let mean = (15 * self.file_bytes.load(Relaxed) + length) / 16;
        self.file_bytes.store(mean, Relaxed);
    }
}

impl Leadership<'_> {
    fn close(&self) -> Waiters {
        let batches = &mut self.0.batches.lock().1;
        let at = batches.iter().position(|open| open.number == self.1);
        at.map_or_else(Vec::new, |at| batches.remove(at).waiters)
    }
}

impl Drop for Leadership<'_> {
    fn drop(&mut self) {
        self.close();
    }
}

impl NodeClient {
    /// As [`NodeClient::get`] of a whole file, but shares a request with other reads when it can.
    pub async fn get_batched(&self, epoch: u64, key: &Key) -> Result<Fetched, Error> {
        let file = match self.0.batcher.join(epoch, key) {
            Role::Waiter(file) => file.await.ok(),
            Role::Leader(lead) => {
                go_to_back_of_queue().await;
                match lead.close() {
                    waiters if waiters.is_empty() => None,
                    waiters => Box::pin(self.get_batch(epoch, key, waiters)).await?,
                }
            }
        };
        let fetched = match file {
            Some(file) => self.fetched(file),
            None => Box::pin(self.get(epoch, key, Some(0..u64::MAX))).await?,
        };
        self.0.batcher.observe(fetched.body.left());
        Ok(fetched)
    }

    /// Hands the waiters their files, and returns the leader's.
    async fn get_batch(
        &self,
        epoch: u64,
        key: &Key,
        waiters: Waiters,
    ) -> Result<Option<File>, Error> {
        let mut request = self.request("GET", batch::PATH, epoch);
        let _ = write!(request.text, "{}: {key}", batch::KEYS_HEADER);
        for (key, _) in &waiters {
            let _ = write!(request.text, " {key}");
        }
        request.text.push_str("\r\n");
        let (head, body) = self.send(request, &Payload::EMPTY).await?;
        let body = body.whole(2 * MAX_FILE_BYTES).await?;
        let files = (head.status == 200).then(|| batch::decode(&body, waiters.len() + 1));
        let mut files = files.flatten().into_iter().flatten();
        let own = files.next().flatten();
        for ((_, waiter), file) in waiters.into_iter().zip(files) {
            if let Some(file) = file {
                let _ = waiter.send(file);
            }
        }
        Ok(own)
    }

    fn fetched(&self, (record, received): File) -> Fetched {
        Fetched {
            body: Body {
                client: self.clone(),
                connection: None,
                left: record.length,
                received,
            },
            record: Some(record),
            doubt: false,
            behind: false,
            horizon: None,
        }
    }
}

/// Tokio's own yield also waits for the next poll of the sockets, which is a system call.
async fn go_to_back_of_queue() {
    let mut yielded = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
