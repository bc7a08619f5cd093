//! Finding, creating, configuring and deleting a bucket.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use thumbring_cluster::{PageQuery, Unavailable};
use thumbring_ring::{FullRecord, Key};
use thumbring_s3::check_bucket_name;
use tokio::time::{sleep, timeout};

use super::copy::{Ask, Locked};
use super::files::{self, Creation};
use super::guard::UPLOAD_LEASE;
use crate::Objects;
use crate::access::{Caller, Credential, Right};
use crate::bucket_list::BucketList;
use crate::buckets::{Bucket, BucketId, BucketSetting};
use crate::error::{BucketError, Error};

/// How long a list of buckets waits for the nodes, before it is given from this proxy's copy.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(2);

impl Objects {
    /// The buckets that this proxy knows now.
    pub fn bucket_list(&self) -> Arc<BucketList> {
        Arc::clone(&self.buckets.list())
    }

    /// Finds a bucket. Only a name that this proxy does not know costs a request to the nodes.
    pub async fn bucket(&self, name: &str) -> Result<Arc<Bucket>, Error> {
        self.require_format()?;
        self.wait_for_buckets().await;
        let known = || self.buckets.list().named(name).cloned();
        if let Some(bucket) = known() {
            return Ok(bucket);
        }
        if check_bucket_name(name).is_ok() {
            let locked = self.lock_bucket(name).await?;
            Box::pin(locked.load_bucket(Ask::OneOwner)).await?;
        }
        Ok(known().ok_or(BucketError::NotFound)?)
    }

    /// The buckets that the caller owns or has some right in, ordered by name.
    pub async fn buckets_of(&self, caller: &Caller) -> Result<Vec<Arc<Bucket>>, Error> {
        self.require_format()?;
        match timeout(CATCH_UP_PATIENCE, self.catch_up(false)).await {
            Ok(Ok(())) => {}
            // A proxy that has never had the whole list would give a short one.
            _ if self.buckets.was_whole.load(Ordering::Relaxed) => {}
            Ok(Err(error)) => return Err(error),
            Err(_) => return Err(Unavailable.into()),
        }
        let list = self.buckets.list();
        let is_named = |it: &Bucket| list.named(&it.name).is_some_and(|named| named.id == it.id);
        let own = list.iter().filter(|it| is_named(it) && caller.uses(it));
        let mut own: Vec<_> = own.cloned().collect();
        own.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(own)
    }

    /// Creates a private bucket that the caller owns. `has_public_acl` lets anyone list it.
    pub async fn create_bucket(
        &self,
        caller: &Caller,
        name: &str,
        has_public_acl: bool,
    ) -> Result<Arc<Bucket>, Error> {
        self.require_format()?;
        let Caller::Credential(credential) = caller else {
            return Err(Error::AccessDenied("only a credential can create a bucket"));
        };
        check_bucket_name(name).map_err(|_| BucketError::BadName)?;
        self.wait_for_buckets().await;
        let locked = self.lock_bucket(name).await?;
        let loaded = locked.load_bucket(Ask::AllOwners).await;
        self.expect_unused(caller, name)?;
        loaded?;
        if !credential.create_buckets {
            let cause = "this credential may not create buckets; give it `create_buckets: true`";
            return Err(Error::AccessDenied(cause));
        }
        self.prepare_for_first_bucket().await?;
        self.check_new_prefix(credential, name).await?;

        let creation = Creation {
            id: BucketId::random(),
            owner: credential.name.clone(),
            created: self.clock.now_millis(),
            deleting: false,
        };
        // First, so that the bucket never exists without it.
        if has_public_acl {
            let (path, text) = BucketSetting::Acl { is_public: true }.into_file(name, creation.id);
            locked.store(&path, Some(text), None).await?;
        }
        let result = locked.replace(Some(&creation)).await;
        if let Err(Error::PreconditionFailed(_)) = result {
            self.remove_settings(&locked, name, creation.id).await;
            locked.load_bucket(Ask::AllOwners).await?;
            self.expect_unused(caller, name)?;
            return Err(BucketError::Changed.into());
        }
        self.announce_buckets().await;
        result?;
        let bucket = self.buckets.list().named(name).cloned();
        Ok(bucket.ok_or(BucketError::Changed)?)
    }

    /// Changes one setting. This proxy applies it at once, and the others within a second. Check the
    /// caller's right to [`Configure`](crate::Action::Configure) first.
    pub async fn configure_bucket(
        &self,
        bucket: &Bucket,
        setting: BucketSetting,
    ) -> Result<(), Error> {
        let (path, text) = setting.into_file(&bucket.name, bucket.id);
        if text.len() as u64 > files::MAX_SIZE.0 {
            return Err(BucketError::SettingTooLarge.into());
        }
        let locked = self.lock_bucket(&bucket.name).await?;
        // If the bucket's own file is out of reach, its owner can still close the bucket.
        if !bucket.id.is_bound() && locked.load_bucket(Ask::OneOwner).await.is_ok() {
            current(&locked, bucket)?;
        }
        let result = locked.store(&path, Some(text), None).await;
        drop(locked);
        self.announce_buckets().await;
        result
    }

