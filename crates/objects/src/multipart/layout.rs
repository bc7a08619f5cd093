//! The sizes and checksums of a multipart object's parts, as [`Properties::parts`] stores them. This is
//! a stored format, which `docs/formats.md` describes.
//!
//! Nearly every client cuts parts of one size, so runs of equal sizes take a few bytes for any number
//! of parts. What does not fit is left out: first the checksums, and then the whole layout.

use std::ops::Range;

use bytes::Bytes;
use thumbring_s3::Checksum;

use crate::properties::Properties;

/// Every listing and every cached copy of the object carries the layout.
const MAX_BYTES_WITH_CHECKSUMS: usize = 2048;
const MAX_BYTES: usize = 4096;

/// Where each part of a multipart object lies.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartLayout {
    /// In order. They are numbered from 1, whatever numbers they were uploaded under.
    pub parts: Vec<PartExtent>,
}

/// One part of a multipart object.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartExtent {
    /// Its bytes within the object.
    pub range: Range<u64>,
    /// `None` if the object has no checksum, or has too many parts to keep theirs.
    pub checksum: Option<Checksum>,
}

impl PartLayout {
    /// `None` for an object that was uploaded whole, or whose layout did not fit. It is one part.
    pub fn of(properties: &Properties) -> Option<Self> {
        let count = usize::from(properties.etag?.parts?);
        let (mut rest, mut parts, mut end) = (&properties.parts[..], Vec::new(), 0_u64);
        while parts.len() < count {
            let head = take_number(&mut rest)?;
            let repeats = if head & 1 == 1 {
                take_number(&mut rest)?
            } else {
                1
            };
            if repeats > (count - parts.len()) as u64 {
                return None;
            }
            for _ in 0..repeats {
                let (range, checksum) = (end..end.checked_add(head >> 1)?, None);
                end = range.end;
                parts.push(PartExtent { range, checksum });
            }
        }
        if let Some(whole) = properties.checksum.map(|it| it.checksum)
            && rest.len() == count * whole.as_bytes().len()
        {
            for (part, digest) in parts.iter_mut().zip(rest.chunks(whole.as_bytes().len())) {
                part.checksum = Checksum::new(whole.algorithm(), digest);
            }
        }
        Some(Self { parts })
    }

    /// `checksums` has one for each size, or none.
    pub(super) fn encode(sizes: &[u64], checksums: &[Checksum]) -> Bytes {
        let mut out = Vec::new();
        for run in sizes.chunk_by(|a, b| a == b) {
            put_number((run[0] << 1) | u64::from(run.len() > 1), &mut out);
            if run.len() > 1 {
                put_number(run.len() as u64, &mut out);
            }
        }
        let digests = checksums.iter().flat_map(Checksum::as_bytes);
        if out.len() + digests.clone().count() <= MAX_BYTES_WITH_CHECKSUMS {
            out.extend(digests);
        }
        match out.len() <= MAX_BYTES {
            true => out.into(),
            false => Bytes::new(),
        }
    }
}

/// As LEB128.
fn put_number(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_number(from: &mut &[u8]) -> Option<u64> {
    let length = from.iter().take(9).position(|&byte| byte < 0x80)? + 1;
    let bytes = from.split_off(..length)?.iter().rev();
    Some(bytes.fold(0, |number, &byte| (number << 7) | u64::from(byte & 0x7f)))
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use thumbring_s3::Algorithm;

    use super::*;
    use crate::properties::Md5Etag;

    const MIB: u64 = 1 << 20;

    fn crc(number: usize) -> Checksum {
        Checksum::new(Algorithm::Crc32, &(number as u32).to_be_bytes()).unwrap()
    }

    fn decode(count: usize, parts: Bytes) -> Option<PartLayout> {
        let mut properties = Properties::default();
        properties.etag = Some(Md5Etag::new([0; 16], Some(count as u16)));
        (properties.checksum, properties.parts) = (Some(crc(0).into()), parts);
        PartLayout::of(&properties)
    }

    /// Whether the sizes come back, and whether the checksums do.
    fn survives(sizes: &[u64]) -> (bool, bool) {
        let checksums: Vec<_> = (0..sizes.len()).map(crc).collect();
        let Some(layout) = decode(sizes.len(), PartLayout::encode(sizes, &checksums)) else {
            return (false, false);
        };
        let (mut end, has_checksums) = (0, layout.parts[0].checksum.is_some());
        assert_eq!(layout.parts.len(), sizes.len());
        for (at, part) in layout.parts.iter().enumerate() {
            assert_eq!(part.range, end..end + sizes[at]);
            assert_eq!(part.checksum, has_checksums.then(|| crc(at)));
            end = part.range.end;
        }
        (true, has_checksums)
    }

    #[test]
    fn the_stored_form_does_not_change() {
        let encoded = PartLayout::encode(&[5 * MIB, 5 * MIB, 1], &[crc(1), crc(2), crc(3)]);
        let expected = b"\x81\x80\x80\x05\x02\x02\0\0\0\x01\0\0\0\x02\0\0\0\x03";
        assert_eq!(encoded, &expected[..]);
    }

    #[test]
    fn checksums_are_left_out_before_sizes_are() {
        let differing = |count| (0..count).map(|it| 5 * MIB + it).collect::<Vec<_>>();
        assert_eq!(survives(&[8 * MIB; 500]), (true, true));
        assert_eq!(survives(&[MIB; 10_000]), (true, false));
        assert_eq!(survives(&differing(1024)), (true, false));
        assert_eq!(survives(&differing(10_000)), (false, false));
    }

    #[test]
    fn random_sizes_come_back_and_random_bytes_give_no_wrong_count() {
        let mut rng = Rng::with_seed(1);
        for _ in 0..500 {
            let choices = [0, 1, 63, 64, rng.u64(..5 << 30), 5 << 30];
            let sizes = (0..rng.usize(1..40)).map(|_| choices[rng.usize(..6)]);
            assert_eq!(survives(&sizes.collect::<Vec<_>>()), (true, true));

            let junk: Vec<u8> = (0..rng.usize(..30)).map(|_| rng.u8(..)).collect();
            assert!(decode(3, junk.into()).is_none_or(|it| it.parts.len() == 3));
        }
    }
}
