//! Reading a URL's query.
//!
//! A query is bytes, since a key need not be UTF-8. Names are compared as they were sent. Values
//! stay encoded until the caller picks one of the `decode` functions.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// What stands between two `&`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pair<'a> {
    /// The whole pair, as it was sent.
    pub raw: &'a [u8],
    /// What comes before the first `=`.
    pub name: &'a [u8],
    /// What follows the first `=`, still encoded. `None` if there is no `=`.
    pub value: Option<&'a [u8]>,
}

/// Every pair in order. Empty pairs are included, so joining them gives the query back.
pub fn pairs(query: &[u8]) -> impl DoubleEndedIterator<Item = Pair<'_>> {
    query.split(|&byte| byte == b'&').map(|raw| {
        let equals = raw.iter().position(|&byte| byte == b'=');
        Pair {
            raw,
            name: &raw[..equals.unwrap_or(raw.len())],
            value: equals.map(|at| &raw[at + 1..]),
        }
    })
}

/// Each value of one parameter, still encoded. A name with no `=` has an empty value.
pub fn values<'a>(query: &'a [u8], name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let named = pairs(query).filter(move |pair| pair.name == name.as_bytes());
    named.map(|pair| pair.value.unwrap_or_default())
}

/// Undoes percent-encoding. A `+` stays, and so does a `%` that two hex digits do not follow.
pub fn decode(value: &[u8]) -> Cow<'_, [u8]> {
    percent_decode(value).into()
}

/// As [`decode`], with U+FFFD in place of bytes that are not UTF-8.
pub fn decode_lossy(value: &[u8]) -> Cow<'_, str> {
    percent_decode(value).decode_utf8_lossy()
}

/// As [`decode`], but `None` if some `%` is not followed by two hex digits.
pub fn decode_strict(value: &[u8]) -> Option<Cow<'_, [u8]>> {
    let is_escape = |rest: &[u8]| rest.len() >= 2 && rest[..2].iter().all(u8::is_ascii_hexdigit);
    let mut after_percents = value.split(|&byte| byte == b'%').skip(1);
    after_percents.all(is_escape).then(|| decode(value))
}

/// Decodes a form's field, in which `+` is a space. `None` if the result is not UTF-8.
pub fn decode_form(value: &[u8]) -> Option<String> {
    let spaced = |&byte: &u8| if byte == b'+' { b' ' } else { byte };
    let value: Vec<_> = value.iter().map(spaced).collect();
    Some(percent_decode(&value).decode_utf8().ok()?.into_owned())
}

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_name_matches_only_in_full_and_as_it_was_sent() {
        let found: Vec<_> = values(b"w=1&ww=2&%77=3&w&&w=a=b&=w", "w").collect();
        assert_eq!(found, [&b"1"[..], b"", b"a=b"]);
    }

    #[test]
    fn the_decoders_differ_on_plus_signs_stray_percents_and_other_charsets() {
        assert_eq!(&*decode(b"a+%2b%ff%z%"), b"a++\xff%z%");
        assert_eq!(decode_lossy(b"a+%ff"), "a+\u{fffd}");
        assert_eq!(decode_form(b"a+%2B%C3%A9%").as_deref(), Some("a +é%"));
        assert_eq!(decode_form(b"%ff"), None);
        for stray in ["%", "%4", "%4g", "%%41"] {
            assert_eq!(decode_strict(stray.as_bytes()), None, "{stray}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(13),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn splitting_loses_no_byte(query in vec(select(&b"&&==%+ab4\xff"[..]), 0..24)) {
            let rebuild = |pair: Pair<'_>| match pair.value {
                Some(value) => [pair.name, value].join(&b'='),
                None => pair.name.to_vec(),
            };
            for pair in pairs(&query) {
                prop_assert_eq!(rebuild(pair), pair.raw);
                prop_assert!(!pair.name.contains(&b'=') && !pair.raw.contains(&b'&'));
            }
            let rebuilt: Vec<_> = pairs(&query).map(rebuild).collect();
            prop_assert_eq!(rebuilt.join(&b'&'), query);
        }

        #[test]
        fn encoded_values_come_back(sent in vec(("a|b|ab", vec(any::<u8>(), 0..8)), 0..6)) {
            let encode = |(name, value): &(String, Vec<u8>)| {
                format!("{name}={}", percent_encode(value, NON_ALPHANUMERIC))
            };
            let query = sent.iter().map(encode).collect::<Vec<_>>().join("&");
            let wanted = sent.iter().filter(|(name, _)| name == "a");
            let wanted: Vec<_> = wanted.map(|(_, value)| Some(Cow::from(value))).collect();
            let found: Vec<_> = values(query.as_bytes(), "a").map(decode_strict).collect();
            prop_assert_eq!(found, wanted);
        }
    }
}
