//! The `render` setting, and the parameters that presets and URLs share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use thumbring_protocol::config::{Error, Setting, Size, Source, Value, setting, unique_keys};
use thumbring_render::{Fit, Format, Limits, Recipe};

const LONGEST_SIDE: u32 = 8192;
const DENSEST: f64 = 8.0;
/// The share of `memory` that is for the bytes of originals. Five eighths are for pixels, and the
/// pool adds a seventh to each as a reserve.
const SOURCE_SHARE: u64 = 4;

#[derive(Debug)]
pub struct RenderConfig {
    pub any_size: bool,
    pub presets: BTreeMap<String, Parameters>,
    /// What `fm=auto` chooses from, in order of preference.
    pub auto: Vec<Format>,
    pub max_source: Size,
    pub limits: Limits,
    pub patience: Patience,
    pub capacity: Capacity,
}

/// A tenant is refused while it has `strikes` within `window`. A `slow` render or fetch earns them.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a mapping, such as { slow: 5s, strikes: 5, window: 1m }"
)]
pub struct Patience {
    #[serde(deserialize_with = "setting")]
    pub slow: Duration,
    /// With 0, no tenant is refused.
    #[serde(deserialize_with = "setting")]
    pub strikes: u8,
    #[serde(deserialize_with = "setting")]
    pub window: Duration,
}

impl Default for Patience {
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

#[derive(Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a mapping, such as { any_size: true }, or null for no resizing"
)]
pub(super) struct Section {
    #[serde(deserialize_with = "setting")]
    any_size: bool,
    #[serde(deserialize_with = "unique_keys")]
    presets: BTreeMap<String, Parameters>,
    auto: Option<Vec<Value<Choice>>>,
    #[serde(deserialize_with = "setting")]
    max_source: Size,
    #[serde(deserialize_with = "setting")]
    max_pixels: u32,
    #[serde(deserialize_with = "setting")]
    max_output_pixels: u32,
    #[serde(deserialize_with = "setting")]
    max_scans: u32,
    tenants: Patience,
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

impl Default for Section {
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
            tenants: Patience::default(),
            threads: None,
            queue: 256,
            memory: Size(1 << 30),
            folder: None,
            disk: Size(1 << 30),
            max_age: Duration::from_secs(30 * 86_400),
        }
    }
}

impl Section {
    pub(super) fn resolve(self, source: &Source, state: &Path) -> Result<RenderConfig, Error> {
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
            Choice::Auto => Err(fault("auto", "list formats, such as [avif, webp]")),
            Choice::Fixed(format) => Ok(format),
        };
        let usual = [Format::Webp, Format::Avif]
            .into_iter()
            .filter(|it| it.is_built());
        let auto = match self.auto {
            Some(choices) => choices.into_iter().map(format).collect::<Result<_, _>>()?,
            None => usual.collect(),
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

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a preset, such as { w: 150, h: 150, fit: cover }"
)]
pub struct Parameters {
    #[serde(deserialize_with = "setting")]
    w: Option<Within<LONGEST_SIDE>>,
    #[serde(deserialize_with = "setting")]
    h: Option<Within<LONGEST_SIDE>>,
    #[serde(deserialize_with = "setting")]
    dpr: Option<Density>,
    #[serde(deserialize_with = "setting")]
    fit: Option<Fitting>,
    #[serde(deserialize_with = "setting")]
    q: Option<Within<100>>,
    #[serde(deserialize_with = "setting")]
    fm: Option<Choice>,
    #[serde(deserialize_with = "setting")]
    pub eager: bool,
}

impl Parameters {
    /// Those that a URL may give.
    pub const NAMES: [&str; 6] = ["w", "h", "dpr", "fit", "q", "fm"];

    /// `name` is one of [`Self::NAMES`].
    pub fn set(&mut self, name: &str, text: &str) -> Result<(), String> {
        match name {
            "w" => self.w = Some(Setting::parse(text)?),
            "h" => self.h = Some(Setting::parse(text)?),
            "dpr" => self.dpr = Some(Setting::parse(text)?),
            "fit" => self.fit = Some(Setting::parse(text)?),
            "q" => self.q = Some(Setting::parse(text)?),
            _ => self.fm = Some(Setting::parse(text)?),
        }
        Ok(())
    }

    pub fn is_auto(&self) -> bool {
        matches!(self.fm, Some(Choice::Auto))
    }

    /// `auto` is the format that stands for `fm=auto`, if not the original's.
    pub fn recipe(&self, auto: Option<Format>) -> Result<Recipe, String> {
        let density = self.dpr.map_or(1.0, |dpr| dpr.0);
        let side = |name, side: Option<Within<LONGEST_SIDE>>| match side
            .map(|side| (f64::from(side.0) * density).round().max(1.0) as u32)
        {
            Some(side) if side > LONGEST_SIDE => Err(format!(
                "dpr: it makes {name} {side}, and the most is {LONGEST_SIDE}"
            )),
            side => Ok(side),
        };
        Ok(Recipe {
            width: side("w", self.w)?,
            height: side("h", self.h)?,
            fit: self.fit.map(|fit| fit.0).unwrap_or_default(),
            quality: self.q.map(|quality| quality.0 as u8),
            format: self.fm.and_then(|choice| match choice {
                Choice::Auto => auto,
                Choice::Fixed(format) => Some(format),
            }),
        })
    }
}

#[derive(Debug, Clone, Copy)]
struct Within<const MOST: u32>(u32);

impl<const MOST: u32> Setting for Within<MOST> {
    fn parse(text: &str) -> Result<Self, String> {
        let number = text
            .parse()
            .ok()
            .filter(|number| (1..=MOST).contains(number));
        let problem = || format!("{text:?} is not a whole number from 1 to {MOST}");
        number.map(Self).ok_or_else(problem)
    }
}

#[derive(Debug, Clone, Copy)]
struct Density(f64);

impl Setting for Density {
    fn parse(text: &str) -> Result<Self, String> {
        let number = text
            .parse()
            .ok()
            .filter(|&number| number > 0.0 && number <= DENSEST);
        let problem = || format!("{text:?} is not a number above 0 and up to {DENSEST}");
        number.map(Self).ok_or_else(problem)
    }
}

#[derive(Debug, Clone, Copy)]
struct Fitting(Fit);

impl Setting for Fitting {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse().map(Self)
    }
}

#[derive(Debug, Clone, Copy)]
enum Choice {
    Auto,
    Fixed(Format),
}

impl Setting for Choice {
    fn parse(text: &str) -> Result<Self, String> {
        let name = if text == "jpg" { "jpeg" } else { text };
        match Format::ALL.into_iter().find(|format| format.name() == name) {
            Some(format) if format.is_built() => Ok(Self::Fixed(format)),
            Some(_) => Err(format!("this build was made without the {name} feature")),
            None if name == "auto" => Ok(Self::Auto),
            None => Err(format!(
                "found {text:?}, expected jpeg, png, webp, avif or auto"
            )),
        }
    }
}
