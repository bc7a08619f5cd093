//! PNG of any depth, palette or interlacing. Of an animation, the still picture is used.

use std::io::Cursor;

use png::{ColorType, Decoder, Transformations};

use super::{Header, Kind, MAX_METADATA_BYTES, check_size, truncated};
use crate::orientation::Orientation;
use crate::pixels::{Channels, Pixels};
use crate::{Error, Limits, damaged};

fn decoder(bytes: &[u8]) -> Decoder<Cursor<&[u8]>> {
    let limits = png::Limits {
        bytes: 2 * MAX_METADATA_BYTES,
    };
    let mut decoder = Decoder::new_with_limits(Cursor::new(bytes), limits);
    decoder.set_transformations(Transformations::normalize_to_color8());
    decoder.set_ignore_text_chunk(true);
    decoder
}

pub fn header(bytes: &[u8], limits: &Limits) -> Result<Header, Error> {
    let mut decoder = decoder(bytes);
    let (width, height) = decoder.read_header_info().map_err(damaged)?.size();
    check_size(width, height, limits)?;
    check_whole(bytes)?;
    let reader = decoder.read_info().map_err(damaged)?;
    let (info, (colours, _)) = (reader.info(), reader.output_color_type());
    Ok(Header {
        kind: Kind::Png,
        width,
        height,
        orientation: Orientation::of(info.exif_metadata.as_deref()),
        profile: info.icc_profile.as_deref().map(<[u8]>::to_vec),
        channels: match colours {
            ColorType::Grayscale => Channels::Grey,
            ColorType::Rgb => Channels::Rgb,
            _ => Channels::Rgba,
        },
        scratch: 0,
    })
}

/// Fails if the file ends within its image data. A missing last chunk is forgiven.
fn check_whole(bytes: &[u8]) -> Result<(), Error> {
    let mut rest = &bytes[8..];
    while let Some((&[a, b, c, d, ref name @ ..], after)) = rest.split_first_chunk::<8>() {
        let length = u32::from_be_bytes([a, b, c, d]) as usize;
        match after.get(length.saturating_add(4)..) {
            None if name == b"IDAT" => return Err(truncated()),
            Some(after) if name != b"IEND" => rest = after,
            _ => break,
        }
    }
    Ok(())
}

pub fn decode(bytes: &[u8], pixels: &mut Pixels) -> Result<(), Error> {
    // The decoder looks past the last of the data, for a chunk that may be missing.
    let ended;
    let bytes = match memchr::memmem::rfind(bytes, b"IEND") {
        Some(_) => bytes,
        None => {
            ended = [bytes, b"\0\0\0\0IEND\xae\x42\x60\x82"].concat();
            &ended
        }
    };
    let mut reader = decoder(bytes).read_info().map_err(damaged)?;
    let frame = reader.next_frame(&mut pixels.bytes).map_err(damaged)?;
    if (frame.width, frame.height) != (pixels.width, pixels.height) {
        return Err(damaged("its first frame is not of its size"));
    }
    if frame.color_type == ColorType::GrayscaleAlpha {
        // From the end, so that each pair is read before anything is written over it.
        for index in (0..pixels.bytes.len() / 4).rev() {
            let [grey, alpha] = [0, 1].map(|offset| pixels.bytes[2 * index + offset]);
            pixels.bytes[4 * index..][..4].copy_from_slice(&[grey, grey, grey, alpha]);
        }
    }
    Ok(())
}
