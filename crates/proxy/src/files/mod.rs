//! Files as the listeners see them: from the cache, the cluster or the origin, whichever has them.
//!
//! - `file`: a found file, its headers and its bytes
//! - `cached`: finding one through the cache
//! - `edition`: which file a key has, for those who need no bytes
//! - `origin` and `freshness`: fetching from the old server, and reading its `Cache-Control`
//! - `vetting` and `redirect`: how far its reply is believed, and where it may send the proxy
//! - `adopt`: storing what the origin has and the cluster never had
//! - `pass`: serving what the origin sends without storing it
//! - `relay`: caching the origin when there is no cluster

mod adopt;
mod cached;
mod edition;
mod file;
mod freshness;
mod origin;
mod pass;
mod redirect;
mod relay;
pub mod spool;
mod vetting;

use std::ops::Range;
use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use thumbring_cluster::{Cluster, ClusterClock, Found, Settings, Write, Written};
use thumbring_protocol::bus::Purge;
use thumbring_protocol::client::{Judged, Payload};
use thumbring_ring::{Key, Namespace, Record, Stamp};
use tokio::sync::mpsc;

use crate::cache::purges::{self, Herald};
use crate::cache::{Cache, Trust};
use crate::config::ProxyConfig;
use crate::http::refusal::Refusal;
use crate::variants::Folder;
pub use edition::Edition;
pub use file::{Details, File, Provenance, Stream, etag};
use origin::Origin;
pub use origin::{ABSENT, Answer, OriginError, USER_AGENT};
use spool::Budget;
pub use vetting::Fitness;

pub struct Files {
    pub cluster: Option<Arc<Cluster>>,
    pub clock: ClusterClock,
    pub cache: Option<Cache>,
    pub variants: Option<Arc<Folder>>,
    pub budget: Budget,
    /// Set if this proxy renders, and told of each upload that may have eager presets.
    renderer: Option<mpsc::Sender<Key>>,
    origin: Option<Origin>,
    herald: Herald,
}

pub struct Lookup {
    pub file: Option<File>,
    /// Whether it was served from the cache.
    pub hit: bool,
}

impl Files {
    pub async fn open(config: &ProxyConfig, uploads: mpsc::Sender<Key>) -> std::io::Result<Self> {
        let cluster = match &config.nodes {
            Some((path, nodes)) => {
                let name = config.listen.to_string();
                Some(Cluster::open(Settings::new(nodes.clone(), path, &config.state, name)).await?)
            }
            None => None,
        };
        let render = config.render.as_ref();
        let origin = config.origin.clone();
        Ok(Self {
            origin: origin.map(|url| Origin::new(url, cluster.clone())),
            clock: cluster
                .as_ref()
                .map(|it| it.clock().clone())
                .unwrap_or_default(),
            cluster,
            variants: render.and_then(|render| Folder::new(&render.capacity)),
            renderer: render.map(|_| uploads),
            cache: Cache::new(&config.cache),
            budget: Budget::default(),
            herald: Herald::default(),
        })
    }

    /// Posts and follows the purge stream, for as long as the proxy runs.
    pub async fn keep_in_step(self: Arc<Self>) {
        if let Some(cluster) = &self.cluster
            && let Some(bus) = cluster.bus().map(|bus| bus.separate())
        {
            let follow = async {
                let unused = Trust::default();
                let trust = self.cache.as_ref().map_or(&unused, |cache| &cache.trust);
                if self.cache.is_some() || self.variants.is_some() {
                    purges::follow(trust, cluster, &bus, |purge| self.forget(purge)).await;
                }
            };
            tokio::join!(
                self.herald
                    .post(&bus, cluster.proxy_id(), self.cache.as_ref()),
                follow
            );
        }
        std::future::pending().await
    }

    /// Refuses a request that was sent to the origin and has come back. It would wait on itself.
    pub fn expect_no_loop(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        match self.origin.as_ref().is_some_and(|it| it.has_sent(headers)) {
            true => Err(Refusal::new(
                StatusCode::LOOP_DETECTED,
                "this request came from here; the origin must not lead back to Thumbring",
            )),
            false => Ok(()),
        }
    }

