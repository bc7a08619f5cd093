//! Resizes a picture or draws a card: bytes and a recipe in, bytes out. It uses no network, disk or
//! threads, and knows nothing of URLs, caches or tenants.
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
//! - `recipe`: what is asked for, and the size that this gives a picture
//! - `job`: takes one picture through `decode`, `resize`, `colour`, `orientation` and `encode`.
//!   Colour and orientation follow the resize, since there are then far fewer `pixels`.
//! - `template`: reading and checking a template, and filling in its variables
//! - `card`: drawing a template that is filled in
//!
//! # Adding a picture parameter
//!
//! 1. Give it a field, whose default leaves pictures as they are. [`Recipe`] is released and cannot
//!    gain one. So the first new parameter starts a `#[non_exhaustive]` type in `recipe.rs` that
//!    holds a `Recipe`, with entry points beside [`Job::plan`] and [`CardJob::plan`].
//! 2. Apply it. A parameter of size or crop goes in `Recipe::geometry`, and a parameter of the
//!    encoder in `encode::Encoding`. Pictures and cards share both. A change to the pixels goes
//!    just before `Encoding::write`, in [`Job::run`] and in [`CardJob::run`]. If it needs a
//!    buffer, count that in each job's `memory`.
//! 3. Give it a name in URLs and presets, as the front page of `thumbring-variants` describes.
//!
//! Raise [`REVISION`] only if an existing recipe now gives a different picture.

mod card;
mod colour;
mod compat;
mod decode;
mod encode;
mod job;
mod orientation;
mod pixels;
mod recipe;
mod resize;
mod template;

pub use card::CardJob;
#[doc(hidden)]
pub use compat::Flaw;
pub use decode::Kind;
pub use job::Job;
pub use recipe::{Fit, Format, Recipe};
pub use template::{Asset, Card, Document, DocumentError, Template};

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
    /// Names the asset that the error is about. With `None`, it is about the requested picture.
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

fn damaged(cause: impl ToString) -> Error {
    Error::Damaged(cause.to_string())
}
