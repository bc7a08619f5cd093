//! The frames of a link: what is written is what is read, and no bytes can do harm.

use std::task::{Context, Waker};

use bytes::{Bytes, BytesMut};
use proptest::prelude::*;
use proptest::{collection::vec, option, sample::select};
use thumbring_protocol::client::{AnnounceMode, Precondition, PutOptions, Stored};
use thumbring_protocol::link::{
    Confirm, Frame, FrameError, FrameReader, FrameWriter, Get, MAX_BODY_BYTES, Put, Reply, Request,
    parse_all,
};
use thumbring_ring::{
    Attributes, FullRecord, Key, MAX_EXACT_KEY_BYTES, MAX_FILE_BYTES, Namespace, NodeId, Record,
    Stamp, Version,
};

use crate::support::cases;

fn key() -> impl Strategy<Value = Key> {
    let name = prop_oneof![4 => vec(any::<u8>(), 0..20), 1 => Just(vec![0; MAX_EXACT_KEY_BYTES])];
    (select(Namespace::ALL.to_vec()), name)
        .prop_map(|(space, name)| Key::exact(space, &name).unwrap())
}

fn stamp() -> impl Strategy<Value = Stamp> {
    any::<(u64, u32, bool)>().prop_map(|(clock, proxy, deleted)| Stamp {
        version: Version { clock, proxy },
        deleted,
    })
}

fn record() -> impl Strategy<Value = FullRecord> {
    let attributes = vec((0..128u8, vec(any::<u8>(), 0..8)), 0..3);
    (plain_record(), attributes).prop_map(|(record, attributes)| {
        FullRecord::new(record, Attributes::new(attributes).unwrap())
    })
}

fn plain_record() -> impl Strategy<Value = Record> {
    let rest = (0..=MAX_FILE_BYTES, option::of(1..u64::MAX), "[ -~]{0,30}");
    (stamp(), any::<(u64, u64, bool)>(), rest).prop_map(
        |(stamp, (checksum, modified, lasting), (length, expires, content_type))| Record {
            length: if stamp.deleted { 0 } else { length },
            stamp,
            checksum,
            modified,
            expires,
            lasting,
            content_type,
        },
    )
}

fn node() -> impl Strategy<Value = NodeId> {
    "[a-z0-9]{1,64}".prop_map(|id| id.parse().unwrap())
}

fn body() -> impl Strategy<Value = Bytes> {
    let largest = Just(vec![7; MAX_BODY_BYTES]);
    prop_oneof![10 => vec(any::<u8>(), 0..40), 1 => largest].prop_map(Bytes::from)
}

fn request() -> impl Strategy<Value = Request> {
    use AnnounceMode::*;
    let options = (
        select(vec![No, Yes, Wait, Deferred]),
        option::of(node()),
        option::of(option::of(stamp())),
    );
    let options = options.prop_map(|(mode, primary, checked)| {
        let options = PutOptions::new(mode).with_fallback_for(primary);
        options.with_precondition(checked.map(Precondition))
    });
    prop_oneof![
        (any::<u64>(), key(), any::<Option<(u64, u64)>>()).prop_map(|(epoch, key, part)| {
            Request::Get(Get::new(epoch, key, part.map(|(start, end)| start..end)))
        }),
        (any::<u64>(), key(), record(), options, body()).prop_map(
            |(epoch, key, record, options, body)| {
                Request::Put(Put::new(epoch, key, record, options), body)
            }
        ),
        (any::<(u64, bool)>(), (key(), stamp()), node()).prop_map(
            |((epoch, repair), wanted, source)| {
                Request::Confirm(Confirm::new(epoch, wanted, source, repair))
            }
        ),
        (key(), stamp()).prop_map(|(key, stamp)| Request::SkipEvent(key, stamp)),
        Just(Request::Ping),
    ]
}

