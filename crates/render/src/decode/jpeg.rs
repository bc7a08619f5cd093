//! JPEG, through libjpeg-turbo, which can scale while it decodes.
//!
//! Its bindings turn every warning into an error. So it is given a tidied copy that holds only what
//! decoding needs, and the warnings that leave every pixel right are let pass.

use turbojpeg::{Decompressor, Image, PixelFormat, ScalingFactor};

use super::markers::{END, Outline, SCAN, Segment};
use super::{Header, Kind, METADATA_BYTES, check_size, cut_short};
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
/// A fatal error takes the place of an earlier warning, so none can hide behind these.
const HARMLESS: [&str; 2] = [
    "extraneous bytes before marker",
    "Inconsistent progression sequence",
];

pub fn header(bytes: &[u8], limits: &Limits) -> Result<Header, Error> {
    let outline = Outline::of(bytes)?;
    let is_frame =
        |it: &&Segment<'_>| it.marker & 0xf0 == 0xc0 && ![0xc4, 0xcc].contains(&it.marker);
    let frame = outline
        .segments
        .iter()
        .find(is_frame)
        .ok_or_else(cut_short)?;
    let [bits, h1, h0, w1, w0, count] = *frame.payload.first_chunk().ok_or_else(cut_short)?;
    let [width, height] = [[w1, w0], [h1, h0]].map(|side| u32::from(u16::from_be_bytes(side)));
    check_size(width, height, limits)?;
    // Nor do browsers read the lossless, arithmetic and 12-bit kinds.
    let channels = match count {
        _ if frame.marker > PROGRESSIVE || bits != 8 => return Err(Error::Unsupported),
        1 => Channels::Grey,
        3 => Channels::Rgb,
        4 => Channels::Cmyk,
        _ => return Err(Error::Unsupported),
    };

    let scans = outline.segments.iter().filter(|it| it.marker == SCAN);
    let (scan_count, most) = (scans.clone().count(), limits.scans);
    if scan_count > most as usize {
        let cause = format!("it has {scan_count} scans, and the limit is {most}");
        return Err(Error::TooLarge(cause));
    }
    // No block can be coded in less than a bit.
    let coded_bits = 8 * scans.map(|scan| scan.whole.len() as u64).sum::<u64>();
    if coded_bits <= u64::from(width / 8) * u64::from(height / 8) {
        return Err(cut_short());
    }
    let keeps_coefficients = frame.marker == PROGRESSIVE || scan_count > 1;
    Ok(Header {
        kind: Kind::Jpeg,
        width,
        height,
        orientation: Orientation::of(outline.labelled(EXIF, b"Exif\0\0").next()),
        profile: profile(&outline),
        channels,
        scratch: u64::from(keeps_coefficients) * 2 * u64::from(count),
    })
}

/// Each piece begins with its number and the number of pieces.
fn profile(outline: &Outline<'_>) -> Option<Vec<u8>> {
    let mut pieces: Vec<_> = outline.labelled(PROFILE, b"ICC_PROFILE\0").collect();
    pieces.sort_by_key(|piece| piece.first());
    let pieces: Vec<_> = pieces
        .iter()
        .map(|piece| piece.get(2..))
        .collect::<Option<_>>()?;
    let length: usize = pieces.iter().map(|piece| piece.len()).sum();
    (1..=METADATA_BYTES)
        .contains(&length)
        .then(|| pieces.concat())
}

pub fn decode(bytes: &[u8], shrink: u32, pixels: &mut Pixels) -> Result<(), Error> {
    let outline = Outline::of(bytes)?;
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
    if let Err(error) = decoder.decompress(&tidied(&outline), image) {
        // Only the first warning is told, so with no end marker any could hide missing data.
        if !outline.is_ended {
            return Err(cut_short());
        }
        let cause = error.to_string();
        if !HARMLESS.iter().any(|warning| cause.contains(warning)) {
            return Err(damaged(cause.trim_start_matches("TurboJPEG error: ")));
        }
    }
    // Adobe's programs store ink inverted, and say that they wrote the file.
    if pixels.channels == Channels::Cmyk && outline.labelled(ADOBE, b"Adobe").next().is_some() {
        pixels.bytes.iter_mut().for_each(|ink| *ink = !*ink);
    }
    Ok(())
}

fn tidied(outline: &Outline<'_>) -> Vec<u8> {
    let length: usize = outline.segments.iter().map(|it| it.whole.len()).sum();
    let mut bytes = Vec::with_capacity(length + 32);
    bytes.extend([0xff, 0xd8]);
    if outline.labelled(JFIF, b"JFIF\0").next().is_some() {
        bytes.extend(PLAIN_JFIF);
    }
    let is_sequential = outline.segments.iter().all(|it| it.marker != PROGRESSIVE);
    for segment in &outline.segments {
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
