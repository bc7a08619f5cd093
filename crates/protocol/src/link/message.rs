//! The requests and replies that frames carry.
//!
//! A reader ignores any bytes after the last field that it knows, so a later release may add some.

use std::ops::Range;

use bytes::{Bytes, BytesMut};
use thumbring_ring::{FullRecord, Key, NodeId, Stamp, Version};

use super::fields::{Field, take};
use super::frame::{Frame, FrameError, put_head};
use crate::put::{AnnounceMode, PutOptions, Stored};

/// Kinds are letters, so that a trace can be read: capitals for requests, and small for replies.
mod kind {
    pub const GET: u8 = b'G';
    pub const PUT: u8 = b'P';
    pub const CONFIRM: u8 = b'C';
    pub const SKIP_EVENT: u8 = b'S';
    pub const PING: u8 = b'A';

    pub const FOUND: u8 = b'f';
    pub const USE_HTTP: u8 = b'u';
    pub const HELD: u8 = b'h';
    pub const TOO_OLD: u8 = b'o';
    pub const CHANGED: u8 = b'c';
    pub const REFUSED: u8 = b'e';
    pub const PONG: u8 = b'a';
}

/// A refusal's text is cut to this length.
const MAX_TEXT_BYTES: usize = 4096;

/// Reads a range of a key's file or, with no range, only its record.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Get {
    pub epoch: u64,
    pub key: Key,
    pub part: Option<Range<u64>>,
}

/// Stores a file or a tombstone.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Put {
    pub epoch: u64,
    pub key: Key,
    pub record: FullRecord,
    pub options: PutOptions,
}

/// Has the node pull a stamp from `source`, unless it holds that or a later one already.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Confirm {
    pub epoch: u64,
    pub key: Key,
    pub stamp: Stamp,
    pub source: NodeId,
    /// A read found the copy missing.
    pub repair: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    Get(Get),
    /// With the file's bytes.
    Put(Put, Bytes),
    Confirm(Confirm),
    /// Every owner has synced this write, so its event is not needed. It gets no reply.
    SkipEvent(Key, Stamp),
    /// Tells a slow disk from a dead link.
    Ping,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// The fields mean what they do in [`crate::client::Fetched`].
    Found {
        record: Option<FullRecord>,
        stale: bool,
        behind: bool,
        gc_watermark: Option<Version>,
        body: Bytes,
    },
    /// The bytes that were asked for do not fit in a frame.
    UseHttp,
    Stored(Stored),
    Refused {
        /// As HTTP would give it.
        status: u16,
        /// With status 409, the node's own.
        epoch: Option<u64>,
        text: String,
    },
    Pong,
}

impl Get {
    pub fn new(epoch: u64, key: Key, part: Option<Range<u64>>) -> Self {
        Self { epoch, key, part }
    }

    /// The bytes that it asks for, of a file of this length.
    pub fn part_of(&self, length: u64) -> Range<u64> {
        self.part.as_ref().map_or(0..0, |part| {
            let end = part.end.min(length);
            part.start.min(end)..end
        })
    }
}

impl Put {
    pub fn new(epoch: u64, key: Key, record: FullRecord, options: PutOptions) -> Self {
        Self {
            epoch,
            key,
            record,
            options,
        }
    }
}

impl Confirm {
    pub fn new(epoch: u64, (key, stamp): (Key, Stamp), source: NodeId, repair: bool) -> Self {
        Self {
            epoch,
            key,
            stamp,
            source,
            repair,
        }
    }
}

/// Appends the head of a frame that has these fields, in order.
macro_rules! head {
    ($out:ident, $header:expr $(, $field:expr)*) => {
        put_head($out, $header, |_out| { $($field.put(_out);)* })
    };
}

impl Request {
    pub fn body_bytes(&self) -> usize {
        match self {
            Self::Put(_, body) => body.len(),
            _ => 0,
        }
    }

