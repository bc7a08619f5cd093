//! Storing a file as its bytes arrive, from a proxy or from another node.

use std::sync::Arc;

use bytes::Bytes;
use thumbring_protocol::Reason;
use thumbring_protocol::client::CHUNK_BYTES;
use thumbring_ring::{Key, Record, Stamp};
use thumbring_store::Draft;

use super::outbox::Receipts;
use crate::error::Error;
use crate::node::Node;
use crate::pool::Pool;

/// Holds about one chunk in memory. A small file thus takes a single trip to the blocking pool.
pub struct Receiver<'a> {
    node: &'a Arc<Node>,
    pool: Pool,
    key: Key,
    record: Record,
    draft: Option<Draft>,
    unwritten: Vec<Bytes>,
}

pub struct Committed {
    pub before: Option<Record>,
    /// The file's own stamp, or the higher one that was there.
    pub held: Stamp,
    pub receipts: Receipts,
}

impl<'a> Receiver<'a> {
    pub fn new(node: &'a Arc<Node>, pool: Pool, key: Key, record: Record) -> Self {
        Self {
            node,
            pool,
            key,
            record,
            draft: None,
            unwritten: Vec::new(),
        }
    }

    pub async fn push(&mut self, chunk: Bytes) -> Result<(), Error> {
        self.unwritten.push(chunk);
        if self.unwritten.iter().map(Bytes::len).sum::<usize>() > CHUNK_BYTES {
            let (key, record) = (self.key.clone(), self.record.clone());
            let (draft, chunks) = (self.draft.take(), std::mem::take(&mut self.unwritten));
            let write = move |node: &Node| write(node, draft, key, record, &chunks);
            self.draft = Some(self.node.on(self.pool, write).await?);
        }
        Ok(())
    }

    /// Syncs the file and makes it visible, provided that the ring still matches `epoch` and this
    /// node owns the key. With a reason, it then tells the other owners, even if the caller has gone.
    pub async fn commit(self, epoch: u64, announce: Option<Reason>) -> Result<Committed, Error> {
        let Self {
            node,
            pool,
            key,
            record,
            draft,
            mut unwritten,
        } = self;
        node.on(pool, move |node| {
            let _busy = draft.is_none().then(|| node.disk_watch.begin());
            let stamp = record.stamp;
            let sealed = if stamp.deleted {
                node.store.seal_tombstone(&key, &record)?
            } else {
                let last = unwritten.pop().unwrap_or_default();
                write(node, draft, key.clone(), record, &unwritten)?.seal(&last)?
            };
            let (view, _ring) = node.ring.hold(epoch)?;
            if !view.owns(key.position()) {
                return Err(Error::NotOwner);
            }
            let before = node.store.commit(sealed)?;
            let held = before
                .as_ref()
                .map_or(stamp, |before| before.stamp.max(stamp));
            node.doubts.resolve(key.position(), held);
            let receipts = announce.map(|reason| node.announce(&view, &key, held, reason));
            Ok(Committed {
                before,
                held,
                receipts: receipts.unwrap_or_default(),
            })
        })
        .await
    }
}

fn write(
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
