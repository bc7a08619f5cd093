//! Single values in a configuration file: `${NAME}` is expanded, then the text is parsed.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::{self, Deserialize, Deserializer};
use thumbring_ring::{NodeId, Placement};

use super::variables::{expand, has_unbraced, refuse_as_secret};

pub trait Setting: Sized {
    /// Whether this is a password, for which a misspelt variable must not be taken.
    const IS_SECRET: bool = false;

    /// The error says what is wrong and what to write instead.
    fn parse(text: &str) -> Result<Self, String>;
}

/// For `#[serde(deserialize_with = "setting")]`.
pub fn setting<'de, D: Deserializer<'de>, T: Setting>(source: D) -> Result<T, D::Error> {
    source.deserialize_str(Reader(PhantomData))
}

/// A setting where no attribute can go, such as in a list.
#[derive(Debug, Clone)]
pub struct Value<T>(pub T);

impl<'de, T: Setting> Deserialize<'de> for Value<T> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        setting(source).map(Self)
    }
}

pub(super) struct Reader<T>(pub PhantomData<T>);

impl<T: Setting> de::Visitor<'_> for Reader<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a single value")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        if T::IS_SECRET {
            refuse_as_secret(text).map_err(E::custom)?;
        }
        T::parse(&expand(text).map_err(E::custom)?).map_err(|problem| {
            E::custom(match text {
                _ if has_unbraced(text) => format!("{problem}. Write a variable as ${{NAME}}"),
                _ if text.ends_with(';') => format!("{problem}. Remove the ; at its end"),
                _ => problem,
            })
        })
    }
}

/// For `#[serde(deserialize_with = "one_or_more")]`: a list, whose brackets may be left out for
/// one piece of text.
pub fn one_or_more<'de, D: Deserializer<'de>, T: Setting>(
    source: D,
) -> Result<Vec<Value<T>>, D::Error> {
    struct Items<T>(PhantomData<T>);

    impl<'de, T: Setting> de::Visitor<'de> for Items<T> {
        type Value = Vec<Value<T>>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list, such as [a, b]")
        }

        fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
            Ok(Vec::new())
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
            if text.trim().contains([',', ' ']) {
                return Err(E::custom("write several values as a list: [a, b]"));
            }
            Ok(vec![Value(Reader(PhantomData).visit_str(text)?)])
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
            Vec::deserialize(de::value::SeqAccessDeserializer::new(list))
        }
    }
    source.deserialize_any(Items(PhantomData))
}

impl<T: Setting> Setting for Option<T> {
    const IS_SECRET: bool = T::IS_SECRET;

    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "" | "~" | "null" => Ok(None),
            _ => T::parse(text).map(Some),
        }
    }
}

impl Setting for String {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl Setting for PathBuf {
    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "" | "~" => Err("the path is empty; name one".into()),
            // Errors name a path, and this may be a private key. The second is the first in Base64.
            _ if text.contains("-----BEGIN") || text.starts_with("LS0tLS1CRUdJTi") => {
                Err("this is a file's contents; save them, and give the file's path".into())
            }
            _ => Ok(text.into()),
        }
    }
}

impl Setting for bool {
    fn parse(text: &str) -> Result<Self, String> {
        match &*text.to_ascii_lowercase() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err(format!("{text:?} is not true or false")),
        }
    }
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Setting for $type {
            fn parse(text: &str) -> Result<Self, String> {
                let problem = |_| format!("{text:?} is not a whole number from 0 to {}", Self::MAX);
                text.parse().map_err(problem)
            }
        }
    )*};
}
numbers!(u8, u16, u32);

macro_rules! names {
    ($($type:ty),*) => {$(
        impl Setting for $type {
            fn parse(text: &str) -> Result<Self, String> {
                text.parse().map_err(|error| format!("found {text:?}, {error}"))
            }
        }
    )*};
}
names!(NodeId, Placement);

