//! The values inside a frame. Numbers are little-endian.
//!
//! A stamp has room for an attribute revision. This release writes it as 0, and refuses any other.

use std::ops::Range;

use bytes::{Buf, BufMut, BytesMut};
use thumbring_ring::{
    Attributes, AttributesError, FullRecord, Key, MAX_FILE_BYTES, Namespace, NodeId, Record, Stamp,
    Version,
};

use super::frame::FrameError::{self, Malformed, Unsupported};
use crate::put::Precondition;

pub(crate) trait Field: Sized {
    fn put(&self, out: &mut BytesMut);

    /// Reads a value from the front of `from`, and leaves the rest there.
    fn take(from: &mut &[u8]) -> Result<Self, FrameError>;
}

pub(crate) fn take<T: Field>(from: &mut &[u8]) -> Result<T, FrameError> {
    T::take(from)
}

const CUT_SHORT: FrameError = Malformed("end, in the middle of a field");

macro_rules! numbers {
    ($($number:ty: $put:ident $get:ident,)*) => {
        $(impl Field for $number {
            fn put(&self, out: &mut BytesMut) {
                out.$put(*self);
            }

            fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
                from.$get().map_err(|_| CUT_SHORT)
            }
        })*
    };
}

numbers! {
    u8: put_u8 try_get_u8,
    u16: put_u16_le try_get_u16_le,
    u32: put_u32_le try_get_u32_le,
    u64: put_u64_le try_get_u64_le,
}

impl Field for bool {
    fn put(&self, out: &mut BytesMut) {
        out.put_u8((*self).into());
    }

    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        match u8::take(from)? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(Malformed("flag")),
        }
    }
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut BytesMut) {
        self.is_some().put(out);
        if let Some(value) = self {
            value.put(out);
        }
    }

    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        bool::take(from)?.then(|| take(from)).transpose()
    }
}

fn put_bytes(bytes: &[u8], out: &mut BytesMut) {
    out.put_u16_le(bytes.len() as u16);
    out.extend_from_slice(bytes);
}

fn take_bytes<'a>(from: &mut &'a [u8]) -> Result<&'a [u8], FrameError> {
    let length = usize::from(u16::take(from)?);
    from.split_off(..length).ok_or(CUT_SHORT)
}

impl Field for Range<u64> {
    fn put(&self, out: &mut BytesMut) {
        self.start.put(out);
        self.end.put(out);
    }

    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        Ok(take(from)?..take(from)?)
    }
}

impl Field for Key {
    fn put(&self, out: &mut BytesMut) {
        out.put_u8(self.namespace() as u8);
        put_bytes(self.name(), out);
    }

    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        let number = u8::take(from)?;
        let namespace = Namespace::ALL.into_iter().find(|&it| it as u8 == number);
        let namespace = namespace.ok_or(Unsupported("an unknown namespace"))?;
        Self::exact(namespace, take_bytes(from)?).map_err(|_| Unsupported("a key that is too long"))
    }
}

impl Field for NodeId {
    fn put(&self, out: &mut BytesMut) {
        put_bytes(self.as_str().as_bytes(), out);
    }

    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        let text = str::from_utf8(take_bytes(from)?).ok();
        let id = text.and_then(|text| text.parse().ok());
        id.ok_or(Malformed("node id"))
    }
}

impl Field for Version {
    fn put(&self, out: &mut BytesMut) {
        self.clock.put(out);
        self.proxy.put(out);
    }

    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        Ok(Self {
            clock: take(from)?,
            proxy: take(from)?,
        })
    }
}

impl Field for Stamp {
    fn put(&self, out: &mut BytesMut) {
        self.version.put(out);
        self.deleted.put(out);
        0u32.put(out);
    }

    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        let (version, deleted, revision) = (take(from)?, take(from)?, u32::take(from)?);
        match revision {
            0 => Ok(Self { version, deleted }),
            _ => Err(Unsupported("an attribute revision")),
        }
    }
}

impl Field for Precondition {
    fn put(&self, out: &mut BytesMut) {
        self.0.put(out);
    }

    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        take(from).map(Self)
    }
}

/// A block that is not empty is followed by its checksum.
impl Field for Attributes {
    fn put(&self, out: &mut BytesMut) {
        put_bytes(self.as_bytes(), out);
        if !self.is_empty() {
            self.checksum().put(out);
        }
    }

    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        let attributes = Self::from_bytes(take_bytes(from)?).map_err(|error| match error {
            AttributesError::Critical(_) => Unsupported("a critical attribute"),
            _ => Malformed("block of attributes"),
        })?;
        match attributes.is_empty() || u64::take(from)? == attributes.checksum() {
            true => Ok(attributes),
            false => Err(Malformed("checksum of attributes")),
        }
    }
}

impl Field for FullRecord {
    fn put(&self, out: &mut BytesMut) {
        self.stamp.put(out);
        self.length.put(out);
        self.checksum.put(out);
        self.modified.put(out);
        self.expires.unwrap_or(0).put(out);
        self.lasting.put(out);
        put_bytes(self.content_type.as_bytes(), out);
        self.attributes.put(out);
    }

    /// Accepts the same records as the text form does.
    fn take(from: &mut &[u8]) -> Result<Self, FrameError> {
        let record = Record {
            stamp: take(from)?,
            length: take(from)?,
            checksum: take(from)?,
            modified: take(from)?,
            expires: Some(u64::take(from)?).filter(|&expires| expires != 0),
            lasting: take(from)?,
            content_type: str::from_utf8(take_bytes(from)?)
                .ok()
                .filter(|text| Record::allows_content_type(text))
                .ok_or(Malformed("content type"))?
                .to_owned(),
        };
        if record.length > MAX_FILE_BYTES || (record.stamp.deleted && record.length > 0) {
            return Err(Malformed("file length"));
        }
        Ok(Self::new(record, take(from)?))
    }
}
