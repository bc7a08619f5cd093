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

use crate::encode::Encoding;
use crate::recipe::Geometry;
use crate::template::{Asset, Card, Content};
use crate::{Error, Format, Kind, Limits, Recipe};
use canvas::{Canvas, View};
use font::Font;
use picture::Picture;

/// The pictures of all layers together may have this many times the pixels of one original.
const SOURCE_PIXELS_PER_CARD: u64 = 2;

/// A card that is within its limits, and for which no pixels have been allocated yet.
pub struct CardJob<B> {
    card: Card,
    /// One for each layer that is shown.
    resources: Vec<Resource<B>>,
    geometry: Geometry,
    encoding: Encoding,
}

/// What a layer needs from a file.
enum Resource<B> {
    Picture(Box<Picture<B>>, Option<Asset>),
    Font(Font),
    Nothing,
}

impl<B: AsRef<[u8]> + Clone + Send + Sync + 'static> CardJob<B> {
    /// The recipe applies to the card as if it were a picture of the canvas's size, in the format
    /// of the requested picture.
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
        let encoding = Encoding::choose(&recipe, kind);
        let geometry = recipe.geometry(card.template.width, card.template.height);
        geometry.check(encoding.format, limits)?;
        let bytes_of = |asset: &Asset| {
            let place = card.assets().iter().position(|it| it == asset);
            files[place.expect("a card lists its assets")].clone()
        };

        let (view, most) = (
            View::of(&geometry),
            SOURCE_PIXELS_PER_CARD * limits.source_pixels,
        );
        let (mut resources, mut source_pixels) = (Vec::new(), 0);
        for (layer, _) in card.layers() {
            resources.push(match &layer.content {
                Content::Picture(key, fit) => {
                    let asset = key.clone().map(Asset::Picture);
                    let bytes = asset.as_ref().map_or_else(|| requested.clone(), bytes_of);
                    let picture = Picture::plan(bytes, layer.frame, *fit, view, limits);
                    let picture = picture.map_err(|error| error.of(asset.as_ref()))?;
                    source_pixels += picture.source_pixels();
                    Resource::Picture(Box::new(picture), asset)
                }
                Content::Text(text) if text.font.is_some() => {
                    let asset = text.font.clone().map(Asset::Font).expect("just seen");
                    let font = Font::read(bytes_of(&asset));
                    Resource::Font(font.map_err(|error| error.of(Some(&asset)))?)
                }
                _ => Resource::Nothing,
            });
            if source_pixels > most {
                let cause = format!("the pictures of its layers have over {most} pixels in all");
                return Err(Error::TooLarge(cause));
            }
        }
        Ok(Self {
            card,
            resources,
            geometry,
            encoding,
        })
    }

    pub fn format(&self) -> Format {
        self.encoding.format
    }

    /// A generous estimate of the bytes that [`CardJob::run`] allocates.
    pub fn memory(&self) -> u64 {
        let of_layer = self.resources.iter().map(|resource| match resource {
            Resource::Picture(picture, _) => picture.memory(),
            _ => text::MEMORY,
        });
        let of_result = self.geometry.pixels() * (4 + self.encoding.bytes_per_pixel());
        of_result + of_layer.max().unwrap_or(0)
    }

    pub fn run(self) -> Result<Vec<u8>, Error> {
        let mut canvas = Canvas::new(&self.geometry, self.card.template.background)?;
        for ((layer, words), resource) in self.card.layers().zip(self.resources) {
            let font = match resource {
                Resource::Picture(picture, asset) => {
                    let drawn = picture.draw(&mut canvas, layer);
                    drawn.map_err(|error| error.of(asset.as_ref()))?;
                    continue;
                }
                Resource::Font(font) => Some(font),
                Resource::Nothing => None,
            };
            match &layer.content {
                Content::Text(text) => text::draw(&mut canvas, layer, text, words, font)?,
                Content::Rectangle(colour) => {
                    canvas.fill_frame(layer, layer.frame, Shader::SolidColor(*colour));
                }
                Content::Picture(..) => {}
            }
        }
        self.encoding.write(canvas.into_pixels())
    }
}
