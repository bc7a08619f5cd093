//! A file on its way from a node, which carries on from another owner if that node fails.

use std::sync::Arc;

use bytes::Bytes;
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::{self, Body};
use thumbring_ring::{Key, Record};

use super::read::{Held, READ_LIMIT};
use super::{Cluster, Node, Unavailable};
use crate::metrics::METRICS;

pub struct Download {
    pub record: Record,
    cluster: Arc<Cluster>,
    key: Key,
    source: Arc<Node>,
    body: Body,
    ready: Bytes,
    /// Where the next chunk starts.
    offset: u64,
}

impl Download {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        key: &Key,
        source: Arc<Node>,
        held: Held,
        from: Option<u64>,
    ) -> Self {
        Self {
            offset: from.unwrap_or(held.record.length),
            record: held.record,
            cluster: Arc::clone(cluster),
            key: key.clone(),
            source,
            body: held.body,
            ready: held.first,
        }
    }

    /// The next bytes, which a node has checked. Empty at the end of the file.
    pub async fn chunk(&mut self) -> Result<Bytes, Unavailable> {
        let mut chunk = std::mem::take(&mut self.ready);
        if chunk.is_empty() && self.offset < self.record.length {
            chunk = match next(&self.source, &mut self.body).await {
                Some(chunk) => chunk,
                None => {
                    METRICS.resumed_downloads.inc();
                    Box::pin(self.resume()).await?
                }
            };
        }
        self.offset += chunk.len() as u64;
        Ok(chunk)
    }

    /// Only the very same version will do, but any owner that has it is as good as another.
    async fn resume(&mut self) -> Result<Bytes, Unavailable> {
        let routes = self.cluster.routes().ok_or(Unavailable)?;
        let owners = routes.rings.owners(self.key.position()).iter();
        let mut nodes: Vec<_> = owners.map(|owner| &routes.nodes[owner.node]).collect();
        nodes.sort_by_key(|node| (Arc::ptr_eq(node, &self.source), node.standing()));
        for node in nodes {
            let request = node.client.get(ANY_EPOCH, &self.key, Some(self.offset));
            let Ok(mut fetched) = node.watching(READ_LIMIT, request).await else {
                continue;
            };
            if fetched.record.as_ref() == Some(&self.record)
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
    let chunk = node.watching(READ_LIMIT, chunk).await.ok()??;
    (!chunk.is_empty()).then_some(chunk)
}
