//! The `credentials` setting: named secrets, each with rights by prefix.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use thumbring_config::{Error, Secret, Setting, Source, Value, one_or_more, setting, unique_keys};
use thumbring_objects::{Credential, Right};

use super::prefix;

const MAX_NAME_BYTES: usize = 128;

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a credential, such as { id: app, secret: \"${APP_SECRET}\", create_buckets: true }"
)]
pub(super) struct Entry {
    id: Value<Name>,
    secret: Value<Secret>,
    name: Option<Value<Name>>,
    #[serde(default, deserialize_with = "unique_keys")]
    allow: BTreeMap<String, Rights>,
    #[serde(default, deserialize_with = "setting")]
    create_buckets: bool,
}

#[derive(Deserialize)]
#[serde(transparent)]
struct Rights(#[serde(deserialize_with = "one_or_more")] Vec<Value<Right>>);

/// An id stands in an `Authorization` header, where a slash, a colon or a comma would end it.
struct Name(String);

impl Setting for Name {
    fn parse(text: &str) -> Result<Self, String> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-@".contains(&byte);
        match (1..=MAX_NAME_BYTES).contains(&text.len()) && text.bytes().all(is_plain) {
            true => Ok(Self(text.to_owned())),
            false => Err(format!(
                "use up to {MAX_NAME_BYTES} ASCII letters, digits, and the signs . _ - @"
            )),
        }
    }
}

/// Keeps the order of the file.
pub(super) fn resolve(source: &Source, entries: Vec<Entry>) -> Result<Vec<Arc<Credential>>, Error> {
    let mut all = Vec::<Arc<Credential>>::new();
    for (index, entry) in entries.into_iter().enumerate() {
        let index = index.to_string();
        let at = |key: &'static str| ["credentials", &index, key];
        let mut credential = Credential::new(entry.id.0.0, entry.secret.0);
        if all.iter().any(|other| other.id == credential.id) {
            let message = "duplicate id; merge the two credentials, or give each its own id";
            return Err(source.error_at(&at("id"), message));
        }
        let secret = credential.secret.expose();
        if let Some(other) = all.iter().find(|other| other.secret.expose() == secret) {
            let message = format!(
                "{} has the same secret, so a bearer token could be either; give each its own",
                other.id
            );
            return Err(source.error_at(&at("secret"), message));
        }
        credential.create_buckets = entry.create_buckets;
        if let Some(Value(Name(name))) = entry.name {
            credential.name = name;
        } else if entry.allow.is_empty() && !entry.create_buckets {
            let message = "this credential has no rights; add `create_buckets: true`, or \
                           `allow: { /avatars/: [read, write, delete, list] }`";
            source.warn_at(&at("id"), message);
        }
        for (text, Rights(rights)) in entry.allow {
            let at = ["credentials", &index, "allow", &text];
            let prefix = read_prefix(source, &at, &text, rights.is_empty())?;
            if credential.prefixes().any(|other| other == prefix) {
                return Err(source.error_at(&at, "duplicate prefix; merge the two lists"));
            }
            credential.allow(prefix, rights.into_iter().map(|right| right.0).collect());
        }
        all.push(Arc::new(credential));
    }
    Ok(all)
}

/// A prefix with no rights shuts a credential out, so it is read as strictly as a private one.
fn read_prefix(
    source: &Source,
    at: &[&str],
    text: &str,
    shuts_out: bool,
) -> Result<Vec<u8>, Error> {
    let prefix = prefix::read(source, at, text, shuts_out.then_some(true))?;
    if source.text_at(at).is_some_and(|value| value.is_empty()) {
        let message = "with no value, this gives no rights; write a list such as [read, list], or \
                       [] to confirm it";
        source.warn_at(at, message);
    }
    if !shuts_out && prefix::may_lack_its_slash(text) && !text.contains('*') {
        let message = format!("this also gives rights to {text}-old/ and the like; write {text}/");
        source.warn_at(at, message);
    }
    Ok(prefix)
}
