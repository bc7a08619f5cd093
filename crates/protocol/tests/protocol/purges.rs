//! The purge stream's messages, which proxies of different releases must both read.

use proptest::prelude::*;
use thumbring_protocol::bus::{Purge, PurgeMessage};

use crate::support::cases;

const FORMAT_1: &[u8] = b"\x01\x07\0\0\0\x02\0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\
    \x04\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x06\0\0\0\x02\
    \x08\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

const FORMAT_2: &[u8] = b"\x02\x07\0\0\0\x02\0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\x19\
    \x04\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x06\0\0\0\x02\0\0\0\0\
    \x08\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

fn message() -> PurgeMessage {
    let deleted = "0000000000000005-00000006-deleted".parse().ok();
    let purge = |(position, written)| Purge { position, written };
    PurgeMessage {
        proxy: 7,
        number: 2,
        sent: 3,
        purges: [(4, deleted), (8, None)].map(purge).into(),
    }
}

#[test]
fn format_1_is_read_and_written_unchanged() {
    assert_eq!(PurgeMessage::decode(FORMAT_1), Some(message()));
    assert_eq!(message().encode(), FORMAT_1);
}

#[test]
fn a_broken_or_later_message_is_not_read() {
    for length in (0..FORMAT_1.len()).filter(|length| ![21, 42].contains(length)) {
        assert_eq!(PurgeMessage::decode(&FORMAT_1[..length]), None, "{length}");
    }
    for length in (0..FORMAT_2.len()).filter(|length| ![22, 47].contains(length)) {
        assert_eq!(PurgeMessage::decode(&FORMAT_2[..length]), None, "{length}");
    }
    assert_eq!(PurgeMessage::decode(&[&[3], &FORMAT_2[1..]].concat()), None);
}

#[test]
fn format_2_is_read_and_is_written_only_for_an_upgraded_cluster() {
    assert_eq!(PurgeMessage::decode(FORMAT_2), Some(message()));
    assert_eq!(message().to_fields_for(1), [b"message", FORMAT_1]);
    let fields = message().to_fields_for(2);
    assert_eq!(fields[2..], [b"message-2", FORMAT_2]);
    assert_eq!(PurgeMessage::from_fields(&fields), Some(message()));
}

#[test]
fn a_proxy_of_the_first_release_sees_the_purges_and_a_gap_in_each_entry_of_format_2() {
    let first_field = &message().to_fields_for(2)[1];
    assert_eq!(first_field[0], 1);
    let seen = PurgeMessage::decode(first_field).unwrap();
    assert_eq!((seen.proxy, seen.number), (7, 0));
    assert_eq!(seen.purges, message().purges);
}

#[test]
fn a_purge_of_a_later_release_still_drops_the_entry() {
    let (size, cause, revision) = (21, 42, 43);
    let first = |bytes: &[u8]| PurgeMessage::decode(bytes).unwrap().purges[0];
    for at in [cause, revision] {
        let mut later = FORMAT_2.to_vec();
        later[at] = 9;
        assert_eq!((first(&later).position, first(&later).written), (4, None));
    }
    let mut longer = FORMAT_2.to_vec();
    longer[size] = 50;
    assert_eq!(first(&longer), message().purges[0]);
}

proptest! {
    #![proptest_config(cases(256))]

    #[test]
    fn a_damaged_message_is_skipped_or_gives_a_sound_one(at in 0..FORMAT_2.len(), byte: u8) {
        let mut bytes = FORMAT_2.to_vec();
        bytes[at] = byte;
        if let Some(read) = PurgeMessage::decode(&bytes) {
            prop_assert_eq!(PurgeMessage::decode(&read.encode_for(2)), Some(read));
        }
    }
}
