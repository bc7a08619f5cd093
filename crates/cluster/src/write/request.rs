//! What a caller passes to a write, and what it gets back.

use thumbring_protocol::client::{Content, Payload, Precondition, Source};
use thumbring_ring::{Attributes, FullRecord, Key, NeedsUpgrade, Record, Stamp};

/// An upload or, with a tombstone's record, a delete.
#[non_exhaustive]
pub struct Write<'a> {
    pub key: &'a Key,
    pub record: Record,
    pub attributes: Attributes,
    /// For a conditional write. The first owner checks it, which orders two proxies' writes.
    pub precondition: Option<Precondition>,
    pub(super) content: Content<'a>,
}

impl<'a> Write<'a> {
    /// A write with no attributes and no precondition.
    pub fn new(key: &'a Key, record: Record, payload: &'a Payload) -> Self {
        Self::of(key, record, Content::Payload(payload))
    }

    /// As [`Write::new`], for bytes that are read as they are sent. They must have the record's length
    /// and checksum. The source is opened again for each further owner that must be sent them.
    pub fn streamed(key: &'a Key, record: Record, source: &'a dyn Source) -> Self {
        let content = Content::Streamed(source, record.length);
        Self::of(key, record, content)
    }

    fn of(key: &'a Key, record: Record, content: Content<'a>) -> Self {
        Self {
            key,
            record,
            attributes: Attributes::NONE,
            precondition: None,
            content,
        }
    }

    /// Any but the empty block needs a cluster in format 2.
    pub fn with_attributes(self, attributes: Attributes) -> Self {
        Self { attributes, ..self }
    }

    pub(super) fn full_record(&self) -> FullRecord {
        FullRecord::new(self.record.clone(), self.attributes.clone())
    }

    /// Sets or clears the precondition.
    pub fn with_precondition(self, precondition: Option<Precondition>) -> Self {
        Self {
            precondition,
            ..self
        }
    }
}

/// A write that enough owners have stored.
#[non_exhaustive]
pub struct Written {
    /// With the version that the write was given.
    pub record: Record,
    pub attributes: Attributes,
    /// How many owners are known to have it, or a later write.
    pub copies: usize,
    /// The key's stamp before, if it had one.
    pub before: Option<Stamp>,
    /// An owner already has a later write or delete, which wins.
    pub superseded: bool,
}

impl Written {
    /// Whether there was a file before.
    ///
    /// If the owner already had this very write, an earlier attempt landed, and what that replaced
    /// is unknown. This then returns true, so that no client is wrongly told that it made the key.
    pub fn replaced(&self) -> bool {
        self.before
            .is_some_and(|before| !before.deleted || before == self.record.stamp)
    }
}

/// After an error the write may or may not take effect.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum WriteError {
    #[error("the proxy has no ring yet; it is waiting for Redis and the nodes")]
    NoRing,
    #[error(
        "{reached} of the key's owners could take it, and min_copies is {needed}; see `thumbring status`"
    )]
    TooFewOwners { reached: usize, needed: usize },
    #[error("the disks of the key's owners are full; free some space, or add a node")]
    Full,
    #[error("the file was changed by another request at the same moment")]
    PreconditionFailed,
    #[error("the ring kept changing; try again")]
    RingKeptChanging,
    /// The write has attributes or a long key, and nothing was sent.
    #[error(transparent)]
    NeedsUpgrade(#[from] NeedsUpgrade),
    /// Why the source of a streamed write failed.
    #[error("the bytes to be stored could not be read: {0}")]
    Source(String),
    /// Only for a write that came with its version.
    #[error("the write is older than deletes that the nodes have forgotten; make a new one")]
    TooOld,
    #[error("the file's attributes have been changed too often; upload it again")]
    TooManyRevisions,
}
