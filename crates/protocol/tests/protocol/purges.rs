//! The purge stream's messages, which proxies of different releases must both read.

use thumbring_protocol::bus::{Purge, PurgeMessage};

const FORMAT_1: &[u8] = b"\x01\x07\0\0\0\x02\0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\
    \x04\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x06\0\0\0\x02\
    \x08\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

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
    assert_eq!(PurgeMessage::decode(&[&[2], &FORMAT_1[1..]].concat()), None);
}
