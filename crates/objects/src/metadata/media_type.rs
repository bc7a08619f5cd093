//! A file's media type by its extension, and whether a browser might run scripts in that type.

use http::HeaderValue;
use thumbring_ring::Key;

/// The commonest types, which are spared a search, and then those for which `mime_guess` gives
/// neither NGINX's type nor the registered one.
const TYPES: [(&str, &str); 22] = [
    ("jpg", "image/jpeg"),
    ("jpeg", "image/jpeg"),
    ("png", "image/png"),
    ("webp", "image/webp"),
    ("dll", "application/octet-stream"),
    ("m2ts", "video/mp2t"),
    ("m3u8", "application/vnd.apple.mpegurl"),
    ("m4a", "audio/x-m4a"),
    ("m4b", "audio/mp4"),
    ("m4s", "video/iso.segment"),
    ("mid", "audio/midi"),
    ("midi", "audio/midi"),
    ("mjs", "text/javascript"),
    ("mts", "video/mp2t"),
    ("otf", "font/otf"),
    ("pdb", "application/x-pilot"),
    ("prc", "application/x-pilot"),
    ("ra", "audio/x-realaudio"),
    ("rpm", "application/x-redhat-package-manager"),
    ("sea", "application/x-sea"),
    ("ts", "video/mp2t"),
    ("woff", "font/woff"),
];

/// PDF viewers and media players refuse to work in a sandbox.
const INERT_APPLICATIONS: [&str; 5] = ["pdf", "ogg", "mp4", "vnd.apple.mpegurl", "x-mpegurl"];

pub fn by_extension(key: &Key) -> HeaderValue {
    let known = || {
        let dot = key.name().iter().rposition(|&byte| byte == b'.')?;
        let extension = str::from_utf8(&key.name()[dot + 1..]).ok()?;
        match TYPES.iter().find(|it| it.0.eq_ignore_ascii_case(extension)) {
            Some((_, media_type)) => Some(*media_type),
            None => mime_guess::from_ext(extension).first_raw(),
        }
    };
    HeaderValue::from_static(known().unwrap_or("application/octet-stream"))
}

/// Whether a browser might run scripts in a file of this type.
///
/// Uploaders choose the type, so only those known to be inert count as such.
pub fn is_active(content_type: &HeaderValue) -> bool {
    let text = content_type.to_str().unwrap_or_default();
    let (essence, parameters) = text.split_once(';').unwrap_or((text, ""));
    let Some((kind, subtype)) = essence.trim().split_once('/') else {
        return true;
    };
    let is_among = |word: &str, all: &[&str]| all.iter().any(|it| it.eq_ignore_ascii_case(word));
    let is_inert = if is_among(kind, &["image", "video", "audio", "font"]) {
        // This leaves out a suffix, such as the one of `svg+xml`.
        let is_plain = |word: &str| {
            !word.is_empty()
                && word.bytes().all(|byte| byte.is_ascii_alphanumeric())
                && !is_among(word, &["svg", "xml", "html"])
        };
        subtype.split(['-', '.', '_']).all(is_plain)
    } else {
        kind.eq_ignore_ascii_case("application") && is_among(subtype, &INERT_APPLICATIONS)
    };
    // Browsers take the last type of a list. A list of codecs has commas too, but no slash.
    !is_inert || parameters.contains('/')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn no_parameter_or_list_hides_an_active_type(
            text in "((video/webm|image/png|application/pdf)[;, =a\"\\\\]{0,6})?\
                     (text/html|IMAGE/SVG\\+XML|video/a\\+xml)[;, =a\"]{0,4}(image/png)?",
        ) {
            prop_assert!(is_active(&HeaderValue::from_str(&text).unwrap()));
        }
    }
}
