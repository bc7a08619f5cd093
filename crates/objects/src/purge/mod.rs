//! Cache invalidation: dropping a key from this proxy's caches, and from those of the others.
//!
//! `stream` carries purges between proxies.

mod stream;

use std::sync::Arc;

use thumbring_protocol::bus::Purge;
use thumbring_ring::{Key, Stamp};

use crate::Objects;
use crate::cache::Coverage;
use crate::read::Generation;
pub(crate) use stream::PurgePublisher;

/// Hears of changes, on behalf of code that derives things from objects, such as resized pictures.
/// The methods are called in the course of a request, so they must not block.
pub trait Observer: Send + Sync {
    /// The key at this ring position was written, deleted or purged, through this proxy or another.
    /// The memory cache drops the key after this returns.
    fn purged(&self, position: u64);

    /// An upload through this proxy has been stored.
    fn uploaded(&self, key: &Key);
}

impl Objects {
    /// Drops a key from every proxy's cache. Writes do this by themselves.
    pub fn purge(&self, key: &Key) {
        self.purge_everywhere(key, None);
    }

    /// Publishes this proxy's purges, applies those of the others, follows the buckets and applies
    /// their lifecycle rules. It never returns, so drop it to stop it.
    pub async fn run(self: Arc<Self>) {
        let (follow, sweep) = (self.follow_buckets(), self.sweep_for_ever());
        let marker = Box::pin(self.check_marker_at_start());
        tokio::join!(
            self.exchange_purges(),
            Box::pin(follow),
            Box::pin(sweep),
            marker
        );
    }

    async fn exchange_purges(&self) {
        if let Some(cluster) = &self.cluster
            && let Some(bus) = cluster.bus().map(|bus| bus.separate())
        {
            let coverage = self.cache.as_ref().map(|cache| &cache.coverage);
            let follow = async {
                if self.cache.is_some() || self.observer.is_some() {
                    let unused = Coverage::default();
                    let apply = |purge: &Purge| {
                        self.purge_here(purge);
                        self.buckets.note_purge(purge.position);
                    };
                    stream::follow(coverage.unwrap_or(&unused), cluster, &bus, apply).await;
                }
            };
            let publish = self.publisher.run(&bus, cluster.proxy_id(), coverage);
            tokio::join!(publish, follow);
        }
        std::future::pending().await
    }

    /// `written` is the write that calls for the purge. Call this before acknowledging that write.
    pub(crate) fn purge_everywhere(&self, key: &Key, written: Option<Stamp>) {
        let position = key.position();
        let purge = Purge { position, written };
        self.purge_here(&purge);
        self.publisher.queue(purge);
    }

    fn purge_here(&self, &Purge { position, written }: &Purge) {
        if let Some(observer) = &self.observer {
            observer.purged(position);
        }
        if let Some(cache) = &self.cache {
            // The object goes first, since a generation may be taken from it.
            cache.purge(position, written);
            if self.observer.is_some() {
                cache.purge(Generation::slot(position), written);
            }
        }
    }
}
