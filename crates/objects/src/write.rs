//! Uploads and deletes.
//!
//! A write checks its preconditions, goes to the key's owners, and then purges the key from every
//! cache. A conditional write holds its key's lock from the check to the end, which orders it among
//! this proxy's conditional writes. The first owner orders it among those of other proxies.

use std::time::Duration;

use http::HeaderValue;
use thumbring_cluster::{Found, Write, Written};
use thumbring_protocol::client::{Payload, Precondition};
use thumbring_protocol::key_locks::KeyGuard;
use thumbring_ring::{Key, Record, Version};

use crate::Objects;
use crate::conditions::Conditions;
use crate::error::Error;
use crate::metadata::{Metadata, etag};
use crate::object::Object;
use crate::spool::Spooled;

/// What an upload stores besides its bytes.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Attributes {
    /// In milliseconds since 1970. By default, the time of the write.
    pub modified: Option<u64>,
    /// How long after the write the object expires. By default it never does.
    pub lifetime: Option<Duration>,
    /// Empty if the key's extension decides.
    content_type: String,
}

impl Attributes {
    /// Sets the content type. A generic type is not stored, since the key's extension is then the
    /// better guide.
    pub fn with_content_type(mut self, given: &str) -> Result<Self, Error> {
        if !Record::allows_content_type(given) {
            return Err(Error::BadContentType);
        }
        self.content_type = match Record::is_specific_type(given) {
            true => given.to_owned(),
            false => String::new(),
        };
        Ok(self)
    }
}

/// An upload that was acknowledged.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Stored {
    /// How many owners are known to hold the object.
    pub copies: usize,
    /// False only if the nodes are known to have had no object under the key.
    pub replaced: bool,
    /// The object's length in bytes.
    pub length: u64,
    /// The ETag that reads will give.
    pub etag: HeaderValue,
}

/// A delete that was acknowledged.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Deleted {
    /// How many owners are known to hold the tombstone.
    pub copies: usize,
    /// Whether the nodes or the origin had an object under the key.
    pub existed: bool,
}

impl Objects {
    /// Stores an object. After an error from the nodes, the write may still take effect.
    pub async fn put(
        &self,
        key: &Key,
        body: &Spooled<'_>,
        attributes: Attributes,
        conditions: Conditions<'_>,
    ) -> Result<Stored, Error> {
        let (_lock, precondition) = self.lock_and_check(key, conditions).await?.unzip();
        let modified = attributes.modified;
        let modified = modified.unwrap_or_else(|| self.clock.now_millis());
        let mut record = body.record(attributes.content_type, modified);
        record.expires = attributes.lifetime.map(|it| self.clock.expiry_after(it));
        let write = Write::new(key, record, &body.payload).with_precondition(precondition);
        let written = self.write(write).await?;
        if let Some(observer) = &self.observer {
            observer.uploaded(key);
        }
        Ok(Stored {
            copies: written.copies,
            replaced: written.replaced(),
            length: written.record.length,
            etag: etag(&written.record),
        })
    }

    /// Stores a tombstone, even for a key that has no object.
    pub async fn delete(&self, key: &Key, conditions: Conditions<'_>) -> Result<Deleted, Error> {
        let (_lock, precondition) = self.lock_and_check(key, conditions).await?.unzip();
        let tombstone = Record::tombstone(Version::default(), self.clock.now_millis());
        let no_bytes = Payload::EMPTY;
        let write = Write::new(key, tombstone, &no_bytes).with_precondition(precondition);
        let written = self.write(write).await?;
        let existed = match (self.origin_of(key), written.before) {
            (Some(origin), None) => origin.has(key).await,
            _ => written.replaced(),
        };
        Ok(Deleted {
            copies: written.copies,
            existed,
        })
    }

    /// Fails if a write with these conditions would be refused now, so that a client need not send
    /// its body. The write checks them again.
    pub async fn check_conditions(
        &self,
        key: &Key,
        conditions: Conditions<'_>,
    ) -> Result<(), Error> {
        self.lock_and_check(key, conditions).await.map(drop)
    }

    /// The object that a write would replace: the highest version on any owner, or else the
    /// origin's. Unlike [`Objects::get`], this bypasses the cache and waits for every owner.
    pub async fn latest(&self, key: &Key) -> Result<Option<Metadata>, Error> {
        self.find_latest(key, true).await
    }

    async fn find_latest(&self, key: &Key, with_origin: bool) -> Result<Option<Metadata>, Error> {
        Ok(match self.cluster()?.read_highest(key).await? {
            Found::File(download) => Some(Metadata::of(key, &download.record)),
            Found::Nothing if with_origin => {
                let object = Box::pin(self.fill_for_write(key)).await?;
                object.map(Object::into_metadata)
            }
            _ => None,
        })
    }

    /// `None` for an unconditional write. Otherwise returns the key's lock, and the version that
    /// the first owner must still hold when the write reaches it.
    async fn lock_and_check(
        &self,
        key: &Key,
        conditions: Conditions<'_>,
    ) -> Result<Option<(KeyGuard<'_, Key>, Precondition)>, Error> {
        if !conditions.restrict_writes() {
            return Ok(None);
        }
        let lock = self.conditional_writes.lock(key).await;
        let latest = self.find_latest(key, conditions.includes_origin).await?;
        conditions.check_write(latest.as_ref())?;
        Ok(Some((lock, Precondition(latest.and_then(|it| it.stamp())))))
    }

    /// Stores an object or a tombstone, and purges its key.
    async fn write(&self, mut write: Write<'_>) -> Result<Written, Error> {
        let key = write.key;
        // If the key's tombstone were garbage-collected, the origin's copy would come back.
        if self.origin_of(key).is_some() {
            write.record.outlast_origin();
        }
        let durability = self.settings.load().durability;
        let result = self.cluster()?.write(write, durability).await;
        // A write that failed may still have reached an owner, so it purges too.
        let stamp = result.as_ref().ok().map(|written| written.record.stamp);
        self.purge_everywhere(key, stamp);
        Ok(result?)
    }
}
