//! The `s3` section: its listeners, its limits, and the buckets that it binds to prefixes.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use thumbring_config::{Address, Error, Setting, Size, Source, Value, setting, unique_keys};
use thumbring_objects::{Binding, S3Settings};
use thumbring_ring::MAX_FILE_BYTES;
use thumbring_s3::check_bucket_name;

use super::tls::TlsFiles;
use super::{Tls, prefix};

const DEFAULT_LISTEN: &str = "127.0.0.1:8333";

/// The `s3` section of `proxy.yaml`. It has `listen`, `tls` or both.
#[derive(Debug)]
#[non_exhaustive]
pub struct S3Config {
    pub listen: Option<Address>,
    pub tls: Option<Tls>,
    /// In lower case. A request to `<bucket>.<domain>` addresses that bucket.
    pub domain: Option<String>,
    pub options: S3Settings,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a mapping, such as { listen: \"127.0.0.1:8333\" }"
)]
pub(super) struct Section {
    #[serde(default, deserialize_with = "setting")]
    listen: Option<Address>,
    tls: Option<TlsFiles>,
    #[serde(default, deserialize_with = "setting")]
    domain: Option<Domain>,
    #[serde(default, deserialize_with = "unique_keys")]
    buckets: BTreeMap<String, BucketEntry>,
    #[serde(default, deserialize_with = "setting")]
    max_size: Option<Size>,
    #[serde(default, deserialize_with = "setting")]
    min_part_size: Option<Size>,
    #[serde(default, deserialize_with = "setting")]
    uploads_in_flight: Option<Size>,
    #[serde(default, deserialize_with = "setting")]
    abandon_uploads_after: Option<Duration>,
    #[serde(default, deserialize_with = "setting")]
    max_buckets: Option<u16>,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a bucket, such as { prefix: /photos/, public: true }"
)]
struct BucketEntry {
    prefix: Option<Value<String>>,
    public: Option<Value<bool>>,
}

struct Domain(String);

impl Setting for Domain {
    fn parse(text: &str) -> Result<Self, String> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
        let is_label = |label: &str| !label.is_empty() && label.bytes().all(is_plain);
        match text.split('.').all(is_label) && text.parse::<std::net::Ipv4Addr>().is_err() {
            true => Ok(Self(text.to_ascii_lowercase())),
            false => Err(format!(
                "{text:?} is not a host name; write one such as s3.example.com, with no scheme, \
                 port or *"
            )),
        }
    }
}

impl Section {
    pub fn resolve(self, source: &Source) -> Result<S3Config, Error> {
        let mut options = self.limits(source)?;
        for (name, entry) in self.buckets {
            let binding = entry.bind(source, name)?;
            let bindings = &mut options.bindings;
            if let Some(other) = bindings.iter().find(|it| it.prefix == binding.prefix) {
                let message = format!("bucket {} has this prefix; give each its own", other.name);
                return Err(source.error_at(&["s3", "buckets", &binding.name], message));
            }
            bindings.push(binding);
        }
        let tls = self.tls.map(|tls| tls.load(source, &["s3", "tls"]));
        let by_default = tls.is_none().then(|| Address(DEFAULT_LISTEN.into()));
        Ok(S3Config {
            listen: self.listen.or(by_default),
            tls: tls.transpose()?,
            domain: self.domain.map(|domain| domain.0),
            options,
        })
    }

    fn limits(&self, source: &Source) -> Result<S3Settings, Error> {
        let mut it = S3Settings::default();
        it.max_size = self.max_size.unwrap_or(it.max_size);
        it.min_part_size = (self.min_part_size).unwrap_or(it.min_part_size.min(it.max_size));
        let four_uploads = Size(it.max_size.0.saturating_mul(4).max(1 << 30));
        it.upload_budget = self.uploads_in_flight.unwrap_or(four_uploads);
        it.abandon_uploads_after = (self.abandon_uploads_after).unwrap_or(it.abandon_uploads_after);
        it.max_buckets = self.max_buckets.map_or(it.max_buckets, usize::from);

        let (largest, max_size) = (Size(MAX_FILE_BYTES), it.max_size);
        let (key, rule) = if !(Size(1)..=largest).contains(&max_size) {
            ("max_size", format!("from 1 byte to {largest}"))
        } else if it.min_part_size > max_size {
            ("min_part_size", format!("at most s3.max_size, {max_size}"))
        } else if it.upload_budget < max_size {
            let rule = format!("at least s3.max_size, {max_size}");
            ("uploads_in_flight", rule)
        } else {
            return Ok(it);
        };
        Err(source.error_at(&["s3", key], format_args!("{key} must be {rule}")))
    }
}

impl BucketEntry {
    fn bind(self, source: &Source, name: String) -> Result<Binding, Error> {
        let at = ["s3", "buckets", &name, "prefix"];
        if check_bucket_name(&name).is_err() {
            let message = format!(
                "{name:?} cannot be a bucket's name; use 3 to 63 lower-case letters, digits, dots \
                 and dashes"
            );
            return Err(source.error_at(&at[..3], message));
        }
        let is_public = self.public.as_ref().is_some_and(|public| public.0);
        let text = self.prefix.map_or_else(|| format!("/{name}/"), |it| it.0);
        let prefix = prefix::read(source, &at, &text, (!is_public).then_some(true))?;
        if prefix.last().is_some_and(|&last| last != b'/') {
            let message = format!("a bucket's prefix is a folder; write {text}/");
            return Err(source.error_at(&at, message));
        }
        if prefix.is_empty() && self.public.is_none() {
            let message = "this makes every file private on the public listener; add `public: \
                           true`, or `public: false` to confirm it";
            source.warn_at(&at, message);
        }
        Ok(Binding::new(name, prefix, is_public))
    }
}
