//! JPEG, through libjpeg-turbo, which can scale while it decodes.
//!
//! Its bindings turn every warning into an error. So it is given a sanitized copy with only what
//! decoding needs, and the warnings that leave every pixel right are ignored.

use turbojpeg::{Decompressor, Image, PixelFormat, ScalingFactor};

use super::markers::{END, SCAN, Segment, Structure};
use super::{Header, Kind, MAX_METADATA_BYTES, check_size, truncated};
use crate::orientation::Orientation;
use crate::pixels::{Channels, Pixels};
use crate::{Error, Limits, damaged};

const JFIF: u8 = 0xe0;
const EXIF: u8 = 0xe1;
const PROFILE: u8 = 0xe2;
const ADOBE: u8 = 0xee;
const PROGRESSIVE: u8 = 0xc2;
/// Says only that three channels are YCbCr.
const PLAIN_JFIF: &[u8] = b"\xff\xe0\0\x10JFIF\0\x01\x01\0\0\x01\0\x01\0\0";
/// A fatal error replaces an earlier warning, so these warnings cannot hide an error.
const HARMLESS: [&str; 2] = [
    "extraneous bytes before marker",
    "Inconsistent progression sequence",
];

pub fn header(bytes: &[u8], limits: &Limits) -> Result<Header, Error> {
    let structure = Structure::of(bytes)?;
    let is_frame =
        |it: &&Segment<'_>| it.marker & 0xf0 == 0xc0 && ![0xc4, 0xcc].contains(&it.marker);
    let frame = structure
        .segments
        .iter()
        .find(is_frame)
        .ok_or_else(truncated)?;
    let [bits, h1, h0, w1, w0, count] = *frame.payload.first_chunk().ok_or_else(truncated)?;
    let [width, height] = [[w1, w0], [h1, h0]].map(|side| u32::from(u16::from_be_bytes(side)));
    check_size(width, height, limits)?;
    // The lossless, arithmetic and 12-bit kinds are refused, as they are by browsers.
    let channels = match count {
        _ if frame.marker > PROGRESSIVE || bits != 8 => return Err(Error::Unsupported),
        1 => Channels::Grey,
        3 => Channels::Rgb,
        4 => Channels::Cmyk,
        _ => return Err(Error::Unsupported),
    };

    let scans = structure.segments.iter().filter(|it| it.marker == SCAN);
    let (scan_count, most) = (scans.clone().count(), limits.scans);
    if scan_count > most as usize {
        let cause = format!("it has {scan_count} scans, and the limit is {most}");
        return Err(Error::TooLarge(cause));
    }
    // No block can be coded in less than a bit.
    let coded_bits = 8 * scans.map(|scan| scan.whole.len() as u64).sum::<u64>();
    if coded_bits <= u64::from(width / 8) * u64::from(height / 8) {
        return Err(truncated());
    }
    let keeps_coefficients = frame.marker == PROGRESSIVE || scan_count > 1;
    Ok(Header {
        kind: Kind::Jpeg,
        width,
        height,
        orientation: Orientation::of(structure.labelled(EXIF, b"Exif\0\0").next()),
        profile: profile(&structure),
        channels,
        scratch: u64::from(keeps_coefficients) * 2 * u64::from(count),
    })
}

/// Each piece begins with its number and the number of pieces.
fn profile(structure: &Structure<'_>) -> Option<Vec<u8>> {
    let mut pieces: Vec<_> = structure.labelled(PROFILE, b"ICC_PROFILE\0").collect();
    pieces.sort_by_key(|piece| piece.first());
    let pieces: Vec<_> = pieces
        .iter()
        .map(|piece| piece.get(2..))
        .collect::<Option<_>>()?;
    let length: usize = pieces.iter().map(|piece| piece.len()).sum();
    (1..=MAX_METADATA_BYTES)
        .contains(&length)
        .then(|| pieces.concat())
}

pub fn decode(bytes: &[u8], shrink: u32, pixels: &mut Pixels) -> Result<(), Error> {
    let structure = Structure::of(bytes)?;
    let image = Image {
        width: pixels.width as usize,
        pitch: pixels.row_bytes(),
        height: pixels.height as usize,
        format: match pixels.channels {
            Channels::Grey => PixelFormat::GRAY,
            Channels::Cmyk => PixelFormat::CMYK,
            _ => PixelFormat::RGB,
        },
        pixels: &mut pixels.bytes[..],
    };
    let mut decoder = Decompressor::new().map_err(damaged)?;
    let scale = ScalingFactor::new(1, shrink as usize);
    decoder.set_scaling_factor(scale).map_err(damaged)?;
    if let Err(error) = decoder.decompress(&sanitized(&structure), image) {
        // Only the first warning is reported. With no end marker, it could hide missing data.
        if !structure.is_ended {
            return Err(truncated());
        }
        let cause = error.to_string();
        if !HARMLESS.iter().any(|warning| cause.contains(warning)) {
            return Err(damaged(cause.trim_start_matches("TurboJPEG error: ")));
        }
    }
    // Adobe's programs store ink inverted, and say that they wrote the file.
    if pixels.channels == Channels::Cmyk && structure.labelled(ADOBE, b"Adobe").next().is_some() {
        pixels.bytes.iter_mut().for_each(|ink| *ink = !*ink);
    }
    Ok(())
}

fn sanitized(structure: &Structure<'_>) -> Vec<u8> {
    let length: usize = structure.segments.iter().map(|it| it.whole.len()).sum();
    let mut bytes = Vec::with_capacity(length + 32);
    bytes.extend([0xff, 0xd8]);
    if structure.labelled(JFIF, b"JFIF\0").next().is_some() {
        bytes.extend(PLAIN_JFIF);
    }
    let is_sequential = structure.segments.iter().all(|it| it.marker != PROGRESSIVE);
    for segment in &structure.segments {
        let payload_end = bytes.len() + 4 + segment.payload.len();
        if segment.marker < JFIF || segment.marker == ADOBE {
            bytes.extend(segment.whole);
        }
        // These mean nothing unless it is progressive, and some cameras leave them zero.
        if segment.marker == SCAN && is_sequential && segment.payload.len() > 3 {
            bytes[payload_end - 3..payload_end].copy_from_slice(&[0, 63, 0]);
        }
    }
    bytes.extend([0xff, END]);
    bytes
}
