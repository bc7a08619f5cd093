//! Drawing a card. It is drawn at the size that is asked for, not shrunk afterwards, so a small one
//! is quick and its text is sharp.
//!
//! - `canvas`: the pixels, and filling a shape on them
//! - `picture` and `text`: those kinds of layer
//! - `font`: the faces that text is shaped with, and their outlines

mod canvas;
mod font;
mod picture;
mod text;

use tiny_skia::Shader;

use crate::recipe::Geometry;
use crate::template::{Asset, Card, Content};
use crate::{Error, Format, Kind, Limits, Recipe, encode};
use canvas::{Canvas, View};
use font::Font;
use picture::Picture;

/// The pictures of all layers together may have this many times the pixels of one original.
const SOURCE_PIXELS_A_CARD: u64 = 2;

/// A card that is within its limits, and for which no pixels have been allocated yet.
pub struct CardJob<B> {
    card: Card,
    /// One for each layer that is shown.
    materials: Vec<Material<B>>,
    geometry: Geometry,
    format: Format,
    quality: u8,
}

enum Material<B> {
    Picture(Box<Picture<B>>, Option<Asset>),
    Font(Font),
    Nothing,
}

impl<B: AsRef<[u8]> + Clone + Send + Sync + 'static> CardJob<B> {
    /// The recipe treats the card as a picture of the canvas's size, in the requested one's format.
    ///
    /// # Panics
    /// Unless `files` has the bytes of each of [`Card::assets`], in that order.
    pub fn plan(
        card: Card,
        requested: B,
        files: &[B],
        recipe: Recipe,
        limits: &Limits,
    ) -> Result<Self, Error> {
        let kind = Kind::of(requested.as_ref()).ok_or(Error::Unsupported)?;
        let format = recipe.format.unwrap_or(kind.nearest_format());
        let geometry = recipe.geometry(card.template.width, card.template.height);
        geometry.check(format, limits)?;
        let bytes_of = |asset: &Asset| {
            let place = card.assets().iter().position(|it| it == asset);
            files[place.expect("a card lists its assets")].clone()
        };

        let (view, most) = (
            View::of(&geometry),
            SOURCE_PIXELS_A_CARD * limits.source_pixels,
        );
        let (mut materials, mut source_pixels) = (Vec::new(), 0);
        for (layer, _) in card.layers() {
            materials.push(match &layer.content {
                Content::Picture(key, fit) => {
                    let asset = key.clone().map(Asset::Picture);
                    let bytes = asset.as_ref().map_or_else(|| requested.clone(), bytes_of);
                    let picture = Picture::plan(bytes, layer.frame, *fit, view, limits);
                    let picture = picture.map_err(|error| error.of(asset.as_ref()))?;
                    source_pixels += picture.source_pixels();
                    Material::Picture(Box::new(picture), asset)
                }
                Content::Text(text) if text.font.is_some() => {
                    let asset = text.font.clone().map(Asset::Font).expect("just seen");
                    let font = Font::read(bytes_of(&asset));
                    Material::Font(font.map_err(|error| error.of(Some(&asset)))?)
                }
                _ => Material::Nothing,
            });
            if source_pixels > most {
                let cause = format!("the pictures of its layers have over {most} pixels in all");
                return Err(Error::TooLarge(cause));
            }
        }
        Ok(Self {
            card,
            materials,
            geometry,
            format,
            quality: recipe.quality.unwrap_or(format.usual_quality()),
        })
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// A generous estimate of the bytes that [`CardJob::run`] allocates.
    pub fn memory(&self) -> u64 {
        let of_layer = self.materials.iter().map(|material| match material {
            Material::Picture(picture, _) => picture.memory(),
            _ => text::MEMORY,
        });
        let of_result = self.geometry.pixels() * (4 + encode::bytes_a_pixel(self.format));
        of_result + of_layer.max().unwrap_or(0)
    }

    pub fn run(self) -> Result<Vec<u8>, Error> {
        let mut canvas = Canvas::new(&self.geometry, self.card.template.background)?;
        for ((layer, words), material) in self.card.layers().zip(self.materials) {
            let font = match material {
                Material::Picture(picture, asset) => {
                    let drawn = picture.draw(&mut canvas, layer);
                    drawn.map_err(|error| error.of(asset.as_ref()))?;
                    continue;
                }
                Material::Font(font) => Some(font),
                Material::Nothing => None,
            };
            match &layer.content {
                Content::Text(text) => text::draw(&mut canvas, layer, text, words, font)?,
                Content::Rectangle(colour) => {
                    canvas.fill_frame(layer, layer.frame, Shader::SolidColor(*colour));
                }
                Content::Picture(..) => {}
            }
        }
        encode::write(canvas.into_pixels(), self.format, self.quality)
    }
}
