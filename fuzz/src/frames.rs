//! The parser of a link's frames, at both of its ends.

use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use thumbring_protocol::client::{AnnounceMode, Precondition, PutOptions, Stored};
use thumbring_protocol::link::{
    Confirm, FrameReader, FrameWriter, Get, Put, Reply, Request, parse_all,
};
use thumbring_ring::{Key, NodeId, Record, Version};

/// What is parsed must be written and parsed again unchanged, and must not depend on how the bytes arrive.
pub fn parse(input: &[u8]) {
    let messages = parse_all(input);
    assert_eq!(parse_all(&encode(&messages.0, &messages.1)), messages);

    let (mut reader, mut found) = (FrameReader::new(&[]), (Vec::new(), Vec::new()));
    let mut context = Context::from_waker(Waker::noop());
    'stream: for mut piece in input.chunks(1 + usize::from(*input.last().unwrap_or(&0))) {
        while !piece.is_empty() {
            let filled = reader.poll_fill(&mut piece, &mut context);
            assert!(matches!(filled, Poll::Ready(Ok(()))));
            while let Some(frame) = reader.next_frame().transpose() {
                let Ok(frame) = frame else { break 'stream };
                found.0.extend(Request::decode(frame.clone()));
                found.1.extend(Reply::decode(frame));
            }
        }
    }
    assert_eq!(found, messages);
}

fn encode(requests: &[Request], replies: &[Reply]) -> Vec<u8> {
    let (mut writer, mut bytes) = (FrameWriter::default(), Vec::new());
    requests.iter().for_each(|it| writer.push_request(1, it));
    replies
        .iter()
        .for_each(|it| writer.push_reply(1, it.clone()));
    let sent = writer.poll_send(&mut bytes, &mut Context::from_waker(Waker::noop()));
    assert!(sent.is_ready());
    bytes
}

/// One message of each kind, and all of them together.
pub fn seeds() -> Vec<Vec<u8>> {
    let (key, body) = (Key::public(b"cat.png"), Bytes::from("meow"));
    let (node, version): (NodeId, _) = ("a".parse().unwrap(), Version { clock: 9, proxy: 1 });
    let mut record = Record::tombstone(version, 5);
    (record.stamp.deleted, record.length, record.content_type) = (false, 4, "a/b".into());
    let attributes = thumbring_ring::Attributes::new([(1, b"cat")]).unwrap();
    let (stamp, record) = (record.stamp, thumbring_ring::FullRecord::new(record, attributes));
    let options = PutOptions::new(AnnounceMode::Wait).with_fallback_for(Some(node.clone()));
    let options = options.with_precondition(Some(Precondition(Some(stamp))));
    let requests = [
        Request::Get(Get::new(1, key.clone(), Some(0..4))),
        Request::Put(
            Put::new(1, key.clone(), record.clone(), options),
            body.clone(),
        ),
        Request::Confirm(Confirm::new(1, (key.clone(), stamp), node, true)),
        Request::SkipEvent(key, stamp),
        Request::Ping,
    ];
    let replies = [
        Reply::Found {
            record: Some(record),
            stale: false,
            behind: true,
            gc_watermark: Some(version),
            body,
        },
        Reply::Stored(Stored::Held {
            now: stamp,
            before: Some(stamp),
            posted: true,
        }),
        Reply::Stored(Stored::TooOld(version)),
        Reply::Stored(Stored::Changed),
        Reply::Refused {
            status: 409,
            epoch: Some(2),
            text: "no".into(),
        },
        Reply::UseHttp,
        Reply::Pong,
    ];
    let mut seeds = vec![encode(&requests, &replies)];
    seeds.extend(requests.map(|it| encode(&[it], &[])));
    seeds.extend(replies.map(|it| encode(&[], &[it])));
    seeds
}
