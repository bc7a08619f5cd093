//! Reads: from the cache, or else the nodes, or else the origin.
//!
//! - `origin_fill`: storing on the nodes what only the origin has
//! - `pass_through`: serving what the origin sends without storing it
//! - `origin_cache`: caching the origin, for a proxy with no nodes
//! - `generation`: which version a key has, for callers that need no bytes

mod generation;
mod origin_cache;
mod origin_fill;
mod pass_through;

use std::ops::Range;
use std::sync::Arc;

use http::HeaderMap;
use thumbring_cluster::Found;
use thumbring_protocol::client::CHUNK_BYTES;
use thumbring_ring::Key;
use tokio::time::Instant;

use crate::Objects;
use crate::access::Caller;
use crate::buckets::Bucket;
use crate::cache::{Cache, Entry, Outcome};
use crate::error::Error;
use crate::object::Object;
pub use generation::Generation;
pub use origin_fill::OriginStatus;

/// The result of a read.
#[non_exhaustive]
pub struct Lookup {
    /// `None` if the key has no object.
    pub object: Option<Object>,
    /// Whether the object came from a cache.
    pub hit: bool,
    /// Whether the caller needed its rights to see this. No shared cache may then keep it.
    pub is_private: bool,
}

impl Lookup {
    /// `hit` says whether the object came from a cache.
    pub fn new(object: Option<Object>, hit: bool) -> Self {
        Self {
            object,
            hit,
            is_private: false,
        }
    }
}

impl Objects {
    /// The fast path of [`Objects::get`]: the object, if anyone may read it and the cache may serve
    /// it without asking a node.
    pub fn cached(&self, key: &Key, now: Instant) -> Option<Object> {
        let entry = self.public_entry(key.position(), key, now)?;
        Some(Object::in_memory(entry))
    }

