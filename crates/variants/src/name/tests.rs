//! Every digest here is what release 0.1.0 gives. If one changes, every proxy renders all of its
//! variants again after an upgrade.

use std::sync::Arc;

use thumbring_objects::{Md5Etag, Properties};
use thumbring_ring::{Record, Stamp, Version};

use super::*;
use crate::templates;

const ETAG: &[u8] = b"\"5f3a-9c\"";
const TEMPLATE: &str = r#"
canvas: { width: 100, height: 100 }
variables: { words: "" }
layers:
  - { picture: requested }
  - { rectangle: red, if: words, unless: words }
  - { text: "{words}", font: /serif.ttf, if: words }
  - { picture: /logo.png, if: words }
"#;

fn key() -> Key {
    Key::public(b"shop/a b.jpg")
}

fn source(etag: Option<&[u8]>, has_time: bool) -> String {
    let mut metadata = Metadata::of(&key(), &Record::tombstone(Version::default(), 0));
    metadata.etag = etag.map(|etag| HeaderValue::from_bytes(etag).unwrap());
    metadata.modified.take_if(|_| !has_time);
    source_text(&metadata, b"random")
}

fn digest(recipe: Recipe, card: Option<&CardRequest>, mut sources: Vec<String>) -> String {
    let sources = Inputs {
        original: sources.remove(0),
        assets: sources,
    };
    let text = variant_text(&key(), recipe, card, &sources);
    format!("{:032x}", Name::of_text(&key(), &text).digest)
}

#[test]
#[rustfmt::skip]
fn recipes_keep_their_names() {
    use {Fit::*, Format::*};
    for (width, height, fit, quality, format, expected) in [
        (None, None, Contain, None, None, "709367af65ab10daa7a62cd6133bc960"),
        (Some(720), None, Contain, None, None, "7a0583415db153e05ef003334e8cc5ae"),
        (None, Some(1), Contain, None, Some(Jpeg), "d31459e0ff5fe93a7f19f229a6574ff6"),
        (Some(150), Some(100), Cover, Some(75), Some(Webp), "ea0dc987b91690b4c4869ebe5ca8d053"),
        (Some(8192), Some(8192), Stretch, Some(100), Some(Png), "0ac20f02420fb990dc8d823c74236316"),
        (None, None, Contain, Some(1), Some(Avif), "cad4abb52ce2141c2e423ea888f78c9e"),
    ] {
        #[allow(clippy::needless_update, reason = "a later field must be at its default")]
        let recipe = Recipe { width, height, fit, quality, format, ..Recipe::default() };
        assert_eq!(digest(recipe, None, vec![source(Some(ETAG), true)]), expected, "{recipe:?}");
    }
}

#[test]
#[rustfmt::skip]
fn files_with_an_origins_validators_keep_their_names() {
    for (source, expected) in [
        (source(Some(b"W/\"a\""), false), "d834e5f433f3b78b051ab1c8cdbfa3a3"),
        (source(None, true), "92fc56d8a5c867d3f0acd85ec9159ef1"),
        (source(Some(b"it's\t\\ \xe9"), true), "e31fb17a0288c040f3d9e621fe90758e"),
    ] {
        assert_eq!(digest(Recipe::default(), None, vec![source]), expected);
    }
}

#[test]
fn an_s3_object_is_named_by_its_upload_and_not_by_its_acl() {
    let source = |clock, proxy, is_public| {
        let mut properties = Properties::default();
        properties.etag = Some(Md5Etag::new([0xab; 16], None));
        properties.is_public = is_public;
        let record = Record::tombstone(Version { clock, proxy }, 0);
        let metadata = Metadata::with_attributes(&key(), &record, &properties.encode().unwrap());
        source_text(&metadata, b"random")
    };
    let (md5, date) = ("ab".repeat(16), "Thu, 01 Jan 1970 00:00:00 GMT");
    let text = format!(r#"Some("\"{md5}\"") Some("{date}") 5f3a"#);
    assert_eq!(source(0x5f3a, 1, false), format!("Ok({text:?})"));
    assert_eq!(source(0x5f3a, 9, true), source(0x5f3a, 1, false));
    assert_ne!(source(0x5f3b, 1, false), source(0x5f3a, 1, false));
}

#[test]
fn cards_keep_their_names() {
    let template = Arc::new(templates::parse("sale", TEMPLATE.as_bytes()).unwrap());
    let stamp = Stamp {
        version: Version {
            clock: 0xabc,
            proxy: 7,
        },
        deleted: false,
    };
    for (words, expected) in [
        ("", "27d3b82d81c3ae892f23a819367c653b"),
        ("Sale", "2506b850fc7c40c00f7d2bf5c8a1a7f0"),
        ("it's \"5\" \\ 6\nnow", "892580b067f801f442128d6288a9a0ff"),
        (
            "é e\u{301} 日本 👩\u{200d}💻",
            "0eb16d10ce1c387b9522b14fd3f571fb",
        ),
    ] {
        let card = CardRequest {
            card: template.fill(|_| Ok(Some(words.into()))).unwrap(),
            template: (templates::key("sale").unwrap(), stamp),
        };
        let etags = [ETAG, b"\"font\"", b"\"logo\""].into_iter();
        let etags = etags.take(1 + card.assets().len());
        let sources = etags.map(|etag| source(Some(etag), true)).collect();
        let digest = digest(Recipe::default(), Some(&card), sources);
        assert_eq!(digest, expected, "{words}");
    }
}

#[test]
fn a_file_name_is_the_position_and_the_digest_in_fixed_width() {
    let (position, digest) = (0xab, 0xcd);
    let text = "00000000000000ab-000000000000000000000000000000cd";
    assert_eq!(Name::parse(text), Some(Name { position, digest }));
    assert_eq!(Name::parse("ab-cd"), None);
}
