//! The faces of one text layer: its own if it has one, then DejaVu Sans for whatever that lacks.
//! The machine's fonts are never used, so every proxy draws the same card.

use std::sync::Arc;

use cosmic_text::fontdb::{Database, FaceInfo, ID, Language, Source};
use cosmic_text::skrifa::instance::Size;
use cosmic_text::skrifa::outline::{DrawSettings, OutlinePen};
use cosmic_text::skrifa::{FontRef, GlyphId, MetadataProvider};
use cosmic_text::{Attrs, AttrsList, Family, FontSystem, LayoutGlyph, ShapeLine, Shaping, Weight};
use tiny_skia::PathBuilder;

use crate::Error;

const BOLD_FROM: u16 = 600;
/// The family of the first face, and that of the one to fall back on.
const FAMILIES: [&str; 2] = ["first", "second"];

pub struct Font(Arc<dyn AsRef<[u8]> + Send + Sync>);

impl Font {
    pub fn read(bytes: impl AsRef<[u8]> + Send + Sync + 'static) -> Result<Self, Error> {
        let face = FontRef::from_index(bytes.as_ref(), 0);
        let is_usable = face.is_ok_and(|face| {
            let metrics = face.metrics(Size::unscaled(), &[][..]);
            face.outline_glyphs().format().is_some() && metrics.units_per_em > 0
        });
        match is_usable {
            true => Ok(Self(Arc::new(bytes))),
            false => Err(Error::NoFont),
        }
    }
}

pub struct Faces {
    system: FontSystem,
    weight: Weight,
}

impl Faces {
    pub fn new(own: Option<Font>, weight: u16) -> Self {
        let fallback = Font(Arc::new(match weight {
            BOLD_FROM.. => dejavu::sans::bold(),
            _ => dejavu::sans::regular(),
        }));
        let (mut faces, weight) = (Database::new(), Weight(weight));
        // Each face is registered with the family and weight that `shape` asks for, whatever the
        // font file declares.
        for (Font(bytes), family) in own.into_iter().chain([fallback]).zip(FAMILIES) {
            faces.push_face_info(FaceInfo {
                id: ID::dummy(),
                source: Source::Binary(bytes),
                index: 0,
                families: vec![(family.into(), Language::English_UnitedStates)],
                post_script_name: family.into(),
                style: Default::default(),
                weight,
                stretch: Default::default(),
                monospaced: false,
            });
        }
        let system = FontSystem::new_with_locale_and_db("en".into(), faces);
        Self { system, weight }
    }

    /// The result serves for any size.
    pub fn shape(&mut self, paragraph: &str) -> ShapeLine {
        let style = Attrs::new().family(Family::Name(FAMILIES[0]));
        let styles = AttrsList::new(&style.weight(self.weight));
        ShapeLine::new(&mut self.system, paragraph, &styles, Shaping::Advanced, 1)
    }

    /// Adds a glyph's outline to a path. `origin` is the left of its line's baseline.
    pub fn outline(&mut self, glyph: &LayoutGlyph, origin: (f32, f32), path: &mut PathBuilder) {
        let Some(font) = self.system.get_font(glyph.font_id, self.weight) else {
            return;
        };
        let Ok(face) = FontRef::from_index(font.data(), 0) else {
            return;
        };
        if let Some(outline) = face.outline_glyphs().get(GlyphId::from(glyph.glyph_id)) {
            let variation = face.axes().location([("wght", f32::from(self.weight.0))]);
            let mut pen = Pen {
                path,
                x: origin.0 + glyph.x + glyph.font_size * glyph.x_offset,
                y: origin.1 + glyph.y - glyph.font_size * glyph.y_offset,
            };
            // As in a browser, a glyph that is damaged is left out.
            let settings = DrawSettings::unhinted(Size::new(glyph.font_size), &variation);
            let _ = outline.draw(settings, &mut pen);
        }
    }
}

/// A font's y runs upwards.
struct Pen<'a> {
    path: &'a mut PathBuilder,
    x: f32,
    y: f32,
}

impl OutlinePen for Pen<'_> {
    fn move_to(&mut self, x: f32, y: f32) {
        self.path.move_to(self.x + x, self.y - y);
    }

    fn line_to(&mut self, x: f32, y: f32) {
        self.path.line_to(self.x + x, self.y - y);
    }

    fn quad_to(&mut self, x1: f32, y1: f32, x: f32, y: f32) {
        let (left, base) = (self.x, self.y);
        self.path.quad_to(left + x1, base - y1, left + x, base - y);
    }

    fn curve_to(&mut self, x1: f32, y1: f32, x2: f32, y2: f32, x: f32, y: f32) {
        let (left, base) = (self.x, self.y);
        (self.path).cubic_to(
            left + x1,
            base - y1,
            left + x2,
            base - y2,
            left + x,
            base - y,
        );
    }

    fn close(&mut self) {
        self.path.close();
    }
}
