//! Every way of saving a picture gives the same picture.

use png::{BitDepth, ColorType, Info};
use thumbring_render::{Error, Format, Job, Limits, Recipe};
use turbojpeg::{PixelFormat, Subsamp};

use crate::support::*;

fn info(colours: ColorType, depth: BitDepth) -> Info<'static> {
    let mut info = Info::with_size(64, 48);
    (info.color_type, info.bit_depth) = (colours, depth);
    info
}

/// The encoder cannot interlace, so the seven passes are laid out here.
fn interlaced(picture: &Picture) -> Vec<u8> {
    let passes = [
        (0, 0, 8, 8),
        (4, 0, 8, 8),
        (0, 4, 4, 8),
        (2, 0, 4, 4),
        (0, 2, 2, 4),
        (1, 0, 2, 2),
        (0, 1, 1, 2),
    ];
    let (mut rows, mut bytes) = (Vec::new(), Vec::new());
    for (left, top, across, down) in passes {
        for y in (top..picture.height).step_by(down) {
            rows.push(0);
            rows.extend(
                (left..picture.width)
                    .step_by(across)
                    .flat_map(|x| picture.at(x, y)),
            );
        }
    }
    let mut info = info(ColorType::Rgba, BitDepth::Eight);
    info.interlaced = true;
    let mut writer = png::Encoder::with_info(&mut bytes, info)
        .unwrap()
        .write_header()
        .unwrap();
    let data = miniz_oxide::deflate::compress_to_vec_zlib(&rows, 1);
    writer.write_chunk(png::chunk::IDAT, &data).unwrap();
    drop(writer);
    bytes
}

#[test]
fn every_form_of_png_gives_the_same_pixels() {
    let plain = Picture::quarters(64, 48);
    let deep: Vec<_> = plain
        .pixels
        .iter()
        .flat_map(|p| [p[0], p[0], p[1], p[1], p[2], p[2]])
        .collect();
    let index = |pixel: &Rgba| CORNERS.iter().position(|it| it == pixel).unwrap() as u8;
    let packed = plain
        .pixels
        .chunks(4)
        .map(|four| four.iter().fold(0, |byte, it| byte << 2 | index(it)));
    let mut palette = info(ColorType::Indexed, BitDepth::Two);
    palette.palette = Some(CORNERS.iter().flat_map(|it| it[..3].to_vec()).collect());

    let wanted = shown(&plain.png(), 32);
    wanted.assert_quarters(CORNERS);
    for source in [
        png_of(info(ColorType::Rgb, BitDepth::Sixteen), &deep),
        png_of(palette, &packed.collect::<Vec<_>>()),
        interlaced(&plain),
        plain.webp(true),
    ] {
        assert!(shown(&source, 32).pixels == wanted.pixels);
    }
}

#[test]
fn grey_stays_grey_in_every_format() {
    let greys = [20, 90, 160, 230].map(|grey| [grey, grey, grey, 255]);
    let plain = Picture::draw(64, 48, |x, y| greys[(y / 24 * 2 + x / 32) as usize]);
    let samples =
        |take: fn(&Rgba) -> Vec<u8>| plain.pixels.iter().flat_map(take).collect::<Vec<_>>();
    for source in [
        plain.jpeg_with(PixelFormat::RGBA, |it| {
            it.set_subsamp(Subsamp::Gray).unwrap()
        }),
        png_of(
            info(ColorType::Grayscale, BitDepth::Sixteen),
            &samples(|it| vec![it[0]; 2]),
        ),
        png_of(
            info(ColorType::GrayscaleAlpha, BitDepth::Eight),
            &samples(|it| vec![it[0], 255]),
        ),
    ] {
        for format in [Format::Jpeg, Format::Png, Format::Webp] {
            Picture::read(&render(&source, wide(32, format)).unwrap()).assert_quarters(greys);
        }
    }
}

#[test]
fn progressive_and_subsampled_jpegs_match_the_plain_one() {
    let picture = Picture::quarters(333, 211);
    let progressive = picture.jpeg_with(PixelFormat::RGBA, |it| it.set_progressive(true).unwrap());
    for width in [333, 40] {
        assert!(shown(&progressive, width).pixels == shown(&picture.jpeg(), width).pixels);
        for sampling in [
            Subsamp::Sub2x2,
            Subsamp::Sub2x1,
            Subsamp::Sub1x2,
            Subsamp::Sub4x1,
        ] {
            let jpeg = picture.jpeg_with(PixelFormat::RGBA, |it| it.set_subsamp(sampling).unwrap());
            shown(&jpeg, width).assert_quarters(CORNERS);
        }
    }
}

