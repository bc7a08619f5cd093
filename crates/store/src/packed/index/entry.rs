//! What the index has for one key, and how that is written in the tree.
//!
//! The index is rebuilt whenever its format differs, so this encoding may change with any release.

use std::io;

use bytes::{Buf, BufMut, TryGetError};
use thumbring_ring::{Attributes, FullRecord, Key, Namespace, Record, Stamp, Version};

use crate::packed::segment::Location;

/// The first byte of a key in the tree.
pub(super) const BY_POSITION: u8 = b'p';
const BY_NAME: u8 = b'n';

const DELETED: u8 = 1;
const LASTING: u8 = 2;
const EXPIRES: u8 = 4;
const HAS_ATTRIBUTES: u8 = 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    pub record: FullRecord,
    pub place: Place,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Segment(Location),
    /// In the hashed folders, with the location of its pointer. A file from format 1 has none.
    Folder(Option<Location>),
}

impl Place {
    /// The record in the log that stands for the key.
    pub fn location(self) -> Option<Location> {
        match self {
            Self::Segment(location) => Some(location),
            Self::Folder(pointer) => pointer,
        }
    }

    pub fn is_folder(self) -> bool {
        matches!(self, Self::Folder(_))
    }
}

/// These sort as [`Key`] does.
pub(super) fn position_key(key: &Key) -> Vec<u8> {
    let (position, namespace) = (key.position().to_be_bytes(), key.namespace() as u8);
    [&[BY_POSITION][..], &position, &[namespace], key.name()].concat()
}

pub(super) fn name_key(namespace: Namespace, name: &[u8]) -> Vec<u8> {
    [&[BY_NAME, namespace as u8][..], name].concat()
}

/// The inverse of both [`position_key`] and [`name_key`].
pub(super) fn key_in(bytes: &[u8]) -> io::Result<Key> {
    let skipped = if bytes.first() == Some(&BY_POSITION) {
        9
    } else {
        1
    };
    let parse = || {
        let (namespace, name) = bytes.get(skipped..)?.split_first()?;
        Key::exact(*Namespace::ALL.get(usize::from(*namespace))?, name).ok()
    };
    parse().ok_or_else(malformed)
}

/// The most that [`encode_record`] writes for this record.
pub(super) fn most_bytes(record: &FullRecord) -> usize {
    47 + record.attributes.as_bytes().len() + record.content_type.len()
}

/// The attributes are here too, so that a listing reads no file.
pub(super) fn encode_record(record: &FullRecord, out: &mut Vec<u8>) {
    let attributes = record.attributes.as_bytes();
    let flags = [
        (DELETED, record.stamp.deleted),
        (LASTING, record.lasting),
        (EXPIRES, record.expires.is_some()),
        (HAS_ATTRIBUTES, !attributes.is_empty()),
    ];
    out.put_u8(flags.iter().filter(|it| it.1).map(|it| it.0).sum());
    out.put_u64_le(record.stamp.version.clock);
    out.put_u32_le(record.stamp.version.proxy);
    out.put_uint_le(record.length, 5);
    out.put_u64_le(record.checksum);
    out.put_u64_le(record.modified);
    out.extend(record.expires.iter().flat_map(|at| at.to_le_bytes()));
    if !attributes.is_empty() {
        out.put_u16_le(attributes.len() as u16);
        out.put_slice(attributes);
    }
    out.put_slice(record.content_type.as_bytes());
}

pub(super) fn decode_record(mut bytes: &[u8]) -> io::Result<FullRecord> {
    let mut parse = || {
        let flags = bytes.try_get_u8()?;
        let (clock, proxy) = (bytes.try_get_u64_le()?, bytes.try_get_u32_le()?);
        let record = Record {
            stamp: Stamp {
                version: Version { clock, proxy },
                deleted: flags & DELETED != 0,
            },
            length: bytes.try_get_uint_le(5)?,
            checksum: bytes.try_get_u64_le()?,
            modified: bytes.try_get_u64_le()?,
            expires: (flags & EXPIRES != 0)
                .then(|| bytes.try_get_u64_le())
                .transpose()?,
            lasting: flags & LASTING != 0,
            content_type: String::new(),
        };
        let attribute_bytes = match flags & HAS_ATTRIBUTES {
            0 => 0,
            _ => bytes.try_get_u16_le()?,
        };
        Ok::<_, TryGetError>((record, usize::from(attribute_bytes)))
    };
    let (mut record, attribute_bytes) = parse().map_err(|_| malformed())?;
    let rest = bytes.split_at_checked(attribute_bytes);
    let (attributes, content_type) = rest.ok_or_else(malformed)?;
    let attributes = Attributes::from_bytes(attributes).map_err(|_| malformed())?;
    record.content_type = String::from_utf8_lossy(content_type).into_owned();
    Ok(FullRecord::new(record, attributes))
}

impl Entry {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(17 + most_bytes(&self.record));
        out.put_u8(match self.place {
            Place::Folder(None) => 0,
            Place::Folder(Some(_)) => 1,
            Place::Segment(_) => 2,
        });
        if let Some(at) = self.place.location() {
            let numbers = [at.segment, at.generation, at.offset, at.length];
            out.extend(numbers.into_iter().flat_map(u32::to_le_bytes));
        }
        encode_record(&self.record, &mut out);
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> io::Result<Self> {
        let (tag, mut rest) = bytes.split_first().ok_or_else(malformed)?;
        let mut location = || {
            Ok::<_, TryGetError>(Location {
                segment: rest.try_get_u32_le()?,
                generation: rest.try_get_u32_le()?,
                offset: rest.try_get_u32_le()?,
                length: rest.try_get_u32_le()?,
            })
        };
        let place = match tag {
            0 => Place::Folder(None),
            1 => Place::Folder(Some(location().map_err(|_| malformed())?)),
            2 => Place::Segment(location().map_err(|_| malformed())?),
            _ => return Err(malformed()),
        };
        let record = decode_record(rest)?;
        Ok(Self { record, place })
    }
}

pub(super) fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "an entry is malformed")
}
