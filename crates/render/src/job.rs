//! Resizing one picture. A card's pictures go the same way, but are not encoded.

use crate::decode::Header;
use crate::encode::Encoding;
use crate::pixels::Pixels;
use crate::recipe::{Format, Geometry, Recipe};
use crate::{Error, Limits, colour, resize};

/// A render that is within its limits, and for which no pixels have been allocated yet.
pub struct Job<B> {
    resizing: Resizing<B>,
    encoding: Encoding,
}

impl<B: AsRef<[u8]>> Job<B> {
    /// Reads only the picture's header, and checks the picture and the result against the limits.
    pub fn plan(source: B, recipe: Recipe, limits: &Limits) -> Result<Self, Error> {
        let header = Header::read(source.as_ref(), limits)?;
        let encoding = Encoding::choose(&recipe, header.kind);
        let geometry = match header.orientation.swaps_sides() {
            true => recipe.transposed().geometry(header.width, header.height),
            false => recipe.geometry(header.width, header.height),
        };
        geometry.check(encoding.format, limits)?;
        Ok(Self {
            resizing: Resizing {
                source,
                header,
                geometry,
            },
            encoding,
        })
    }

    pub fn format(&self) -> Format {
        self.encoding.format
    }

    /// A generous estimate of the bytes that [`Job::run`] allocates.
    pub fn memory(&self) -> u64 {
        let pixels = self.resizing.geometry.pixels();
        self.resizing.memory() + pixels * self.encoding.bytes_per_pixel()
    }

    /// The result is upright, in sRGB, and has no metadata.
    pub fn run(self) -> Result<Vec<u8>, Error> {
        self.encoding.write(self.resizing.run()?)
    }
}

/// The steps from a file to upright sRGB pixels of a set size.
pub(crate) struct Resizing<B> {
    pub source: B,
    pub header: Header,
    /// In the orientation in which the picture is stored.
    pub geometry: Geometry,
}

impl<B: AsRef<[u8]>> Resizing<B> {
    /// The bytes that decoding and resampling allocate, without the resulting pixels.
    pub fn memory(&self) -> u64 {
        let (header, geometry) = (&self.header, &self.geometry);
        let shrink = header.shrink_for(geometry);
        let [width, height] = [header.width, header.height].map(|side| side.div_ceil(shrink));
        header.memory(shrink) + resize::memory(width, height, geometry)
    }

    pub fn run(self) -> Result<Pixels, Error> {
        let shrink = self.header.shrink_for(&self.geometry);
        let pixels = self.header.decode(self.source.as_ref(), shrink)?;
        let pixels = resize::apply(pixels, &self.geometry, shrink)?;
        let pixels = colour::to_srgb(pixels, self.header.profile.as_deref());
        Ok(self.header.orientation.make_upright(pixels))
    }
}
