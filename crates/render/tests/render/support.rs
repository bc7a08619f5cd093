//! Making pictures in each format, and reading results back without the crate under test.

use std::io::Cursor;

use thumbring_render::{Error, Format, Job, Limits, Recipe};
use turbojpeg::{Compressor, Image, PixelFormat};

pub type Rgba = [u8; 4];

pub const RED: Rgba = [220, 30, 30, 255];
pub const GREEN: Rgba = [30, 200, 30, 255];
pub const BLUE: Rgba = [30, 30, 220, 255];
pub const YELLOW: Rgba = [230, 220, 40, 255];
pub const CORNERS: [Rgba; 4] = [RED, GREEN, BLUE, YELLOW];

pub struct Picture {
    pub width: u32,
    pub height: u32,
    pub pixels: Vec<Rgba>,
}

impl Picture {
    pub fn draw(width: u32, height: u32, colour: impl Fn(u32, u32) -> Rgba) -> Self {
        let pixels = (0..width * height)
            .map(|at| colour(at % width, at / width))
            .collect();
        Self {
            width,
            height,
            pixels,
        }
    }

    /// In the colours of [`CORNERS`], row by row.
    pub fn quarters(width: u32, height: u32) -> Self {
        Self::draw(width, height, |x, y| {
            CORNERS[(2 * y / height * 2 + 2 * x / width) as usize]
        })
    }

    /// Reads a PNG, a JPEG or a WebP.
    pub fn read(bytes: &[u8]) -> Self {
        let (width, height, samples) = if bytes.starts_with(b"RIFF") {
            let image = webp::Decoder::new(bytes).decode().unwrap();
            (image.width(), image.height(), image.to_vec())
        } else if bytes.starts_with(b"\x89PNG") {
            let mut reader = png::Decoder::new(Cursor::new(bytes)).read_info().unwrap();
            let mut samples = vec![0; reader.output_buffer_size().unwrap()];
            let frame = reader.next_frame(&mut samples).unwrap();
            (frame.width, frame.height, samples)
        } else {
            let image = turbojpeg::decompress(bytes, PixelFormat::RGB).unwrap();
            (image.width as u32, image.height as u32, image.pixels)
        };
        let pixel = |samples: &[u8]| match *samples {
            [grey] => [grey, grey, grey, 255],
            [red, green, blue] => [red, green, blue, 255],
            _ => samples.try_into().unwrap(),
        };
        let pixels = samples.chunks(samples.len() / (width * height) as usize);
        Self {
            width,
            height,
            pixels: pixels.map(pixel).collect(),
        }
    }

    pub fn size(&self) -> (u32, u32) {
        (self.width, self.height)
    }

    pub fn at(&self, x: u32, y: u32) -> Rgba {
        self.pixels[(y * self.width + x) as usize]
    }

    #[track_caller]
    pub fn assert_quarters(&self, wanted: [Rgba; 4]) {
        for ((x, y), wanted) in [(1, 1), (3, 1), (1, 3), (3, 3)].into_iter().zip(wanted) {
            assert_near(self.at(x * self.width / 4, y * self.height / 4), wanted, 8);
        }
    }

    pub fn png(&self) -> Vec<u8> {
        let mut info = png::Info::with_size(self.width, self.height);
        info.color_type = png::ColorType::Rgba;
        png_of(info, self.pixels.as_flattened())
    }

    pub fn jpeg(&self) -> Vec<u8> {
        self.jpeg_with(PixelFormat::RGBA, |_| {})
    }

    /// `format` says what the four channels are.
    pub fn jpeg_with(&self, format: PixelFormat, set: impl Fn(&mut Compressor)) -> Vec<u8> {
        let mut encoder = Compressor::new().unwrap();
        set(&mut encoder);
        let (width, height) = (self.width as usize, self.height as usize);
        let pixels = self.pixels.as_flattened();
        let image = Image {
            pixels,
            width,
            pitch: 4 * width,
            height,
            format,
        };
        encoder.compress_to_vec(image).unwrap()
    }

    pub fn webp(&self, is_lossless: bool) -> Vec<u8> {
        let encoder = webp::Encoder::from_rgba(self.pixels.as_flattened(), self.width, self.height);
        encoder.encode_simple(is_lossless, 90.0).unwrap().to_vec()
    }
}

pub fn png_of(info: png::Info<'_>, samples: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = png::Encoder::with_info(&mut bytes, info)
        .unwrap()
        .write_header()
        .unwrap();
    writer.write_image_data(samples).unwrap();
    writer.finish().unwrap();
    bytes
}

/// A red frame at (10, 10) on a canvas of 40 x 30, and then a green one.
pub fn gif() -> Vec<u8> {
    let (mut bytes, palette) = (Vec::new(), [&RED[..3], &GREEN[..3]].concat());
    let mut encoder = gif::Encoder::new(&mut bytes, 40, 30, &palette).unwrap();
    for colour in [0, 1] {
        let mut frame = gif::Frame::from_indexed_pixels(30, 20, vec![colour; 600], None);
        (frame.left, frame.top, frame.interlaced) = (10, 10, true);
        encoder.write_frame(&frame).unwrap();
    }
    drop(encoder);
    bytes
}

/// Puts a segment at the start of a JPEG.
pub fn with_segment(jpeg: &[u8], marker: u8, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u16 + 2).to_be_bytes();
    [&jpeg[..2], &[0xff, marker], &length, payload, &jpeg[2..]].concat()
}

pub fn find(bytes: &[u8], part: &[u8]) -> Option<usize> {
    memchr::memmem::find(bytes, part)
}

pub fn wide(width: u32, format: Format) -> Recipe {
    Recipe {
        width: Some(width),
        format: Some(format),
        ..Recipe::default()
    }
}

pub fn render(source: &[u8], recipe: Recipe) -> Result<Vec<u8>, Error> {
    Job::plan(source, recipe, &Limits::default())?.run()
}

/// The result at a width, with no loss after the resize.
pub fn shown(source: &[u8], width: u32) -> Picture {
    Picture::read(&render(source, wide(width, Format::Png)).unwrap())
}

#[track_caller]
pub fn assert_near(found: Rgba, wanted: Rgba, slack: u8) {
    let is_near = found
        .iter()
        .zip(wanted)
        .all(|(a, b)| a.abs_diff(b) <= slack);
    assert!(is_near, "{found:?} is not {wanted:?}");
}
