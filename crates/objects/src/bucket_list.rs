//! The buckets that a proxy knows at one moment, and which of them governs a key. No I/O.

use std::collections::BTreeMap;
use std::sync::Arc;

use thumbring_ring::{Key, Namespace};

use crate::buckets::{Bucket, BucketId};
use crate::error::{BucketError, Error};
use crate::properties::Properties;

/// A snapshot of the buckets. The one with the longest prefix that a key begins with governs the key.
#[derive(Debug, Clone, Default)]
pub struct BucketList {
    /// By name.
    pub(crate) created: BTreeMap<String, Arc<Bucket>>,
    /// Longest prefix first.
    pub(crate) bound: Vec<Arc<Bucket>>,
    /// Whether this proxy has an `s3` section. Without one, it treats every bucket as private.
    pub(crate) has_s3: bool,
}

impl BucketList {
    /// A bound bucket hides a created one of the same name.
    pub fn named(&self, name: &str) -> Option<&Arc<Bucket>> {
        let bound = self.bound.iter().find(|bucket| bucket.name == name);
        bound.or_else(|| self.created.get(name))
    }

    /// Every bucket, in no useful order.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Bucket>> {
        self.bound.iter().chain(self.created.values())
    }

    /// `None` if the key is outside every bucket.
    pub fn governing(&self, key: &Key) -> Option<&Arc<Bucket>> {
        // Of two with the same prefix, the bound one comes later, and so wins.
        let created = self.created_around(key).into_iter();
        let candidates = created.chain(self.bound_around(key).next());
        candidates.max_by_key(|bucket| bucket.prefix.len())
    }

    /// The buckets that govern some of the keys under this one's prefix.
    pub fn nested_in<'a>(&'a self, outer: &'a Bucket) -> impl Iterator<Item = &'a Arc<Bucket>> {
        // A created bucket's prefix is one segment, so only the root can contain it.
        let created = outer.prefix.is_empty().then(|| self.created.values());
        let all = self.bound.iter().chain(created.into_iter().flatten());
        all.filter(|it| {
            it.prefix.len() > outer.prefix.len() && it.prefix.starts_with(&outer.prefix)
        })
    }

    /// Whether an object is one of this bucket's. It is not if another bucket governs its key, or if
    /// it was written into a bucket that this proxy does not know.
    pub fn holds(&self, bucket: &Bucket, key: &Key, properties: Option<&Properties>) -> bool {
        self.governing(key).is_some_and(|it| it.id == bucket.id) && self.resolves(key, properties)
    }

    /// Fails unless the bucket with this id governs the key.
    pub(crate) fn check_governs(&self, id: BucketId, key: &Key) -> Result<(), Error> {
        if self.governing(key).is_some_and(|bucket| bucket.id == id) {
            return Ok(());
        }
        Err(match self.around(key, id) {
            Some(_) => Error::AccessDenied("the key belongs to another bucket"),
            None => BucketError::NotFound.into(),
        })
    }

    /// Whether the object names no bucket, or one that this proxy knows to lie around its key.
    pub(crate) fn resolves(&self, key: &Key, properties: Option<&Properties>) -> bool {
        let id = properties.and_then(|properties| properties.bucket);
        id.is_none_or(|id| self.around(key, id).is_some())
    }

    /// Whether anyone may read the object. `properties` is `None` for one that has none.
    pub(crate) fn is_public(&self, key: &Key, properties: Option<&Properties>) -> bool {
        let has_public_acl = properties.is_some_and(|it| it.is_public && it.bucket.is_some());
        let opens = |bucket: &Arc<Bucket>| self.has_s3 && (has_public_acl || bucket.opens(key));
        self.resolves(key, properties) && self.governing(key).is_none_or(opens)
    }

    /// Whether anyone may learn that a key has no object.
    pub(crate) fn is_absence_public(&self, key: &Key) -> bool {
        let opens = |bucket: &Arc<Bucket>| bucket.opens(key) || bucket.has_public_listing();
        self.governing(key)
            .is_none_or(|it| self.has_s3 && opens(it))
    }

    /// Whether the key is in a created bucket. The origin has no say over such a key.
    pub(crate) fn is_in_created(&self, key: &Key) -> bool {
        self.governing(key).is_some_and(|it| !it.id.is_bound())
    }

    /// The bucket with this id, if the key begins with its prefix.
    pub(crate) fn around(&self, key: &Key, id: BucketId) -> Option<&Arc<Bucket>> {
        let mut all = self.bound_around(key).chain(self.created_around(key));
        all.find(|bucket| bucket.id == id)
    }

    fn created_around(&self, key: &Key) -> Option<&Arc<Bucket>> {
        self.created.get(first_segment(key)?)
    }

    fn bound_around<'a>(&'a self, key: &Key) -> impl Iterator<Item = &'a Arc<Bucket>> {
        let is_public = key.namespace() == Namespace::Public;
        let is_around = move |it: &&Arc<Bucket>| is_public && key.name().starts_with(&it.prefix);
        self.bound.iter().filter(is_around)
    }
}