fn reply() -> impl Strategy<Value = Reply> {
    let found = (
        option::of(record()),
        any::<(bool, bool)>(),
        option::of(stamp()),
        body(),
    );
    let found = found.prop_map(|(record, (stale, behind), watermark, body)| Reply::Found {
        gc_watermark: watermark.map(|stamp| stamp.version),
        record,
        stale,
        behind,
        body,
    });
    let held = (stamp(), option::of(stamp()), any::<bool>());
    let held = held.prop_map(|(now, before, posted)| Stored::Held {
        now,
        before,
        posted,
    });
    let refused = (any::<(u16, Option<u64>)>(), ".{0,20}");
    prop_oneof![
        found,
        held.prop_map(Reply::Stored),
        stamp().prop_map(|stamp| Reply::Stored(Stored::TooOld(stamp.version))),
        refused.prop_map(|((status, epoch), text)| Reply::Refused {
            status,
            epoch,
            text
        }),
        select(vec![
            Reply::UseHttp,
            Reply::Pong,
            Reply::Stored(Stored::Changed)
        ]),
    ]
}

fn messages() -> impl Strategy<Value = (Vec<Request>, Vec<Reply>)> {
    (vec(request(), 1..6), vec(reply(), 0..6))
}

/// The frames get the ids 1, 2 and so on.
fn encode(requests: &[Request], replies: &[Reply]) -> Vec<u8> {
    let (mut writer, mut ids, mut bytes) = (FrameWriter::default(), 1.., Vec::new());
    for (request, id) in requests.iter().zip(&mut ids) {
        writer.push_request(id, request);
    }
    for (reply, id) in replies.iter().zip(&mut ids) {
        writer.push_reply(id, reply.clone());
    }
    let length = writer.queued_bytes();
    let sent = writer.poll_send(&mut bytes, &mut Context::from_waker(Waker::noop()));
    assert!(sent.is_ready() && writer.queued_bytes() == 0 && bytes.len() == length);
    bytes
}

fn first_frame(bytes: &[u8]) -> Result<Option<Frame>, FrameError> {
    Frame::take(&mut BytesMut::from(bytes))
}

#[test]
fn messages_are_read_as_they_were_written() {
    proptest!(cases(128), |(messages in messages())| {
        prop_assert_eq!(parse_all(&encode(&messages.0, &messages.1)), messages);
    });
}

#[test]
fn a_stream_gives_the_same_frames_however_it_is_split() {
    let sizes = vec(prop_oneof![1..30usize, 1..100_000usize], 1..8);
    proptest!(cases(64), |((requests, replies) in messages(), mut sizes in sizes)| {
        let bytes = encode(&requests, &replies);
        let mut whole = BytesMut::from(&bytes[..]);
        let expected: Vec<_> = std::iter::from_fn(|| Frame::take(&mut whole).unwrap()).collect();
        prop_assert!(expected.iter().map(|frame| frame.id).eq(1..=(requests.len() + replies.len()) as u32));

        // A large body in tiny pieces alone would take too long.
        sizes.push(bytes.len() / 50 + 1);
        let (mut reader, mut frames, mut rest) = (FrameReader::new(&[]), Vec::new(), &bytes[..]);
        for &size in sizes.iter().cycle() {
            let mut piece = rest.split_off(..size.min(rest.len())).unwrap();
            while !piece.is_empty() {
                let read = reader.poll_fill(&mut piece, &mut Context::from_waker(Waker::noop()));
                prop_assert!(matches!(read, std::task::Poll::Ready(Ok(()))));
                frames.extend(std::iter::from_fn(|| reader.next_frame().unwrap()));
            }
            if rest.is_empty() {
                break;
            }
        }
        prop_assert_eq!(frames, expected);
    });
}

#[test]
fn damage_causes_no_panic_and_what_is_still_read_is_a_valid_message() {
    let flips = vec((0..400usize, 1..=u8::MAX), 1..4);
    proptest!(cases(512), |((requests, replies) in messages(), flips in flips)| {
        for mut bytes in [encode(&requests, &[]), encode(&[], &replies)] {
            for &(at, mask) in &flips {
                let at = at % bytes.len().max(1);
                bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= mask);
            }
            let (requests, mut replies) = parse_all(&bytes);
            // Writing a refusal cuts its text short.
            replies.retain(|reply| !matches!(reply, Reply::Refused { .. }));
            prop_assert_eq!(parse_all(&encode(&requests, &replies)), (requests, replies));
        }
    });
}

