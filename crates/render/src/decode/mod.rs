//! Reading pictures in two steps: the header, which is checked against the limits, then the pixels.

mod gif;
mod jpeg;
mod markers;
mod png;
mod webp;

use crate::orientation::Orientation;
use crate::pixels::{Channels, Pixels};
use crate::recipe::Geometry;
use crate::{Error, Format, Limits, damaged};

/// The most that a profile or other metadata may take. Profiles for print reach 3 MiB.
const MAX_METADATA_BYTES: usize = 8 << 20;
/// Resampling takes memory for each pixel of a side, so a long thin picture needs its own limit.
const MAX_SIDE: u32 = 65_535;
/// The decoder's own scaling is coarse, so the resampler is left at least this factor to shrink by.
const MIN_RESAMPLING: f64 = 2.0;

/// A format that can be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Jpeg,
    Png,
    Webp,
    Gif,
}

impl Kind {
    /// How much of a file [`Kind::of`] looks at.
    pub const SIGNATURE_BYTES: usize = 12;

    pub fn of(bytes: &[u8]) -> Option<Self> {
        match bytes {
            [0xff, 0xd8, 0xff, ..] => Some(Self::Jpeg),
            _ if bytes.starts_with(b"\x89PNG\r\n\x1a\n") => Some(Self::Png),
            _ if bytes.starts_with(b"GIF87a") || bytes.starts_with(b"GIF89a") => Some(Self::Gif),
            _ if bytes.starts_with(b"RIFF") && bytes.get(8..12) == Some(b"WEBP") => {
                Some(Self::Webp)
            }
            _ => None,
        }
    }

    pub(crate) fn nearest_format(self) -> Format {
        match self {
            Self::Jpeg => Format::Jpeg,
            Self::Png | Self::Gif => Format::Png,
            Self::Webp => Format::Webp,
        }
    }
}

pub struct Header {
    pub kind: Kind,
    pub width: u32,
    pub height: u32,
    pub orientation: Orientation,
    pub profile: Option<Vec<u8>>,
    channels: Channels,
    /// What the decoder needs beside the pixels, in bytes for each pixel at full size.
    scratch: u64,
}

impl Header {
    pub fn read(bytes: &[u8], limits: &Limits) -> Result<Self, Error> {
        match Kind::of(bytes).ok_or(Error::Unsupported)? {
            Kind::Jpeg => jpeg::header(bytes, limits),
            Kind::Png => png::header(bytes, limits),
            Kind::Webp => webp::header(bytes, limits),
            Kind::Gif => gif::header(bytes, limits),
        }
    }

    /// How many times smaller the decoder should make the picture.
    pub fn shrink_for(&self, geometry: &Geometry) -> u32 {
        let is_fine = |&shrink: &u32| f64::from(shrink) * MIN_RESAMPLING <= geometry.reduction();
        let shrink = [8, 4, 2].into_iter().find(is_fine);
        shrink.filter(|_| self.kind == Kind::Jpeg).unwrap_or(1)
    }

    pub fn memory(&self, shrink: u32) -> u64 {
        let area = |by| u64::from(self.width.div_ceil(by)) * u64::from(self.height.div_ceil(by));
        area(shrink) * self.channels.count() as u64 + area(1) * self.scratch
    }

    pub fn decode(&self, bytes: &[u8], shrink: u32) -> Result<Pixels, Error> {
        let (width, height) = (self.width.div_ceil(shrink), self.height.div_ceil(shrink));
        let mut pixels = Pixels::blank(width, height, self.channels);
        match self.kind {
            Kind::Jpeg => jpeg::decode(bytes, shrink, &mut pixels),
            Kind::Png => png::decode(bytes, &mut pixels),
            Kind::Webp => webp::decode(bytes, &mut pixels),
            Kind::Gif => gif::decode(bytes, &mut pixels),
        }?;
        Ok(pixels)
    }
}

fn check_size(width: u32, height: u32, limits: &Limits) -> Result<(), Error> {
    let fault = |limit| Error::TooLarge(format!("it is {width} x {height}, and {limit}"));
    match u64::from(width) * u64::from(height) {
        0 => Err(damaged("it has no pixels")),
        pixels if pixels > limits.source_pixels => Err(fault(format!(
            "the limit is {} pixels",
            limits.source_pixels
        ))),
        _ if width.max(height) > MAX_SIDE => Err(fault(format!("a side may be {MAX_SIDE}"))),
        _ => Ok(()),
    }
}

fn truncated() -> Error {
    damaged("it is cut short")
}
