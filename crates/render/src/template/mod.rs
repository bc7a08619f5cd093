//! Templates: a canvas, variables and layers. `docs/templates.md` describes the document.
//!
//! A [`Document`] is what serde reads, with each value checked by itself (`values`,
//! `format_string`). Checking the values against each other gives a [`Template`]. Filling in its
//! variables gives a [`Card`].

mod document;
mod format_string;
mod values;

use std::sync::Arc;

use thumbring_ring::Key;
use tiny_skia::{Color, Rect};

use crate::Fit;
pub use document::{Document, DocumentError};
use format_string::FormatString;
pub(crate) use values::{Align, Valign};

const MAX_CANVAS_SIDE: u32 = 4096;
const MAX_LAYERS: usize = 32;
const MAX_VARIABLES: usize = 32;
/// Of a variable's value, and of a layer's text with its variables put in.
const MAX_CHARACTERS: usize = 1000;

#[derive(Debug)]
pub struct Template {
    pub(crate) width: u32,
    pub(crate) height: u32,
    pub(crate) background: Color,
    /// Each name with its default.
    variables: Vec<(String, Option<String>)>,
    layers: Vec<Layer>,
}

#[derive(Debug)]
pub(crate) struct Layer {
    pub content: Content,
    pub frame: Rect,
    pub opacity: f32,
    /// Degrees clockwise, about the middle of the frame.
    pub rotate: f32,
    pub radius: f32,
    /// Variables by their index, and whether each must be on or off.
    conditions: Vec<(usize, bool)>,
}

#[derive(Debug)]
pub(crate) enum Content {
    /// With no key, the picture that was requested.
    Picture(Option<Key>, Fit),
    Rectangle(Color),
    Text(Text),
}

#[derive(Debug)]
pub(crate) struct Text {
    format_string: FormatString,
    pub font: Option<Key>,
    pub weight: u16,
    pub size: f32,
    pub min_size: f32,
    pub line_height: f32,
    pub lines: usize,
    pub align: Align,
    pub valign: Valign,
    pub padding: f32,
    pub color: Color,
    pub background: Option<Color>,
}

/// A stored file that a card needs, beside the requested picture.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Asset {
    Picture(Key),
    Font(Key),
}

impl Asset {
    pub fn key(&self) -> &Key {
        let (Self::Picture(key) | Self::Font(key)) = self;
        key
    }
}

impl std::fmt::Display for Asset {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let kind = match self {
            Self::Picture(_) => "layer picture",
            Self::Font(_) => "font",
        };
        write!(f, "the {kind} /{}", self.key().encoded_name())
    }
}

/// A template with its variables filled in.
#[derive(Debug, Clone)]
pub struct Card {
    pub(crate) template: Arc<Template>,
    shown: Vec<(usize, String)>,
    assets: Vec<Asset>,
}

impl Template {
    pub fn variables(&self) -> impl Iterator<Item = &str> {
        self.variables.iter().map(|(name, _)| name.as_str())
    }

    /// `given` looks up the value of a variable. An error begins with the variable's name.
    pub fn fill(
        self: &Arc<Self>,
        given: impl Fn(&str) -> Result<Option<String>, String>,
    ) -> Result<Card, String> {
        let value = |(name, default): &(String, Option<String>)| {
            let value = given(name).map_err(|cause| format!("{name}: {cause}"))?;
            let value = value.or_else(|| default.clone());
            let value = value.ok_or_else(|| format!("{name}: the template needs this variable"))?;
            format_string::check_length(&value).map_err(|cause| format!("{name}: {cause}"))?;
            Ok(value)
        };
        let values = self.variables.iter().map(value);
        let values = values.collect::<Result<Vec<_>, String>>()?;
        let is_on = |variable: usize| !matches!(&*values[variable], "" | "0" | "false");

        let (mut shown, mut assets) = (Vec::new(), Vec::new());
        for (index, layer) in self.layers.iter().enumerate() {
            if layer.conditions.iter().any(|&(it, on)| is_on(it) != on) {
                continue;
            }
            let (asset, words) = match &layer.content {
                Content::Picture(key, _) => (key.clone().map(Asset::Picture), String::new()),
                Content::Rectangle(_) => (None, String::new()),
                Content::Text(text) => {
                    let words = text.format_string.fill(&values);
                    let longest = |cause| {
                        let used = text.format_string.variables();
                        let longest = used.max_by_key(|&it| values[it].len()).unwrap_or(0);
                        format!("{}: in its layer, {cause}", self.variables[longest].0)
                    };
                    format_string::check_length(&words).map_err(longest)?;
                    (text.font.clone().map(Asset::Font), words)
                }
            };
            assets.extend(asset.filter(|asset| !assets.contains(asset)));
            shown.push((index, words));
        }
        Ok(Card {
            template: Arc::clone(self),
            shown,
            assets,
        })
    }
}

impl Card {
    /// The assets of the layers that are shown, each listed once.
    pub fn assets(&self) -> &[Asset] {
        &self.assets
    }

    /// The index and text of each layer that is shown. Two cards of one template with the same
    /// contents look the same, so caches name a card by this.
    pub fn contents(&self) -> &[(usize, String)] {
        // With no `..`, so that a new field is a compile error here. `shown` decides `assets`.
        let Self {
            template: _,
            shown,
            assets: _,
        } = self;
        shown
    }

    pub(crate) fn layers(&self) -> impl Iterator<Item = (&Layer, &str)> {
        let layers = &self.template.layers;
        self.shown
            .iter()
            .map(|(at, words)| (&layers[*at], &**words))
    }
}
