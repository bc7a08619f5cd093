//! The `access_log` setting: where to, or a mapping that also gives the format and sampling.

use std::fmt;
use std::path::PathBuf;

use serde::Deserialize;
use serde::de::{self, IntoDeserializer};
use thumbring_protocol::config::{Setting, setting};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogConfig {
    #[serde(deserialize_with = "setting")]
    pub to: LogTarget,
    #[serde(deserialize_with = "setting")]
    pub format: LogFormat,
    /// The share of successful requests that is logged.
    #[serde(deserialize_with = "setting")]
    pub sample: Option<Share>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum LogTarget {
    Off,
    #[default]
    Stdout,
    File(PathBuf),
}

impl Setting for LogTarget {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(match text {
            "off" | "false" => Self::Off,
            "stdout" => Self::Stdout,
            _ => Self::File(PathBuf::parse(text)?),
        })
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum LogFormat {
    #[default]
    Combined,
    Json,
}

impl Setting for LogFormat {
    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "combined" => Ok(Self::Combined),
            "json" => Ok(Self::Json),
            _ => Err(format!("found {text:?}, expected combined or json")),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Share(pub f64);

impl Setting for Share {
    fn parse(text: &str) -> Result<Self, String> {
        let share = text
            .parse()
            .ok()
            .filter(|share| (0.0..=1.0).contains(share));
        share
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a number from 0 to 1"))
    }
}

impl LogConfig {
    pub(super) fn read<'de, D: de::Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_any(TargetOrMapping)
    }
}

struct TargetOrMapping;

impl<'de> de::Visitor<'de> for TargetOrMapping {
    type Value = LogConfig;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("stdout, off, a path, or a mapping with to, format and sample")
    }

    fn visit_bool<E: de::Error>(self, on: bool) -> Result<LogConfig, E> {
        self.visit_str(if on { "stdout" } else { "off" })
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<LogConfig, E> {
        Ok(LogConfig {
            to: setting(text.into_deserializer())?,
            ..LogConfig::default()
        })
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<LogConfig, A::Error> {
        LogConfig::deserialize(de::value::MapAccessDeserializer::new(map))
    }
}
