//! The reply to a read of several files.

use bytes::Bytes;
use proptest::prelude::*;
use thumbring_protocol::batch::{File, MAX_KEYS, decode, encode};

use crate::support::cases;

fn file() -> impl Strategy<Value = File> {
    // Line ends in a file must not be taken for those of the records.
    let bytes = prop::collection::vec(prop_oneof![Just(b'\n'), any::<u8>()], 0..20);
    (bytes, "[ -~]{0,12}").prop_map(|(bytes, content_type)| {
        let length = bytes.len();
        let record = format!("0000000000000005-00000006,{length:x},7,8,0,{content_type}");
        (record.parse().unwrap(), bytes.into())
    })
}

#[test]
fn only_a_whole_reply_is_read_and_it_is_read_as_written() {
    let files = prop::collection::vec(prop::option::of(file()), 1..=MAX_KEYS);
    proptest!(cases(64), |(files in files)| {
        let body = Bytes::from(encode(files.clone()).concat());
        for length in 0..body.len() {
            prop_assert_eq!(decode(&body.slice(..length), files.len()), None);
        }
        prop_assert_eq!(decode(&[&body[..], b"x"].concat().into(), files.len()), None);
        prop_assert_eq!(decode(&body, files.len()), Some(files));
    });
}
