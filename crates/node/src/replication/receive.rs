//! Storing a file as its bytes arrive, from a proxy or from another node.

use std::sync::Arc;

use bytes::Bytes;
use thumbring_protocol::client::CHUNK_BYTES;
use thumbring_ring::{Key, Record};
use thumbring_store::Draft;

use super::commit::{Commit, Committed, write};
use super::outbox::Announcement;
use crate::error::Error;
use crate::node::Node;
use crate::pool::Pool;

/// Holds about one chunk in memory. A small file thus first meets the disk when it is committed.
pub struct Receiver<'a> {
    node: &'a Arc<Node>,
    pool: Pool,
    key: Key,
    record: Record,
    draft: Option<Draft>,
    unwritten: Vec<Bytes>,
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
    /// node owns the key. If asked, it then tells the other owners, even if the caller has gone.
    pub async fn commit(
        self,
        epoch: u64,
        announce: Option<Announcement>,
    ) -> Result<Committed, Error> {
        let commit = Commit {
            key: self.key,
            record: self.record,
            draft: self.draft,
            unwritten: self.unwritten,
            epoch,
            announce,
        };
        self.node.commit(self.pool, commit).await
    }
}