#[test]
fn a_gif_gives_its_first_frame_in_its_place() {
    let picture = shown(&gif(), 40);
    assert_eq!((picture.size(), picture.at(5, 5)[3]), ((40, 30), 0));
    assert_eq!([picture.at(10, 10), picture.at(39, 29)], [RED; 2]);
}

#[test]
fn the_format_is_told_by_content_and_kept_by_default() {
    let picture = Picture::quarters(64, 48);
    let plan = |source| Job::plan(source, Recipe::default(), &Limits::default());
    for (source, wanted) in [
        (picture.jpeg(), Format::Jpeg),
        (picture.png(), Format::Png),
        (picture.webp(false), Format::Webp),
    ] {
        let job = plan(source).unwrap();
        assert_eq!(job.format(), wanted);
        Picture::read(&job.run().unwrap()).assert_quarters(CORNERS);
    }
    assert_eq!(plan(gif()).unwrap().format(), Format::Png);
    for other in [&b""[..], b"<svg/>", b"RIFF\0\0\0\0WAVEfmt "] {
        assert_eq!(plan(other.to_vec()).err(), Some(Error::Unsupported));
    }
}

#[test]
fn a_lower_quality_is_smaller() {
    let source = Picture::draw(96, 96, |x, y| {
        [(x * y) as u8, (x * 7) as u8, (y * 5) as u8, 255]
    })
    .png();
    for format in [Format::Jpeg, Format::Webp, Format::Avif]
        .into_iter()
        .filter(|it| it.is_built())
    {
        let at = |quality| {
            render(
                &source,
                Recipe {
                    quality: Some(quality),
                    ..wide(64, format)
                },
            )
        };
        assert!(at(20).unwrap().len() < at(95).unwrap().len(), "{format:?}");
    }
}

#[cfg(feature = "avif")]
#[test]
fn another_program_reads_the_avif_with_its_colours_and_alpha() {
    let mut picture = Picture::quarters(128, 96);
    picture.pixels[..128 * 12].fill([0; 4]);
    let folder = tempfile::tempdir().unwrap();
    let [avif, png] = ["a.avif", "a.png"].map(|name| folder.path().join(name));
    std::fs::write(
        &avif,
        render(&picture.png(), wide(64, Format::Avif)).unwrap(),
    )
    .unwrap();

    let decoded = std::process::Command::new("avifdec")
        .args([&avif, &png])
        .output();

    assert!(
        decoded
            .expect("avifdec is needed: run `scripts/setup.sh test`")
            .status
            .success()
    );
    let picture = Picture::read(&std::fs::read(png).unwrap());
    picture.assert_quarters(CORNERS);
    assert!(picture.size() == (64, 48) && picture.at(30, 1)[3] < 8);
}

#[test]
fn an_animated_webp_gives_its_first_frame_whatever_its_flags_claim() {
    let chunk = |name: &[u8], data: &[u8]| {
        let padding = vec![0; data.len() % 2];
        [name, &(data.len() as u32).to_le_bytes(), data, &padding].concat()
    };
    let frame = |colour| {
        let still = Picture::draw(30, 20, |_, _| colour).webp(false);
        let place = [5, 0, 0, 5, 0, 0, 29, 0, 0, 19, 0, 0, 99, 0, 0, 0];
        chunk(b"ANMF", &[&place, &still[12..]].concat())
    };
    // Every flag is set, though there is no profile, alpha or metadata.
    let canvas = chunk(b"VP8X", &[0x3e, 0, 0, 0, 39, 0, 0, 29, 0, 0]);
    let parts = [
        b"WEBP".to_vec(),
        canvas,
        chunk(b"ANIM", &[0; 6]),
        frame(RED),
        frame(GREEN),
    ];

    let picture = shown(&chunk(b"RIFF", &parts.concat()), 40);

    assert_eq!((picture.size(), picture.at(9, 9)[3]), ((40, 30), 0));
    assert_near(picture.at(10, 10), RED, 4);
    assert_near(picture.at(39, 29), RED, 4);
}
