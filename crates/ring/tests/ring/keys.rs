//! How a URL path becomes a key, and a key's text form.

use proptest::prelude::*;
use thumbring_ring::{Key, KeyError, MAX_KEY_BYTES, Namespace};

use crate::strategies::{cases, key};

fn name(path: &str) -> Result<Vec<u8>, KeyError> {
    Key::from_path(path.as_bytes()).map(|key| key.name().to_vec())
}

/// The rule for a decoded path, with a stack of segments.
fn model(path: &str) -> Result<Vec<u8>, KeyError> {
    let mut stack = Vec::new();
    for segment in path.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(stack.pop().ok_or(KeyError::AboveRoot)?),
            _ => stack.push(segment),
        }
    }
    if matches!(path.rsplit('/').next(), Some("" | "." | "..")) {
        stack.push("");
    }
    Ok(stack.join("/").into_bytes())
}

#[test]
fn paths_are_read_as_nginx_reads_them() {
    for (path, expected) in [
        ("/", ""),
        ("//a///B.png", "a/B.png"),
        ("/a+b%20c%23%3f", "a+b c#?"),
        ("/%2541", "%41"),
        ("/a/./b/../c", "a/c"),
        ("/a%2Fb/%2e%2E/c", "a/c"),
        ("/a/b/..", "a/"),
        ("/.../..a", ".../..a"),
        ("/e%CC%81%C3%A9", "e\u{301}\u{e9}"),
    ] {
        assert_eq!(name(path), Ok(expected.into()), "{path}");
    }
}

#[test]
fn bad_paths_are_refused_by_cause() {
    for (paths, error) in [
        (&["", "a", "*"][..], KeyError::Relative),
        (&["/%zz", "/%", "/%4", "/%+1"], KeyError::BadEscape),
        (&["/%00", "/a\0/.."], KeyError::Nul),
        (&["/../x", "/a/../..", "/%2e%2e%2fx"], KeyError::AboveRoot),
    ] {
        for path in paths {
            assert_eq!(name(path), Err(error), "{path}");
        }
    }
}

#[test]
fn the_length_limit_applies_after_decoding() {
    let longest = format!("/{}", "%41".repeat(MAX_KEY_BYTES));
    assert_eq!(name(&longest), Ok(vec![b'A'; 1024]));
    assert_eq!(name(&format!("{longest}A")), Err(KeyError::TooLong));
}

#[test]
fn only_an_empty_name_or_a_trailing_slash_is_a_folder() {
    let folders = ["", "a/", "a", "a/b"].map(|name| Key::public(name.as_bytes()).is_folder());
    assert_eq!(folders, [true, true, false, false]);
}

#[test]
fn junk_is_not_a_key() {
    let long = format!("public/{}", "a".repeat(1089));
    for text in ["", "public", "/a", "Public/a", "other/a", &long] {
        assert!(text.parse::<Key>().is_err(), "{text}");
    }
}

proptest! {
    #![proptest_config(cases(512))]

    #[test]
    fn paths_agree_with_the_model(path in "[/./.ab+ ]{0,12}", escaped in any::<[bool; 12]>()) {
        let spell = |(c, escape): (char, bool)| match escape {
            true => format!("%{:02x}", c as u8),
            false => c.to_string(),
        };
        let spelt: String = path.chars().zip(escaped).map(spell).collect();
        prop_assert_eq!(name(&format!("/{spelt}")), model(&path));
    }

    #[test]
    fn any_path_is_refused_or_gives_a_public_key_that_its_url_names_again(
        bytes in prop::collection::vec(prop_oneof![any::<u8>(), prop::sample::select(&b"/.%2eF"[..])], 0..24),
    ) {
        if let Ok(key) = Key::from_path(&[b"/", &bytes[..]].concat()) {
            let url = format!("/{}", key.encoded_name());
            prop_assert_eq!(key.namespace(), Namespace::Public);
            prop_assert_eq!(Key::from_path(url.as_bytes()), Ok(key));
        }
    }

    #[test]
    fn a_key_survives_text_and_json(key in key()) {
        let (text, json) = (key.to_string(), serde_json::to_string(&key).unwrap());
        prop_assert!(text.bytes().all(|byte| byte.is_ascii_graphic()));
        prop_assert_eq!(&text.parse::<Key>().unwrap(), &key);
        prop_assert_eq!(serde_json::from_str::<Key>(&json).unwrap(), key);
    }

    #[test]
    fn keys_sort_by_position(a in key(), b in key()) {
        prop_assert!(a.clone().min(b.clone()).position() <= a.max(b).position());
    }
}
