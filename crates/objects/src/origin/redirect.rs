//! Where an origin's redirect leads.

use http::{HeaderMap, Uri, header};
use thumbring_ring::{Key, Namespace};

use super::url::OriginUrl;

/// What to ask the origin for.
#[derive(Debug, PartialEq, Eq)]
pub struct Target {
    pub key: Key,
    /// Empty, or as a redirect gave it, with its `?`.
    query: String,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Redirect {
    /// On the origin, and under its folder.
    Within(Target),
    /// With `same_name`, the place is probably the file's new home, such as `https://` or a bucket,
    /// and not a placeholder.
    Elsewhere { same_name: bool },
}

impl Target {
    pub fn of(key: &Key) -> Self {
        Self {
            key: key.clone(),
            query: String::new(),
        }
    }

    /// Built from the key, so the origin is asked for the very key that the access rules checked.
    pub fn path(&self, url: &OriginUrl) -> String {
        format!("{}{}{}", url.base, self.key.encoded_name(), self.query)
    }
}

impl Redirect {
    pub fn read(url: &OriginUrl, from: &Target, headers: &HeaderMap) -> Self {
        let location = headers.get(header::LOCATION);
        let location = location.and_then(|text| resolve(url, from, text.to_str().ok()?));
        let Some(location) = location else {
            return Self::Elsewhere { same_name: true };
        };
        let decoded = |path: &str| Key::from_path(path.as_bytes()).ok();
        let path = decoded(location.path());
        let within = || {
            let base = decoded(&url.base).filter(|_| is_on(url, &location))?;
            let name = path.as_ref()?.name().strip_prefix(base.name())?;
            let query = location.query().map(|query| format!("?{query}"));
            Some(Self::Within(Target {
                key: Key::new(Namespace::Public, name).ok()?,
                query: query.unwrap_or_default(),
            }))
        };
        within().unwrap_or_else(|| Self::Elsewhere {
            same_name: path.is_none_or(|path| file_name(&path) == file_name(&from.key)),
        })
    }
}

/// A `Location` as a whole URL, or as a path from the root.
fn resolve(url: &OriginUrl, from: &Target, location: &str) -> Option<Uri> {
    let location = location.split('#').next()?;
    let has_scheme = location.split(['/', '?']).next()?.contains(':');
    let path = Target::of(&from.key).path(url);
    let whole = match location.as_bytes() {
        [b'/', b'/', ..] => format!("{}:{location}", scheme(url)),
        [b'/', ..] => location.to_owned(),
        _ if has_scheme => location.to_owned(),
        [] | [b'?', ..] => format!("{path}{location}"),
        _ => format!("{}/{location}", path.rsplit_once('/')?.0),
    };
    whole.parse().ok()
}

/// Whether a location is on the origin. A server names itself by the `Host` that it was sent, or by
/// its own address. NGINX mixes the two: the name from `Host`, and the port that it listens on.
fn is_on(url: &OriginUrl, location: &Uri) -> bool {
    let Some(authority) = location.authority() else {
        return true;
    };
    let usual_port = if url.tls { 443 } else { 80 };
    let given_port = url.authority.rsplit_once(':');
    let given_port = given_port.and_then(|(_, port)| port.parse().ok());
    let name = authority.host().trim_matches(['[', ']']);
    let port = authority.port_u16().unwrap_or(usual_port);
    let is_by_name = name.eq_ignore_ascii_case(url.server_name())
        && [url.port, given_port.unwrap_or(usual_port)].contains(&port);
    let is_by_address = name.eq_ignore_ascii_case(&url.host) && port == url.port;
    location.scheme_str() == Some(scheme(url)) && (is_by_name || is_by_address)
}

fn scheme(url: &OriginUrl) -> &'static str {
    if url.tls { "https" } else { "http" }
}

fn file_name(key: &Key) -> Option<&[u8]> {
    key.name().rsplit(|&byte| byte == b'/').next()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use thumbring_config::Setting;

    use super::*;

    fn url() -> OriginUrl {
        OriginUrl {
            authority: "img.test".into(),
            ..OriginUrl::parse("http://old.test:81/base").unwrap()
        }
    }

    fn read(location: &str) -> Redirect {
        let headers = HeaderMap::from_iter([(header::LOCATION, location.parse().unwrap())]);
        Redirect::read(&url(), &Target::of(&Key::public(b"a/cat.jpg")), &headers)
    }

    #[test]
    fn a_location_on_the_origin_becomes_a_key() {
        for (location, path) in [
            ("/base/b.jpg?v=1#top", "/base/b.jpg?v=1"),
            ("b.jpg", "/base/a/b.jpg"),
            ("../b.jpg", "/base/b.jpg"),
            ("?v=1", "/base/a/cat.jpg?v=1"),
            ("/base//x/..%2f%70rivate/b", "/base/private/b"),
            ("http://IMG.test/base/b", "/base/b"),
            ("http://img.test:81/base/b", "/base/b"),
            ("//old.test:81/base/b", "/base/b"),
        ] {
            let Redirect::Within(target) = read(location) else {
                panic!("{location} is not followed");
            };
            assert_eq!(target.path(&url()), path);
        }
    }

    #[test]
    fn any_other_location_is_elsewhere() {
        for (location, same_name) in [
            ("https://img.test/base/a/cat.jpg", true),
            ("http://bucket.test/x/cat.jpg?signature=1", true),
            ("/base/../../b", true),
            ("http://cdn.test/none.png", false),
            ("http://old.test/base/b", false),
            ("http://img.test:82/base/b", false),
            ("http://img.test@cdn.test/base/b", false),
            ("/base/%2e%2e/b", false),
            ("/basement/b", false),
            ("../../b", false),
        ] {
            assert_eq!(
                read(location),
                Redirect::Elsewhere { same_name },
                "{location}"
            );
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_origin_is_asked_for_the_very_key_that_was_checked(
            location in r"(/base/)?(/|\.\.|%2f|%2e|%25|[ab?#:;\\]){0,12}",
        ) {
            if let Redirect::Within(target) = read(&location) {
                let path = target.path(&url());
                let asked = Key::from_path(path.split('?').next().unwrap().as_bytes()).unwrap();
                prop_assert_eq!(asked.name(), [b"base/", target.key.name()].concat());
            }
        }
    }
}