#[test]
fn fields_that_are_cut_short_are_refused_and_further_fields_are_ignored() {
    proptest!(cases(32), |(request in request())| {
        let mut frame = first_frame(&encode(std::slice::from_ref(&request), &[])).unwrap().unwrap();
        let fields = frame.fields.clone();
        for length in 0..fields.len() {
            frame.fields = fields.slice(..length);
            prop_assert!(matches!(Request::decode(frame.clone()), Err(FrameError::Malformed(_))));
        }
        frame.fields = [&fields[..], b"later"].concat().into();
        prop_assert_eq!(Request::decode(frame), Ok(request));
    });
}

#[test]
fn a_length_over_the_limit_is_refused_from_the_header_alone() {
    for header in [
        b"G\0\x01\x40\0\0\0\0\x01\0\0\0",
        b"P\0\0\0\x01\0\x04\0\x01\0\0\0",
        b"P\0\0\0\xff\xff\xff\xff\x01\0\0\0",
        b"GET / HTTP/1",
    ] {
        assert!(matches!(first_frame(header), Err(FrameError::Header(_))));
    }
    assert_eq!(first_frame(b"P\0\0\x40\0\0\x04\0\x01\0\0\0"), Ok(None));
}

/// A write of `meow` in link protocol 1, with this attribute revision and these attributes.
fn put_in_version_1(revision: u8, attributes: &[u8]) -> Vec<u8> {
    let checksum = match Attributes::from_bytes(attributes) {
        Ok(it) if !it.is_empty() => it.checksum().to_le_bytes().to_vec(),
        _ => Vec::new(),
    };
    let fields: [&[u8]; 11] = [
        b"\x09\0\0\0\0\0\0\0\0\x03\0cat",
        b"\x05\0\0\0\0\0\0\0\x06\0\0\0\0",
        &[revision, 0, 0, 0],
        b"\x04\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\x08\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0",
        b"\x03\0a/b",
        &(attributes.len() as u16).to_le_bytes(),
        attributes,
        &checksum,
        b"\x02",
        b"\x01\x01\0b",
        b"\x01\0",
    ];
    let fields = fields.concat();
    let length = (fields.len() as u16).to_le_bytes();
    [
        b"P\0",
        &length[..],
        b"\x04\0\0\0\x01\0\0\0",
        &fields,
        b"meow",
    ]
    .concat()
}

#[test]
fn the_bytes_of_version_1_stay_as_they_are() {
    let record = "0000000000000005-00000006,4,7,8,0,a/b".parse().unwrap();
    let options = PutOptions::new(AnnounceMode::Wait)
        .with_fallback_for("b".parse().ok())
        .with_precondition(Some(Precondition(None)));
    let put = Put::new(9, Key::public(b"cat"), record, options);
    assert_eq!(
        encode(&[Request::Put(put, "meow".into())], &[]),
        put_in_version_1(0, b"")
    );
}

#[test]
fn the_largest_attributes_fit_in_a_frame_and_damage_to_them_is_noticed() {
    let attributes = Attributes::new([(1, [7; 8189])]).unwrap();
    let mut bytes = put_in_version_1(0, attributes.as_bytes());
    let decode = |bytes: &[u8]| Request::decode(first_frame(bytes).unwrap().unwrap());
    assert!(
        matches!(decode(&bytes), Ok(Request::Put(put, _)) if put.record.attributes == attributes)
    );

    bytes[4000] ^= 1;
    assert_eq!(
        decode(&bytes),
        Err(FrameError::Malformed("checksum of attributes"))
    );
}

#[test]
fn a_revision_or_a_critical_attribute_is_refused_rather_than_dropped() {
    for bytes in [put_in_version_1(1, b""), put_in_version_1(0, b"\x80\0\0")] {
        let request = Request::decode(first_frame(&bytes).unwrap().unwrap());
        assert!(
            matches!(request, Err(FrameError::Unsupported(_))),
            "{request:?}"
        );
    }
}
