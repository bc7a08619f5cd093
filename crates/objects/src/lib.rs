//! The one API that every front end of Thumbring calls: the cache, the origin, preconditions,
//! access rules and spooling.
//!
//! A front end parses a request, checks it with [`AccessRules`], calls [`Objects`], and turns the
//! result or the [`Error`] into its own reply. All of a proxy's front ends share one [`Objects`],
//! and so one cache, one upload budget and one set of locks for conditional writes.
//!
//! This crate must not know Pingora, or the statuses of its callers' replies. It does speak HTTP to
//! the origin, through [`origin::Transport`].
//!
//! ```no_run
//! # use thumbring_objects::{Attributes, Conditions, Error, Objects};
//! # async fn example(objects: &Objects, key: &thumbring_ring::Key) -> Result<(), Error> {
//! let mut spool = objects.spool();
//! spool.push("hello".into()).await?;
//! let body = spool.finish().await?;
//! objects.put(key, &body, Attributes::default(), Conditions::NONE).await?;
//!
//! if let Some(mut object) = objects.get(key, Some(0..u64::MAX)).await?.object {
//!     assert_eq!(object.read_whole().await?, "hello");
//! }
//! # Ok(())
//! # }
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | `read` | [`Objects::get`]: from the cache, the nodes or the origin, whichever has the key |
//! | `write` | [`Objects::put`] and [`Objects::delete`], and the lock for conditional writes |
//! | `revise` | [`Objects::revise`]: changing an object's ACL or tags |
//! | `buckets`, `bucket_list` | prefixes with an owner and settings, and which of them governs a key |
//! | `directory` | creating and deleting buckets, and how every proxy learns of them |
//! | `list` | [`Objects::list`] and [`Objects::list_page`] |
//! | `copy`, `multipart` | [`Objects::copy`], and uploads in parts from [`Objects::create_upload`] on |
//! | `lifecycle` | [`Objects::sweep`]: expiring objects, and aborting abandoned uploads |
//! | `purge` | dropping a key from every proxy's cache, and telling the [`Observer`] |
//! | `object`, `metadata`, `properties` | what a read returns |
//! | `access`, [`signing`], `conditions` | who a request is from, and whether it may go ahead |
//! | `cache` | the memory cache, and how long its entries may be served |
//! | [`origin`] | the old server that is asked for keys that the cluster never had |
//! | `spool`, `spill` | uploads and replies that are too large to hold in memory. `share` counts their bytes |

#![warn(missing_docs)]

mod access;
mod bucket_list;
mod buckets;
mod cache;
mod conditions;
mod copy;
mod directory;
mod error;
mod lifecycle;
mod list;
mod metadata;
mod multipart;
mod object;
pub mod origin;
mod properties;
mod purge;
mod read;
mod revise;
mod settings;
mod share;
pub mod signing;
mod spill;
mod spool;
mod write;

use std::sync::Arc;

use arc_swap::ArcSwap;
use thumbring_cluster::{Cluster, ClusterClock};
use thumbring_protocol::key_locks::KeyLocks;
use thumbring_ring::{Key, MAX_KEY_BYTES, Namespace};

pub use access::{AccessRules, Action, Caller, Credential, Credentials, Paths, Right, Rule};
pub use bucket_list::BucketList;
pub use buckets::{Binding, Bucket, BucketId, BucketSetting, Document, Policy, S3Settings};
use cache::Cache;
pub use cache::CacheConfig;
pub use conditions::Conditions;
pub use copy::{Copied, CopySource};
use directory::Directory;
pub use error::{BucketError, Error, MultipartError, OriginError, TokenError};
pub use list::{ListPage, ListQuery, Listed, Listing};
pub use metadata::media_type::is_active;
pub use metadata::{Freshness, Metadata, Provenance};
pub use multipart::{ChosenPart, Completion, Part, PartExtent, PartLayout, Upload, UploadPage};
pub use object::Object;
use origin::{Origin, OriginUrl, Transport};
pub use properties::{Md5Etag, Properties, STORED_HEADERS};
pub use purge::Observer;
use purge::PurgePublisher;
pub use read::{Generation, Lookup, OriginStatus};
pub use settings::Settings;
pub use spill::SendGuard;
use spill::SpillSpace;
use spool::UploadBudget;
pub use spool::{Spool, Spooled};
pub use write::{Attributes, Deleted, Stored};

/// A proxy's objects, wherever they are kept. Make one with [`Objects::builder`], and keep
/// [`Objects::run`] running beside it.
///
/// Reads check by themselves that the [`Caller`] may see an object in a bucket. For all else, call
/// [`Objects::check`] or the checks of [`AccessRules`] first.
pub struct Objects {
    settings: ArcSwap<Settings>,
    /// `None` for a proxy that only caches its origin.
    cluster: Option<Arc<Cluster>>,
    clock: ClusterClock,
    buckets: Directory,
    cache: Option<Cache>,
    origin: Option<Origin>,
    observer: Option<Arc<dyn Observer>>,
    publisher: PurgePublisher,
    conditional_writes: KeyLocks<Key>,
    upload_budget: UploadBudget,
    spill_space: SpillSpace,
}

