//! A GIF's first frame, in its place on a clear canvas.

use gif::{ColorOutput, DecodeOptions, Decoder, MemoryLimit};

use super::{Header, Kind, check_size, truncated};
use crate::orientation::Orientation;
use crate::pixels::{Channels, Pixels};
use crate::{Error, Limits, damaged};

/// Left, top, width and height.
type Place = [u32; 4];

fn first_frame(bytes: &[u8]) -> Result<(Decoder<&[u8]>, Place), Error> {
    let mut options = DecodeOptions::new();
    options.set_color_output(ColorOutput::RGBA);
    options.allow_unknown_blocks(true);
    // The frame is checked against our own limits, and metadata is no larger than the file.
    options.set_memory_limit(MemoryLimit::Unlimited);
    let mut decoder = options.read_info(bytes).map_err(damaged)?;
    let frame = decoder
        .next_frame_info()
        .map_err(damaged)?
        .ok_or_else(truncated)?;
    let place = [frame.left, frame.top, frame.width, frame.height].map(u32::from);
    Ok((decoder, place))
}

pub fn header(bytes: &[u8], limits: &Limits) -> Result<Header, Error> {
    let (decoder, [left, top, across, down]) = first_frame(bytes)?;
    // Browsers enlarge a canvas that its first frame overflows.
    let width = u32::from(decoder.width()).max(left + across);
    let height = u32::from(decoder.height()).max(top + down);
    check_size(across, down, limits)?;
    check_size(width, height, limits)?;
    Ok(Header {
        kind: Kind::Gif,
        width,
        height,
        orientation: Orientation::UPRIGHT,
        profile: None,
        channels: Channels::Rgba,
        scratch: 5,
    })
}

pub fn decode(bytes: &[u8], canvas: &mut Pixels) -> Result<(), Error> {
    let (mut decoder, [left, top, across, down]) = first_frame(bytes)?;
    let mut frame = Pixels::blank(across, down, Channels::Rgba);
    decoder
        .read_into_buffer(&mut frame.bytes)
        .map_err(damaged)?;
    canvas.paste(&frame.bytes, frame.channels, across, [left, top]);
    Ok(())
}
