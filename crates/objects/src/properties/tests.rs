use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use thumbring_ring::Attributes;
use thumbring_s3::{Algorithm, Checksum};

use super::*;
use crate::Error;

/// Stored data. If this test fails, objects that are on disk can no longer be read.
const FIXTURE: &[u8] = b"\x01\x08\0\xef\xcd\xab\x89\x67\x45\x23\x01\
    \x02\0\0\
    \x03\x12\0\x02\0\x00\x11\x22\x33\x44\x55\x66\x77\x88\x99\xaa\xbb\xcc\xdd\xee\xff\
    \x04\x07\0\x02\x02\0\x01\x02\x03\x04\
    \x06\x0a\0\x04\0namecaf\xe9\
    \x07\x08\0\x03\0petcat\
    \x10\x09\0max-age=9\
    \x11\x06\0inline\
    \x12\x04\0gzip\
    \x13\x02\0fr\
    \x14\x01\x000\
    \x05\x06\0layout";

fn checksum(algorithm: Algorithm, digest: &[u8], parts: Option<u16>) -> Option<ObjectChecksum> {
    let mut checksum = ObjectChecksum::from(Checksum::new(algorithm, digest)?);
    checksum.parts = parts;
    Some(checksum)
}

fn everything() -> Properties {
    let values = ["max-age=9", "inline", "gzip", "fr", "0"].map(HeaderValue::from_static);
    let names = [
        header::CACHE_CONTROL,
        header::CONTENT_DISPOSITION,
        header::CONTENT_ENCODING,
        header::CONTENT_LANGUAGE,
        header::EXPIRES,
    ];
    let md5 = 0x0011_2233_4455_6677_8899_aabb_ccdd_eeff_u128.to_be_bytes();
    Properties {
        bucket: Some(BucketId(0x0123_4567_89ab_cdef)),
        etag: Some(Md5Etag::new(md5, Some(2))),
        checksum: checksum(Algorithm::Crc32c, &[1, 2, 3, 4], Some(2)),
        parts: "layout".into(),
        headers: names.into_iter().zip(values).collect(),
        user_metadata: vec![("name".into(), b"caf\xe9".into())],
        is_public: true,
        tags: vec![("pet".into(), "cat".into())],
        unknown: Vec::new(),
    }
}

#[test]
fn the_stored_form_does_not_change() {
    assert_eq!(everything().encode().unwrap().as_bytes(), FIXTURE);
    let stored = Attributes::from_bytes(FIXTURE).unwrap();
    assert_eq!(Properties::decode(&stored), everything());
    let etag = everything().etag.unwrap().to_string();
    assert_eq!(etag, "00112233445566778899aabbccddeeff-2");
    assert!(Properties::default().encode().unwrap().is_empty());

    let numbered = [
        (1, Algorithm::Crc32, 4),
        (3, Algorithm::Crc64Nvme, 8),
        (4, Algorithm::Sha1, 20),
        (5, Algorithm::Sha256, 32),
    ];
    for (number, algorithm, length) in numbered {
        let value = [vec![number, 0, 0], vec![7; length]].concat();
        let decoded = Properties::decode(&Attributes::new([(4, value)]).unwrap());
        let expected = checksum(algorithm, &vec![7; length], None).unwrap();
        assert_eq!(decoded.checksum, Some(expected));
    }
}

#[test]
fn a_change_keeps_the_attributes_of_a_later_release() {
    let mut properties = Properties::decode(&Attributes::new([(99, b"later")]).unwrap());
    properties.is_public = true;
    assert_eq!(properties.encode().unwrap().get(99), Some(&b"later"[..]));
}

#[test]
fn an_unreadable_bucket_or_flag_opens_nothing() {
    let properties = Properties::decode(&Attributes::new([(1, b"odd"), (2, b"odd")]).unwrap());
    assert_eq!(properties.bucket, Some(BucketId::UNREADABLE));
    assert!(!properties.is_public);
}

#[test]
fn the_layout_of_parts_gives_way_and_nothing_else_does() {
    let mut properties = everything();
    properties.parts = vec![1; 2000].into();
    properties.user_metadata = vec![("long".into(), vec![b'x'; 7000])];
    let decoded = Properties::decode(&properties.encode().unwrap());
    assert!(decoded.parts.is_empty());
    assert_eq!(decoded.user_metadata, properties.user_metadata);

    properties.tags = vec![("long".into(), "x".repeat(2000))];
    let refused = properties.encode();
    assert!(matches!(refused, Err(Error::PropertiesTooLarge)));
}

prop_compose! {
    fn properties()(
        bucket in any::<Option<u64>>(),
        md5 in any::<Option<[u8; 16]>>(),
        count in proptest::option::of(1..=10_000_u16),
        crc in any::<Option<[u8; 8]>>(),
        parts in vec(any::<u8>(), 0..40),
        headers in vec((0..STORED_HEADERS.len(), "[ -~]{0,20}"), 0..4),
        user_metadata in vec(("[a-z-]{0,9}", vec(any::<u8>(), 0..20)), 0..4),
        is_public in any::<bool>(),
        tags in vec((".{0,9}", ".{0,9}"), 0..4),
    ) -> Properties {
        let names = STORED_HEADERS;
        let header = |(place, text): (usize, String)| {
            (names[place].clone(), HeaderValue::try_from(text).unwrap())
        };
        Properties {
            bucket: bucket.map(BucketId),
            etag: md5.map(|md5| Md5Etag::new(md5, count)),
            checksum: crc.and_then(|crc| checksum(Algorithm::Crc64Nvme, &crc, count)),
            parts: parts.into(),
            headers: headers.into_iter().map(header).collect(),
            user_metadata,
            is_public,
            tags,
            unknown: Vec::new(),
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn properties_come_back_as_they_were(properties in properties()) {
        prop_assert_eq!(Properties::decode(&properties.encode().unwrap()), properties);
    }

    #[test]
    fn any_block_decodes_and_keeps_its_bucket(
        block in vec((0..24_u8, vec(any::<u8>(), 0..20)), 0..8),
    ) {
        let has_bucket = block.iter().any(|(tag, _)| *tag == 1);
        let decoded = Properties::decode(&Attributes::new(block).unwrap());
        prop_assert_eq!(decoded.bucket.is_some(), has_bucket);
        prop_assert_eq!(Properties::decode(&decoded.encode().unwrap()), decoded);
    }
}
