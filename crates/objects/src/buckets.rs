//! A bucket: a prefix of the public keys, with an id and a few settings.
//!
//! A bucket is either *created* through S3, and then has the prefix `<name>/`, or *bound* to any
//! prefix in the config.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use thumbring_config::Size;
use thumbring_ring::{Key, Namespace};
use xxhash_rust::xxh3::xxh3_64;

use crate::error::Error;

/// What the config says about S3, apart from its listener.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct S3Settings {
    /// The buckets that the config binds to prefixes.
    pub bindings: Vec<Binding>,
    /// The largest body of one PUT, or of one part.
    pub max_size: Size,
    /// The smallest part of a multipart upload, apart from its last.
    pub min_part_size: Size,
    /// The most that all of S3's uploads in flight may hold together.
    pub upload_budget: Size,
    /// A multipart upload that has been idle for this long is aborted.
    pub abandon_uploads_after: Duration,
    /// How many buckets may be created.
    pub max_buckets: usize,
}

impl Default for S3Settings {
    fn default() -> Self {
        Self {
            bindings: Vec::new(),
            max_size: Size(5 << 30),
            min_part_size: Size(5 << 20),
            upload_budget: Size(20 << 30),
            abandon_uploads_after: Duration::from_secs(7 * 86_400),
            max_buckets: 1000,
        }
    }
}

/// A bucket in the config.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Binding {
    /// The bucket's name.
    pub name: String,
    /// Empty, or ending in a slash. It has no leading slash.
    pub prefix: Vec<u8>,
    /// Whether anyone may read every object.
    pub is_public: bool,
}

impl Binding {
    /// Takes each field, in order.
    pub fn new(name: String, prefix: Vec<u8>, is_public: bool) -> Self {
        Self {
            name,
            prefix,
            is_public,
        }
    }
}

/// Tells a bucket from every other, even from an earlier one of the same name. Its text is 16 hex
/// digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct BucketId(pub(crate) u64);

impl BucketId {
    /// No bucket has this id.
    pub(crate) const UNREADABLE: Self = Self(0);
    const BOUND: u64 = 1 << 63;

    pub(crate) fn random() -> Self {
        Self(fastrand::u64(1..Self::BOUND))
    }

    /// Every proxy derives the same id, and a bound bucket keeps its objects if it is renamed.
    pub(crate) fn of_prefix(prefix: &[u8]) -> Self {
        Self(xxh3_64(prefix) | Self::BOUND)
    }

    pub(crate) fn is_bound(self) -> bool {
        self.0 & Self::BOUND != 0
    }
}

impl fmt::Display for BucketId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl From<BucketId> for String {
    fn from(id: BucketId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for BucketId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u64::from_str_radix(&text, 16).map(Self)
    }
}

/// A bucket as this proxy knew it at one moment.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Bucket {
    /// The name by which S3's clients address it.
    pub name: String,
    /// Each object that is written into the bucket carries this.
    pub id: BucketId,
    /// Empty, or ending in a slash. An object's key is this and then the object's name.
    pub prefix: Vec<u8>,
    /// The [name](crate::Credential::name) of its creator. `None` for a bound bucket.
    pub owner: Option<String>,
    /// In milliseconds since 1970. 0 for a bound bucket.
    pub created: u64,
    /// Whether the config lets anyone read every object.
    pub is_public: bool,
    /// Whether its ACL is `public-read`, which lets anyone list it. That opens no object.
    pub has_public_acl: bool,
    /// What its policy opens to everyone.
    pub policy: Option<Arc<Policy>>,
    /// Its rules for cross-origin requests on the S3 listener.
    pub cors: Option<Arc<Document>>,
    /// Its rules for expiry.
    pub lifecycle: Option<Arc<Document>>,
    /// A delete has begun, and no upload has called it off yet.
    pub(crate) is_being_deleted: bool,
}

impl Bucket {
    /// A private bucket with no settings.
    pub(crate) fn new(name: &str, id: BucketId, prefix: Vec<u8>) -> Self {
        Self {
            name: name.to_owned(),
            id,
            prefix,
            owner: None,
            created: 0,
            is_public: false,
            has_public_acl: false,
            policy: None,
            cors: None,
            lifecycle: None,
            is_being_deleted: false,
        }
    }

    /// The key of the object with this name. The name is taken exactly as it is.
    pub fn key(&self, name: &[u8]) -> Result<Key, Error> {
        let name = [&self.prefix[..], name].concat();
        Key::exact(Namespace::Public, &name).map_err(|_| Error::KeyTooLong)
    }

    /// The inverse of [`Bucket::key`].
    pub fn object_name<'k>(&self, key: &'k Key) -> &'k [u8] {
        let name = key.name();
        name.strip_prefix(&self.prefix[..]).unwrap_or(name)
    }

    /// Whether the config or the policy lets anyone read this key, whatever its object's own ACL.
    pub(crate) fn opens(&self, key: &Key) -> bool {
        let covers = |prefix: &String| self.object_name(key).starts_with(prefix.as_bytes());
        let by_policy = |policy: &Policy| policy.public_prefixes.iter().any(covers);
        self.is_public || self.policy.as_deref().is_some_and(by_policy)
    }

    /// Whether its ACL or its policy lets anyone list it.
    pub(crate) fn has_public_listing(&self) -> bool {
        self.has_public_acl || self.policy.as_ref().is_some_and(|it| it.public_listing)
    }
}

/// A bucket policy, and what it means.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Policy {
    /// The policy as its author wrote it.
    pub document: String,
    /// Anyone may read the objects whose names begin with one of these.
    pub public_prefixes: Vec<String>,
    /// Whether anyone may list the bucket.
    pub public_listing: bool,
}

impl Policy {
    /// Takes each field, in order.
    pub fn new(document: String, public_prefixes: Vec<String>, public_listing: bool) -> Self {
        Self {
            document,
            public_prefixes,
            public_listing,
        }
    }
}

/// A setting that is stored as text, and whose meaning its reader knows.
#[derive(Debug)]
pub struct Document {
    /// The text as it was stored.
    pub text: String,
    parsed: OnceLock<Option<Box<dyn Any + Send + Sync>>>,
}

impl Document {
    pub(crate) fn new(text: String) -> Self {
        let parsed = OnceLock::new();
        Self { text, parsed }
    }

    /// Calls `parse` only the first time, so every caller must ask for the same type.
    pub fn parsed<T: Any + Send + Sync>(
        &self,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Option<&T> {
        let boxed = || Some(Box::new(parse(&self.text)?) as Box<dyn Any + Send + Sync>);
        self.parsed.get_or_init(boxed).as_deref()?.downcast_ref()
    }
}

/// A new value for one of a bucket's settings. `None` removes the setting.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum BucketSetting {
    /// Sets [`Bucket::has_public_acl`].
    Acl {
        /// True for `public-read`, and false for `private`.
        is_public: bool,
    },
    /// Sets [`Bucket::policy`].
    Policy(Option<Policy>),
    /// Sets [`Bucket::cors`].
    Cors(Option<String>),
    /// Sets [`Bucket::lifecycle`].
    Lifecycle(Option<String>),
}
