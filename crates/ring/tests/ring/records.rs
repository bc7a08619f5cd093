//! Records, their expiry, and the checksums of a file's bytes.

use proptest::prelude::*;
use thumbring_ring::{BLOCK_BYTES, Checksummer, Record};
use xxhash_rust::xxh3::xxh3_64;

use crate::strategies::{cases, record};

const STAMP: &str = "0000000000000001-00000002";

#[test]
fn junk_is_not_a_record() {
    let long_type = format!(",5,0,0,0,{}", "a".repeat(256));
    for rest in [
        "",
        ",5,0,0,0",
        ",,0,0,0,",
        ",-5,0,0,0,",
        ",5,z,0,0,",
        ",400000001,0,0,0,",
        "-deleted,5,0,0,0,",
        ",5,0,0,0,a\r\nb",
        ",5,0,0,0,é",
        &long_type,
    ] {
        assert!(
            format!("{STAMP}{rest}").parse::<Record>().is_err(),
            "{rest}"
        );
    }
}

#[test]
fn a_file_becomes_a_tombstone_of_the_same_version_as_it_expires() {
    let file: Record = format!("{STAMP},5,0,1,64,image/png").parse().unwrap();
    let tombstone = Record::tombstone(file.stamp.version, 100);
    assert_eq!(file.clone().at(99), file);
    assert_eq!(file.clone().at(100), tombstone);
    assert_eq!(file.clone().at(9999), tombstone);
    let lasting = Record {
        expires: None,
        ..file
    };
    assert_eq!(lasting.clone().at(u64::MAX), lasting);
}

proptest! {
    #![proptest_config(cases(64))]

    #[test]
    fn a_record_survives_text(record in record()) {
        prop_assert_eq!(record.to_string().parse(), Ok(record));
    }

    #[test]
    fn a_mangled_record_is_refused_or_well_formed(record in record(), at in 0..36_usize, junk in ".{1,3}") {
        let mut text = record.to_string();
        text.insert_str(at.min(text.len()), &junk);
        if let Ok(parsed) = text.parse::<Record>() {
            prop_assert_eq!(parsed.to_string().parse(), Ok(parsed));
        }
    }

    #[test]
    fn checksums_do_not_depend_on_chunking(
        blocks in 0..3_usize,
        extra in prop_oneof![Just(0), Just(1), Just(BLOCK_BYTES - 1), 0..BLOCK_BYTES],
        chunks in prop::collection::vec(prop_oneof![0..3_usize, Just(BLOCK_BYTES), 0..2 * BLOCK_BYTES], 0..6),
    ) {
        let mut bytes: Vec<_> = (0..blocks * BLOCK_BYTES + extra).map(|n| (n % 251) as u8).collect();
        let (mut checksummer, mut rest) = (Checksummer::default(), &bytes[..]);
        for chunk in chunks {
            checksummer.update(rest.split_off(..chunk.min(rest.len())).unwrap());
        }
        checksummer.update(rest);
        let sums = checksummer.finish();

        let expected = bytes.chunks(BLOCK_BYTES).flat_map(|block| xxh3_64(block).to_le_bytes());
        prop_assert_eq!(&sums, &expected.collect::<Vec<_>>());
        prop_assert!(Checksummer::matches(&bytes, &sums));
        if let Some(last) = bytes.len().checked_sub(1) {
            prop_assert!(!Checksummer::matches(&bytes, &sums[..sums.len() - 8]));
            bytes[last] ^= 1;
            prop_assert!(!Checksummer::matches(&bytes, &sums));
        }
    }
}
