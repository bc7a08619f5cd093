//! Events as stream fields, in formats 1 and 2, which every later release must read.

use proptest::prelude::*;
use thumbring_protocol::{Event, Fields, Reason};
use thumbring_ring::{Key, Namespace, Stamp, Version};

use crate::support::cases;

fn fixture() -> Fields {
    fields_of(include_str!("fixtures/format-1/event.txt"))
}

const FORMAT_2: &str = include_str!("fixtures/format-2/event.txt");

fn fields_of(text: &str) -> Fields {
    text.lines()
        .flat_map(|line| line.splitn(2, ' '))
        .map(Vec::from)
        .collect()
}

fn event() -> Event {
    let version = Version {
        clock: 1_700_000_000_000_001,
        proxy: 0x0a0b_0c0d,
    };
    Event {
        key: Key::public("albums/caf\u{e9} 1.jpg".as_bytes()),
        stamp: Stamp {
            version,
            deleted: true,
        },
        source: "a".parse().unwrap(),
        epoch: 12,
        reason: Reason::Fallback,
    }
}

#[test]
fn format_1_is_read_and_written() {
    assert_eq!(Event::from_fields(&fixture()), Ok(event()));
    assert_eq!(event().to_fields(), fixture());
    assert_eq!(
        Reason::ALL.map(Reason::as_str),
        ["upload", "fallback", "rebalance"]
    );
}

#[test]
fn format_2_is_read_and_is_written_only_for_an_upgraded_cluster() {
    assert_eq!(Event::from_fields(&fields_of(FORMAT_2)), Ok(event()));
    assert_eq!(event().to_fields_for(2), fields_of(FORMAT_2));
    assert_eq!(event().to_fields_for(1), fixture());
}

#[test]
fn format_2_takes_a_later_reason_and_refuses_what_cannot_be_stored() {
    let read = |from, to: &str| Event::from_fields(&fields_of(&FORMAT_2.replace(from, to)));
    assert_eq!(read("fallback", "later").unwrap().reason, Reason::Upload);
    let longest = "k".repeat(1088 - (event().key.name().len() - "albums".len()));
    let long = read("albums", &longest).unwrap();
    assert_eq!(long.key.name().len(), 1088);
    assert_eq!(Event::from_fields(&long.to_fields_for(1)), Ok(long));
    let long_key = format!("{longest}k");
    for (from, to, cause) in [
        ("revision 0", "revision 7", "attribute revision 7"),
        ("revision 0", "revision -1", "revision field is malformed"),
        ("revision 0", "", "no revision field"),
        ("public", "history", "namespace"),
        ("albums", &long_key, "longer than"),
    ] {
        let error = read(from, to).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn order_and_unknown_fields_do_not_matter() {
    let mut fields = fixture();
    fields.extend(["later", "key"].map(Vec::from));
    fields.rotate_right(4);
    assert_eq!(Event::from_fields(&fields), Ok(event()));
}

#[test]
fn a_missing_or_malformed_field_is_named() {
    let junk: [&[u8]; 7] = [
        b"3",
        b"private",
        &[b'k'; 1025],
        b"1-2",
        b"http://h:1",
        b"-1",
        b"\xff",
    ];
    for (junk, at) in junk.into_iter().zip((0..).step_by(2)) {
        let (mut malformed, mut missing) = (fixture(), fixture());
        let name = String::from_utf8(missing[at].clone()).unwrap();
        malformed[at + 1] = junk.into();
        missing.drain(at..at + 2);
        for fields in [malformed, missing] {
            let error = Event::from_fields(&fields).unwrap_err();
            assert!(error.contains(&name), "{name}: {error}");
        }
    }
}

#[test]
fn an_event_cut_short_is_refused() {
    for length in 0..fixture().len() {
        assert!(Event::from_fields(&fixture()[..length].to_vec()).is_err());
    }
}

proptest! {
    #![proptest_config(cases(256))]

    #[test]
    fn any_event_survives_its_fields(
        namespace in prop::sample::select(&Namespace::ALL[..]),
        name in any::<Vec<u8>>(),
        (clock, proxy, deleted, epoch) in any::<(u64, u32, bool, u64)>(),
        source in "[a-zA-Z0-9._-]{1,64}",
        reason in prop::sample::select(&Reason::ALL[..]),
    ) {
        let key = Key::new(namespace, &name).unwrap();
        let stamp = Stamp { version: Version { clock, proxy }, deleted };
        let event = Event { key, stamp, source: source.parse().unwrap(), epoch, reason };
        prop_assert_eq!(Event::from_fields(&event.to_fields_for(2)), Ok(event.clone()));
        prop_assert_eq!(Event::from_fields(&event.to_fields()), Ok(event));
    }

    #[test]
    fn junk_is_refused_or_gives_a_sound_event(at in 0..14_usize, junk in prop::collection::vec(any::<u8>(), 0..30)) {
        let mut fields = fixture();
        fields[at] = junk;
        if let Ok(event) = Event::from_fields(&fields) {
            prop_assert_eq!(Event::from_fields(&event.to_fields()), Ok(event));
        }
    }
}
