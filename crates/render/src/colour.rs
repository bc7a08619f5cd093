//! Conversion to sRGB. As in a browser, a profile that cannot be used is ignored.

use std::cell::RefCell;
use std::sync::Arc;

use moxcms::{ColorProfile, DataColorSpace, Layout, Transform8BitExecutor, TransformOptions};

use crate::pixels::{Channels, Pixels};

const MAX_TAGS: u64 = 100;

/// Each combination of solid inks in sRGB, some beyond its range. In the index, cyan is 1, magenta
/// 2, yellow 4 and black 8. Fitted by least squares to what libvips makes of untagged CMYK.
#[rustfmt::skip]
const OVERPRINTS: [[i16; 3]; 16] = [
    [255, 255, 255], [-52, 153, 218], [236, 42, 129], [43, 48, 126],
    [268, 222, 31],  [6, 146, 72],    [235, 48, 51],  [53, 43, 54],
    [43, 36, 40],    [21, 39, 47],    [44, 31, 43],   [24, 24, 39],
    [46, 43, 41],    [22, 33, 36],    [42, 27, 36],   [29, 29, 40],
];

type Transform = Arc<Transform8BitExecutor>;

struct CachedTransform {
    profile: Vec<u8>,
    channels: Channels,
    transform: Option<Transform>,
}

thread_local! {
    /// Building a transform takes longer than converting a thumbnail, and most photos on a site
    /// share a profile.
    static LAST: RefCell<Option<CachedTransform>> = const { RefCell::new(None) };
}

/// The result is never CMYK.
pub fn to_srgb(pixels: Pixels, profile: Option<&[u8]>) -> Pixels {
    if let Some(transform) = profile.and_then(|profile| cached_transform(profile, pixels.channels))
    {
        let channels = match pixels.channels {
            Channels::Rgba => Channels::Rgba,
            _ => Channels::Rgb,
        };
        let mut result = Pixels::blank(pixels.width, pixels.height, channels);
        if transform
            .transform(&pixels.bytes, &mut result.bytes)
            .is_ok()
        {
            return result;
        }
    }
    match pixels.channels {
        Channels::Cmyk => pixels.into_rgb(as_printed),
        _ => pixels,
    }
}

/// For CMYK with no profile. Real inks are far duller than the opposites of red, green and blue.
fn as_printed(inks: [u8; 4]) -> [u8; 3] {
    let mut mixed = OVERPRINTS.map(|colour| colour.map(f32::from));
    for (bit, ink) in inks.into_iter().enumerate().rev() {
        let (without, with) = mixed.split_at_mut(1 << bit);
        for (from, to) in without
            .as_flattened_mut()
            .iter_mut()
            .zip(with.as_flattened())
        {
            *from += (to - *from) * f32::from(ink) / 255.0;
        }
    }
    mixed[0].map(|value| value.round() as u8)
}

fn cached_transform(profile: &[u8], channels: Channels) -> Option<Transform> {
    LAST.with_borrow_mut(|last| {
        last.take_if(|last| last.channels != channels || last.profile != profile);
        let known = last.get_or_insert_with(|| CachedTransform {
            profile: profile.to_vec(),
            channels,
            transform: build(profile, channels),
        });
        known.transform.clone()
    })
}

fn build(profile: &[u8], channels: Channels) -> Option<Transform> {
    let profile = ColorProfile::new_from_slice(within_limits(profile)?).ok()?;
    let (from, to) = match (profile.color_space, channels) {
        (DataColorSpace::Gray, Channels::Grey) => (Layout::Gray, Layout::Rgb),
        (DataColorSpace::Rgb, Channels::Rgb) => (Layout::Rgb, Layout::Rgb),
        (DataColorSpace::Rgb, Channels::Rgba) => (Layout::Rgba, Layout::Rgba),
        // `Layout::Rgba` is the library's name for any four channels.
        (DataColorSpace::Cmyk, Channels::Cmyk) => (Layout::Rgba, Layout::Rgb),
        _ => return None,
    };
    let (srgb, options) = (ColorProfile::new_srgb(), TransformOptions::default());
    let transform = profile
        .create_transform_8bit(from, &srgb, to, options)
        .ok()?;
    (from != to || !is_identity(&transform, channels)).then_some(transform)
}

/// Refuses a profile that would take too much memory to parse. Tags may share their data, and the
/// parser copies that data for each tag.
fn within_limits(profile: &[u8]) -> Option<&[u8]> {
    let words = profile.get(128..)?.as_chunks().0.iter();
    let mut words = words.map(|&word| u64::from(u32::from_be_bytes(word)));
    let count = words.next().filter(|&count| count <= MAX_TAGS)?;
    let claimed: u64 = words.skip(2).step_by(3).take(count as usize).sum();
    (claimed <= 8 * profile.len() as u64).then_some(profile)
}

/// Most profiles are equivalent to sRGB, and need no conversion.
fn is_identity(transform: &Transform, channels: Channels) -> bool {
    let level = |index: usize, channel: usize| (index >> (3 * channel) & 7) as u8 * 36;
    let colour = |index| (0..channels.count()).map(move |channel| level(index, channel));
    let colours: Vec<u8> = (0..512).flat_map(colour).collect();
    let mut converted = colours.clone();
    transform.transform(&colours, &mut converted).is_ok()
        && colours
            .iter()
            .zip(converted)
            .all(|(was, is)| was.abs_diff(is) <= 1)
}
