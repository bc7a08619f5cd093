//! Streaming a file from a node. If that node fails, the download goes on from another owner.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::{self, Body};
use thumbring_ring::{Attributes, Key, Record};

use super::{Held, READ_LIMIT};
use crate::Cluster;
use crate::error::Unavailable;
use crate::node::Node;

/// A file's record, and the means to read its bytes.
pub struct Download {
    pub record: Record,
    pub attributes: Attributes,
    /// Whether an owner that is up vouched for this being the latest version.
    pub certain: bool,
    cluster: Arc<Cluster>,
    key: Key,
    source: Arc<Node>,
    body: Body,
    /// The chunk last received, and where in the file it starts. `body` goes on from its end.
    chunk: (u64, Bytes),
}

impl Download {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        key: &Key,
        source: Arc<Node>,
        held: Held,
        certain: bool,
    ) -> Self {
        Self {
            record: held.record,
            attributes: held.attributes,
            certain,
            cluster: Arc::clone(cluster),
            key: key.clone(),
            source,
            body: held.body,
            chunk: held.first,
        }
    }

    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    /// The leading bytes of a range within the file. A node has checked them.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Bytes, Unavailable> {
        let end = self.chunk.0 + self.chunk.1.len() as u64;
        if !(self.chunk.0..end).contains(&range.start) {
            let continues = range.start == end && self.body.left() > 0;
            // Dropped first, so that the next chunk can have the same memory.
            self.chunk = (end, Bytes::new());
            self.chunk = (
                range.start,
                Box::pin(self.advance(range.clone(), continues)).await?,
            );
        }
        let (start, chunk) = &self.chunk;
        let end = (range.end - start).min(chunk.len() as u64);
        Ok(chunk.slice((range.start - start) as usize..end as usize))
    }

    /// Gets the range's first chunk, from any owner that has the very same upload. With
    /// `continues`, the range starts where the open body stands.
    async fn advance(&mut self, range: Range<u64>, continues: bool) -> Result<Bytes, Unavailable> {
        if continues {
            if let Some(chunk) = next(&self.source, &mut self.body).await {
                return Ok(chunk);
            }
            self.cluster.counters.resumed_downloads.inc();
        }
        let routes = self.cluster.view.routes()?;
        let owners = routes.rings.owners(self.key.position()).iter();
        let mut nodes: Vec<_> = owners.map(|owner| routes.node(owner)).collect();
        // The source goes last if it has just failed, and first if this is only a seek.
        nodes.sort_by_cached_key(|node| {
            (node.state(), Arc::ptr_eq(node, &self.source) == continues)
        });
        for node in nodes {
            let request = node
                .client
                .get_full(ANY_EPOCH, &self.key, Some(range.clone()));
            let Ok((mut fetched, _)) = node.while_alive(READ_LIMIT, request).await else {
                continue;
            };
            // A change of attributes leaves the bytes as they are, so it need not end a download.
            let is_same = |theirs: &Record| theirs.is_same_upload(&self.record);
            if fetched.record.as_ref().is_some_and(is_same)
                && let Some(chunk) = next(node, &mut fetched.body).await
            {
                (self.source, self.body) = (Arc::clone(node), fetched.body);
                return Ok(chunk);
            }
        }
        tracing::warn!(
            "a download of {} broke off: no owner has that version now",
            self.key
        );
        Err(Unavailable)
    }
}

async fn next(node: &Node, body: &mut Body) -> Option<Bytes> {
    // A node ends the connection at a damaged block, which is no sign that it is down.
    let chunk = async { Ok::<_, client::Error>(body.chunk().await.ok()) };
    let chunk = node.while_alive(READ_LIMIT, chunk).await.ok()??;
    (!chunk.is_empty()).then_some(chunk)
}
