//! Resizes a picture or draws a card: bytes and a recipe in, bytes out. It uses no network, disk or
//! threads.
//!
//! ```no_run
//! use thumbring_render::{Job, Limits, Recipe};
//!
//! let photo = std::fs::read("photo.jpg")?;
//! let recipe = Recipe { width: Some(720), ..Recipe::default() };
//! let job = Job::plan(&photo, recipe, &Limits::default())?;
//! std::fs::write("small.jpg", job.run()?)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A job goes through `decode`, `resize`, `colour`, `orientation` and `encode`. The work on colour
//! and orientation follows the resize, since there are then far fewer pixels. A `template` that
//! is filled in is a `card`, whose pictures take the same way short of `encode`.

mod card;
mod colour;
mod decode;
mod encode;
mod orientation;
mod pixels;
mod recipe;
mod resize;
mod template;

pub use card::CardJob;
use decode::Header;
pub use decode::Kind;
use pixels::Pixels;
use recipe::Geometry;
pub use recipe::{Fit, Format, Recipe};
pub use template::{Asset, Card, Document, Flaw, Template};

/// Rises whenever the same recipe comes to give a different picture, so that caches start afresh.
pub const REVISION: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the file is not a JPEG, PNG, WebP or GIF picture")]
    Unsupported,
    #[error("the picture is damaged: {0}")]
    Damaged(String),
    #[error("the picture is too large: {0}")]
    TooLarge(String),
    #[error("the picture cannot be written: {0}")]
    Unwritable(String),
    #[error("the file is not a TrueType or OpenType font with outlines")]
    NoFont,
    #[error("{0}: {1}")]
    InAsset(Asset, Box<Error>),
}

impl Error {
    /// Names the asset that it is about. With none, it is about the requested picture.
    pub fn of(self, asset: Option<&Asset>) -> Self {
        match asset {
            Some(asset) => Self::InAsset(asset.clone(), Box::new(self)),
            None => self,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    pub source_pixels: u64,
    pub output_pixels: u64,
    /// Each scan of a progressive JPEG is another pass over the whole picture.
    pub scans: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            source_pixels: 50_000_000,
            output_pixels: 4096 * 4096,
            scans: 100,
        }
    }
}

/// A render that is within its limits, and for which no pixels have been allocated yet.
pub struct Job<B> {
    resizing: Resizing<B>,
    format: Format,
    quality: u8,
}

impl<B: AsRef<[u8]>> Job<B> {
    pub fn plan(source: B, recipe: Recipe, limits: &Limits) -> Result<Self, Error> {
        let header = Header::read(source.as_ref(), limits)?;
        let format = recipe.format.unwrap_or(header.kind.nearest_format());
        let geometry = match header.orientation.swaps_sides() {
            true => recipe.on_its_side().geometry(header.width, header.height),
            false => recipe.geometry(header.width, header.height),
        };
        geometry.check(format, limits)?;
        Ok(Self {
            resizing: Resizing {
                source,
                header,
                geometry,
            },
            format,
            quality: recipe.quality.unwrap_or(format.usual_quality()),
        })
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// A generous estimate of the bytes that [`Job::run`] allocates.
    pub fn memory(&self) -> u64 {
        let pixels = self.resizing.geometry.pixels();
        self.resizing.memory() + pixels * encode::bytes_a_pixel(self.format)
    }

    /// The result is upright, in sRGB, and has no metadata.
    pub fn run(self) -> Result<Vec<u8>, Error> {
        encode::write(self.resizing.run()?, self.format, self.quality)
    }
}

/// The way from a file to upright sRGB pixels of a set size.
struct Resizing<B> {
    source: B,
    header: Header,
    /// In the orientation in which the picture is stored.
    geometry: Geometry,
}

impl<B: AsRef<[u8]>> Resizing<B> {
    /// Short of the result's own.
    fn memory(&self) -> u64 {
        let (header, geometry) = (&self.header, &self.geometry);
        let shrink = header.shrink_for(geometry);
        let [width, height] = [header.width, header.height].map(|side| side.div_ceil(shrink));
        header.memory(shrink) + resize::memory(width, height, geometry)
    }

    fn run(self) -> Result<Pixels, Error> {
        let shrink = self.header.shrink_for(&self.geometry);
        let pixels = self.header.decode(self.source.as_ref(), shrink)?;
        let pixels = resize::apply(pixels, &self.geometry, shrink)?;
        let pixels = colour::to_srgb(pixels, self.header.profile.as_deref());
        Ok(self.header.orientation.make_upright(pixels))
    }
}

fn damaged(cause: impl ToString) -> Error {
    Error::Damaged(cause.to_string())
}
