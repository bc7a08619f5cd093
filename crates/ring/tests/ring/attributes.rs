//! Blocks of attributes, records with attributes as text, and the versions of changes to them.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use thumbring_ring::{
    Attributes, AttributesError, FullRecord, HybridClock, Key, KeyError, MAX_ATTRIBUTE_BYTES,
    MAX_EXACT_KEY_BYTES, Namespace, Record, Version,
};

use crate::strategies::{cases, record};

const RECORD: &str = "0000000000000001-00000002,5,0,1,64,text/plain; charset=utf-8";

fn pairs() -> impl Strategy<Value = Vec<(u8, Vec<u8>)>> {
    vec((0..128_u8, vec(any::<u8>(), 0..20)), 1..5)
}

fn attributes() -> impl Strategy<Value = Attributes> {
    pairs().prop_map(|pairs| Attributes::new(pairs).unwrap())
}

fn private() -> FullRecord {
    let attributes = Attributes::new([(1, "private")]).unwrap();
    FullRecord::new(RECORD.parse().unwrap(), attributes)
}

#[test]
fn a_block_has_a_limit_and_no_critical_tag() {
    let of = |tag, length| Attributes::new([(tag, vec![0; length])]);
    let largest = of(127, MAX_ATTRIBUTE_BYTES - 3).unwrap();
    assert_eq!(largest.as_bytes().len(), 8192);
    assert_eq!(
        of(1, MAX_ATTRIBUTE_BYTES - 2),
        Err(AttributesError::TooLarge)
    );
    assert_eq!(of(1, 65536), Err(AttributesError::TooLarge));
    assert_eq!(of(128, 0), Err(AttributesError::Critical(128)));
    for cut in [&b"\x01"[..], b"\x01\x01", b"\x01\x02\0a"] {
        assert_eq!(Attributes::from_bytes(cut), Err(AttributesError::Malformed));
    }
    assert_eq!(Attributes::from_bytes(b""), Ok(Attributes::NONE));
}

#[test]
fn the_text_form_stays_as_it_is_and_is_not_taken_for_a_plain_record() {
    let checksum = xxhash_rust::xxh3::xxh3_64(b"\x01\x07\0private");
    let text = format!("+{checksum:016x}AQcAcHJpdmF0ZQ;{RECORD}");
    assert_eq!(private().to_string(), text);
    assert!(text.parse::<Record>().is_err());
    assert_eq!(FullRecord::plain(private().record).to_string(), RECORD);
}

#[test]
fn attributes_go_when_their_file_expires() {
    assert_eq!(private().at(99), private());
    assert_eq!(
        private().at(100),
        FullRecord::plain(private().record.at(100))
    );
}

#[test]
fn an_exact_key_keeps_every_byte() {
    let exact = |name: &[u8]| Key::exact(Namespace::Public, name);
    let longest = [0xff; MAX_EXACT_KEY_BYTES];
    for name in [&b"a//b"[..], b"a/../b", b"a/", b"/", b"\0%41 ?", &longest] {
        let key = exact(name).unwrap();
        assert_eq!(key.name(), name);
        assert_eq!(key.to_string().parse(), Ok(key));
    }
    assert_eq!(exact(&[b'a'; 1089]), Err(KeyError::TooLong));
}

#[test]
fn format_1_refuses_attributes_and_long_keys() {
    let key = |length| Key::exact(Namespace::Public, &vec![b'a'; length]).unwrap();
    let none = Attributes::NONE;
    assert_eq!(none.check_format(&key(1024), 1), Ok(()));
    for (attributes, key) in [(private().attributes, key(1)), (none, key(1025))] {
        assert_eq!(attributes.check_format(&key, 2), Ok(()));
        let error = attributes.check_format(&key, 1).unwrap_err().to_string();
        assert!(error.contains("thumbring ring upgrade"), "{error}");
    }
}

#[test]
fn a_version_with_no_room_left_cannot_be_revised() {
    let (clock, proxy) = (1, u32::MAX);
    assert_eq!(Version { clock, proxy }.revised(&Attributes::NONE), None);
}

proptest! {
    #![proptest_config(cases(256))]

    #[test]
    fn a_block_gives_back_what_it_was_made_of(pairs in pairs()) {
        let block = Attributes::new(pairs.clone()).unwrap();
        prop_assert!(block.iter().eq(pairs.iter().map(|(tag, value)| (*tag, &value[..]))));
        prop_assert_eq!(block.get(pairs[0].0), Some(&pairs[0].1[..]));
        prop_assert_eq!(Attributes::from_bytes(block.as_bytes()), Ok(block));
    }

    #[test]
    fn any_bytes_are_refused_or_wholly_accounted_for(bytes in vec(prop_oneof![3 => 0..3_u8, 1 => any::<u8>()], 0..12)) {
        if let Ok(block) = Attributes::from_bytes(&bytes) {
            let again = Attributes::new(block.iter()).unwrap();
            prop_assert_eq!(again.as_bytes(), bytes);
        }
    }

    #[test]
    fn a_full_record_survives_text(record in record(), attributes in prop::option::of(attributes())) {
        let record = FullRecord::new(record, attributes.unwrap_or_default());
        prop_assert_eq!(record.to_string().parse(), Ok(record));
    }

    #[test]
    fn mangled_text_never_gives_other_attributes(
        record in record(), attributes in attributes(), at in any::<Index>(), junk in ".{0,2}",
    ) {
        let mut text = FullRecord::new(record, attributes.clone()).to_string();
        let at = at.index(text.len());
        text.replace_range(at..=at, &junk);
        if let Ok(parsed) = text.parse::<FullRecord>() {
            prop_assert_eq!(parsed.attributes, attributes);
        }
    }

    #[test]
    fn revisions_rise_and_stay_below_every_later_write(
        now in 1..u64::MAX / 2, proxies in [1..1_u32 << 31, 1..1_u32 << 31], changes in vec(attributes(), 1..9),
    ) {
        let clocks = proxies.map(HybridClock::new);
        let mut version = clocks[0].next(now);
        clocks[1].observe(version);
        let later = clocks.map(|clock| clock.next(0));
        for change in changes {
            let revised = version.revised(&change).unwrap();
            prop_assert!(version < revised && later.iter().all(|&later| revised < later));
            version = revised;
        }
    }
}
