//! The small encodings that the protocol is made of: hex, base64, percent-encoding and numbers.

use std::borrow::Cow;
use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

pub use base64::engine::general_purpose::STANDARD as BASE64;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode};

/// What Amazon's `UriEncode` escapes.
pub const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
pub const PATH: &AsciiSet = &COMPONENT.remove(b'/');

/// Lower-case digits.
pub fn hex(bytes: &[u8]) -> impl Iterator<Item = u8> {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    (bytes.iter()).flat_map(move |byte| [digit(byte >> 4), digit(byte & 15)])
}

pub fn hex_digest(digest: &[u8; 32]) -> [u8; 64] {
    let mut digits = [0; 64];
    for (slot, digit) in digits.iter_mut().zip(hex(digest)) {
        *slot = digit;
    }
    digits
}

pub fn from_hex<const N: usize>(digits: &str) -> Option<[u8; N]> {
    if digits.len() != 2 * N {
        return None;
    }
    let nibble = |digit: u8| char::from(digit).to_digit(16);
    let mut bytes = [0; N];
    for (byte, pair) in bytes.iter_mut().zip(digits.as_bytes().chunks_exact(2)) {
        *byte = ((nibble(pair[0])? << 4) | nibble(pair[1])?) as u8;
    }
    Some(bytes)
}

/// Digits alone. `str::parse` would also take a sign.
pub fn number<T: FromStr>(text: &str) -> Option<T> {
    let is_digits = text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| is_digits)
}

/// `None` unless the result is UTF-8 with no NUL.
pub fn decode_path(encoded: &[u8]) -> Option<Cow<'_, str>> {
    let decoded = percent_decode(encoded).decode_utf8().ok()?;
    (!decoded.contains('\0')).then_some(decoded)
}

/// As [`decode_path`], but a `+` is a space.
fn decode_query(encoded: &[u8]) -> Option<Cow<'_, str>> {
    if !encoded.contains(&b'+') {
        return decode_path(encoded);
    }
    let spaced = |&byte: &u8| if byte == b'+' { b' ' } else { byte };
    let spaced: Vec<u8> = encoded.iter().map(spaced).collect();
    Some(decode_path(&spaced)?.into_owned().into())
}

pub type Pair<'a> = (Cow<'a, str>, Cow<'a, str>);

/// The decoded names and values of a query. A pair that is not text is `None`.
pub fn pairs(query: &[u8]) -> impl Iterator<Item = Option<Pair<'_>>> {
    let pairs = query.split(|&byte| byte == b'&');
    pairs.filter(|pair| !pair.is_empty()).map(|pair| {
        let mut halves = pair.splitn(2, |&byte| byte == b'=');
        let (name, value) = (halves.next()?, halves.next().unwrap_or_default());
        Some((decode_query(name)?, decode_query(value)?))
    })
}

pub fn strip_prefix_in_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// The items of a header that is a list.
pub fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|it| !it.is_empty())
}

/// The last second that a date with a four-digit year can name.
pub const LAST_SECOND: u64 = 253_402_300_799;

pub fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |it| it.as_secs())
}
