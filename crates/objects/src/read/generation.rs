//! Which version a key has now, without its bytes, and a cache for what is derived from it.
//!
//! The cache keeps a generation as it keeps an object, on the same lease and until the same purge.
//! So a resized picture is exactly as fresh as its original would be, and the original need not be
//! in memory.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use thumbring_ring::Key;
use tokio::time::Instant;

use crate::Objects;
use crate::access::Caller;
use crate::cache::{Cache, Entry, Lease, Outcome};
use crate::error::Error;
use crate::metadata::Metadata;
use crate::object::{Object, Source};

/// One version of a key, without its bytes.
// The entry's body is the id, and the flag is `is_private`.
pub struct Generation(Arc<Entry>, bool);

impl Generation {
    /// Where the cache keeps the generation of the key at this ring position.
    pub(crate) fn slot(position: u64) -> u64 {
        !position
    }

    /// The metadata of the object.
    pub fn metadata(&self) -> &Metadata {
        &self.0.metadata
    }

    /// Whether the caller needed its rights to see this. What is made from it is then private too.
    pub fn is_private(&self) -> bool {
        self.1
    }

    /// Random bytes that stay the same, in this process, until the object changes or is purged.
    pub fn id(&self) -> &[u8] {
        &self.0.body
    }

    /// Wraps bytes that were made from this generation's object.
    pub fn derive(&self, metadata: Metadata, body: Bytes) -> Object {
        Object::in_memory(Entry::new(&self.0.key, metadata, body, self.0.lease))
    }
}

impl Objects {
    /// The fast path of [`Objects::generation`], for an object that anyone may read.
    pub fn cached_generation(&self, key: &Key, now: Instant) -> Option<Generation> {
        let slot = Generation::slot(key.position());
        Some(Generation(self.public_entry(slot, key, now)?, false))
    }

    /// `None` if the key has no object. It fails if the caller may not read the object.
    ///
    /// Only an `Objects` with an [`Observer`](crate::Observer) purges generations, so do not call
    /// this on any other.
    pub async fn generation(
        &self,
        caller: &Caller,
        key: &Key,
    ) -> Result<Option<Generation>, Error> {
        let entry = self.find_generation(key).await?;
        let found = entry.as_ref().map(|entry| &entry.metadata);
        let is_private = self.admit(caller, key, found).await?;
        Ok(entry.map(|entry| Generation(entry, is_private)))
    }

    async fn find_generation(&self, key: &Key) -> Result<Option<Arc<Entry>>, Error> {
        let slot = Generation::slot(key.position());
        if let Some(entry) = self.fresh_entry(slot, key, Instant::now()) {
            return Ok(Some(entry));
        }
        let Some(cache) = &self.cache else {
            let object = self.fetch(key, None).await?;
            let lease = Lease::brief(Instant::now());
            return Ok(object.map(|object| new_entry(key, &object, lease, None)));
        };
        let fill = |began| self.fill_generation(cache, key, began);
        Ok(
            match cache.fill(slot, key, !self.has_nodes(), fill).await? {
                Outcome::Fetched(entry) | Outcome::Kept(entry) if !self.has_expired(&entry) => {
                    Some(entry)
                }
                _ => None,
            },
        )
    }

    /// What [`Objects::cache_derived`] put in this slot, if the cache still has it.
    pub fn cached_derived(&self, slot: u64, key: &Key) -> Option<Object> {
        self.cache.as_ref()?.get(slot, key).map(Object::in_memory)
    }

    /// Caches an object from [`Generation::derive`], if there is room.
    ///
    /// No purge removes it. So `slot` must be a hash that covers [`Generation::id`], which makes
    /// the object impossible to find once it is out of date.
    pub fn cache_derived(&self, slot: u64, object: Object) {
        if let (Some(cache), Source::Memory(entry)) = (&self.cache, object.0) {
            cache.put(slot, entry);
        }
    }

    async fn fill_generation(
        &self,
        cache: &Cache,
        key: &Key,
        began: Instant,
    ) -> Result<Outcome, Error> {
        let old = cache.get(Generation::slot(key.position()), key);
        let is_cached = || self.fresh_entry(key.position(), key, began).is_some();
        let found = match self.cluster {
            Some(_) if !is_cached() => self.fetch(key, None).await,
            // An origin sends the bytes anyway, and the cache knows how long they may be kept.
            _ => self.find(key, None).await.map(|lookup| lookup.object),
        };
        let object = match (found, &old) {
            (Ok(Some(object)), _) => object,
            (Ok(None), _) => return Ok(Outcome::Absent),
            (Err(error), Some(old))
                if error.is_server_fault()
                    && old.metadata.freshness().is_none_or(|it| it.may_go_stale) =>
            {
                return Ok(Outcome::stale(old));
            }
            (Err(error), _) => return Err(error),
        };
        let lease = match (&object.0, object.metadata().freshness()) {
            (Source::Memory(entry), _) => entry.lease,
            _ if object.is_certain() == Some(true) => cache.lease(began, true),
            (_, Some(freshness)) if !self.has_nodes() => match freshness.storable {
                true => Lease::fixed(began, freshness.fresh_for(cache.revalidate_after)),
                false => Lease::fixed(began, Duration::ZERO),
            },
            _ => Lease::brief(began),
        };
        let is_uncertain = object.is_certain() == Some(false);
        Ok(match old {
            // An older copy from an owner that is catching up does not replace the cached one.
            Some(old) if is_uncertain && object.metadata().stamp() < old.metadata.stamp() => {
                Outcome::Kept(old.renewed(lease))
            }
            old => Outcome::Fetched(new_entry(key, &object, lease, old.as_deref())),
        })
    }
}

/// Keeps the id of the `old` generation if the object is the same.
fn new_entry(key: &Key, object: &Object, lease: Lease, old: Option<&Entry>) -> Arc<Entry> {
    let metadata = object.metadata().clone();
    let identity = metadata.identity();
    let same = old.filter(|old| identity.is_some() && old.metadata.identity() == identity);
    // What is derived from an object inherits some of its properties, which a new stamp may change.
    let same = same.filter(|old| old.metadata.stamp() == metadata.stamp());
    let new_id = || Bytes::copy_from_slice(&fastrand::u64(..).to_le_bytes());
    let id = same.map_or_else(new_id, |old| old.body.clone());
    Entry::new(key, metadata, id, lease)
}