/// The name that a created bucket around this key would have.
pub(crate) fn first_segment(key: &Key) -> Option<&str> {
    let slash = key.name().iter().position(|&byte| byte == b'/')?;
    let segment = str::from_utf8(&key.name()[..slash]).ok();
    segment.filter(|_| key.namespace() == Namespace::Public)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::buckets::Policy;

    fn bucket(name: &str, id: u64, prefix: &str, change: impl FnOnce(&mut Bucket)) -> Arc<Bucket> {
        let mut bucket = Bucket::new(name, BucketId(id), prefix.into());
        change(&mut bucket);
        Arc::new(bucket)
    }

    /// A public bucket at the root, with two created buckets in it. A bound one lies in the first.
    fn list() -> BucketList {
        let policy = Policy::new(String::new(), vec!["open/".into()], false);
        let created = [
            bucket("app", 3, "app/", |it| it.policy = Some(policy.into())),
            bucket("listed", 4, "listed/", |it| it.has_public_acl = true),
        ];
        BucketList {
            bound: vec![
                bucket("vault", 2, "app/open/vault/", |_| {}),
                bucket("root", 1, "", |it| it.is_public = true),
            ],
            created: created.map(|it| (it.name.clone(), it)).into(),
            has_s3: true,
        }
    }

    fn is_public(list: &BucketList, name: &str, id: Option<u64>, has_public_acl: bool) -> bool {
        let mut properties = Properties::default();
        (properties.bucket, properties.is_public) = (id.map(BucketId), has_public_acl);
        list.is_public(&Key::public(name.as_bytes()), Some(&properties))
    }

    #[test]
    fn the_longest_prefix_alone_governs() {
        let list = list();
        for (name, bucket, is_open) in [
            ("a.jpg", "root", true),
            ("app", "root", true),
            ("apple/a.jpg", "root", true),
            ("app/a.jpg", "app", false),
            ("app/open/a.jpg", "app", true),
            ("app/open/vault/a.jpg", "vault", false),
            ("listed/a.jpg", "listed", false),
        ] {
            let key = Key::public(name.as_bytes());
            assert_eq!(list.governing(&key).unwrap().name, bucket);
            assert_eq!(list.is_public(&key, None), is_open, "{name}");
        }
        let nested = |name| {
            let nested = list.nested_in(list.named(name).unwrap());
            nested.map(|it| it.name.as_str()).collect::<Vec<_>>()
        };
        assert_eq!(nested("root"), ["vault", "app", "listed"]);
        assert_eq!(nested("app"), ["vault"]);
        let template = Key::new(Namespace::Cluster, b"app/a").unwrap();
        assert!(list.governing(&template).is_none());
    }

    #[test]
    fn an_id_that_does_not_resolve_is_private_whatever_else_says() {
        let list = list();
        assert!(is_public(&list, "app/a", Some(3), true));
        assert!(!is_public(&list, "app/a", Some(3), false));
        assert!(!is_public(&list, "app/a", None, true));
        for (name, id) in [("app/open/a", 9), ("new/a", 9), ("a", 3)] {
            assert!(!is_public(&list, name, Some(id), true), "{name}");
        }
        assert!(is_public(&BucketList::default(), "app/a", None, false));
        assert!(!is_public(&BucketList::default(), "app/a", Some(3), true));
    }

    #[test]
    fn a_proxy_without_s3_opens_no_bucket() {
        let mut list = list();
        (list.bound, list.has_s3) = (Vec::new(), false);
        assert!(!is_public(&list, "app/open/a", Some(3), true));
        assert!(!list.is_absence_public(&Key::public(b"listed/a")));
        assert!(is_public(&list, "a.jpg", None, false));
    }
}
