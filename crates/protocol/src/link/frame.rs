//! Cutting a stream of bytes into frames. Nothing here does I/O.

use bytes::{Buf, Bytes, BytesMut};

use super::{MAX_BODY_BYTES, MAX_FIELD_BYTES};

/// The kind, a zero byte, the length of the fields, the length of the body, and the id.
pub(super) const HEADER_BYTES: usize = 12;

/// One frame, whose fields have yet to be read. It shares memory with the buffer that it came from.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    pub kind: u8,
    /// A reply has the id of its request.
    pub id: u32,
    pub fields: Bytes,
    pub body: Bytes,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// The next frame cannot be found, so the link must end. After any other error it goes on.
    #[error("a frame's header is damaged: {0}")]
    Header(&'static str),
    #[error("a frame has a malformed {0}")]
    Malformed(&'static str),
    #[error("this release knows no frame of kind {0}; upgrade it")]
    UnknownKind(u8),
    #[error("a frame has {0}, which this release cannot handle; upgrade it")]
    Unsupported(&'static str),
}

struct Header {
    kind: u8,
    fields: usize,
    body: usize,
    id: u32,
}

impl Header {
    /// `None` until all of it has come.
    fn parse(bytes: &[u8]) -> Result<Option<Self>, FrameError> {
        let Some(mut bytes) = bytes.get(..HEADER_BYTES) else {
            return Ok(None);
        };
        let (kind, zero) = (bytes.get_u8(), bytes.get_u8());
        let (fields, body) = (bytes.get_u16_le().into(), bytes.get_u32_le() as usize);
        if zero != 0 {
            return Err(FrameError::Header("its second byte is not zero"));
        }
        if fields > MAX_FIELD_BYTES || body > MAX_BODY_BYTES {
            return Err(FrameError::Header("it gives a length over the limit"));
        }
        Ok(Some(Self {
            kind,
            fields,
            body,
            id: bytes.get_u32_le(),
        }))
    }

    fn frame_bytes(&self) -> usize {
        HEADER_BYTES + self.fields + self.body
    }
}

impl Frame {
    /// Takes the first frame off a buffer, if all of it is there. Nothing is copied.
    pub fn take(buffer: &mut BytesMut) -> Result<Option<Self>, FrameError> {
        let header = Header::parse(buffer)?;
        let Some(header) = header.filter(|header| header.frame_bytes() <= buffer.len()) else {
            return Ok(None);
        };
        buffer.advance(HEADER_BYTES);
        let mut fields = buffer.split_to(header.fields + header.body).freeze();
        let body = fields.split_off(header.fields);
        Ok(Some(Self {
            kind: header.kind,
            id: header.id,
            fields,
            body,
        }))
    }

    /// How many more bytes the buffer's first frame needs, as far as is known.
    pub(super) fn missing_bytes(buffer: &[u8]) -> usize {
        let header = Header::parse(buffer).ok().flatten();
        let length = header.map_or(HEADER_BYTES, |header| header.frame_bytes());
        length.saturating_sub(buffer.len())
    }
}

/// Appends a frame, all but its body. `fill` appends the fields.
pub(super) fn put_head(
    out: &mut BytesMut,
    (kind, id, body_bytes): (u8, u32, usize),
    fill: impl FnOnce(&mut BytesMut),
) {
    let mut header = [0; HEADER_BYTES];
    header[0] = kind;
    header[4..8].copy_from_slice(&(body_bytes as u32).to_le_bytes());
    header[8..].copy_from_slice(&id.to_le_bytes());
    let start = out.len();
    out.extend_from_slice(&header);
    fill(out);
    let fields = out.len() - start - HEADER_BYTES;
    debug_assert!(fields <= MAX_FIELD_BYTES && body_bytes <= MAX_BODY_BYTES);
    out[start + 2..start + 4].copy_from_slice(&(fields as u16).to_le_bytes());
}
