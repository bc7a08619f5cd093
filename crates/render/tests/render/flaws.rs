//! Flaws that are forgiven, damage that is not, and the limits.

use thumbring_render::{Error, Format, Job, Limits};
use turbojpeg::PixelFormat;

use crate::support::*;

fn noisy() -> Picture {
    let noise = |x: u32, y: u32| fastrand::Rng::with_seed((y * 96 + x).into()).u32(..);
    Picture::draw(96, 64, |x, y| (noise(x, y) | 0xff).to_be_bytes())
}

fn progressive(picture: &Picture) -> Vec<u8> {
    picture.jpeg_with(PixelFormat::RGBA, |it| it.set_progressive(true).unwrap())
}

fn each_kind() -> [Vec<u8>; 6] {
    let it = noisy();
    [
        it.jpeg(),
        progressive(&it),
        it.png(),
        it.webp(true),
        it.webp(false),
        gif(),
    ]
}

/// The cause for which planning alone refuses, so before any pixel is allocated.
fn too_large(source: &[u8], limits: Limits) -> String {
    match Job::plan(source, wide(64, Format::Png), &limits).err() {
        Some(Error::TooLarge(cause)) => cause,
        other => panic!("{other:?}"),
    }
}

#[test]
fn flaws_that_browsers_forgive_change_no_pixel() {
    let (jpeg, png) = (noisy().jpeg(), noisy().png());
    let spliced = |at: usize, extra: &[u8]| [&jpeg[..at], extra, &jpeg[at..]].concat();
    let changed = |at: usize, value| [&jpeg[..at], &[value], &jpeg[at + 1..]].concat();
    let [tables, scan] = [0xdb, 0xda].map(|marker| find(&jpeg, &[0xff, marker]).unwrap());
    let end = jpeg.len() - 2;
    for (flaw, sound, flawed) in [
        (
            "stray bytes in the header",
            &jpeg,
            spliced(tables, b"\0\0junk"),
        ),
        ("padding before a marker", &jpeg, spliced(scan, b"\xff\xff")),
        ("stray bytes before the end", &jpeg, spliced(end, &[0; 40])),
        (
            "bytes after the end",
            &jpeg,
            spliced(end + 2, b"\xff\xd8 a video"),
        ),
        ("no end marker", &jpeg, jpeg[..end].to_vec()),
        ("an unknown JFIF version", &jpeg, changed(11, 9)),
        (
            "a scan with no spectral range",
            &jpeg,
            changed(scan + 12, 0),
        ),
        (
            "broken EXIF",
            &jpeg,
            with_segment(&jpeg, 0xe1, b"Exif\0\0MM\0\x2a\xff"),
        ),
        (
            "a broken profile",
            &jpeg,
            with_segment(&jpeg, 0xe2, b"ICC_PROFILE\0\x07"),
        ),
        ("no last chunk", &png, png[..png.len() - 12].to_vec()),
        (
            "bytes after the last chunk",
            &png,
            [&png[..], b"and more"].concat(),
        ),
    ] {
        let rendered = render(&flawed, wide(48, Format::Png));
        let rendered = rendered.unwrap_or_else(|error| panic!("{flaw}: {error}"));
        assert!(
            Picture::read(&rendered).pixels == shown(sound, 48).pixels,
            "{flaw}"
        );
    }
}

#[test]
fn a_file_that_is_cut_short_is_damaged() {
    for (kind, mut source) in each_kind().into_iter().enumerate() {
        // Only the first of the GIF's two frames matters.
        source.truncate(source.len() / if kind == 5 { 2 } else { 1 });
        for tenths in 2..10 {
            let cut = &source[..(source.len() * tenths / 10).max(13)];
            let result = render(cut, wide(48, Format::Png));
            assert!(
                matches!(result, Err(Error::Damaged(_))),
                "{kind} at {tenths}: {result:?}"
            );
        }
    }
    // Also when something has put an end marker on it.
    let jpeg = noisy().jpeg();
    let patched = [&jpeg[..jpeg.len() / 2], b"\xff\xd9"].concat();
    assert!(matches!(
        render(&patched, wide(48, Format::Png)),
        Err(Error::Damaged(_))
    ));
}

#[test]
fn a_header_that_claims_too_much_is_refused_before_allocating() {
    let claiming = |side: u16| {
        let mut jpeg = noisy().jpeg();
        let frame = find(&jpeg, &[0xff, 0xc0]).unwrap();
        jpeg[frame + 5..][..4].copy_from_slice([side.to_be_bytes(); 2].as_flattened());
        jpeg
    };
    let (mut png, mut gif) = (Vec::new(), gif());
    drop(png::Encoder::new(&mut png, 60_000, 60_000).write_header());
    gif[6..10].copy_from_slice([60_000_u16.to_le_bytes(); 2].as_flattened());
    for source in [claiming(60_000), png, gif] {
        assert!(too_large(&source, Limits::default()).contains("60000 x 60000"));
    }
    // Within the limit, but far more than its data could fill.
    let hollow = Job::plan(claiming(7000), wide(64, Format::Png), &Limits::default());
    assert!(matches!(hollow.err(), Some(Error::Damaged(_))));
}

#[test]
fn each_limit_is_named() {
    let usual = Limits::default();
    for source in each_kind() {
        assert!(
            too_large(
                &source,
                Limits {
                    source_pixels: 999,
                    ..usual
                }
            )
            .contains("999 pixels")
        );
        assert!(
            too_large(
                &source,
                Limits {
                    output_pixels: 99,
                    ..usual
                }
            )
            .contains("99 pixels")
        );
    }
    assert!(too_large(&progressive(&noisy()), Limits { scans: 3, ..usual }).contains("10 scans"));
}

#[test]
fn no_mutation_makes_it_panic() {
    let limits = Limits {
        source_pixels: 200_000,
        ..Limits::default()
    };
    let (mut random, mut outcomes) = (fastrand::Rng::with_seed(8), [0, 0]);
    for sound in each_kind() {
        for _ in 0..400 {
            let mut source = sound.clone();
            for _ in 0..random.u8(1..4) {
                let within = source.len().min(1 << random.u8(5..16));
                source[random.usize(..within)] = random.u8(..);
            }
            let result = Job::plan(source, wide(20, Format::Jpeg), &limits).and_then(Job::run);
            outcomes[usize::from(result.is_ok())] += 1;
        }
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}