    /// Appends all of the frame but its body, which it returns.
    pub(super) fn encode(&self, id: u32, out: &mut BytesMut) -> Bytes {
        match self {
            Self::Get(get) => head!(out, (kind::GET, id, 0), get.epoch, get.key, get.part),
            Self::Put(put, body) => {
                let header = (kind::PUT, id, body.len());
                head!(out, header, put.epoch, put.key, put.record, put.options);
                return body.clone();
            }
            Self::Confirm(it) => {
                let header = (kind::CONFIRM, id, 0);
                head!(
                    out, header, it.epoch, it.key, it.stamp, it.source, it.repair
                );
            }
            Self::SkipEvent(key, stamp) => head!(out, (kind::SKIP_EVENT, id, 0), key, stamp),
            Self::Ping => head!(out, (kind::PING, id, 0)),
        }
        Bytes::new()
    }

    pub fn decode(frame: Frame) -> Result<Self, FrameError> {
        let from = &mut &frame.fields[..];
        Ok(match frame.kind {
            kind::GET => Self::Get(Get::new(take(from)?, take(from)?, take(from)?)),
            kind::PUT => {
                let put = Put::new(take(from)?, take(from)?, take(from)?, take(from)?);
                Self::Put(put, frame.body)
            }
            kind::CONFIRM => {
                let (epoch, wanted) = (take(from)?, (take(from)?, take(from)?));
                Self::Confirm(Confirm::new(epoch, wanted, take(from)?, take(from)?))
            }
            kind::SKIP_EVENT => Self::SkipEvent(take(from)?, take(from)?),
            kind::PING => Self::Ping,
            other => return Err(FrameError::UnknownKind(other)),
        })
    }
}

impl Reply {
    /// Appends all of the frame but its body, which it returns.
    pub(super) fn encode(self, id: u32, out: &mut BytesMut) -> Bytes {
        match self {
            Self::Found {
                record,
                stale,
                behind,
                gc_watermark,
                body,
            } => {
                let header = (kind::FOUND, id, body.len());
                head!(out, header, record, stale, behind, gc_watermark);
                return body;
            }
            Self::UseHttp => head!(out, (kind::USE_HTTP, id, 0)),
            Self::Stored(Stored::Held {
                now,
                before,
                posted,
            }) => head!(out, (kind::HELD, id, 0), now, before, posted),
            Self::Stored(Stored::TooOld(watermark)) => {
                head!(out, (kind::TOO_OLD, id, 0), watermark);
            }
            Self::Stored(Stored::Changed) => head!(out, (kind::CHANGED, id, 0)),
            Self::Refused {
                status,
                epoch,
                mut text,
            } => {
                text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
                head!(out, (kind::REFUSED, id, text.len()), status, epoch);
                return text.into();
            }
            Self::Pong => head!(out, (kind::PONG, id, 0)),
        }
        Bytes::new()
    }

    pub fn decode(frame: Frame) -> Result<Self, FrameError> {
        let from = &mut &frame.fields[..];
        Ok(match frame.kind {
            kind::FOUND => Self::Found {
                record: take(from)?,
                stale: take(from)?,
                behind: take(from)?,
                gc_watermark: take(from)?,
                body: frame.body,
            },
            kind::USE_HTTP => Self::UseHttp,
            kind::HELD => Self::Stored(Stored::Held {
                now: take(from)?,
                before: take(from)?,
                posted: take(from)?,
            }),
            kind::TOO_OLD => Self::Stored(Stored::TooOld(take(from)?)),
            kind::CHANGED => Self::Stored(Stored::Changed),
            kind::REFUSED => Self::Refused {
                status: take(from)?,
                epoch: take(from)?,
                text: String::from_utf8_lossy(&frame.body).into_owned(),
            },
            kind::PONG => Self::Pong,
            other => return Err(FrameError::UnknownKind(other)),
        })
    }
}

impl Field for PutOptions {
    fn put(&self, out: &mut BytesMut) {
        (self.announce as u8).put(out);
        self.fallback_for.put(out);
        self.precondition.put(out);
    }

    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        let number = u8::take(from)?;
        let mode = AnnounceMode::ALL.into_iter().find(|&it| it as u8 == number);
        Ok(Self {
            // As over HTTP, an unknown mode still tells the other owners.
            announce: mode.unwrap_or(AnnounceMode::Yes),
            fallback_for: take(from)?,
            precondition: take(from)?,
        })
    }
}
