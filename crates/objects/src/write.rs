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
use thumbring_ring::{Key, Record, Stamp, Version};

use crate::Objects;
use crate::conditions::Conditions;
use crate::error::Error;
use crate::metadata::{Metadata, etag};
use crate::object::Object;
use crate::properties::Properties;
use crate::spool::Spooled;

/// What an upload stores besides its bytes.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Attributes {
    /// In milliseconds since 1970. By default, the time of the write.
    pub modified: Option<u64>,
    /// How long after the write the object expires. By default it never does.
    pub lifetime: Option<Duration>,
    /// The default suits a plain upload. If its key lies in a bucket, it gets that bucket's id.
    pub properties: Properties,
    /// Empty if the key's extension decides.
    content_type: String,
}

impl Attributes {
    /// Sets the content type. A generic type is not stored, since the key's extension is then the
    /// better guide.
    pub fn with_content_type(self, given: &str) -> Result<Self, Error> {
        match Record::allows_content_type(given) && !Record::is_specific_type(given) {
            true => self.with_exact_content_type(""),
            false => self.with_exact_content_type(given),
        }
    }

    /// Sets the content type, even a generic one. Only an empty one leaves it to the extension.
    pub fn with_exact_content_type(mut self, given: &str) -> Result<Self, Error> {
        if !Record::allows_content_type(given) {
            return Err(Error::BadContentType);
        }
        given.clone_into(&mut self.content_type);
        Ok(self)
    }

    /// Empty if the key's extension decides.
    pub fn content_type(&self) -> &str {
        &self.content_type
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
        mut attributes: Attributes,
        conditions: Conditions<'_>,
    ) -> Result<Stored, Error> {
        self.assign_bucket(key, &mut attributes.properties).await?;
        let encoded = attributes.properties.encode()?;
        let (_lock, precondition) = self.lock_and_check(key, conditions).await?.unzip();
        let record = self.new_record(&attributes, body.payload.length(), body.checksum);
        let write = Write::new(key, record, &body.payload).with_attributes(encoded);
        let written = self.write(write.with_precondition(precondition)).await?;
        self.finish_upload(key, written, &attributes.properties)
            .await
    }

    /// The first step of every upload. It checks the bucket that the upload names, or finds its bucket.
    pub(crate) async fn assign_bucket(
        &self,
        key: &Key,
        properties: &mut Properties,
    ) -> Result<(), Error> {
        match properties.bucket {
            Some(id) => self.confirm_bucket(key, id).await?,
            None => properties.bucket = self.bucket_for_plain_upload(key).await,
        }
        Ok(())
    }

    /// The record of an upload that has no version yet.
    pub(crate) fn new_record(&self, attributes: &Attributes, length: u64, checksum: u64) -> Record {
        let modified = attributes.modified;
        Record {
            stamp: Stamp {
                version: Version::default(),
                deleted: false,
            },
            length,
            checksum,
            modified: modified.unwrap_or_else(|| self.clock.now_millis()),
            expires: attributes.lifetime.map(|it| self.clock.expiry_after(it)),
            lasting: false,
            content_type: attributes.content_type.clone(),
        }
    }

    /// The last step of every upload. It fails if the object's bucket was deleted meanwhile.
    pub(crate) async fn finish_upload(
        &self,
        key: &Key,
        written: Written,
        properties: &Properties,
    ) -> Result<Stored, Error> {
        if let Some(id) = properties.bucket {
            self.keep_bucket(key, id, &written).await?;
        }
        if let Some(observer) = &self.observer {
            observer.uploaded(key);
        }
        Ok(Stored {
            copies: written.copies,
            replaced: written.replaced(),
            length: written.record.length,
            etag: etag(&written.record, properties.etag),
        })
    }

    /// Stores a tombstone, even for a key that has no object.
    pub async fn delete(&self, key: &Key, conditions: Conditions<'_>) -> Result<Deleted, Error> {
        self.confirm_same_bucket(key).await?;
        let (_lock, precondition) = match self.lock_and_check(key, conditions).await {
            Err(Error::NoSuchObject) => {
                return Ok(Deleted {
                    copies: 0,
                    existed: false,
                });
            }
            checked => checked?.unzip(),
        };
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
            Found::File(download) => Some(Object::from_nodes(key, download).into_metadata()),
            Found::Nothing if with_origin => {
                let object = Box::pin(self.fill_for_write(key)).await?;
                object.map(Object::into_metadata)
            }
            _ => None,
        })
    }

    /// `None` for an unconditional write. Otherwise returns the key's lock, and the version that
    /// the first owner must still hold when the write reaches it.
    pub(crate) async fn lock_and_check(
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

    /// Stores an object or a tombstone, and purges its key. A record that has no version yet gets a new
    /// one. Any other keeps its version, and so may lose to a later write.
    pub(crate) async fn write(&self, mut write: Write<'_>) -> Result<Written, Error> {
        let key = write.key;
        // If the key's tombstone were garbage-collected, the origin's copy would come back.
        if self.origin_of(key).is_some() {
            write.record.outlast_origin();
        }
        let durability = self.settings.load().durability;
        let result = match write.record.stamp.version == Version::default() {
            true => self.cluster()?.write(write, durability).await,
            false => Box::pin(self.cluster()?.write_as_stamped(write, durability)).await,
        };
        // A write that failed may still have reached an owner, so it purges too.
        let stamp = result.as_ref().ok().map(|written| written.record.stamp);
        self.purge_everywhere(key, stamp);
        Ok(result?)
    }
}
