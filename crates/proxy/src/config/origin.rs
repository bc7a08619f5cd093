//! The `origin` setting: a URL, or a mapping that also gives the `Host` to send.

use std::fmt;

use http::uri::Authority;
use serde::Deserialize;
use serde::de::{self, IntoDeserializer};
use thumbring_config::{Setting, setting};
use thumbring_objects::origin::OriginUrl;

/// Reads either form of the setting.
pub(super) fn read<'de, D: de::Deserializer<'de>>(
    source: D,
) -> Result<Option<OriginUrl>, D::Error> {
    source.deserialize_any(UrlOrMapping)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Mapping {
    #[serde(deserialize_with = "setting")]
    url: OriginUrl,
    #[serde(default, deserialize_with = "setting")]
    host: Option<Host>,
}

struct Host(Authority);

impl Setting for Host {
    fn parse(text: &str) -> Result<Self, String> {
        let is_plain = |given: &Authority| {
            let has_port = given.as_str() != given.host();
            !text.contains(['@', '$', '*'])
                && !given.host().is_empty()
                && has_port == given.port_u16().is_some()
        };
        let host = text.parse().ok().filter(is_plain).map(Self);
        host.ok_or("write a name or name:port, such as img.example.com, with no scheme".into())
    }
}

struct UrlOrMapping;

impl<'de> de::Visitor<'de> for UrlOrMapping {
    type Value = Option<OriginUrl>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a URL, or a mapping with url and host")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        setting(text.into_deserializer())
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        let Mapping { mut url, host } =
            Mapping::deserialize(de::value::MapAccessDeserializer::new(map))?;
        if let Some(Host(host)) = host {
            url.authority = host.to_string();
        }
        Ok(Some(url))
    }
}

#[cfg(test)]
mod tests {
    use thumbring_config::Source;

    use super::*;

    #[derive(Deserialize)]
    struct File {
        #[serde(deserialize_with = "super::read")]
        origin: Option<OriginUrl>,
    }

    fn read(value: &str) -> Result<Option<OriginUrl>, String> {
        let source = Source::received("proxy.yaml", format!("origin: {value}").as_bytes());
        let file = source.and_then(|source| source.parse::<File>());
        file.map(|file| file.origin).map_err(|error| error.message)
    }

    #[test]
    fn host_names_the_server_and_the_url_says_where_it_is() {
        for (value, authority, name) in [
            ("https://[::1]:81/a", "[::1]:81", "::1"),
            ("{ url: 'https://[::1]:81/a' }", "[::1]:81", "::1"),
            (
                "{ url: 'https://[::1]:81/a', host: x.test }",
                "x.test",
                "x.test",
            ),
            ("{ url: 'https://[::1]:81/a', host: 'x:8' }", "x:8", "x"),
            (
                "{ url: 'https://[::1]:81/a', host: '[::2]' }",
                "[::2]",
                "::2",
            ),
        ] {
            let url = read(value).unwrap().unwrap();
            assert_eq!((&*url.authority, url.server_name()), (authority, name));
            assert_eq!((&*url.host, url.port, &*url.base), ("::1", 81, "/a/"));
        }
        for value in ["", "~", "null", "''"] {
            assert_eq!(read(value), Ok(None), "{value}");
        }
    }

    #[test]
    fn mistakes_are_named_and_no_password_is_repeated() {
        for (value, cause) in [
            ("{ host: x }", "missing key `url`"),
            ("{ url: 'http://a', hots: x }", "unknown key `hots`"),
            ("{ url: 'http://a', host: 'http://x' }", "no scheme"),
            ("{ url: 'http://a', host: $host }", "name:port"),
            ("{ url: 'http://a', host: 'x:y' }", "name:port"),
            ("{ url: 'http://a', host: \"x\\r\\nA: b\" }", "name:port"),
            ("{ url: 'http://a', host: 'me:hunter2@x' }", "name:port"),
            ("{ url: 'http://me:hunter2@a' }", "no user"),
            ("['http://me:hunter2@a']", "a URL, or a mapping"),
        ] {
            let message = read(value).unwrap_err();
            assert!(message.contains(cause), "{value}: {message}");
            assert!(!message.contains("hunter2"), "{message}");
        }
    }
}
