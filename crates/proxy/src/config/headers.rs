//! What the headers in a `paths` rule tell caches, and the usual mistakes in writing them.

use std::time::Duration;

use http::{HeaderName, HeaderValue, header};
use thumbring_config::Setting;

/// The directives of a reply's `Cache-Control`, from IANA's registry.
const FLAGS: [&str; 9] = [
    "public",
    "private",
    "no-cache",
    "no-store",
    "no-transform",
    "must-revalidate",
    "proxy-revalidate",
    "must-understand",
    "immutable",
];
const AGES: [&str; 4] = [
    "max-age",
    "s-maxage",
    "stale-while-revalidate",
    "stale-if-error",
];

/// Whether a header lets a CDN or NGINX keep a file. Many of them obey such a header of their own
/// in place of `Cache-Control`, and each vendor has another name for it.
pub(crate) fn lets_shared_caches_keep(name: &HeaderName, value: &HeaderValue) -> bool {
    let name = name.as_str();
    let is_lifetime = |word| matches!(word, "expires" | "ttl" | "maxage" | "cachetime");
    let speaks_to_caches = name.contains("cache-control")
        || name.ends_with("surrogate-control")
        || name.ends_with("edge-control")
        || name.split('-').any(is_lifetime)
        || (name.ends_with("max-age") && name != header::ACCESS_CONTROL_MAX_AGE);
    let forbids = |directive: String| {
        ["private", "no-store", "no-cache", "0", "-1"].contains(&directive.as_str())
    };
    speaks_to_caches && !directives(value).any(forbids)
}

/// Why a header will not do what it seems to.
pub(super) fn mistake_in(name: &HeaderName, value: &HeaderValue) -> Option<String> {
    let text = String::from_utf8_lossy(value.as_bytes());
    if text.trim_end_matches(';').ends_with(" always") {
        Some("NGINX's `always` would be sent as part of the value; remove it".into())
    } else if name == header::CACHE_CONTROL {
        directives(value).find_map(|directive| mistake_in_directive(&directive, &text))
    } else if name == header::CONTENT_SECURITY_POLICY && !text.split(',').any(rules_on_scripts) {
        Some(
            "this replaces the `sandbox` policy, so scripts in uploaded SVG and HTML files will \
             run; add `; sandbox`, or `; sandbox allow-scripts allow-same-origin` for your own pages"
                .into(),
        )
    } else if name == header::EXPIRES
        && httpdate::parse_http_date(&text).is_err()
        && !matches!(&*text, "0" | "-1")
    {
        let seconds = seconds_in(&text).unwrap_or(3600);
        Some(format!(
            "Expires takes a date, so caches will take the file as expired; write \
             `cache_control: max-age={seconds}`"
        ))
    } else {
        None
    }
}

/// Whether a `Content-Security-Policy` has a sandbox of its own, or stops all scripts without one.
fn rules_on_scripts(policy: &str) -> bool {
    let policy = policy.to_ascii_lowercase();
    let sources = |name: &str| {
        policy.split(';').find_map(|directive| {
            let mut words = directive.split_ascii_whitespace();
            (words.next() == Some(name)).then(|| words.collect::<Vec<_>>())
        })
    };
    let forbids = |kind: &str| {
        let nearest = [kind, "script-src", "default-src"]
            .into_iter()
            .find_map(sources);
        nearest.is_some_and(|all| all.iter().all(|source| *source == "'none'"))
    };
    sources("sandbox").is_some() || (forbids("script-src-elem") && forbids("script-src-attr"))
}

fn mistake_in_directive(directive: &str, whole: &str) -> Option<String> {
    let (name, argument) = directive.split_once('=').unwrap_or((directive, ""));
    let is_number = !argument.is_empty() && argument.bytes().all(|byte| byte.is_ascii_digit());
    if FLAGS.contains(&name) || (AGES.contains(&name) && is_number) {
        return None;
    }
    let remedy = match (seconds_in(whole), seconds_in(argument)) {
        (Some(seconds), _) => format!("write max-age={seconds}"),
        (_, Some(seconds)) if AGES.contains(&name) => format!("write {name}={seconds}"),
        _ => "write directives such as \"public, max-age=86400\" or no-store".into(),
    };
    Some(format!("caches will ignore {directive:?}; {remedy}"))
}

/// A time as NGINX's `expires` takes it.
fn seconds_in(text: &str) -> Option<u64> {
    let time = || Duration::parse(text).ok().map(|time| time.as_secs());
    text.parse().ok().or_else(time)
}

fn directives(value: &HeaderValue) -> impl Iterator<Item = String> {
    let parts = value.as_bytes().split(|&byte| byte == b',');
    let parts = parts.map(|part| String::from_utf8_lossy(part).trim().to_ascii_lowercase());
    parts.filter(|part| !part.is_empty())
}
