//! WebP, lossy or lossless, through libwebp. Of an animation, the first frame is used.
//!
//! The decoder is given only the frame's own chunks, so flaws in the rest cannot trouble it.

use webp::{BitstreamFeatures, Decoder};

use super::{Header, Kind, MAX_METADATA_BYTES, check_size, truncated};
use crate::orientation::Orientation;
use crate::pixels::{Channels, Pixels};
use crate::{Error, Limits, damaged};

/// Its name, what it holds, and everything from its start on.
type Chunk<'a> = (&'a [u8], &'a [u8], &'a [u8]);

/// Ends at the first chunk that is not whole.
fn chunks(mut bytes: &[u8]) -> impl Iterator<Item = Chunk<'_>> {
    std::iter::from_fn(move || {
        let (&[ref name @ .., a, b, c, d], rest) = bytes.split_first_chunk::<8>()?;
        let length = u32::from_le_bytes([a, b, c, d]) as usize;
        let chunk = (&name[..], rest.get(..length)?, bytes);
        bytes = rest.get(length.next_multiple_of(2)..).unwrap_or_default();
        Some(chunk)
    })
}

fn named<'a>(file: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    Some(chunks(&file[12..]).find(|chunk| chunk.0 == name)?.1)
}

fn two_numbers(bytes: &[u8]) -> Option<[u32; 2]> {
    let [a, b, c, d, e, f] = *bytes.first_chunk()?;
    Some([[a, b, c, 0], [d, e, f, 0]].map(u32::from_le_bytes))
}

/// The frame's chunks, and for an animation its place on the canvas.
fn first_frame(file: &[u8]) -> Option<(&[u8], Option<[u32; 2]>)> {
    let (within, place) = match named(file, b"ANMF") {
        Some(frame) => (
            frame.get(16..)?,
            Some(two_numbers(frame)?.map(|half| 2 * half)),
        ),
        None => (&file[12..], None),
    };
    let mut alpha = None;
    for (name, data, onward) in chunks(within) {
        let start = match name {
            b"VP8 " => alpha.unwrap_or(onward),
            b"VP8L" => onward,
            _ => {
                alpha = alpha.or((name == b"ALPH").then_some(onward));
                continue;
            }
        };
        return Some((&start[..start.len() - onward.len() + 8 + data.len()], place));
    }
    None
}

pub fn header(bytes: &[u8], limits: &Limits) -> Result<Header, Error> {
    let (frame, place) = first_frame(bytes).ok_or_else(truncated)?;
    let features =
        BitstreamFeatures::new(frame).ok_or_else(|| damaged("its frame is malformed"))?;
    let (mut width, mut height) = (features.width(), features.height());
    if let Some([left, top]) = place {
        let canvas = named(bytes, b"VP8X").and_then(|it| two_numbers(it.get(4..)?));
        let [right, bottom] = canvas.unwrap_or_default();
        (width, height) = (
            (left + width).max(right + 1),
            (top + height).max(bottom + 1),
        );
    }
    check_size(width, height, limits)?;
    let profile = named(bytes, b"ICCP").filter(|it| it.len() <= MAX_METADATA_BYTES);
    Ok(Header {
        kind: Kind::Webp,
        width,
        height,
        orientation: Orientation::of(named(bytes, b"EXIF")),
        profile: profile.map(<[u8]>::to_vec),
        channels: match features.has_alpha() || place.is_some() {
            true => Channels::Rgba,
            false => Channels::Rgb,
        },
        scratch: 8,
    })
}

pub fn decode(bytes: &[u8], canvas: &mut Pixels) -> Result<(), Error> {
    let (frame, place) = first_frame(bytes).ok_or_else(truncated)?;
    let frame = Decoder::new(frame).decode();
    let frame = frame.ok_or_else(|| damaged("its frame cannot be decoded"))?;
    let channels = if frame.is_alpha() {
        Channels::Rgba
    } else {
        Channels::Rgb
    };
    canvas.paste(&frame, channels, frame.width(), place.unwrap_or_default());
    Ok(())
}
