//! Writes whose version is fixed beforehand, so that they can never undo a later upload or delete.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::Precondition;
use thumbring_ring::{Attributes, Key, Owner, Record, Version};

use super::{FileRanges, Versioning, Write, WriteError, Written};
use crate::Cluster;
use crate::error::Unavailable;
use crate::read::Found;
use crate::settings::Durability;

const LOOK_UP_LIMIT: Duration = Duration::from_secs(10);

impl Cluster {
    /// A new version, above all that the key's owners within reach hold or have collected. A write
    /// that may be repeated keeps this version, and passes it to [`Cluster::write_as_stamped`].
    pub async fn reserve_version(&self, key: &Key) -> Result<Version, Unavailable> {
        let routes = self.view.routes()?;
        let ask = |owner: &Owner| {
            let node = routes.node(owner);
            node.while_alive(LOOK_UP_LIMIT, node.client.get(ANY_EPOCH, key, None))
        };
        let answers = join_all(routes.rings.owners(key.position()).iter().map(ask)).await;
        let answers = answers.into_iter().flatten();
        let highest = answers.map(|it| it.record.map(|it| it.stamp.version).max(it.horizon));
        let highest = highest.max().ok_or(Unavailable)?;
        self.versions.observe(highest.unwrap_or_default());
        Ok(self.next_version())
    }

    /// Stores the write under the version that it has. If the key has a higher one, the write
    /// succeeds as [`Written::superseded`].
    pub async fn write_as_stamped(
        &self,
        write: Write<'_>,
        durability: Durability,
    ) -> Result<Written, WriteError> {
        self.store(write, durability, Versioning::Fixed).await
    }

    /// Replaces a file's attributes, and keeps the rest of its record. `current` must be the record
    /// that [`Cluster::read_highest`] has just given.
    ///
    /// The bytes are stored again under a [revised](Version::revised) version, so this takes as long as
    /// a copy. [`WriteError::PreconditionFailed`] means that the key was written meanwhile.
    pub async fn revise(
        self: &Arc<Self>,
        key: &Key,
        current: &Record,
        attributes: Attributes,
        durability: Durability,
    ) -> Result<Written, WriteError> {
        if current.stamp.deleted {
            return Err(WriteError::PreconditionFailed);
        }
        let mut record = current.clone();
        let version = current.stamp.version.revised(&attributes);
        record.stamp.version = version.ok_or(WriteError::TooManyRevisions)?;
        let mut bytes = FileRanges::new(self);
        bytes.push(key.clone(), current.clone(), 0..current.length);
        let write = Write::streamed(key, record, &bytes)
            .with_attributes(attributes)
            .with_precondition(Some(Precondition(Some(current.stamp))));
        match self.store(write, durability, Versioning::Revision).await {
            // An owner that was not the first to be asked had a later write.
            Ok(written) if written.superseded => Err(WriteError::PreconditionFailed),
            Err(WriteError::Source(_) | WriteError::TooFewOwners { .. })
                if self.is_replaced(key, current).await =>
            {
                Err(WriteError::PreconditionFailed)
            }
            result => result,
        }
    }

    /// Whether a file is known to have been overwritten or deleted.
    async fn is_replaced(self: &Arc<Self>, key: &Key, file: &Record) -> bool {
        match self.read_highest(key).await {
            Ok(Found::File(now)) => !now.record.is_same_upload(file),
            Ok(Found::Tombstone | Found::Nothing) => true,
            Err(Unavailable) => false,
        }
    }
}
