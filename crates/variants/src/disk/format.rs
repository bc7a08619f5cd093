//! A variant's file: the picture, then a trailer. `docs/formats.md` describes it.

use bytes::Bytes;
use thumbring_render::Format;
use xxhash_rust::xxh3::xxh3_64;

use crate::variant::Variant;

const FORMAT: u8 = 1;
/// The format number, the index of the picture's format in [`Format::ALL`], and its checksum.
pub const TRAILER_BYTES: usize = 10;

pub fn trailer(variant: &Variant) -> Vec<u8> {
    let format = Format::ALL.iter().position(|&it| it == variant.format);
    let checksum = xxh3_64(&variant.bytes).to_le_bytes();
    [&[FORMAT, format.unwrap_or_default() as u8], &checksum[..]].concat()
}

/// `None` if the file is damaged, or has another format number.
pub fn decode(mut bytes: Vec<u8>) -> Option<Variant> {
    let found = bytes.split_off(bytes.len().checked_sub(TRAILER_BYTES)?);
    let variant = Variant {
        format: *Format::ALL.get(usize::from(found[1]))?,
        bytes: Bytes::from(bytes),
    };
    (trailer(&variant) == found).then_some(variant)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_format_1_file_opens_whole_and_a_damaged_one_does_not() {
        let file = b"abc\x01\x02\x50\x39\x2f\x89\x94\x5f\xaf\x78";
        let variant = decode(file.to_vec()).unwrap();
        assert_eq!(
            (variant.format, &variant.bytes[..]),
            (Format::Webp, &b"abc"[..])
        );
        for length in 0..file.len() {
            assert!(decode(file[..length].to_vec()).is_none());
        }
        assert!(decode([b"abd", &file[3..]].concat()).is_none());
    }
}
