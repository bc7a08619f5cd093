//! Inks, profiles and transparency.

use moxcms::ColorProfile;
use thumbring_render::Format;
use turbojpeg::{Colorspace, PixelFormat};

use crate::support::*;

/// In two pieces, the second first.
fn with_profile(jpeg: &[u8], profile: &[u8]) -> Vec<u8> {
    let pieces = profile.chunks(profile.len().div_ceil(2)).zip(1..);
    pieces.fold(jpeg.to_vec(), |jpeg, (piece, number)| {
        with_segment(
            &jpeg,
            0xe2,
            &[b"ICC_PROFILE\0", &[number, 2][..], piece].concat(),
        )
    })
}

/// A sound profile but for its length of tags, each of which would be parsed.
fn with_repeated_tags() -> Vec<u8> {
    let sound = ColorProfile::new_adobe_rgb().encode().unwrap();
    let (count, times) = (usize::from(sound[131]), 20);
    let (table, data) = sound[132..].split_at(12 * count);
    let mut table = table.repeat(times);
    for entry in table.chunks_mut(12) {
        let offset = u32::from_be_bytes(entry[4..8].try_into().unwrap());
        entry[4..8].copy_from_slice(&(offset + (12 * count * (times - 1)) as u32).to_be_bytes());
    }
    let mut profile = [
        &sound[..128],
        &((count * times) as u32).to_be_bytes(),
        &table,
        data,
    ]
    .concat();
    let length = (profile.len() as u32).to_be_bytes();
    profile[..4].copy_from_slice(&length);
    profile
}

#[test]
fn cmyk_and_ycck_become_the_colours_of_their_inks() {
    let inks = [
        [255, 0, 0, 0],
        [0, 255, 255, 0],
        [0, 0, 0, 128],
        [0, 0, 0, 0],
    ];
    // Stored inverted, as the Adobe marker that the encoder writes implies.
    let stored = Picture::draw(64, 64, |x, y| {
        inks[(y / 32 * 2 + x / 32) as usize].map(|ink: u8| !ink)
    });
    for space in [Colorspace::CMYK, Colorspace::YCCK] {
        let jpeg = stored.jpeg_with(PixelFormat::CMYK, |it| it.set_colorspace(space).unwrap());
        // What libvips makes of these inks.
        let wanted = [[0, 157, 228], [236, 33, 40], [137, 136, 137], [255; 3]];
        let picture = shown(&jpeg, 32);
        for ((x, y), [red, green, blue]) in
            [(8, 8), (24, 8), (8, 24), (24, 24)].into_iter().zip(wanted)
        {
            assert_near(picture.at(x, y), [red, green, blue, 255], 18);
        }
    }
}

#[test]
fn wide_gamut_profiles_are_converted_to_srgb_and_left_out() {
    let flat = Picture::draw(32, 32, |_, _| [200, 100, 50, 255]);
    // Worked out from the published matrices and curves of each space.
    for (profile, wanted) in [
        (
            ColorProfile::new_adobe_rgb().encode().unwrap(),
            [227, 100, 42, 255],
        ),
        (
            ColorProfile::new_display_p3().encode().unwrap(),
            [215, 93, 31, 255],
        ),
        (
            ColorProfile::new_srgb().encode().unwrap(),
            [200, 100, 50, 255],
        ),
        (b"not a profile".to_vec(), [200, 100, 50, 255]),
        (with_repeated_tags(), [200, 100, 50, 255]),
    ] {
        let mut info = png::Info::with_size(32, 32);
        (info.color_type, info.icc_profile) = (png::ColorType::Rgba, Some(profile.clone().into()));
        let png = png_of(info, flat.pixels.as_flattened());
        for source in [with_profile(&flat.jpeg(), &profile), png] {
            assert_near(shown(&source, 16).at(8, 8), wanted, 3);
            let bytes = render(&source, wide(16, Format::Jpeg)).unwrap();
            assert_eq!(find(&bytes, b"ICC_PROFILE"), None);
        }
    }
}

#[test]
fn what_is_clear_becomes_white_in_a_jpeg_with_no_dark_fringe() {
    let is_inside = |x, y| (33..95).contains(&x) && (33..95).contains(&y);
    let pale = [255, 255, 200, 255];
    let square = Picture::draw(128, 128, |x, y| if is_inside(x, y) { pale } else { [0; 4] });
    // A lossy one keeps its alpha in a chunk of its own. Pale all over, it has no edge to blur.
    let alpha = |x, y| if is_inside(x, y) { 255 } else { 1 };
    let lossy = Picture::draw(128, 128, |x, y| [255, 255, 200, alpha(x, y)]).webp(false);
    for source in [square.png(), square.webp(true), lossy] {
        let flat = Picture::read(&render(&source, wide(50, Format::Jpeg)).unwrap());
        assert_near(flat.at(1, 1), [255; 4], 2);
        assert_near(flat.at(25, 25), pale, 6);
        assert!(flat.pixels.iter().all(|pixel| pixel[1] > 240));

        for format in [Format::Png, Format::Webp] {
            let clear = Picture::read(&render(&source, wide(50, format)).unwrap());
            assert!(clear.at(1, 1)[3] <= 1 && clear.at(25, 25)[3] == 255);
            assert!(
                clear
                    .pixels
                    .iter()
                    .all(|pixel| pixel[3] < 32 || pixel[1] > 225)
            );
        }
    }
}

#[test]
fn half_clear_is_mixed_with_white() {
    let source = Picture::draw(16, 16, |_, _| [0, 0, 255, 128]).png();
    let flat = Picture::read(&render(&source, wide(8, Format::Jpeg)).unwrap());
    assert_near(flat.at(4, 4), [127, 127, 255, 255], 3);
}
