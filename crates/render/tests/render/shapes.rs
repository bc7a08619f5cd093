//! Sizes, fits, orientations and the quality of the resize.

use thumbring_render::{Fit, Format, Recipe};

use crate::support::*;

/// A TIFF block with an orientation, and a place that must not get out.
fn exif(orientation: u8) -> Vec<u8> {
    // The GPS block's offset leads nowhere, which must not hide the orientation.
    let [before, after]: [&[u8]; 2] = match orientation % 2 {
        0 => [
            b"MM\0\x2a\0\0\0\x08\0\x02\x88\x25\0\x04\0\0\0\x01\0\0\xff\0",
            b"\x01\x12\0\x03\0\0\0\x01\0",
        ],
        _ => [
            b"II\x2a\0\x08\0\0\0\x02\0\x25\x88\x04\0\x01\0\0\0\0\xff\0\0",
            b"\x12\x01\x03\0\x01\0\0\0",
        ],
    };
    [before, after, &[orientation], &[0; 7], b"GPS 51.5N"].concat()
}

fn fitted(source: &[u8], width: Option<u32>, height: Option<u32>, fit: Fit) -> Picture {
    let recipe = Recipe {
        width,
        height,
        fit,
        ..wide(0, Format::Png)
    };
    Picture::read(&render(source, recipe).unwrap())
}

#[test]
fn each_orientation_comes_out_upright_with_no_metadata() {
    let upright = Picture::quarters(480, 320);
    let (right, bottom) = (479, 319);
    for orientation in 1..=8 {
        // As the standard puts it: where the stored first row and first column are to be seen.
        let (width, height) = if orientation > 4 {
            (320, 480)
        } else {
            (480, 320)
        };
        let stored = Picture::draw(width, height, |column, row| match orientation {
            1 => upright.at(column, row),
            2 => upright.at(right - column, row),
            3 => upright.at(right - column, bottom - row),
            4 => upright.at(column, bottom - row),
            5 => upright.at(row, column),
            6 => upright.at(right - row, column),
            7 => upright.at(right - row, bottom - column),
            _ => upright.at(row, bottom - column),
        });
        let jpeg = with_segment(
            &stored.jpeg(),
            0xe1,
            &[b"Exif\0\0", &exif(orientation)[..]].concat(),
        );
        let jpeg = with_segment(&jpeg, 0xfe, b"GPS in a comment");
        let mut info = png::Info::with_size(width, height);
        (info.color_type, info.exif_metadata) =
            (png::ColorType::Rgba, Some(exif(orientation).into()));

        for source in [jpeg, png_of(info, stored.pixels.as_flattened())] {
            for format in [Format::Jpeg, Format::Png, Format::Webp] {
                let bytes = render(&source, wide(60, format)).unwrap();
                let picture = Picture::read(&bytes);
                assert_eq!(picture.size(), (60, 40), "{orientation}");
                picture.assert_quarters(CORNERS);
                for mark in [&b"GPS "[..], b"Exif", b"eXIf", b"EXIF"] {
                    assert_eq!(find(&bytes, mark), None);
                }
            }
        }
    }
}

#[test]
fn each_fit_gives_its_size_and_none_enlarges() {
    let source = Picture::quarters(400, 200).png();
    for (width, height, fit, wanted) in [
        (Some(100), None, Fit::Contain, (100, 50)),
        (None, Some(100), Fit::Cover, (200, 100)),
        (Some(100), Some(100), Fit::Contain, (100, 50)),
        (Some(100), Some(100), Fit::Cover, (100, 100)),
        (Some(100), Some(100), Fit::Stretch, (100, 100)),
        (None, None, Fit::Contain, (400, 200)),
        (Some(800), Some(800), Fit::Contain, (400, 200)),
        (Some(800), Some(800), Fit::Cover, (200, 200)),
        (Some(800), Some(100), Fit::Stretch, (400, 100)),
    ] {
        let picture = fitted(&source, width, height, fit);
        assert_eq!(picture.size(), wanted, "{width:?} {height:?} {fit:?}");
        picture.assert_quarters(CORNERS);
    }
    assert_eq!(
        shown(&Picture::quarters(2000, 2).jpeg(), 10).size(),
        (10, 1)
    );
}

#[test]
fn cover_keeps_the_middle_and_stretch_keeps_the_sides() {
    let stripes = Picture::draw(1203, 401, |x, _| [RED, GREEN, BLUE][x as usize / 401]);
    for source in [stripes.png(), stripes.jpeg()] {
        let cover = fitted(&source, Some(20), Some(20), Fit::Cover);
        let stretch = fitted(&source, Some(20), Some(20), Fit::Stretch);
        for (x, side) in [(2, RED), (17, BLUE)] {
            assert_near(cover.at(x, 10), GREEN, 8);
            assert_near(stretch.at(x, 10), side, 8);
        }
    }
}

#[test]
fn scaling_while_decoding_stays_close_to_a_full_resize() {
    // Rings that get finer outwards show both aliasing and any shift.
    let rings = Picture::draw(1001, 667, |x, y| {
        let wave = (f64::from(x * x + y * y) / 9000.0).sin();
        [(128.0 + 100.0 * wave) as u8; 4]
    });
    let jpeg = rings.jpeg();
    let whole = Picture::read(&jpeg).png();
    for width in [60, 120, 240] {
        let (quick, full) = (shown(&jpeg, width), shown(&whole, width));
        assert_eq!(quick.size(), full.size());
        let pairs = quick.pixels.iter().zip(&full.pixels);
        let error: usize = pairs.map(|(a, b)| usize::from(a[0].abs_diff(b[0]))).sum();
        assert!(
            error < 3 * full.pixels.len(),
            "{width}: {error} over {}",
            full.pixels.len()
        );
    }
}
