//! The `redis` setting: a URL, or a mapping that adds a password, a private certificate authority
//! or Sentinel.

use std::fmt;
use std::path::PathBuf;

use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::{Deserialize, de};
use thumbring_config::{Error, Setting, Source, Value, setting};

/// How to reach Redis. Its `Debug` output has no password.
#[derive(Clone)]
pub struct RedisConfig {
    /// With Sentinel, this gives all but the host and port.
    pub(crate) server: ConnectionInfo,
    /// The master's name, and the Sentinels to ask for it.
    pub(crate) sentinel: Option<(String, Vec<ConnectionInfo>)>,
    /// PEM certificates to trust in place of the system's.
    pub(crate) authority: Option<Vec<u8>>,
}

impl fmt::Debug for RedisConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Redis at {}", self.server.addr())
    }
}

/// Any text, since it travels in no header.
struct Password(String);

impl Setting for Password {
    const IS_SECRET: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        // One that was read from a file usually ends in a newline.
        Ok(Self(text.trim_end_matches(['\r', '\n']).to_owned()))
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Mapping {
    #[serde(deserialize_with = "setting")]
    url: Option<ConnectionInfo>,
    #[serde(deserialize_with = "setting")]
    password: Option<Password>,
    #[serde(deserialize_with = "setting")]
    ca_file: Option<PathBuf>,
    sentinels: Vec<Value<ConnectionInfo>>,
    #[serde(deserialize_with = "setting")]
    master: Option<String>,
}

impl Mapping {
    pub(super) fn read<'de, D: de::Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_any(UrlOrMapping)
    }

    pub(super) fn resolve(self, source: &Source) -> Result<Option<RedisConfig>, Error> {
        let fault = |key, message: &str| source.error_at(&["redis", key], message);
        let at = ["redis", "password"];
        if source.text_at(&at).is_some_and(|text| text.is_empty()) {
            let message = "it is empty, so no password is sent; put quotes around one that begins \
                           with #, or remove the key";
            source.warn_at(&at, message);
        }
        let sentinels: Vec<_> = self.sentinels.into_iter().map(|each| each.0).collect();
        let sentinel = match (self.master, sentinels.is_empty()) {
            (None, true) => None,
            (Some(master), false) => Some((master, sentinels)),
            _ => {
                return Err(fault(
                    "master",
                    "Sentinel needs both `sentinels` and `master`",
                ));
            }
        };
        let plain = || {
            sentinel
                .as_ref()
                .and("redis://unused".into_connection_info().ok())
        };
        let server = match (self.url.or_else(plain), self.password) {
            (None, None) => return Ok(None),
            (None, Some(_)) => return Err(fault("password", "a password needs a `url`; add it")),
            (Some(server), None) => {
                if let Some(password) = server.redis_settings().password() {
                    source.review_secret(url_key(source), password);
                }
                server
            }
            (Some(server), Some(_)) if server.redis_settings().password().is_some() => {
                let message = "the URL has a password too; remove one of the two";
                return Err(fault("password", message));
            }
            (Some(server), Some(Password(password))) => {
                source.review_secret(&at, &password);
                let settings = server.redis_settings().clone().set_password(password);
                server.set_redis_settings(settings)
            }
        };
        review_options(source, &server);
        let is_tls = |info: &ConnectionInfo| matches!(info.addr(), ConnectionAddr::TcpTls { .. });
        let uses_tls = is_tls(&server) || sentinel.iter().flat_map(|(_, all)| all).any(is_tls);
        if self.ca_file.is_some() && !uses_tls {
            return Err(fault(
                "ca_file",
                "ca_file is for TLS; write the URL with rediss://",
            ));
        }
        let read = |path: PathBuf| {
            let path = source.resolve_at(&["redis", "ca_file"], &path);
            let problem = |why: &str| fault("ca_file", &format!("{}: {why}", path.display()));
            let pem = std::fs::read(&path).map_err(|error| problem(&error.to_string()))?;
            let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
            match certificates.is_ok_and(|all| !all.is_empty()) {
                true => Ok(pem),
                false => Err(problem("it holds no certificate; give a PEM file")),
            }
        };
        Ok(Some(RedisConfig {
            server,
            sentinel,
            authority: self.ca_file.map(read).transpose()?,
        }))
    }
}

fn url_key(source: &Source) -> &'static [&'static str] {
    match source.text_at(&["redis"]) {
        Some(_) => &["redis"],
        None => &["redis", "url"],
    }
}

/// Other clients take `?ssl=true` and the like, which this one passes over in silence.
fn review_options(source: &Source, server: &ConnectionInfo) {
    let key = url_key(source);
    let url = source.text_at(key).unwrap_or_default();
    let query = url.split_once('?').map_or("", |parts| parts.1);
    let is_ignored = |option: &str| !option.starts_with("protocol=");
    let message = match server.addr() {
        ConnectionAddr::Unix(_) => return,
        ConnectionAddr::TcpTls { insecure: true, .. } => {
            "#insecure is not supported, so every connection will fail; give a `ca_file`"
        }
        _ if query.split_terminator('&').any(is_ignored) => {
            "options after the ? are ignored; write rediss:// for TLS, /N for a database, and \
             `password` for a password"
        }
        _ => return,
    };
    source.warn_at(key, message);
}

struct UrlOrMapping;

impl<'de> de::Visitor<'de> for UrlOrMapping {
    type Value = Mapping;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a URL such as redis://127.0.0.1:6379, or a mapping")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Mapping, E> {
        Ok(Mapping::default())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Mapping, E> {
        Ok(Mapping {
            url: setting(de::value::StrDeserializer::<E>::new(text))?,
            ..Mapping::default()
        })
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Mapping, A::Error> {
        Mapping::deserialize(de::value::MapAccessDeserializer::new(map))
    }
}
