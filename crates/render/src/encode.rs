//! Writing sRGB pixels, with no metadata.

use turbojpeg::{Compressor, Image, PixelFormat, Subsamp};

use crate::pixels::{Channels, Pixels};
use crate::{Error, Format, Kind, Recipe};

type Written = Result<Vec<u8>, Box<dyn std::error::Error>>;

/// From this quality up, a JPEG has no chroma subsampling.
const FULL_CHROMA_QUALITY: u8 = 90;

/// How a result is written.
#[derive(Clone, Copy)]
pub struct Encoding {
    pub format: Format,
    quality: u8,
}

impl Encoding {
    /// What the recipe asks for, with defaults that suit a source of this kind.
    pub fn choose(recipe: &Recipe, source: Kind) -> Self {
        let format = recipe.format.unwrap_or(source.nearest_format());
        let quality = recipe.quality.unwrap_or(format.default_quality());
        let quality = quality.clamp(1, 100);
        Self { format, quality }
    }

    /// The memory that each pixel of the result takes while it is written, with the encoder's own.
    pub fn bytes_per_pixel(self) -> u64 {
        match self.format {
            Format::Jpeg | Format::Png => 16,
            Format::Webp => 32,
            Format::Avif => 64,
        }
    }

    pub fn write(self, pixels: Pixels) -> Result<Vec<u8>, Error> {
        let Self { format, quality } = self;
        let pixels = match format == Format::Jpeg || pixels.is_opaque() {
            true => pixels.on_white(),
            false => pixels,
        };
        let written = match format {
            Format::Jpeg => jpeg(&pixels, quality),
            Format::Png => png(&pixels),
            Format::Webp => webp(&in_colour(pixels), quality),
            Format::Avif => avif(&in_colour(pixels), quality),
        };
        written.map_err(|error| Error::Unwritable(error.to_string()))
    }
}

fn in_colour(pixels: Pixels) -> Pixels {
    match pixels.channels {
        Channels::Grey => pixels.into_rgb(|[grey]| [grey; 3]),
        _ => pixels,
    }
}

fn jpeg(pixels: &Pixels, quality: u8) -> Written {
    let (format, sampling) = match pixels.channels {
        Channels::Grey => (PixelFormat::GRAY, Subsamp::Gray),
        _ if quality >= FULL_CHROMA_QUALITY => (PixelFormat::RGB, Subsamp::None),
        _ => (PixelFormat::RGB, Subsamp::Sub2x2),
    };
    let mut encoder = Compressor::new()?;
    encoder.set_quality(quality.into())?;
    encoder.set_subsamp(sampling)?;
    encoder.set_optimize(true)?;
    Ok(encoder.compress_to_vec(Image {
        pixels: &pixels.bytes,
        width: pixels.width as usize,
        pitch: pixels.row_bytes(),
        height: pixels.height as usize,
        format,
    })?)
}

fn png(pixels: &Pixels) -> Written {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, pixels.width, pixels.height);
    encoder.set_color(match pixels.channels {
        Channels::Grey => png::ColorType::Grayscale,
        Channels::Rgb => png::ColorType::Rgb,
        _ => png::ColorType::Rgba,
    });
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&pixels.bytes)?;
    writer.finish()?;
    Ok(bytes)
}

fn webp(pixels: &Pixels, quality: u8) -> Written {
    let layout = match pixels.channels {
        Channels::Rgb => webp::PixelLayout::Rgb,
        _ => webp::PixelLayout::Rgba,
    };
    let encoder = webp::Encoder::new(&pixels.bytes, layout, pixels.width, pixels.height);
    let written = encoder.encode_simple(false, quality.into());
    Ok(written.map_err(|error| format!("{error:?}"))?.to_vec())
}

#[cfg(feature = "avif")]
fn avif(pixels: &Pixels, quality: u8) -> Written {
    use ravif::{BitDepth, Encoder, Img, RGBA8};

    // Its fastest setting, since a client is waiting.
    let encoder = Encoder::new().with_speed(10).with_quality(quality.into());
    let encoder = encoder.with_bit_depth(BitDepth::Eight);
    let rgba = |it: &[u8]| RGBA8::new(it[0], it[1], it[2], it.get(3).copied().unwrap_or(255));
    let all: Vec<_> = pixels
        .bytes
        .chunks_exact(pixels.channels.count())
        .map(rgba)
        .collect();
    let picture = Img::new(&all[..], pixels.width as usize, pixels.height as usize);
    Ok(encoder.encode_rgba(picture)?.avif_file)
}

#[cfg(not(feature = "avif"))]
fn avif(_: &Pixels, _: u8) -> Written {
    Err("this build has no AVIF encoder".into())
}
