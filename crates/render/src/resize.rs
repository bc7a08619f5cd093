//! Lanczos resampling, with the vector instructions that the processor has.

use fast_image_resize::images::{TypedImage, TypedImageRef};
use fast_image_resize::pixels::{U8, U8x3, U8x4};
use fast_image_resize::{MulDiv, PixelTrait, ResizeOptions, Resizer};

use crate::pixels::{Channels, Pixels};
use crate::recipe::Geometry;
use crate::{Error, damaged};

/// Each source pixel along a side has six weights, held in two precisions.
const WEIGHT_BYTES: u64 = 128;

/// What resizing a picture of this size takes beyond the picture itself.
pub fn memory(width: u32, height: u32, to: &Geometry) -> u64 {
    let [width, height] = [width, height].map(u64::from);
    let between_passes = (width * u64::from(to.height)).max(height * u64::from(to.width));
    4 * between_passes + WEIGHT_BYTES * (width + height)
}

/// `shrink` is how many times smaller than the geometry's source the decoder has made the pixels.
pub fn apply(source: Pixels, to: &Geometry, shrink: u32) -> Result<Pixels, Error> {
    if (source.width, source.height) == (to.width, to.height) {
        return Ok(source);
    }
    let [left, top, width, height] = to.crop.map(|length| length / f64::from(shrink));
    let options = ResizeOptions::new().crop(left, top, width, height);
    let options = options.use_alpha(false);
    match source.channels {
        Channels::Grey => resample::<U8>(source, to, &options),
        Channels::Rgb => resample::<U8x3>(source, to, &options),
        Channels::Rgba | Channels::Cmyk => resample::<U8x4>(source, to, &options),
    }
}

fn resample<P: PixelTrait>(
    mut source: Pixels,
    to: &Geometry,
    options: &ResizeOptions,
) -> Result<Pixels, Error> {
    // Weighted by alpha, so that the colour of what cannot be seen makes no fringe. The resizer
    // would do this too, but on a copy.
    let alpha = (source.channels == Channels::Rgba).then(MulDiv::new);
    if let Some(alpha) = &alpha {
        let mut view = view::<P>(&mut source)?;
        alpha
            .multiply_alpha_inplace_typed(&mut view)
            .map_err(damaged)?;
    }
    let mut result = Pixels::blank(to.width, to.height, source.channels);
    let from = TypedImageRef::<P>::from_buffer(source.width, source.height, &source.bytes);
    let mut onto = view::<P>(&mut result)?;
    let done = Resizer::new().resize_typed(&from.map_err(damaged)?, &mut onto, options);
    done.map_err(damaged)?;
    if let Some(alpha) = &alpha {
        alpha
            .divide_alpha_inplace_typed(&mut onto)
            .map_err(damaged)?;
    }
    Ok(result)
}

fn view<P: PixelTrait>(pixels: &mut Pixels) -> Result<TypedImage<'_, P>, Error> {
    TypedImage::from_buffer(pixels.width, pixels.height, &mut pixels.bytes).map_err(damaged)
}
