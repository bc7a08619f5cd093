//! The `paths` setting: rules by prefix.
//!
//! A longer prefix inherits what it does not set from the shorter ones. So adding a header for
//! `/private/logos/` cannot make it public, as a nested NGINX `location` can.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use serde::Deserialize;
use thumbring_protocol::config::{Error, Setting, Source, Value, unique_keys};
use thumbring_ring::Key;

const MAX_PLACEHOLDER_BYTES: u64 = 1 << 20;
/// These describe the reply's own framing or contents.
const RESERVED: [&str; 8] = [
    "connection",
    "content-length",
    "content-range",
    "date",
    "etag",
    "last-modified",
    "transfer-encoding",
    "upgrade",
];

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a rule, such as { prefix: /avatars/, private: true }"
)]
pub(super) struct Entry {
    prefix: Value<String>,
    cache_control: Option<Value<HeaderText>>,
    #[serde(default, deserialize_with = "unique_keys")]
    headers: BTreeMap<String, Value<HeaderText>>,
    private: Option<Value<bool>>,
    placeholder: Option<Value<PathBuf>>,
}

struct HeaderText(HeaderValue);

impl Setting for HeaderText {
    fn parse(text: &str) -> Result<Self, String> {
        let problem = |_| "a header's value must be one line of text".into();
        HeaderValue::from_str(text).map(Self).map_err(problem)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Rule {
    pub cache_control: Option<HeaderValue>,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub private: bool,
    /// The body and type of a 404.
    pub placeholder: Option<(Bytes, &'static str)>,
}

/// Ordered from the shortest prefix, which is always the empty one.
#[derive(Debug)]
pub struct Paths(Vec<(Vec<u8>, Rule)>);

impl Paths {
    pub fn rule(&self, key: &Key) -> &Rule {
        self.longest(key.name())
    }

    fn longest(&self, name: &[u8]) -> &Rule {
        let found = self.0.iter().rfind(|(prefix, _)| name.starts_with(prefix));
        &found.unwrap_or(&self.0[0]).1
    }

    pub(super) fn resolve(
        source: &Source,
        entries: Vec<Entry>,
        can_authorize: bool,
    ) -> Result<Self, Error> {
        let fault = |index: usize, key: &str, message: &str| {
            source.error_at(&["paths", &index.to_string(), key], message)
        };
        let mut by_prefix = BTreeMap::new();
        for (index, entry) in entries.into_iter().enumerate() {
            // Read as a request's path is, so that no other spelling slips past a private prefix.
            let prefix = Key::from_path(entry.prefix.0.as_bytes());
            let prefix = prefix.map_err(|error| fault(index, "prefix", &error.to_string()))?;
            if by_prefix
                .insert(prefix.name().to_vec(), (index, entry))
                .is_some()
            {
                return Err(fault(
                    index,
                    "prefix",
                    "duplicate prefix; merge the two rules",
                ));
            }
        }
        let mut paths = Self(vec![(Vec::new(), Rule::default())]);
        for (prefix, (index, entry)) in by_prefix {
            let mut rule = paths.longest(&prefix).clone();
            rule.apply(source, entry)
                .map_err(|(key, message)| fault(index, key, &message))?;
            if rule.private && !can_authorize {
                let message = "nobody could read this; set read_token or signing_keys";
                return Err(fault(index, "private", message));
            }
            paths.0.push((prefix, rule));
        }
        Ok(paths)
    }
}

impl Rule {
    fn apply(&mut self, source: &Source, entry: Entry) -> Result<(), (&'static str, String)> {
        if let Some(Value(private)) = entry.private.filter(|given| given.0 != self.private) {
            self.private = private;
            // A shared cache must not keep a private file because of a rule for public ones.
            self.cache_control = private.then(|| HeaderValue::from_static("private"));
        }
        for (name, Value(HeaderText(value))) in entry.headers {
            let valid = HeaderName::try_from(&name)
                .ok()
                .filter(|n| !RESERVED.contains(&n.as_str()));
            let name = valid.ok_or((
                "headers",
                format!("the header {name:?} cannot be set; remove it"),
            ))?;
            if name == http::header::CACHE_CONTROL {
                self.cache_control = Some(value);
            } else {
                self.headers.retain(|(inherited, _)| *inherited != name);
                self.headers
                    .extend((!value.is_empty()).then_some((name, value)));
            }
        }
        if let Some(Value(HeaderText(value))) = entry.cache_control {
            self.cache_control = Some(value);
        }
        if let Some(Value(path)) = entry.placeholder {
            let path = source.resolve(&path);
            let read = || match std::fs::metadata(&path)?.len() {
                ..=MAX_PLACEHOLDER_BYTES => std::fs::read(&path),
                _ => Err(std::io::Error::other("it is larger than 1 MiB")),
            };
            let bytes =
                read().map_err(|error| ("placeholder", format!("{}: {error}", path.display())))?;
            let kind = mime_guess::from_path(&path).first_raw();
            self.placeholder = Some((bytes.into(), kind.unwrap_or("application/octet-stream")));
        }
        Ok(())
    }
}
