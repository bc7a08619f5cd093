//! What a caller may do with buckets and their objects.
//!
//! [`Objects::check_read`] is the one check of whether an object may be read. Every method that
//! returns an object or a generation calls it with what was found, so no front end can leave it out.

use std::sync::Arc;

use thumbring_ring::Key;

use super::credential::{Credential, Right};
use crate::Objects;
use crate::bucket_list::BucketList;
use crate::buckets::Bucket;
use crate::error::Error;
use crate::metadata::Metadata;
use crate::properties::Properties;

const PRIVATE: Error = Error::AccessDenied("the object is private, or does not exist");
const NO_RIGHT: Error =
    Error::AccessDenied("the credential has no right to do that here; see its `allow`");
const ANONYMOUS: Error = Error::AccessDenied("an anonymous request may not do that in a bucket");

/// Who a request has proved to come from.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub enum Caller {
    /// Anyone.
    #[default]
    Anonymous,
    /// The holder of one of the config's credentials.
    Credential(Arc<Credential>),
    /// The holder of a URL that the operator has signed for these keys.
    Signed(Vec<Key>),
    /// The holder of one of the operator's tokens, or the proxy itself.
    Operator,
}

/// What a request wants to do in a bucket.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Action<'a> {
    /// Read an object's ACL or tags, which are not public even if the object is.
    Read(&'a Key),
    /// Store an object or a part of one, or change its tags.
    Write(&'a Key),
    /// Delete an object.
    Delete(&'a Key),
    /// Change an object's ACL. Since that lets anyone read the object, it takes both rights.
    Publish(&'a Key),
    /// List the objects whose names begin with this.
    List(&'a [u8]),
    /// List the unfinished uploads whose names begin with this. They are never public.
    ListUploads(&'a [u8]),
    /// Learn that the bucket exists.
    Inspect,
    /// Read or change the bucket's settings, or delete it. It takes every right to all of it.
    Configure,
}

impl Caller {
    /// Whether the caller owns the bucket, or has some right in it.
    pub(crate) fn uses(&self, bucket: &Bucket) -> bool {
        self.controls(bucket, |it| it.allows_any_under(&bucket.prefix))
    }

    /// True for the operator, for the bucket's owner, and for a credential that `is_allowed`.
    fn controls(&self, bucket: &Bucket, is_allowed: impl FnOnce(&Credential) -> bool) -> bool {
        match self {
            Self::Operator => true,
            Self::Credential(it) => bucket.owner.as_ref() == Some(&it.name) || is_allowed(it),
            Self::Anonymous | Self::Signed(_) => false,
        }
    }

    /// A bucket's owner has no right to an object that an earlier bucket of that name left behind.
    fn has(&self, right: Right, key: &Key, found: Option<&Properties>, list: &BucketList) -> bool {
        match self {
            Self::Operator => true,
            Self::Signed(keys) => right == Right::Read && keys.contains(key),
            Self::Credential(credential) => {
                let is_own = |bucket: &Arc<Bucket>| self.controls(bucket, |_| false);
                credential.allows(right, key)
                    || list.governing(key).is_some_and(is_own) && list.resolves(key, found)
            }
            Self::Anonymous => false,
        }
    }

    fn denial(&self) -> Error {
        match self {
            Self::Anonymous => ANONYMOUS,
            _ => NO_RIGHT,
        }
    }
}

impl Objects {
    /// Whether the caller may do something in a bucket. To read an object, call
    /// [`Objects::get_from`], which has a check of its own.
    pub fn check(&self, caller: &Caller, bucket: &Bucket, action: Action<'_>) -> Result<(), Error> {
        let may = |right, key: &Key| caller.controls(bucket, |it| it.allows(right, key));
        let may_all =
            |right, prefix: &[u8]| caller.controls(bucket, |it| it.allows_all_under(right, prefix));
        let (key, is_allowed) = match action {
            Action::Read(key) => (Some(key), may(Right::Read, key)),
            Action::Write(key) => (Some(key), may(Right::Write, key)),
            Action::Delete(key) => (Some(key), may(Right::Delete, key)),
            Action::Publish(key) => (Some(key), may(Right::Write, key) && may(Right::Read, key)),
            Action::List(name) => {
                let prefix = [&bucket.prefix[..], name].concat();
                let is_open = || {
                    let paths = &self.settings.load().access.paths;
                    bucket.has_public_listing() && !paths.has_private_under(&prefix)
                };
                (None, may_all(Right::List, &prefix) || is_open())
            }
            Action::ListUploads(name) => {
                let prefix = [&bucket.prefix[..], name].concat();
                (None, may_all(Right::List, &prefix))
            }
            Action::Inspect => (None, caller.uses(bucket) || bucket.has_public_listing()),
            Action::Configure => {
                let mut rights = Right::ALL.into_iter();
                (None, rights.all(|right| may_all(right, &bucket.prefix)))
            }
        };
        if !is_allowed {
            return Err(caller.denial());
        }
        key.map_or(Ok(()), |key| self.expect_governed(bucket, key))
    }

    /// Whether the caller has a right to a key, through the config or as its bucket's owner.
    pub fn check_right(&self, caller: &Caller, right: Right, key: &Key) -> Result<(), Error> {
        match caller.has(right, key, None, &self.buckets.list()) {
            true => Ok(()),
            false => Err(caller.denial()),
        }
    }

    /// Whether a write on the plain listener may go ahead. `caller` is from
    /// [`AccessRules::identify_writer`](crate::AccessRules::identify_writer). Anonymous uploads
    /// reach no bucket.
    pub async fn check_plain_write(
        &self,
        caller: &Caller,
        right: Right,
        key: &Key,
    ) -> Result<(), Error> {
        if let Caller::Operator = caller {
            return Ok(());
        }
        if let Caller::Credential(_) = caller {
            if self.may_have_buckets(key).await {
                self.look_for_bucket(key).await;
            }
            let result = self.check_right(caller, right, key);
            if result.is_ok() || !self.settings.load().access.anonymous_uploads {
                return result;
            }
        }
        match self.is_in_any_bucket(key).await? {
            true => Err(caller.denial()),
            false => Ok(()),
        }
    }

    /// Whether the caller may see what was found under a key, where `None` is that there is no
    /// object. Returns true if not everyone may, so that no shared cache must keep it.
    ///
    /// This covers buckets. [`AccessRules::check_read`](crate::AccessRules::check_read) covers the
    /// private prefixes, before anything is looked for.
    pub fn check_read(
        &self,
        caller: &Caller,
        key: &Key,
        found: Option<&Metadata>,
    ) -> Result<bool, Error> {
        let properties = found.and_then(|metadata| metadata.properties.as_deref());
        if !self.buckets.is_in_use() {
            if properties.is_none_or(|properties| properties.bucket.is_none()) {
                return Ok(false);
            }
            self.buckets.note_use();
        }
        let list = self.buckets.list();
        let is_public = match found {
            Some(_) => list.is_public(key, properties),
            None => list.is_absence_public(key),
        };
        match is_public || caller.has(Right::Read, key, properties, &list) {
            true => Ok(!is_public),
            false => Err(PRIVATE),
        }
    }

    /// Whether anyone could read a plain upload under this key, through some proxy with these settings.
    pub async fn would_be_public(&self, key: &Key) -> bool {
        if self.may_have_buckets(key).await {
            self.look_for_bucket(key).await;
        }
        let is_open = (self.buckets.list().governing(key)).is_none_or(|it| it.opens(key));
        is_open && !self.settings.load().access.paths.rule(key).private
    }

    /// As [`Objects::check_read`], but it first learns of the object's bucket if that is new.
    pub(crate) async fn admit(
        &self,
        caller: &Caller,
        key: &Key,
        found: Option<&Metadata>,
    ) -> Result<bool, Error> {
        self.wait_for_buckets().await;
        let properties = found.and_then(|metadata| metadata.properties.as_deref());
        if properties.is_some() && !self.buckets.list().resolves(key, properties) {
            self.look_for_bucket(key).await;
        }
        self.check_read(caller, key, found)
    }

    /// What [`Objects::get_from`] checks before it looks for the object.
    pub(crate) fn check_read_from(
        &self,
        caller: &Caller,
        bucket: &Bucket,
        key: &Key,
    ) -> Result<(), Error> {
        self.expect_governed(bucket, key)?;
        match self.settings.load().access.paths.rule(key).private {
            true => (self.check_right(caller, Right::Read, key)).map_err(|_| PRIVATE),
            false => Ok(()),
        }
    }

    fn expect_governed(&self, bucket: &Bucket, key: &Key) -> Result<(), Error> {
        self.buckets.list().check_governs(bucket.id, key)
    }
}
