//! Where an export puts a key. This is a stored format, described in `docs/formats.md`.
//!
//! A key is its own path wherever it can be. Any other key goes into one reserved folder under an
//! escaped name, so an ordinary name is never mistaken for an escape, whatever it looks like.

use thumbring_ring::{Key, Namespace};

pub const FORMAT: u64 = 1;
/// The reserved folder, at the top of an export. The next five are inside it.
pub const META_DIR: &str = ".thumbring";
pub const MANIFEST: &str = "manifest.jsonl";
pub const ESCAPED_DIR: &str = "escaped";
pub const ASIDE_DIR: &str = "aside";
/// Holds the files being written. It also marks an export that has not finished.
pub const TEMP_DIR: &str = "unfinished";
/// While [`TEMP_DIR`] exists, this file lists the prefixes that no run has finished.
pub const UNFINISHED_PREFIXES: &str = "unfinished.json";

const MAX_SEGMENT_BYTES: usize = 255;
/// Short enough for encrypting filesystems, which allow 143.
const PIECE_BYTES: usize = 128;
const CONTINUED: &str = "+/";

/// Whether a key may be used as a path. The filesystem may still refuse it, or have it in use.
pub fn is_plain(key: &Key) -> bool {
    key.name().split(|&byte| byte == b'/').all(|segment| {
        !matches!(segment, b"" | b"." | b"..")
            && segment.len() <= MAX_SEGMENT_BYTES
            && !segment.contains(&0)
            && !segment.eq_ignore_ascii_case(META_DIR.as_bytes())
    })
}

/// A relative path that no other key has, even where case and Unicode form are ignored.
pub fn escape(key: &Key) -> String {
    let (name, mut path, mut piece) = (key.name(), String::new(), 0);
    for (at, &byte) in name.iter().enumerate() {
        let text = match byte {
            b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' => char::from(byte).to_string(),
            b'.' if at != 0 && at != name.len() - 1 => ".".into(),
            _ => format!("%{byte:02x}"),
        };
        if piece + text.len() > PIECE_BYTES {
            path.push_str(CONTINUED);
            piece = 0;
        }
        piece += text.len();
        path.push_str(&text);
    }
    path
}

/// `None` for a path that [`escape`] does not give.
pub fn unescape(path: &[u8]) -> Option<Key> {
    let path = str::from_utf8(path).ok()?;
    let key = Key::from_encoded_name(Namespace::Public, &path.replace(CONTINUED, ""));
    key.ok().filter(|key| escape(key) == path)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn format_1_keeps_its_names() {
        let long = format!("{}+/%c3%a9.jpg", "x".repeat(126));
        let vectors: [(&[u8], &str); 9] = [
            (b"albums", "albums"),
            (b"Albums/My cat.jpg", "%41lbums%2f%4dy%20cat.jpg"),
            (b".thumbring/x", "%2ethumbring%2fx"),
            (b"..", "%2e%2e"),
            (b"100%+/", "100%25%2b%2f"),
            (b"caf\xe9\n", "caf%e9%0a"),
            ("cafe\u{301}".as_bytes(), "cafe%cc%81"),
            (&[b'x'; 129], &format!("{}+/x", "x".repeat(128))),
            (&[&[b'x'; 126], "é.jpg".as_bytes()].concat(), &long),
        ];
        for (name, path) in vectors {
            assert_eq!(escape(&Key::public(name)), path);
            assert_eq!(unescape(path.as_bytes()), Some(Key::public(name)));
        }
        for stranger in [".DS_Store", "A", "%61", "%2F", "a/b", "a+/b", "%zz"] {
            assert_eq!(unescape(stranger.as_bytes()), None, "{stranger}");
        }
    }

    #[test]
    fn only_keys_that_stay_inside_the_folder_are_plain() {
        let is_plain = |name: &str| is_plain(&Key::public(name.as_bytes()));
        for name in ["a/b", "...", "a. ", "%2e%2e", "a\nb", &"x".repeat(255)] {
            assert!(is_plain(name), "{name}");
        }
        let long = "x".repeat(256);
        for name in ["", "/a", "a/", "a/../b", "a\0", "a/.Thumbring/b", &long] {
            assert!(!is_plain(name), "{name}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_key_comes_back_from_a_safe_path(
            name in prop::collection::vec(
                prop_oneof![any::<u8>(), prop::sample::select(&b"./+%2fa"[..])],
                1..=1024,
            ),
        ) {
            let key = Key::public(&name);
            let path = escape(&key);
            for piece in path.split('/') {
                prop_assert!((1..=PIECE_BYTES + 1).contains(&piece.len()) && !piece.ends_with('.'));
            }
            prop_assert!(path.bytes().all(|b| b.is_ascii_graphic() && !b.is_ascii_uppercase()));
            prop_assert!(!path.ends_with('+'), "only folders end so");
            prop_assert_eq!(unescape(path.as_bytes()), Some(key));
        }
    }
}
