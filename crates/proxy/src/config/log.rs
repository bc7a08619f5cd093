//! The `access_log` setting: where to, or a mapping that also gives the format and sampling.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::{self, IntoDeserializer};
use thumbring_config::{Setting, Source, setting};

/// The [`LogTarget::File`] that stands for standard error.
pub(crate) const STDERR: &str = "/dev/stderr";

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
        Ok(match &*text.to_ascii_lowercase() {
            "off" | "false" | "no" | "none" => Self::Off,
            "stdout" | "/dev/stdout" | "-" | "on" | "true" | "yes" => Self::Stdout,
            "stderr" => Self::File(STDERR.into()),
            _ => Self::File(PathBuf::parse(text)?),
        })
    }
}

/// Warns of a file whose name was probably meant as something else.
pub(super) fn review(source: &Source, path: &Path) {
    let at = key(source);
    let text = source.text_at(at).unwrap_or_default().to_ascii_lowercase();
    let words = [
        "syslog", "journal", "journald", "console", "disabled", "json", "combined",
    ];
    let has_options = |(_, last): (&str, &str)| !last.contains(['.', '/']) || last.contains('=');
    let remedy = if words.contains(&text.split(':').next().unwrap_or_default()) {
        "write stdout, stderr or off, or begin it with ./ if you mean a file"
    } else if text.rsplit_once(' ').is_some_and(has_options) {
        "to choose a format, write { to: PATH, format: json }"
    } else {
        return;
    };
    source.warn_at(
        at,
        format_args!("the log goes to the file {path:?}; {remedy}"),
    );
}

/// Where the log's target is written.
pub(super) fn key(source: &Source) -> &'static [&'static str] {
    match source.text_at(&["access_log"]) {
        Some(_) => &["access_log"],
        None => &["access_log", "to"],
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
        f.write_str("stdout, stderr, off, a path, or a mapping with to, format and sample")
    }

    fn visit_bool<E: de::Error>(self, on: bool) -> Result<LogConfig, E> {
        self.visit_str(if on { "stdout" } else { "off" })
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<LogConfig, E> {
        let text: String = setting(text.into_deserializer())?;
        let mut config = LogConfig::default();
        match LogFormat::parse(&text) {
            Ok(format) => config.format = format,
            Err(_) => config.to = LogTarget::parse(&text).map_err(E::custom)?,
        }
        Ok(config)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<LogConfig, A::Error> {
        LogConfig::deserialize(de::value::MapAccessDeserializer::new(map))
    }
}
