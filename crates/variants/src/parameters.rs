//! The picture parameters that URLs and presets share, and the recipe that they give.

use serde::Deserialize;
use thumbring_config::{Setting, setting};
use thumbring_render::{Fit, Format, Recipe};

const MAX_SIDE: u32 = 8192;
const MAX_DPR: f64 = 8.0;

/// The parameters of a preset or of a URL, each checked by itself.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a preset, such as { w: 150, h: 150, fit: cover }"
)]
pub struct Parameters {
    #[serde(deserialize_with = "setting")]
    w: Option<UpTo<MAX_SIDE>>,
    #[serde(deserialize_with = "setting")]
    h: Option<UpTo<MAX_SIDE>>,
    #[serde(deserialize_with = "setting")]
    dpr: Option<PixelRatio>,
    #[serde(deserialize_with = "setting")]
    fit: Option<FitSetting>,
    #[serde(deserialize_with = "setting")]
    q: Option<UpTo<100>>,
    #[serde(deserialize_with = "setting")]
    fm: Option<FormatChoice>,
    /// Whether a preset is rendered after each upload. A URL cannot give this.
    #[serde(deserialize_with = "setting")]
    pub eager: bool,
}

impl Parameters {
    /// The parameters that a URL may give.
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

    /// Whether the format is `auto`, and so depends on what the client accepts.
    pub fn is_auto(&self) -> bool {
        matches!(self.fm, Some(FormatChoice::Auto))
    }

    /// `auto` is the format that `fm=auto` stands for. With `None` it is the original's format.
    pub fn recipe(&self, auto: Option<Format>) -> Result<Recipe, String> {
        // With no `..`, so that a new parameter is a compile error here.
        let Self {
            w,
            h,
            dpr,
            fit,
            q,
            fm,
            eager: _,
        } = *self;
        let density = dpr.map_or(1.0, |dpr| dpr.0);
        let side = |name, side: Option<UpTo<MAX_SIDE>>| match side
            .map(|side| (f64::from(side.0) * density).round().max(1.0) as u32)
        {
            Some(side) if side > MAX_SIDE => Err(format!(
                "dpr: it makes {name} {side}, and the most is {MAX_SIDE}"
            )),
            side => Ok(side),
        };
        Ok(Recipe {
            width: side("w", w)?,
            height: side("h", h)?,
            fit: fit.map(|fit| fit.0).unwrap_or_default(),
            quality: q.map(|quality| quality.0 as u8),
            format: fm.and_then(|choice| match choice {
                FormatChoice::Auto => auto,
                FormatChoice::Fixed(format) => Some(format),
            }),
        })
    }
}

/// A whole number from 1 to `MAX`.
#[derive(Debug, Clone, Copy)]
struct UpTo<const MAX: u32>(u32);

impl<const MAX: u32> Setting for UpTo<MAX> {
    fn parse(text: &str) -> Result<Self, String> {
        let number = text
            .parse()
            .ok()
            .filter(|number| (1..=MAX).contains(number));
        let problem = || format!("{text:?} is not a whole number from 1 to {MAX}");
        number.map(Self).ok_or_else(problem)
    }
}

#[derive(Debug, Clone, Copy)]
struct PixelRatio(f64);

impl Setting for PixelRatio {
    fn parse(text: &str) -> Result<Self, String> {
        let number = text
            .parse()
            .ok()
            .filter(|&number| number > 0.0 && number <= MAX_DPR);
        let problem = || format!("{text:?} is not a number above 0 and up to {MAX_DPR}");
        number.map(Self).ok_or_else(problem)
    }
}

#[derive(Debug, Clone, Copy)]
struct FitSetting(Fit);

impl Setting for FitSetting {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse().map(Self)
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum FormatChoice {
    Auto,
    Fixed(Format),
}

impl Setting for FormatChoice {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_changes_the_recipe_in_its_own_way() {
        let values = ["200", "200", "2", "cover", "50", "png"];
        assert_eq!(values.len(), Parameters::NAMES.len());
        let (mut parameters, mut recipes) = (Parameters::default(), vec![Recipe::default()]);
        for (name, value) in Parameters::NAMES.into_iter().zip(values) {
            parameters.set(name, value).unwrap();
            let recipe = parameters.recipe(None).unwrap();
            assert!(!recipes.contains(&recipe), "{name}");
            recipes.push(recipe);
        }
    }
}
