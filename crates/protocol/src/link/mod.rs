//! Links: long-lived connections on which many small requests to a node travel as frames with ids.
//!
//! A link starts as an HTTP upgrade to [`PROTOCOL`] on [`PATH`], which a node of the first release
//! declines. Replies come in any order, and whatever is ready leaves in one system call.
//! `docs/formats.md` gives the bytes.
//!
//! - `frame`: cutting a stream into frames
//! - `message`: the requests and replies that frames carry
//! - `fields`: the keys, stamps and records inside those
//! - `stream`: reading and writing frames in batches
//!
//! The client's end is in `client/link.rs`, and the node's end is in the `node` crate.

pub(crate) mod fields;
mod frame;
mod message;
mod stream;

use bytes::BytesMut;

pub use frame::{Frame, FrameError};
pub use message::{Confirm, Get, Put, Reply, Request};
pub use stream::{FrameReader, FrameWriter};

use crate::api::CHUNK_BYTES;

pub const PATH: &str = "/link";
/// The value of the `Upgrade` header. It ends in the number of the link protocol.
pub const PROTOCOL: &str = "thumbring-link/1";
/// The id of a frame that no caller waits on: a notice, a ping or a pong.
pub const NO_ID: u32 = 0;

/// The most that a frame's fields take. There is room for a long key and 8 KiB of attributes.
pub const MAX_FIELD_BYTES: usize = 16 * 1024;
/// Larger bodies go over HTTP, where they hold up no other request.
pub const MAX_BODY_BYTES: usize = CHUNK_BYTES;
/// The most requests that are unanswered on one link. Past this, a node stops reading.
pub const MAX_REQUESTS_IN_FLIGHT: usize = 256;
/// The most bytes in the bodies of those requests.
pub const MAX_BYTES_IN_FLIGHT: usize = 8 << 20;

/// Reads any bytes as both ends of a link would, and returns the messages that are valid. This is
/// the entry point for a fuzzer.
#[doc(hidden)]
pub fn parse_all(bytes: &[u8]) -> (Vec<Request>, Vec<Reply>) {
    let (mut buffer, mut requests, mut replies) = (BytesMut::from(bytes), Vec::new(), Vec::new());
    while let Ok(Some(frame)) = Frame::take(&mut buffer) {
        requests.extend(Request::decode(frame.clone()));
        replies.extend(Reply::decode(frame));
    }
    (requests, replies)
}
