//! The `paths` setting: rules by prefix.
//!
//! A longer prefix inherits what it does not set from the shorter ones. So adding a header for
//! `/private/logos/` cannot make it public, as a nested NGINX `location` can.

use std::collections::BTreeMap;
use std::path::PathBuf;

use http::header::CACHE_CONTROL;
use http::{HeaderName, HeaderValue};
use serde::Deserialize;
use thumbring_config::{Error, Setting, Source, Value, unique_keys};
use thumbring_objects::{Paths, Rule};

use super::headers::{lets_shared_caches_keep, mistake_in};
use super::prefix;

const MAX_PLACEHOLDER_BYTES: u64 = 1 << 20;
/// In `{ Vary: Origin, Accept }`, YAML reads `Accept` as another header.
const QUOTE_COMMAS: &str = "put quotes around a value that has a comma";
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

pub(super) fn resolve(
    source: &Source,
    entries: Vec<Entry>,
    can_authorize: bool,
) -> Result<Paths, Error> {
    let fault = |index: usize, key: &str, message: &str| {
        source.error_at(&["paths", &index.to_string(), key], message)
    };
    let mut by_prefix = BTreeMap::new();
    for (index, entry) in entries.into_iter().enumerate() {
        let at = ["paths", &index.to_string(), "prefix"];
        let private = entry.private.as_ref().map(|private| private.0);
        let prefix = prefix::read(source, &at, &entry.prefix.0, private)?;
        if by_prefix.insert(prefix, (index, entry)).is_some() {
            return Err(fault(
                index,
                "prefix",
                "duplicate prefix; merge the two rules",
            ));
        }
    }
    let mut paths = Paths::default();
    for (prefix, (index, entry)) in by_prefix {
        let mut rule = paths.rule_for_name(&prefix).clone();
        apply(&mut rule, source, &index.to_string(), entry)
            .map_err(|(key, message)| fault(index, key, &message))?;
        if rule.private && !can_authorize {
            let message = "nobody could read this; set read_token or signing_keys";
            return Err(fault(index, "private", message));
        }
        paths.insert(prefix, rule);
    }
    Ok(paths)
}

/// Changes an inherited rule by what one entry sets.
fn apply(
    rule: &mut Rule,
    source: &Source,
    index: &str,
    entry: Entry,
) -> Result<(), (&'static str, String)> {
    let inherited = rule.headers.clone();
    match entry.private {
        Some(Value(private)) if private != rule.private => set_private(rule, private),
        None if source.text_at(&["paths", index, "private"]).is_some() => {
            let message = "with no value, this changes nothing; write true or false";
            source.warn_at(&["paths", index, "private"], message);
        }
        _ => {}
    }
    for (written, Value(HeaderText(value))) in entry.headers {
        let valid = HeaderName::try_from(&written)
            .ok()
            .filter(|n| !RESERVED.contains(&n.as_str()));
        let name = valid.ok_or((
            "headers",
            format!("the header {written:?} cannot be set; remove it, or {QUOTE_COMMAS}"),
        ))?;
        let at = ["paths", index, "headers", &written];
        let is_inherited = name == CACHE_CONTROL || inherited.iter().any(|it| it.0 == name);
        if value.is_empty() && !is_inherited {
            let message = format!(
                "an empty value removes a header that a shorter prefix sets, and none does; \
                     give it a value, or {QUOTE_COMMAS}"
            );
            source.warn_at(&at, message);
        }
        set_header(rule, source, &at, name, value);
    }
    if let Some(Value(HeaderText(value))) = entry.cache_control {
        let at = ["paths", index, "cache_control"];
        set_header(rule, source, &at, CACHE_CONTROL, value);
    }
    if let Some(Value(path)) = entry.placeholder {
        let path = source.resolve_at(&["paths", index, "placeholder"], &path);
        let read = || match std::fs::metadata(&path)?.len() {
            ..=MAX_PLACEHOLDER_BYTES => std::fs::read(&path),
            _ => Err(std::io::Error::other("it is larger than 1 MiB")),
        };
        let bytes =
            read().map_err(|error| ("placeholder", format!("{}: {error}", path.display())))?;
        let kind = mime_guess::from_path(&path).first_raw();
        rule.placeholder = Some((bytes.into(), kind.unwrap_or("application/octet-stream")));
    }
    Ok(())
}

pub(crate) fn set_private(rule: &mut Rule, private: bool) {
    rule.private = private;
    // A shared cache must not keep a private file because of a rule for public ones.
    rule.cache_control = private.then(|| HeaderValue::from_static("private"));
    rule.headers
        .retain(|(name, value)| !(private && lets_shared_caches_keep(name, value)));
}

/// An empty value removes the header.
fn set_header(rule: &mut Rule, source: &Source, at: &[&str], name: HeaderName, value: HeaderValue) {
    let is_set = !value.is_empty();
    if let Some(mistake) = mistake_in(&name, &value).filter(|_| is_set) {
        source.warn_at(at, mistake);
    }
    let is_cache_control = name == CACHE_CONTROL;
    if rule.private && (is_set || is_cache_control) && lets_shared_caches_keep(&name, &value) {
        let remedy = match is_cache_control {
            true => "begin it with `private,`",
            false => "remove it",
        };
        let message = "this lets a CDN keep these private files and serve them to anyone";
        source.warn_at(at, format_args!("{message}; {remedy}"));
    }
    if is_cache_control {
        rule.cache_control = is_set.then_some(value);
    } else {
        rule.headers.retain(|(inherited, _)| *inherited != name);
        rule.headers.extend(is_set.then_some((name, value)));
    }
}