    /// Deletes a bucket that a complete listing shows to be empty. Check the caller's right to
    /// [`Configure`](crate::Action::Configure) first. `guard` explains why no upload can be lost with the bucket.
    pub async fn delete_bucket(&self, bucket: &Bucket) -> Result<(), Error> {
        if bucket.id.is_bound() {
            return Err(BucketError::Bound.into());
        }
        self.expect_empty(&bucket.name).await?;
        let locked = self.lock_bucket(&bucket.name).await?;
        locked.load_bucket(Ask::AllOwners).await?;
        let mut creation = current(&locked, bucket)?;
        creation.deleting = true;
        locked.replace(Some(&creation)).await.map_err(lost_race)?;
        let marked = locked.stamp();
        drop(locked);

        sleep(UPLOAD_LEASE).await;
        let is_empty = self.expect_empty(&bucket.name).await;
        let locked = self.lock_bucket(&bucket.name).await?;
        if locked.stamp() != marked {
            return is_empty.and(Err(BucketError::Changed.into()));
        }
        if is_empty.is_err() {
            // If this fails, the next upload removes the mark.
            creation.deleting = false;
            let _ = locked.replace(Some(&creation)).await;
            return is_empty;
        }
        let result = locked.replace(None).await.map_err(lost_race);
        if result.is_ok() {
            let _ = locked.load_settings(bucket.id, Ask::OneOwner).await;
            self.remove_settings(&locked, &bucket.name, bucket.id).await;
        }
        drop(locked);
        self.announce_buckets().await;
        result
    }

    /// The bucket as all the owners of its files have it now. `None` if it has been deleted.
    pub async fn reload_bucket(&self, bucket: &Bucket) -> Result<Option<Arc<Bucket>>, Error> {
        let locked = self.lock_bucket(&bucket.name).await?;
        if !bucket.id.is_bound() {
            locked.load_bucket(Ask::AllOwners).await?;
        }
        locked.load_settings(bucket.id, Ask::AllOwners).await?;
        let list = self.buckets.list();
        Ok(list.iter().find(|it| it.id == bucket.id).cloned())
    }

    /// The first file under `<name>/`. `None` only after a complete listing.
    pub(super) async fn first_file_under(&self, name: &str) -> Result<Option<FullRecord>, Error> {
        // Such a page is empty only at the end of the listing.
        let query = PageQuery::new(Key::public(format!("{name}/").as_bytes()), 1);
        let mut page = self.cluster()?.list_page(&query).await?;
        Ok(page.files.pop().map(|(_, record)| record))
    }

    async fn expect_empty(&self, name: &str) -> Result<(), Error> {
        match self.first_file_under(name).await? {
            Some(_) => Err(BucketError::NotEmpty.into()),
            None => Ok(()),
        }
    }

    /// Clients create a bucket before each use, so one that the caller can use counts as its own.
    fn expect_unused(&self, caller: &Caller, name: &str) -> Result<(), BucketError> {
        match self.buckets.list().named(name) {
            Some(bucket) if caller.uses(bucket) => Err(BucketError::AlreadyOwned),
            Some(_) => Err(BucketError::Taken),
            None => Ok(()),
        }
    }

    /// A bucket's owner reads all that is under its prefix. So nobody may take a prefix that has
    /// other people's files, or is likely to get some.
    async fn check_new_prefix(&self, creator: &Credential, name: &str) -> Result<(), Error> {
        let (settings, list) = (self.settings(), self.bucket_list());
        let (access, prefix) = (&settings.access, format!("{name}/").into_bytes());
        let is_within = |other: &[u8]| other.starts_with(&prefix) || other == name.as_bytes();
        let is_promised = || {
            let others = access.credentials.values();
            let mut others = others.filter(|other| other.name != creator.name);
            others.any(|other| other.prefixes().any(is_within))
        };
        let limit = settings.s3.as_ref().map_or(0, |s3| s3.max_buckets);
        let cause = if self.origin.is_some() {
            "the origin may have files under its prefix"
        } else if access.paths.prefixes().any(is_within) {
            "a rule in `paths` names its prefix"
        } else if list.bound.iter().any(|bound| is_within(&bound.prefix)) {
            "another bucket is bound at or under its prefix"
        } else if !creator.allows_all_under(Right::Read, &prefix) && is_promised() {
            "another credential's `allow` names its prefix"
        } else if list.created.len() >= limit {
            return Err(BucketError::TooMany(limit).into());
        } else if self.first_file_under(name).await?.is_some() {
            "there are files under its prefix"
        } else {
            return Ok(());
        };
        Err(BucketError::Reserved(cause).into())
    }

    /// A file that stays behind does no harm, since no later bucket has the same id.
    async fn remove_settings(&self, locked: &Locked<'_>, name: &str, id: BucketId) {
        for path in files::setting_paths(name, id) {
            if self.buckets.files(|files| files.stamp(&path)).is_some() {
                let _ = locked.store(&path, None, None).await;
            }
        }
    }
}

/// The bucket's own file, unless the bucket has been deleted or its name has passed to another.
fn current(locked: &Locked<'_>, bucket: &Bucket) -> Result<Creation, BucketError> {
    let creation = locked.creation().filter(|it| it.id == bucket.id);
    creation.ok_or(BucketError::NotFound)
}

fn lost_race(error: Error) -> Error {
    match error {
        Error::PreconditionFailed(_) => BucketError::Changed.into(),
        error => error,
    }
}