    /// Finds a key's object for an anonymous caller. Concurrent misses on one key share one fetch.
    ///
    /// `first` is the part that the caller is likely to read first, which a node then sends at once.
    /// Pass `None` if only the metadata is wanted.
    pub fn get(
        &self,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> impl Future<Output = Result<Lookup, Error>> {
        self.get_as(&Caller::Anonymous, key, first)
    }

    /// As [`Objects::get`], for a caller who may have the right to a private object.
    pub async fn get_as(
        &self,
        caller: &Caller,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> Result<Lookup, Error> {
        let mut lookup = self.find(key, first).await?;
        let found = lookup.object.as_ref().map(Object::metadata);
        lookup.is_private = self.admit(caller, key, found).await?;
        Ok(lookup)
    }

    /// Reads an object through a bucket. It tries the cache first, and makes every check, including
    /// that of the private prefixes.
    pub async fn get_from(
        &self,
        caller: &Caller,
        bucket: &Bucket,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> Result<Lookup, Error> {
        self.check_read_from(caller, bucket, key)?;
        let Some(entry) = self.fresh_entry(key.position(), key, Instant::now()) else {
            return Box::pin(self.get_as(caller, key, first)).await;
        };
        Ok(Lookup {
            is_private: self.check_read(caller, key, Some(&entry.metadata))?,
            object: Some(Object::in_memory(entry)),
            hit: true,
        })
    }

    /// Checks no rights, so its result must not leave this crate without [`Objects::admit`].
    async fn find(&self, key: &Key, first: Option<Range<u64>>) -> Result<Lookup, Error> {
        let miss = |object| Lookup::new(object, false);
        let Some(cache) = &self.cache else {
            return Ok(miss(self.fetch(key, first).await?));
        };
        // Even for a HEAD, a small object is worth caching whole.
        let part = first.clone().unwrap_or(0..CHUNK_BYTES as u64);
        let mut uncacheable = None;
        let fill = |began| self.fill(cache, key, part, began, &mut uncacheable);
        let outcome = cache.fill(key.position(), key, !self.has_nodes(), fill);
        Ok(match outcome.await? {
            Outcome::Fetched(entry) | Outcome::Kept(entry) if self.has_expired(&entry) => {
                miss(None)
            }
            Outcome::Fetched(entry) => miss(Some(Object::in_memory(entry))),
            Outcome::Kept(entry) => Lookup::new(Some(Object::in_memory(entry)), true),
            Outcome::Absent => miss(None),
            Outcome::Uncacheable if uncacheable.is_some() => miss(uncacheable),
            Outcome::Uncacheable => miss(Box::pin(self.fetch(key, first)).await?),
        })
    }

    /// Refuses a request that was sent to the origin and has come back, since it would wait for
    /// itself. Call this before a read, with the client's headers.
    pub fn check_for_loop(&self, headers: &HeaderMap) -> Result<(), Error> {
        match self.origin.as_ref().is_some_and(|it| it.has_sent(headers)) {
            true => Err(Error::OriginLoop),
            false => Ok(()),
        }
    }

    /// Fetches for every caller of a single flight. An object that they cannot share goes to
    /// `uncacheable`, for the caller that ran the fetch.
    async fn fill(
        &self,
        cache: &Cache,
        key: &Key,
        first: Range<u64>,
        began: Instant,
        uncacheable: &mut Option<Object>,
    ) -> Result<Outcome, Error> {
        // Another flight may have finished since the caller looked.
        let old = cache.get(key.position(), key);
        let old = old.filter(|entry| !self.has_expired(entry));
        if let Some(entry) = old.as_ref().filter(|entry| cache.is_fresh(entry, began)) {
            return Ok(Outcome::Kept(Arc::clone(entry)));
        }
        let Some(cluster) = &self.cluster else {
            return Box::pin(self.cache_origin(cache, key, old, uncacheable)).await;
        };
        let lease = |is_certain| cache.lease(began, is_certain);
        if let Some(old) = old {
            let held = old.metadata.stamp();
            match Box::pin(cluster.read(key, None)).await {
                Ok(Found::File(now)) if Some(now.record.stamp) == held => {
                    return Ok(Outcome::Kept(old.renewed(lease(now.certain))));
                }
                // An older copy from an owner that is catching up does not replace the cached one.
                Ok(Found::File(now)) if !now.certain && Some(now.record.stamp) < held => {
                    return Ok(Outcome::Kept(old.renewed(lease(false))));
                }
                Err(_) => return Ok(Outcome::stale(&old)),
                Ok(_) => {}
            }
        }
        let Some(mut object) = self.fetch(key, Some(first)).await? else {
            return Ok(Outcome::Absent);
        };
        let length = object.metadata().length.unwrap_or(u64::MAX);
        let (Some(is_certain), Some(_permit)) = (object.is_certain(), cache.admit(length).await)
        else {
            *uncacheable = Some(object);
            return Ok(Outcome::Uncacheable);
        };
        let body = object.read_whole().await?;
        let lease = lease(is_certain);
        Ok(Outcome::Fetched(object.into_entry(key, body, lease)))
    }

    /// Finds an object without the cache.
    async fn fetch(&self, key: &Key, first: Option<Range<u64>>) -> Result<Option<Object>, Error> {
        let Some(cluster) = &self.cluster else {
            return Box::pin(self.pass_through(key, first)).await;
        };
        match cluster.read(key, first.clone()).await? {
            Found::File(download) => Ok(Some(Object::from_nodes(key, download))),
            Found::Nothing if self.origin_of(key).is_some() => {
                Box::pin(self.fill_for_read(key, first)).await
            }
            _ => Ok(None),
        }
    }

    /// A fresh entry that anyone may read.
    fn public_entry(&self, slot: u64, key: &Key, now: Instant) -> Option<Arc<Entry>> {
        let entry = self.fresh_entry(slot, key, now)?;
        let check = self.check_read(&Caller::Anonymous, key, Some(&entry.metadata));
        check.is_ok().then_some(entry)
    }

    fn fresh_entry(&self, slot: u64, key: &Key, now: Instant) -> Option<Arc<Entry>> {
        let cache = self.cache.as_ref()?;
        let entry = cache.get(slot, key)?;
        (cache.is_fresh(&entry, now) && !self.has_expired(&entry)).then_some(entry)
    }

    fn has_expired(&self, entry: &Entry) -> bool {
        entry.metadata.has_expired(&self.clock)
    }
}