impl Setting for Duration {
    fn parse(text: &str) -> Result<Self, String> {
        const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
        // humantime panics near the largest `Duration`, which text this short cannot reach.
        let mut numbers = text.split(|c: char| !c.is_ascii_digit() && !c.is_whitespace());
        let is_modest = text.len() <= 64 && numbers.all(|number| number.trim().len() <= 10);
        let time = is_modest
            .then(|| humantime::parse_duration(text).ok())
            .flatten();
        time.filter(|time| !time.is_zero() && *time <= CENTURY)
            .ok_or_else(|| match text.parse::<u32>() {
                Ok(1..) => format!("{text:?} needs a unit, such as {text}s, 15m or 14d"),
                _ => format!(
                    "{text:?} is not a time above zero and within 100 years, such as 15m or 14d"
                ),
            })
    }
}

/// A number of bytes, written `256MiB`, `1.5GB` or `4096`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

const BINARY_UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

impl Setting for Size {
    fn parse(text: &str) -> Result<Self, String> {
        let parse = || {
            let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
            let (number, unit) = text.split_at(end.unwrap_or(text.len()));
            let unit = unit.trim().to_ascii_lowercase();
            let scale = match unit.as_bytes() {
                [] | b"b" => 1.0,
                [prefix, rest @ ..] => {
                    let power = b"kmgtp".iter().position(|each| each == prefix)? as i32 + 1;
                    match rest {
                        // A bare letter is binary, as it is to NGINX. Kubernetes writes `Mi`.
                        [] | b"i" | b"ib" => 1024_f64.powi(power),
                        b"b" => 1000_f64.powi(power),
                        _ => return None,
                    }
                }
            };
            let bytes = number.parse::<f64>().ok()? * scale;
            (bytes < 2_f64.powi(63)).then_some(Self(bytes as u64))
        };
        parse().ok_or_else(|| format!("{text:?} is not a size, such as 512KiB, 64MiB or 2GiB"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.checked_ilog2().unwrap_or(0) / 10).min(5);
        let number = format!("{:.1}", self.0 as f64 / 1024_f64.powi(power as i32));
        let number = number.trim_end_matches(".0");
        f.pad(&format!("{number} {}", BINARY_UNITS[power as usize]))
    }
}

/// `host:port`. The host may be a name, an IPv4 address, or an IPv6 address in brackets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address(pub String);

impl Setting for Address {
    fn parse(text: &str) -> Result<Self, String> {
        let is_name = |host: &str| {
            let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
            // Compose's `80:8080` is two ports, though a resolver would take 80 for 0.0.0.80.
            let is_port = host.parse::<NonZeroU16>().is_ok();
            (1..=253).contains(&host.len()) && host.bytes().all(allowed) && !is_port
        };
        let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
        match port.parse::<NonZeroU16>() {
            Ok(_) if is_name(host) || text.parse::<SocketAddr>().is_ok() => {
                Ok(Self(text.to_owned()))
            }
            Ok(port) if matches!(host, "" | "*") => Err(format!(
                "{text:?} has no host; write 127.0.0.1:{port} for this machine alone, or, to \
                 listen on every interface, 0.0.0.0:{port}"
            )),
            _ => Err(format!(
                "{text:?} is not an address; write host:port and no more, such as 127.0.0.1:7001 \
                 or \"[::1]:7001\""
            )),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// For a mapping whose keys are the user's own. Left alone, serde keeps the last of two alike.
pub fn unique_keys<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    source: D,
) -> Result<BTreeMap<String, T>, D::Error> {
    struct Entries<T>(BTreeMap<String, T>);

    impl<'de, T: Deserialize<'de>> de::Visitor<'de> for Entries<T> {
        type Value = BTreeMap<String, T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a mapping")
        }

        fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self::Value, A::Error> {
            while let Some((key, value)) = map.next_entry::<String, T>()? {
                if self.0.insert(key.clone(), value).is_some() {
                    return Err(de::Error::custom(format!("duplicate field `{key}`")));
                }
            }
            Ok(self.0)
        }
    }
    source.deserialize_map(Entries(BTreeMap::new()))
}
