//! What an origin's headers allow a shared cache to do with its reply (RFC 9111).

use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue, header};
use tokio::time::Instant;

const LONGEST: u64 = 366 * 86_400;
/// Passed on to clients as they came.
const PASSED_ON: [HeaderName; 5] = [
    header::CACHE_CONTROL,
    header::EXPIRES,
    header::CONTENT_ENCODING,
    header::CONTENT_DISPOSITION,
    header::CONTENT_LANGUAGE,
];

/// How long, and by whom, an origin's reply may be cached.
#[derive(Debug, Clone)]
pub struct Freshness {
    pub(crate) storable: bool,
    /// Whether the reply has `no-store`, which is one reason not to be storable.
    pub(crate) no_store: bool,
    pub(crate) public: bool,
    /// Whether the reply may be served when stale, if the origin is out of reach.
    pub(crate) may_go_stale: bool,
    /// Seconds from when the reply was made. `None` if the origin does not say.
    lifetime: Option<u64>,
    age: u64,
    received: Instant,
    /// The bytes are not their key's own, so no [`Rule`](crate::Rule) may tell a cache to keep them.
    pub is_placeholder: bool,
    /// The origin's headers that clients should get too.
    pub headers: Vec<(HeaderName, HeaderValue)>,
}

impl Freshness {
    /// `now_millis` stands in for a missing `Date`.
    pub(crate) fn of(headers: &HeaderMap, now_millis: u64) -> Self {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let control = joined(headers, &header::CACHE_CONTROL);
        let lower = control.to_ascii_lowercase();
        let directive = |name: &str| {
            let mut pairs = lower
                .split(',')
                .map(|each| each.split_once('=').unwrap_or((each, "")));
            Some(
                pairs
                    .find(|pair| pair.0.trim() == name)?
                    .1
                    .trim()
                    .trim_matches('"'),
            )
        };
        let has = |names: &[&str]| names.iter().any(|name| directive(name).is_some());
        let max_age = directive("s-maxage").or(directive("max-age"));
        let date = |name| httpdate::parse_http_date(text(name)?).ok();
        let until_expires = text(header::EXPIRES).map(|_| {
            let made = date(header::DATE).unwrap_or(UNIX_EPOCH + Duration::from_millis(now_millis));
            let left = date(header::EXPIRES).and_then(|expires| expires.duration_since(made).ok());
            left.map_or(0, |left| left.as_secs())
        });
        let passed_on = PASSED_ON.into_iter().filter_map(|name| {
            let value = match name == header::CACHE_CONTROL || name == header::CONTENT_ENCODING {
                true => HeaderValue::from_str(&joined(headers, &name))
                    .ok()
                    .filter(|value| !value.is_empty()),
                false => headers.get(&name).map(detached),
            };
            Some((name, value?))
        });
        let vary = joined(headers, &header::VARY);
        let always_varies = vary.split(',').any(|name| name.trim() == "*");
        Self {
            storable: !has(&["no-store", "private"]) && !always_varies,
            no_store: has(&["no-store"]),
            public: has(&["public"]),
            is_placeholder: false,
            may_go_stale: !has(&[
                "no-cache",
                "must-revalidate",
                "proxy-revalidate",
                "s-maxage",
            ]),
            lifetime: match has(&["no-cache"]) {
                true => Some(0),
                false => max_age
                    .map(|seconds| seconds.parse().unwrap_or(0))
                    .or(until_expires),
            },
            age: text(header::AGE)
                .and_then(|age| age.parse().ok())
                .unwrap_or(0)
                .min(LONGEST),
            received: Instant::now(),
            headers: passed_on.collect(),
        }
    }

    /// For bytes that are not their key's own, which no cache may keep under that key.
    pub(crate) fn of_placeholder(given: Option<&Self>) -> Self {
        let given = given.into_iter().flat_map(|given| &given.headers).cloned();
        let mut headers: HeaderMap = given.filter(|(name, _)| name != header::EXPIRES).collect();
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Self {
            is_placeholder: true,
            // With no `Expires`, the time is not needed.
            ..Self::of(&headers, 0)
        }
    }

    /// Applies the headers of a 304, which need not repeat those of the 200.
    pub(crate) fn confirmed_by(&self, headers: &HeaderMap, now_millis: u64) -> Self {
        let mut merged: HeaderMap = self.headers.iter().cloned().collect();
        merged.extend(headers.clone());
        Self::of(&merged, now_millis)
    }

    /// How long the reply stays fresh from when it was received.
    pub(crate) fn fresh_for(&self, by_default: Duration) -> Duration {
        let left = self
            .lifetime
            .map(|lifetime| lifetime.min(LONGEST).saturating_sub(self.age));
        left.map_or(by_default, Duration::from_secs)
    }

    /// The seconds since the origin made the reply, for an `Age` header.
    pub fn age(&self) -> u64 {
        self.age + self.received.elapsed().as_secs()
    }
}

/// All the lines of a header that holds a list.
pub(crate) fn joined(headers: &HeaderMap, name: &HeaderName) -> String {
    let lines = headers.get_all(name).iter();
    let lines = lines.map(|line| String::from_utf8_lossy(line.as_bytes()));
    lines.collect::<Vec<_>>().join(", ")
}

/// A copy that does not keep the whole buffer of the origin's reply alive.
pub(crate) fn detached(value: &HeaderValue) -> HeaderValue {
    HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn freshness(headers: &[(&'static str, &'static str)]) -> Freshness {
        let pair = |&(name, value)| {
            (
                HeaderName::from_static(name),
                HeaderValue::from_static(value),
            )
        };
        Freshness::of(&headers.iter().map(pair).collect(), 0)
    }

    #[test]
    fn lifetime_follows_the_strongest_header() {
        let date = ("date", "Mon, 21 Dec 2026 10:00:00 GMT");
        let expires = ("expires", "Mon, 21 Dec 2026 10:02:00 GMT");
        let cases: [(&[_], u64); 8] = [
            (&[], 7),
            (&[("cache-control", "public, Max-Age=\"60\"")], 60),
            (
                &[
                    ("cache-control", "max-age=60"),
                    ("cache-control", "s-maxage=5"),
                ],
                5,
            ),
            (&[("cache-control", "max-age=60"), ("age", "50")], 10),
            (&[("cache-control", "no-cache, max-age=60")], 0),
            (&[date, expires], 120),
            (&[date, expires, ("cache-control", "max-age=1")], 1),
            (&[("expires", "0")], 0),
        ];
        for (headers, seconds) in cases {
            let fresh_for = freshness(headers).fresh_for(Duration::from_secs(7));
            assert_eq!(fresh_for.as_secs(), seconds, "{headers:?}");
        }
    }

    #[test]
    fn private_replies_are_not_stored() {
        assert!(freshness(&[("cache-control", "max-age=9")]).storable);
        assert!(!freshness(&[("cache-control", "max-age=9, PRIVATE")]).storable);
        assert!(!freshness(&[("cache-control", "no-store")]).storable);
        assert!(!freshness(&[("vary", "Origin"), ("vary", "Accept, *")]).storable);
        let accented = HeaderValue::from_bytes(b"note=caf\xe9, no-store").unwrap();
        let headers = HeaderMap::from_iter([(header::CACHE_CONTROL, accented)]);
        assert!(!Freshness::of(&headers, 0).storable);
    }
}
