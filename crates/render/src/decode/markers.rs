//! The segments of a JPEG, found without decoding it.

use super::truncated;
use crate::{Error, damaged};

pub const SCAN: u8 = 0xda;
pub const END: u8 = 0xd9;
/// Far more than any encoder writes. Each takes memory here.
const MAX_SEGMENTS: usize = 10_000;

pub struct Segment<'a> {
    pub marker: u8,
    /// What follows the length.
    pub payload: &'a [u8],
    /// From the marker on, with a scan's coded data.
    pub whole: &'a [u8],
}

/// A whole file as a list of segments.
pub struct Structure<'a> {
    pub segments: Vec<Segment<'a>>,
    /// Whether the end marker was there. Whatever follows it is ignored.
    pub is_ended: bool,
}

impl<'a> Structure<'a> {
    /// Stray bytes between segments are passed over.
    pub fn of(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut segments = Vec::new();
        let mut next = next_marker(bytes, 2);
        while let Some(start) = next.filter(|&start| bytes[start + 1] != END) {
            if segments.len() == MAX_SEGMENTS {
                return Err(Error::TooLarge(format!(
                    "it has over {MAX_SEGMENTS} segments"
                )));
            }
            let [_, marker, high, low] = *bytes[start..].first_chunk().ok_or_else(truncated)?;
            let end = start + 2 + usize::from(u16::from_be_bytes([high, low]));
            if end < start + 4 {
                return Err(damaged("a segment's length is impossible"));
            }
            let payload = bytes.get(start + 4..end).ok_or_else(truncated)?;
            next = next_marker(bytes, end);
            let whole = match marker {
                SCAN => &bytes[start..next.unwrap_or(bytes.len())],
                _ => &bytes[start..end],
            };
            segments.push(Segment {
                marker,
                payload,
                whole,
            });
        }
        let is_ended = next.is_some();
        Ok(Self { segments, is_ended })
    }

    /// What follows `label` in each segment of this marker that begins with it.
    pub fn labelled(&self, marker: u8, label: &[u8]) -> impl Iterator<Item = &'a [u8]> {
        let segments = self.segments.iter().filter(move |it| it.marker == marker);
        segments.filter_map(move |segment| segment.payload.strip_prefix(label))
    }
}

/// Passes over padding, escaped bytes and the markers that have no segment.
fn next_marker(bytes: &[u8], from: usize) -> Option<usize> {
    let mut candidates = memchr::memchr_iter(0xff, bytes.get(from..)?).map(|at| from + at);
    candidates.find(|at| !matches!(bytes.get(at + 1), None | Some(0 | 1 | 0xd0..=0xd8 | 0xff)))
}