    /// Gets a file without the cache.
    async fn fetch(
        &self,
        config: &ProxyConfig,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> Result<Option<File>, Refusal> {
        let Some(cluster) = &self.cluster else {
            return Box::pin(self.pass_through(config, key, first)).await;
        };
        match cluster.read(key, first.clone()).await? {
            Found::File(download) => Ok(Some(File::from_nodes(key, download))),
            Found::Nothing if self.origin_of(key).is_some() => {
                Box::pin(self.adopt(config, key, first)).await
            }
            _ => Ok(None),
        }
    }

    /// The file that a conditional write is judged against: the highest version on any owner or,
    /// failing that and `with_origin`, the origin's.
    pub async fn latest(
        &self,
        config: &ProxyConfig,
        key: &Key,
        with_origin: bool,
    ) -> Result<Option<File>, Refusal> {
        match self.cluster()?.read_highest(key).await? {
            Found::File(download) => Ok(Some(File::from_nodes(key, download))),
            Found::Nothing if with_origin => self.adopt_if_any(config, key).await,
            _ => Ok(None),
        }
    }

    /// What the origin says of a key, with nothing fetched or stored. `None` if there is no origin.
    pub async fn ask_origin(&self, key: &Key) -> Option<Result<Answer, OriginError>> {
        Some(self.origin_of(key)?.head(key).await)
    }

    /// Stores a file or a tombstone, and drops the key from every cache.
    pub async fn write(
        &self,
        config: &ProxyConfig,
        mut write: Write<'_>,
    ) -> Result<Written, Refusal> {
        let key = write.key;
        // Were its tombstone collected, the origin's copy would come back.
        if self.origin_of(key).is_some() {
            write.record.outlast_origin();
        }
        let result = self
            .cluster()?
            .write(write, config.uploads.durability())
            .await;
        // A write that failed may still have landed.
        self.purge(
            key.position(),
            result.as_ref().ok().map(|written| written.record.stamp),
        );
        let written = result?;
        let mut presets = config.render.iter().flat_map(|it| it.presets.values());
        if let Some(renderer) = &self.renderer
            && key.namespace() == Namespace::Public
            && !written.record.stamp.deleted
            && presets.any(|preset| preset.eager)
        {
            let _ = renderer.try_send(key.clone());
        }
        Ok(written)
    }

    /// Returns what was done, and whether there was a file.
    pub async fn delete(
        &self,
        config: &ProxyConfig,
        key: &Key,
        judged: Option<Judged>,
    ) -> Result<(Written, bool), Refusal> {
        let record = Record::tombstone(Default::default(), self.clock.now_millis());
        let payload = Payload::EMPTY;
        let write = Write::new(key, record, &payload).with_precondition(judged);
        let written = self.write(config, write).await?;
        let existed = match (self.origin_of(key), written.before) {
            (Some(origin), None) => origin.has(key).await,
            _ => written.replaced(),
        };
        Ok((written, existed))
    }

    pub fn purge(&self, position: u64, written: Option<Stamp>) {
        let purge = Purge { position, written };
        self.forget(&purge);
        self.herald.owe(purge);
    }

    fn forget(&self, &Purge { position, written }: &Purge) {
        if let Some(folder) = &self.variants {
            folder.forget(position);
        }
        if let Some(cache) = &self.cache {
            // The file first, since an edition may be taken from it.
            cache.purge(position, written);
            if self.renderer.is_some() {
                cache.purge(Edition::slot(position), written);
            }
        }
    }

    /// The cluster's own files are never looked for there.
    fn origin_of(&self, key: &Key) -> Option<&Origin> {
        let is_public = key.namespace() == Namespace::Public;
        self.origin.as_ref().filter(|_| is_public)
    }

    pub fn cluster(&self) -> Result<&Arc<Cluster>, Refusal> {
        let none = || {
            Refusal::new(
                StatusCode::CONFLICT,
                "this proxy only caches its origin, and has no nodes",
            )
        };
        self.cluster.as_ref().ok_or_else(none)
    }
}
