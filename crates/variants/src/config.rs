//! The `render` setting of `proxy.yaml`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use thumbring_config::{Error, Size, Source, Value, setting, unique_keys};
use thumbring_render::{Format, Limits};

use crate::parameters::{FormatChoice, Parameters};

/// A quarter of `memory` is for the bytes of originals, and five eighths are for pixels. The pool
/// adds a seventh to each as a reserve, which makes up the whole.
const SOURCE_SHARE: u64 = 4;

/// The `render` setting, checked and with its defaults.
#[derive(Debug, Clone)]
pub struct RenderConfig {
    /// Whether an unsigned URL may ask for more than a preset.
    pub any_size: bool,
    pub presets: BTreeMap<String, Parameters>,
    /// What `fm=auto` chooses from, in order of preference.
    pub auto: Vec<Format>,
    pub max_source: Size,
    pub limits: Limits,
    /// The `tenants` setting.
    pub patience: ThrottlePolicy,
    pub capacity: Capacity,
}

/// A render or fetch that takes longer than `slow` earns its tenant a strike. A tenant is throttled
/// while it has that many `strikes` within `window`.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a mapping, such as { slow: 5s, strikes: 5, window: 1m }"
)]
pub struct ThrottlePolicy {
    #[serde(deserialize_with = "setting")]
    pub slow: Duration,
    /// With 0, no tenant is throttled.
    #[serde(deserialize_with = "setting")]
    pub strikes: u8,
    #[serde(deserialize_with = "setting")]
    pub window: Duration,
}

impl Default for ThrottlePolicy {
    fn default() -> Self {
        Self {
            slow: Duration::from_secs(5),
            strikes: 5,
            window: Duration::from_secs(60),
        }
    }
}

/// The settings that a reload does not change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Capacity {
    pub threads: usize,
    pub queue: usize,
    pub source_memory: Size,
    pub pixel_memory: Size,
    pub folder: PathBuf,
    pub disk: Size,
    pub max_age: Duration,
}

/// The `render` setting as it is written. [`RenderSection::resolve`] checks it.
#[derive(Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a mapping, such as { any_size: true }, or null for no resizing"
)]
pub struct RenderSection {
    #[serde(deserialize_with = "setting")]
    any_size: bool,
    #[serde(deserialize_with = "unique_keys")]
    presets: BTreeMap<String, Parameters>,
    auto: Option<Vec<Value<FormatChoice>>>,
    #[serde(deserialize_with = "setting")]
    max_source: Size,
    #[serde(deserialize_with = "setting")]
    max_pixels: u32,
    #[serde(deserialize_with = "setting")]
    max_output_pixels: u32,
    #[serde(deserialize_with = "setting")]
    max_scans: u32,
    tenants: ThrottlePolicy,
    #[serde(deserialize_with = "setting")]
    threads: Option<u16>,
    #[serde(deserialize_with = "setting")]
    queue: u16,
    #[serde(deserialize_with = "setting")]
    memory: Size,
    #[serde(deserialize_with = "setting")]
    folder: Option<PathBuf>,
    #[serde(deserialize_with = "setting")]
    disk: Size,
    #[serde(deserialize_with = "setting")]
    max_age: Duration,
}

impl Default for RenderSection {
    fn default() -> Self {
        let limits = Limits::default();
        Self {
            any_size: false,
            presets: BTreeMap::new(),
            auto: None,
            max_source: Size(64 << 20),
            max_pixels: limits.source_pixels as u32,
            max_output_pixels: limits.output_pixels as u32,
            max_scans: limits.scans,
            tenants: ThrottlePolicy::default(),
            threads: None,
            queue: 256,
            memory: Size(1 << 30),
            folder: None,
            disk: Size(1 << 30),
            max_age: Duration::from_secs(30 * 86_400),
        }
    }
}

impl RenderSection {
    /// `state` is the proxy's state folder, which holds the disk cache by default.
    pub fn resolve(self, source: &Source, state: &Path) -> Result<RenderConfig, Error> {
        let fault = |key, message: &str| source.error_at(&["render", key], message);
        for (key, is_zero) in [
            ("threads", self.threads == Some(0)),
            ("max_source", self.max_source.0 == 0),
            ("max_pixels", self.max_pixels == 0),
            ("max_output_pixels", self.max_output_pixels == 0),
            ("max_scans", self.max_scans == 0),
        ] {
            if is_zero {
                return Err(fault(key, &format!("{key} must be above zero")));
            }
        }
        let source_memory = Size(self.memory.0 / SOURCE_SHARE);
        if source_memory < self.max_source {
            let message = format!("memory must be at least {SOURCE_SHARE} times max_source");
            return Err(fault("memory", &message));
        }
        for (name, preset) in &self.presets {
            let recipe = preset.recipe(None);
            recipe.map_err(|cause| source.error_at(&["render", "presets", name], cause))?;
        }
        let format = |Value(choice)| match choice {
            FormatChoice::Auto => Err(fault("auto", "list formats, such as [avif, webp]")),
            FormatChoice::Fixed(format) => Ok(format),
        };
        let built = [Format::Webp, Format::Avif]
            .into_iter()
            .filter(|it| it.is_built());
        let auto = match self.auto {
            Some(choices) => choices.into_iter().map(format).collect::<Result<_, _>>()?,
            None => built.collect(),
        };
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Ok(RenderConfig {
            any_size: self.any_size,
            presets: self.presets,
            auto,
            max_source: self.max_source,
            limits: Limits {
                source_pixels: self.max_pixels.into(),
                output_pixels: self.max_output_pixels.into(),
                scans: self.max_scans,
            },
            patience: self.tenants,
            capacity: Capacity {
                threads: self.threads.map_or(cores, usize::from),
                queue: self.queue.into(),
                source_memory,
                pixel_memory: Size(self.memory.0 / 8 * 5),
                folder: self.folder.map_or(state.join("variants"), |it| {
                    source.resolve_at(&["render", "folder"], &it)
                }),
                disk: self.disk,
                max_age: self.max_age,
            },
        })
    }
}
