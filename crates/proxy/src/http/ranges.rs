//! The `Range` header, read as NGINX reads it: ranges keep their order, a malformed header is
//! unsatisfiable, and one that asks for too much gets the whole file. `select_one` follows
//! Amazon S3 instead.

use std::ops::Range;

use http::{HeaderValue, Method, StatusCode, header};
use thumbring_protocol::client::CHUNK_BYTES;

use super::exchange::Exchange;
use super::refusal::Refusal;

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    /// None is empty, and all lie within the file.
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
}

pub fn select(header: &[u8], length: u64, max_ranges: usize) -> Selection {
    let Some(list) = without_unit(header) else {
        return Selection::Whole;
    };
    let mut parts = Vec::new();
    for text in list.split(|&byte| byte == b',') {
        match read(text.trim_ascii(), length) {
            None => return Selection::Unsatisfiable,
            Some(range) if range.start < range.end && parts.len() < max_ranges => parts.push(range),
            Some(range) if range.start < range.end || range.start == 0 => return Selection::Whole,
            Some(_) => {}
        }
    }
    match parts
        .iter()
        .fold(0_u64, |sum, part| sum.saturating_add(part.end - part.start))
    {
        0 => Selection::Unsatisfiable,
        total if total > length => Selection::Whole,
        _ => Selection::Parts(parts),
    }
}

/// As Amazon S3 reads the header. It ignores one that is malformed or has several ranges.
pub fn select_one(header: &[u8], length: u64) -> Selection {
    let text = without_unit(header).unwrap_or_default().trim_ascii();
    // In a file with no end, only a range that runs backwards or is `-0` selects nothing.
    let is_backwards = || read(text, u64::MAX).is_some_and(|it| it.is_empty()) && text != b"-0";
    match read(text, length) {
        Some(range) if !range.is_empty() => Selection::Parts(vec![range]),
        Some(_) if !is_backwards() => Selection::Unsatisfiable,
        _ => Selection::Whole,
    }
}

fn without_unit(header: &[u8]) -> Option<&[u8]> {
    let (unit, list) = header.split_at_checked(6)?;
    (unit.eq_ignore_ascii_case(b"bytes=") && !list.is_empty()).then_some(list)
}

/// A request that may want only part of a large file does not start a node sending all of it.
pub fn likely_part(exchange: &Exchange) -> Option<Range<u64>> {
    let partial = [
        header::RANGE,
        header::IF_NONE_MATCH,
        header::IF_MODIFIED_SINCE,
    ];
    let end = match partial.iter().any(|name| exchange.header(name).is_some()) {
        true => CHUNK_BYTES as u64,
        false => u64::MAX,
    };
    (exchange.method() == Method::GET).then_some(0..end)
}

/// The `Content-Range` of a part that is not empty.
pub fn content_range(part: &Range<u64>, length: u64) -> String {
    format!("bytes {}-{}/{length}", part.start, part.end - 1)
}

pub fn unsatisfiable(length: u64) -> Refusal {
    let whole = HeaderValue::try_from(format!("bytes */{length}")).ok();
    Refusal {
        header: whole.map(|whole| (header::CONTENT_RANGE, whole)),
        ..Refusal::new(
            StatusCode::RANGE_NOT_SATISFIABLE,
            "the range is malformed or outside the file",
        )
    }
}

/// The result may be empty or backwards, if it lies outside the file.
fn read(text: &[u8], length: u64) -> Option<Range<u64>> {
    let number = |digits: &str| {
        let well_formed = digits.bytes().all(|byte| byte.is_ascii_digit());
        Some(digits.parse::<i64>().ok().filter(|_| well_formed)? as u64)
    };
    let (first, last) = str::from_utf8(text).ok()?.split_once('-')?;
    Some(match (first.trim_end(), last.trim_start()) {
        ("", _) => length.saturating_sub(number(last)?)..length,
        (first, "") => number(first)?..length,
        (first, last) => number(first)?..length.min(number(last)? + 1),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn parts(header: &str) -> Option<Vec<(u64, u64)>> {
        match select(header.as_bytes(), 100, 3) {
            Selection::Whole => None,
            Selection::Parts(parts) => {
                Some(parts.iter().map(|part| (part.start, part.end)).collect())
            }
            Selection::Unsatisfiable => Some(Vec::new()),
        }
    }

    #[test]
    fn each_form_selects_its_bytes() {
        assert_eq!(parts("bytes=0-0"), Some(vec![(0, 1)]));
        assert_eq!(parts("Bytes= 90 - "), Some(vec![(90, 100)]));
        assert_eq!(parts("bytes=-500"), Some(vec![(0, 100)]));
        assert_eq!(
            parts("bytes=50-999,200-,-5"),
            Some(vec![(50, 100), (95, 100)])
        );
        for header in [
            "bytes=-0",
            "bytes=100-",
            "bytes=5-2",
            "bytes=a-b",
            "bytes=0-1,",
            "bytes=- 5",
        ] {
            assert_eq!(parts(header), Some(Vec::new()), "{header}");
        }
        for header in [
            "bytes=",
            "lines=1-2",
            "bytes=0-,0-",
            "bytes=0-0,1-1,2-2,3-3",
        ] {
            assert_eq!(parts(header), None, "{header}");
        }
    }

    #[test]
    fn s3_ignores_what_it_cannot_read_and_refuses_what_lies_outside() {
        let one = |header: &str| select_one(header.as_bytes(), 100);
        assert_eq!(one("bytes=90-999"), select(b"bytes=90-99", 100, 1));
        for header in ["bytes=100-", "bytes=200-300", "bytes=-0"] {
            assert_eq!(one(header), Selection::Unsatisfiable, "{header}");
        }
        for header in [
            "bytes=5-2",
            "bytes=300-200",
            "bytes=0-1,3-4",
            "bytes=a",
            "0-1",
        ] {
            assert_eq!(one(header), Selection::Whole, "{header}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            cases: 2000,
            ..ProptestConfig::default()
        })]

        #[test]
        fn parts_stay_within_the_file_and_the_limits(
            header in "bytes=(([0-9]{0,2}|[0-9]{18,21}) ?-[0-9]{0,2},?){0,6}",
            length in 0_u64..120,
        ) {
            if let Selection::Parts(parts) = select(header.as_bytes(), length, 3) {
                prop_assert!((1..=3).contains(&parts.len()));
                prop_assert!(parts.iter().all(|part| part.start < part.end && part.end <= length));
                prop_assert!(parts.iter().map(|part| part.end - part.start).sum::<u64>() <= length);
            }
        }
    }
}
