//! Templates, and the cards that are drawn from them.

mod documents;
mod layers;
mod text;

use std::sync::Arc;

use thumbring_render::{Card, CardJob, Document, Error, Format, Limits, Recipe, Template};

use crate::support::*;

const WHITE: Rgba = [255; 4];
const BLACK: Rgba = [0, 0, 0, 255];

fn template(yaml: &str) -> Result<Arc<Template>, String> {
    let document: Document = yaml_serde::from_str(yaml).map_err(|error| error.to_string())?;
    let flawed =
        |flaw: thumbring_render::DocumentError| format!("{}: {}", flaw.path.join("."), flaw.cause);
    document.check(&["w"]).map(Arc::new).map_err(flawed)
}

fn fill(yaml: &str, values: &[(&str, &str)]) -> Result<Card, String> {
    let given = |name: &str| Ok(values.iter().find(|it| it.0 == name).map(|it| it.1.into()));
    template(yaml).unwrap().fill(given)
}

/// The requested picture is [`Picture::quarters`], of 80 x 40.
fn draw(card: Card, recipe: Recipe, limits: &Limits) -> Result<Vec<u8>, Error> {
    let quarters = Picture::quarters(80, 40);
    let file = |asset: &thumbring_render::Asset| match asset.key().name() {
        b"mono.ttf" => dejavu::sans_mono::regular().to_vec(),
        b"serif.ttf" => dejavu::serif::regular().to_vec(),
        b"veil.png" => Picture::draw(4, 4, |_, _| [0, 0, 200, 128]).png(),
        // The tag says that it must be turned a quarter clockwise.
        b"turned.jpg" => with_segment(
            &quarters.jpeg(),
            0xe1,
            b"Exif\0\0MM\0*\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0\x06\0\0",
        ),
        _ => b"neither a picture nor a font".to_vec(),
    };
    let files: Vec<_> = card.assets().iter().map(file).collect();
    CardJob::plan(card, quarters.png(), &files, recipe, limits)?.run()
}

fn card(yaml: &str, values: &[(&str, &str)]) -> Picture {
    let card = fill(yaml, values).unwrap();
    Picture::read(&draw(card, Recipe::default(), &Limits::default()).unwrap())
}

/// On a white canvas of 100 x 100.
fn with_layers(layers: &str) -> String {
    format!("canvas: {{ width: 100, height: 100 }}\nlayers: [{layers}]")
}

fn layered(layers: &str) -> Picture {
    card(&with_layers(layers), &[])
}

/// The left, top, right and bottom of what is not white. The last two are just past it.
fn bounds(picture: &Picture) -> [u32; 4] {
    let (columns, rows) = (inked_columns(picture), inked_rows(picture));
    let end = |runs: &[(u32, u32)]| runs.last().unwrap().1;
    [columns[0].0, rows[0].0, end(&columns), end(&rows)]
}

fn inked_rows(picture: &Picture) -> Vec<(u32, u32)> {
    runs(picture.height, |y| {
        (0..picture.width).any(|x| picture.at(x, y) != WHITE)
    })
}

fn inked_columns(picture: &Picture) -> Vec<(u32, u32)> {
    runs(picture.width, |x| {
        (0..picture.height).any(|y| picture.at(x, y) != WHITE)
    })
}

fn runs(length: u32, is_inked: impl Fn(u32) -> bool) -> Vec<(u32, u32)> {
    let inked: Vec<_> = (0..length).filter(|&at| is_inked(at)).collect();
    let runs = inked.chunk_by(|a, b| a + 1 == *b);
    runs.map(|run| (run[0], run[run.len() - 1] + 1)).collect()
}

#[test]
fn a_card_comes_in_every_format_and_by_default_in_the_requested_picture_s() {
    let card = fill(&with_layers("{ picture: requested, fit: stretch }"), &[]).unwrap();
    let drawn = |format| {
        let recipe = Recipe {
            format,
            ..Recipe::default()
        };
        draw(card.clone(), recipe, &Limits::default()).unwrap()
    };
    assert!(drawn(None).starts_with(b"\x89PNG"));
    for (format, start) in [(Format::Jpeg, &b"\xff\xd8"[..]), (Format::Webp, b"RIFF")] {
        let bytes = drawn(Some(format));
        assert!(bytes.starts_with(start));
        Picture::read(&bytes).assert_quarters(CORNERS);
    }
    if Format::Avif.is_built() {
        assert_eq!(&drawn(Some(Format::Avif))[4..12], b"ftypavif");
    }
}

#[test]
fn a_format_1_template_draws_as_it_did() {
    let yaml = include_str!("../../fixtures/template-1.yaml");
    let found = card(yaml, &[("name", "Élan אבג ببب"), ("was", "79")]);
    let wanted = Picture::read(include_bytes!("../../fixtures/template-1.png"));
    assert_eq!(found.size(), wanted.size());
    // Edges may differ a little between processors and releases.
    for (found, wanted) in found.pixels.into_iter().zip(wanted.pixels) {
        assert_near(found, wanted, 40);
    }
}
