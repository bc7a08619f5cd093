//! The replicated files that describe buckets. This is a stored format (`docs/formats.md`).
//!
//! A file's *path* is its key without [`PREFIX`]. A created bucket has a file whose path is its name.
//! Each setting of any bucket has a file at `<name>/<id>/<setting>`, so that a bucket never inherits
//! the settings of an earlier one with the same name.
//!
//! A setting that is removed becomes an empty file. It then still has a version, by which a proxy
//! can tell an outdated copy of the old setting.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use thumbring_config::Size;
use thumbring_ring::{Key, Namespace, Stamp};

use crate::buckets::{Binding, Bucket, BucketId, BucketSetting, Document};

pub const PREFIX: &str = "/s3/buckets/";
/// An empty file that is written again after each change to any of the others.
const MARKER: &str = "/s3/changed";
pub const MAX_SIZE: Size = Size(512 << 10);

const SETTINGS: [&str; 4] = ["acl", "policy", "cors", "lifecycle"];
const PUBLIC_READ: &str = "public-read";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct File {
    pub stamp: Stamp,
    pub text: Arc<str>,
}

/// The files that a proxy has, by path.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Files(pub BTreeMap<String, File>);

/// The contents of a created bucket's own file.
#[derive(Debug, Serialize, Deserialize)]
pub struct Creation {
    pub id: BucketId,
    pub owner: String,
    /// In milliseconds since 1970.
    pub created: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub deleting: bool,
}

impl Creation {
    pub fn text(&self) -> String {
        serde_json::to_string(self).expect("numbers and text")
    }
}

impl Files {
    pub fn stamp(&self, path: &str) -> Option<Stamp> {
        self.0.get(path).map(|file| file.stamp)
    }

    pub fn creation(&self, name: &str) -> Option<Creation> {
        serde_json::from_str(&self.0.get(name)?.text).ok()
    }

    pub fn created(&self, name: &str) -> Option<Arc<Bucket>> {
        let creation = self.creation(name)?;
        let mut bucket = Bucket::new(name, creation.id, format!("{name}/").into());
        bucket.owner = Some(creation.owner);
        (bucket.created, bucket.is_being_deleted) = (creation.created, creation.deleting);
        Some(self.with_settings(bucket))
    }

    pub fn bound(&self, binding: &Binding) -> Arc<Bucket> {
        let id = BucketId::of_prefix(&binding.prefix);
        let mut bucket = Bucket::new(&binding.name, id, binding.prefix.clone());
        bucket.is_public = binding.is_public;
        self.with_settings(bucket)
    }

    /// A setting that this release cannot read opens nothing.
    fn with_settings(&self, mut bucket: Bucket) -> Arc<Bucket> {
        let text = |path: String| self.0.get(&path).map_or("", |file| &*file.text);
        let [acl, policy, cors, lifecycle] = setting_paths(&bucket.name, bucket.id).map(text);
        let document = |text: &str| (!text.is_empty()).then(|| Document::new(text.into()).into());
        bucket.has_public_acl = acl == PUBLIC_READ;
        bucket.policy = serde_json::from_str(policy).ok();
        (bucket.cors, bucket.lifecycle) = (document(cors), document(lifecycle));
        Arc::new(bucket)
    }
}

impl BucketSetting {
    /// The path and the text of the setting's file.
    pub(super) fn into_file(self, name: &str, id: BucketId) -> (String, String) {
        let [acl, policy, cors, lifecycle] = setting_paths(name, id);
        let (path, text) = match self {
            Self::Acl { is_public } => (acl, is_public.then(|| PUBLIC_READ.to_owned())),
            Self::Policy(given) => {
                let text = |given| serde_json::to_string(&given).expect("text and flags");
                (policy, given.map(text))
            }
            Self::Cors(text) => (cors, text),
            Self::Lifecycle(text) => (lifecycle, text),
        };
        (path, text.unwrap_or_default())
    }
}

pub fn setting_paths(name: &str, id: BucketId) -> [String; 4] {
    SETTINGS.map(|setting| format!("{name}/{id}/{setting}"))
}

/// The name of the bucket that a file is about.
pub fn name_in(path: &str) -> &str {
    path.split('/').next().unwrap_or(path)
}

/// The caller has checked the bucket's name, or has the path from a key.
pub fn key(path: &str) -> Key {
    let key = Key::exact(Namespace::Cluster, format!("{PREFIX}{path}").as_bytes());
    key.expect("the path fits in a key")
}

pub fn path_of(key: &Key) -> Option<&str> {
    str::from_utf8(key.name()).ok()?.strip_prefix(PREFIX)
}

pub fn marker() -> Key {
    Key::new(Namespace::Cluster, MARKER.as_bytes()).expect("a short name")
}

#[cfg(test)]
mod tests {
    use thumbring_ring::{Record, Version};

    use super::*;
    use crate::buckets::Policy;

    const BUCKET: &str = r#"{"id":"0123456789abcdef","owner":"app","created":1798138170000}"#;
    const POLICY: &str = r#"{"document":"{}","public_prefixes":["open/"],"public_listing":false}"#;

    fn files(texts: &[(&str, &str)]) -> Files {
        let stamp = Record::tombstone(Version::default(), 0).stamp;
        let file = |&(path, text): &(&str, &str)| {
            let text = text.into();
            (path.to_owned(), File { stamp, text })
        };
        Files(texts.iter().map(file).collect())
    }

    #[test]
    fn the_stored_forms_do_not_change() {
        let files = files(&[
            ("photos", BUCKET),
            ("photos/0123456789abcdef/acl", "public-read"),
            ("photos/0123456789abcdef/policy", POLICY),
            ("photos/0123456789abcdef/cors", ""),
            ("photos/0123456789abcdef/lifecycle", "<rules/>"),
        ]);
        let bucket = files.created("photos").unwrap();
        let policy = Policy::new("{}".into(), vec!["open/".into()], false);

        assert_eq!(files.creation("photos").unwrap().text(), BUCKET);
        assert_eq!(bucket.owner.as_deref(), Some("app"));
        assert!(bucket.has_public_acl && bucket.cors.is_none());
        assert_eq!(bucket.policy.as_deref(), Some(&policy));
        assert_eq!(bucket.lifecycle.as_ref().unwrap().text, "<rules/>");
        let (path, text) = BucketSetting::Policy(Some(policy)).into_file("photos", bucket.id);
        assert_eq!(text, POLICY);
        let name = b"/s3/buckets/photos/0123456789abcdef/policy";
        assert_eq!(key(&path).name(), name);
        assert_eq!(BucketId::of_prefix(b"").to_string(), "ad06800538d394c2");
    }

    #[test]
    fn a_bucket_has_none_of_the_settings_of_an_earlier_one() {
        let files = files(&[
            ("photos", BUCKET),
            ("photos/0000000000000007/acl", "public-read"),
            ("photos/0000000000000007/policy", POLICY),
        ]);
        let bucket = files.created("photos").unwrap();
        assert!(!bucket.has_public_acl && bucket.policy.is_none());
    }
}
