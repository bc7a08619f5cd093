//! The EXIF orientation, which says how the stored rows must be turned to be upright.

use crate::pixels::{Channels, Pixels};

const TAG: u32 = 0x0112;
const LONG: u32 = 4;

/// The tag's value, from 1 to 8.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Orientation(u32);

impl Orientation {
    pub const UPRIGHT: Self = Self(1);

    pub fn of(exif: Option<&[u8]>) -> Self {
        let value = exif.and_then(tag).filter(|value| (1..=8).contains(value));
        value.map_or(Self::UPRIGHT, Self)
    }

    pub fn swaps_sides(self) -> bool {
        self.0 > 4
    }

    pub fn make_upright(self, pixels: Pixels) -> Pixels {
        match pixels.channels {
            _ if self == Self::UPRIGHT => pixels,
            Channels::Grey => self.turn::<1>(&pixels),
            Channels::Rgb => self.turn::<3>(&pixels),
            Channels::Rgba | Channels::Cmyk => self.turn::<4>(&pixels),
        }
    }

    fn turn<const N: usize>(self, stored: &Pixels) -> Pixels {
        let mut upright = match self.swaps_sides() {
            true => Pixels::blank(stored.height, stored.width, stored.channels),
            false => Pixels::blank(stored.width, stored.height, stored.channels),
        };
        let (width, height) = (stored.width as usize, stored.height as usize);
        let (from_right, from_bottom) = (
            matches!(self.0, 2 | 3 | 7 | 8),
            matches!(self.0, 3 | 4 | 6 | 7),
        );
        let source = stored.bytes.as_chunks::<N>().0;
        let rows = upright.bytes.as_chunks_mut::<N>().0;
        for (y, row) in rows.chunks_mut(upright.width as usize).enumerate() {
            for (x, pixel) in row.iter_mut().enumerate() {
                let (x, y) = if self.swaps_sides() { (y, x) } else { (x, y) };
                let x = if from_right { width - 1 - x } else { x };
                let y = if from_bottom { height - 1 - y } else { y };
                *pixel = source[y * width + x];
            }
        }
        upright
    }
}

/// Reads only the first directory. A full parser would fail on errors elsewhere, which are common,
/// and can be led to allocate without bound.
fn tag(exif: &[u8]) -> Option<u32> {
    let tiff = exif.strip_prefix(b"Exif\0\0").unwrap_or(exif);
    let number = |at: usize, length: usize| {
        let bytes = tiff.get(at..)?.get(..length)?.iter();
        let push = |all: u32, &byte| all << 8 | u32::from(byte);
        Some(match tiff.starts_with(b"II") {
            true => bytes.rfold(0, push),
            false => bytes.fold(0, push),
        })
    };
    let directory = number(4, 4)? as usize;
    let mut entries = (0..number(directory, 2)? as usize).map(|n| directory + 2 + 12 * n);
    let entry = entries.find(|&entry| number(entry, 2) == Some(TAG))?;
    number(entry + 8, if number(entry + 2, 2)? == LONG { 4 } else { 2 })
}
