//! Changing an object's ACL or tags, while its bytes, ETag and time stay.
//!
//! The new version is above the old one and below every later upload or delete. So a change can
//! never undo one of those, however they race.

use thumbring_cluster::{Found, WriteError};
use thumbring_ring::Key;

use crate::Objects;
use crate::buckets::Bucket;
use crate::error::Error;
use crate::properties::Properties;

/// Each further attempt follows another write of the key.
const MAX_ATTEMPTS: usize = 4;

impl Objects {
    /// Applies `change` to the properties of the key's object. It may be called more than once.
    ///
    /// The owners store the object again, so a change takes about as long as a copy does.
    pub async fn revise(
        &self,
        bucket: &Bucket,
        key: &Key,
        change: impl Fn(&mut Properties),
    ) -> Result<(), Error> {
        let cluster = self.cluster()?;
        self.confirm_bucket(key, bucket.id).await?;
        let _lock = self.conditional_writes.lock(key).await;
        for _ in 0..MAX_ATTEMPTS {
            let mut found = cluster.read_highest(key).await?;
            if let Found::Nothing = found
                && Box::pin(self.fill_for_write(key)).await?.is_some()
            {
                found = cluster.read_highest(key).await?;
            }
            let Found::File(current) = found else {
                return Err(Error::NoSuchObject);
            };
            let before = Properties::decode(&current.attributes);
            if !self.buckets.list().holds(bucket, key, Some(&before)) {
                return Err(Error::NoSuchObject);
            }
            let mut properties = before.clone();
            change(&mut properties);
            if properties == before {
                return Ok(());
            }
            // A file that was there before the bucket now gets its id, as the ACL needs.
            if properties.is_public || !bucket.is_public {
                properties.bucket = Some(bucket.id);
            }
            let durability = self.settings.load().durability;
            let revise = cluster.revise(key, &current.record, properties.encode()?, durability);
            let result = Box::pin(revise).await;
            // A write that failed may still have reached an owner, so it purges too.
            let stamp = result.as_ref().ok().map(|written| written.record.stamp);
            self.purge_everywhere(key, stamp);
            match result {
                Err(WriteError::PreconditionFailed | WriteError::Source(_)) => {}
                result => return result.map(drop).map_err(Error::from),
            }
        }
        Err(Error::Overloaded("the object kept changing; try again"))
    }
}
