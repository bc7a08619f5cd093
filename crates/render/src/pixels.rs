//! A decoded picture: rows from the top, with one byte a channel and no padding.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Channels {
    Grey,
    Rgb,
    /// Not multiplied by alpha.
    Rgba,
    /// 0 is no ink.
    Cmyk,
}

impl Channels {
    pub fn count(self) -> usize {
        match self {
            Self::Grey => 1,
            Self::Rgb => 3,
            Self::Rgba | Self::Cmyk => 4,
        }
    }
}

pub struct Pixels {
    pub width: u32,
    pub height: u32,
    pub channels: Channels,
    pub bytes: Vec<u8>,
}

impl Pixels {
    pub fn blank(width: u32, height: u32, channels: Channels) -> Self {
        Self {
            width,
            height,
            channels,
            bytes: vec![0; width as usize * height as usize * channels.count()],
        }
    }

    pub fn row_bytes(&self) -> usize {
        self.width as usize * self.channels.count()
    }

    /// Copies rows of `width` pixels to a place at which they fit. RGB may be put on RGBA.
    pub fn paste(&mut self, bytes: &[u8], channels: Channels, width: u32, [left, top]: [u32; 2]) {
        let (row_bytes, skipped) = (self.row_bytes(), left as usize * self.channels.count());
        let rows = self.bytes.chunks_exact_mut(row_bytes).skip(top as usize);
        for (row, part) in rows.zip(bytes.chunks_exact(width as usize * channels.count())) {
            if channels == self.channels {
                row[skipped..][..part.len()].copy_from_slice(part);
                continue;
            }
            let pixels = row[skipped..].as_chunks_mut().0.iter_mut();
            for (pixel, &[red, green, blue]) in pixels.zip(part.as_chunks().0) {
                *pixel = [red, green, blue, 255];
            }
        }
    }

    /// Makes each pixel, of `N` channels, into one of red, green and blue.
    pub fn into_rgb<const N: usize>(self, convert: impl Fn([u8; N]) -> [u8; 3]) -> Self {
        let pixels = self.bytes.as_chunks::<N>().0.iter();
        Self {
            channels: Channels::Rgb,
            bytes: pixels.flat_map(|&pixel| convert(pixel)).collect(),
            ..self
        }
    }

    /// Drops alpha, showing white where it was less than full.
    pub fn on_white(self) -> Self {
        match self.channels {
            Channels::Rgba => self.into_rgb(|[red, green, blue, alpha]| {
                [red, green, blue].map(|value| 255 - product(255 - value, alpha))
            }),
            _ => self,
        }
    }

    /// For RGBA that is opaque. It needs no new memory.
    pub fn without_alpha(mut self) -> Self {
        let count = self.bytes.len() / 4;
        // Four bytes move faster than three, and the next pixel overwrites the fourth.
        for pixel in 0..count {
            self.bytes.copy_within(4 * pixel..4 * pixel + 4, 3 * pixel);
        }
        self.bytes.truncate(3 * count);
        self.channels = Channels::Rgb;
        self
    }

    pub fn is_opaque(&self) -> bool {
        let pixels = self.bytes.as_chunks::<4>().0;
        self.channels != Channels::Rgba || pixels.iter().all(|pixel| pixel[3] == 255)
    }
}

/// Multiplies two fractions in which 255 stands for one.
fn product(a: u8, b: u8) -> u8 {
    ((u16::from(a) * u16::from(b) + 127) / 255) as u8
}