/// Collects the parts of an [`Objects`] that cannot change while it runs. Each part is optional.
#[must_use]
pub struct Builder {
    settings: Arc<Settings>,
    cluster: Option<Arc<Cluster>>,
    cache: Option<Cache>,
    origin: Option<(OriginUrl, Arc<dyn Transport>)>,
    observer: Option<Arc<dyn Observer>>,
}

/// Figures for a front end's metrics.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Entries in the memory cache.
    pub cache_entries: u64,
    /// The memory that those entries take.
    pub cache_bytes: u64,
    /// The memory that large bodies take while replies send them.
    pub sending_bytes: u64,
    /// The length of the replies that are being sent from temporary files.
    pub spilled_bytes: u64,
    /// `GET` requests to the origin since the start.
    pub origin_fetches: u64,
}

impl Objects {
    /// Starts with no nodes, no cache and no origin.
    pub fn builder(settings: Arc<Settings>) -> Builder {
        Builder {
            settings,
            cluster: None,
            cache: None,
            origin: None,
            observer: None,
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.load_full()
    }

    /// Replaces the settings. An upload that is being spooled keeps its old limits, and every other
    /// step of a request uses the new settings.
    ///
    /// An origin's redirect is also checked by the new rules. A front end that let a read through
    /// because the key was public must therefore check it again after a miss.
    pub fn reload(&self, settings: Arc<Settings>) {
        self.buckets.configure(settings.s3.as_ref());
        self.settings.store(settings);
    }

    /// False for a proxy that only caches its origin, and so takes no writes.
    pub fn has_nodes(&self) -> bool {
        self.cluster.is_some()
    }

    /// The clock by which objects are dated and expire.
    pub fn clock(&self) -> &ClusterClock {
        &self.clock
    }

    /// The figures at this moment.
    pub fn stats(&self) -> Stats {
        let (cache_entries, cache_bytes) = self.cache.as_ref().map_or((0, 0), Cache::size);
        Stats {
            cache_entries: cache_entries as u64,
            cache_bytes,
            sending_bytes: self.cache.as_ref().map_or(0, Cache::sending_bytes),
            spilled_bytes: self.spill_space.used_bytes(),
            origin_fetches: self.origin.as_ref().map_or(0, Origin::fetches),
        }
    }

    /// One of the settings for S3, or its default if the proxy has no `s3` section.
    fn s3_settings<T>(&self, read: impl Fn(&S3Settings) -> T) -> T {
        let given = self.settings.load().s3.as_ref().map(&read);
        given.unwrap_or_else(|| read(&S3Settings::default()))
    }

    fn cluster(&self) -> Result<&Arc<Cluster>, Error> {
        self.cluster.as_ref().ok_or(Error::NoNodes)
    }

    /// The origin is asked only for a key that is a file's path as it stands. S3 also has keys such as
    /// `a/../b`, for which the origin would send another file than the one whose rights were checked.
    fn origin_of(&self, key: &Key) -> Option<&Origin> {
        let origin = self.origin_of_target(key)?;
        let is_plain =
            |segment: &[u8]| !matches!(segment, b"" | b"." | b"..") && !segment.contains(&0);
        let is_path = key.name().split(|&byte| byte == b'/').all(is_plain);
        (is_path && key.name().len() <= MAX_KEY_BYTES).then_some(origin)
    }

    /// As [`Objects::origin_of`], for a key that was read from the origin's redirect, and so may be a
    /// folder's. The origin is never asked for the cluster's own files, such as templates, nor for a
    /// key in a bucket that was created through S3.
    fn origin_of_target(&self, key: &Key) -> Option<&Origin> {
        let origin = self.origin.as_ref()?;
        let is_public = key.namespace() == Namespace::Public;
        (is_public && !self.buckets.list().is_in_created(key)).then_some(origin)
    }
}

impl Builder {
    /// Stores objects on these nodes. The caller runs the cluster's own tasks.
    pub fn cluster(self, cluster: Option<Arc<Cluster>>) -> Self {
        Self { cluster, ..self }
    }

    /// Keeps hot objects in memory, unless `config` gives the cache none.
    pub fn cache(self, config: &CacheConfig) -> Self {
        let cache = Cache::new(config);
        Self { cache, ..self }
    }

    /// Asks this server for the keys that the nodes never had.
    pub fn origin(self, url: OriginUrl, transport: Arc<dyn Transport>) -> Self {
        let origin = Some((url, transport));
        Self { origin, ..self }
    }

    /// Tells `observer` of uploads and purges.
    pub fn observer(self, observer: Option<Arc<dyn Observer>>) -> Self {
        Self { observer, ..self }
    }

    /// Does no I/O, and starts no task.
    pub fn build(self) -> Arc<Objects> {
        let cluster = self.cluster;
        let clock = cluster.as_ref().map(|cluster| cluster.clock().clone());
        let clock = clock.unwrap_or_default();
        let origin = |(url, transport)| Origin::new(url, transport, cluster.clone(), clock.clone());
        Arc::new(Objects {
            buckets: Directory::new(self.settings.s3.as_ref()),
            settings: ArcSwap::new(self.settings),
            origin: self.origin.map(origin),
            cluster,
            clock,
            cache: self.cache,
            observer: self.observer,
            publisher: PurgePublisher::default(),
            conditional_writes: KeyLocks::default(),
            upload_budget: UploadBudget::default(),
            spill_space: SpillSpace::default(),
        })
    }
}
