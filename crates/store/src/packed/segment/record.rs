//! One record in a segment. This is a stored format, which `docs/formats.md` lists.
//!
//! A record is a header, followed for [`Kind::Data`] by the block checksums and the file's bytes. The
//! header is 92 fixed bytes, the key's name, the content type and a block of attributes.

use bytes::{Buf, BufMut};
use thumbring_ring::{Checksummer, FullRecord, Key, MAX_FILE_BYTES, Record, Version};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::Error;
use crate::hashed::fields::{Fields, MALFORMED, MAX_ATTRIBUTE_BYTES, MAX_NAME_BYTES, flags_of};
use crate::hashed::trailer::checksum_bytes;

pub(crate) const MAGIC: &[u8; 4] = b"TREC";
pub(crate) const FIXED_BYTES: usize = 92;
/// The largest file that a record holds.
pub(crate) const MAX_DATA_BYTES: u64 = 16 << 20;
/// The magic and the checksum, which the checksum does not cover.
const UNCHECKED_BYTES: usize = 12;

const BAD_HEADER: Error = Error::Damaged("its header fails its checksum");

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A file with its bytes, or a tombstone.
    Data = 1,
    /// The key's file or tombstone is in the hashed folders.
    Pointer = 2,
    /// The node no longer holds the key at all, not even as a tombstone.
    Removal = 3,
    /// The key's file in the hashed folders is about to change. After a crash, the folder decides.
    Intent = 4,
    /// Has no key. It only says how much of the segment was synced.
    Mark = 5,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Header {
    pub kind: Kind,
    pub key: Key,
    pub record: FullRecord,
    /// When this node wrote the record, in milliseconds since 1970.
    pub written: u64,
}

/// What ties a header to one place in one segment.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Anchor {
    pub seed: u64,
    pub offset: u32,
}

/// A header that has passed its checksum.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Decoded {
    pub header: Header,
    /// Everything before this offset was on the disk when the record was written.
    pub synced: u32,
    /// The size of the header alone.
    pub header_bytes: u32,
}

impl Header {
    /// The size of what follows the header.
    pub fn payload_bytes(&self) -> u32 {
        match self.kind {
            Kind::Data => payload_bytes(self.record.length),
            _ => 0,
        }
    }

    /// The size of the whole record, as this release writes it.
    pub fn record_bytes(&self) -> u32 {
        let (record, name) = (&self.record, self.key.name());
        let attributes = record.attributes.as_bytes();
        let header = FIXED_BYTES + name.len() + record.content_type.len() + attributes.len();
        header as u32 + self.payload_bytes()
    }

    pub fn encode(&self, anchor: Anchor, synced: u32, out: &mut Vec<u8>) {
        let (key, record, start) = (&self.key, &self.record, out.len());
        out.put_slice(MAGIC);
        // The checksum, the offset and `synced`, which `anchor_at` fills in.
        out.put_bytes(0, 16);
        out.put_u16_le(key.name().len() as u16);
        out.put_u16_le(record.attributes.as_bytes().len() as u16);
        out.put_u8(record.content_type.len() as u8);
        out.put_u8(self.kind as u8);
        out.put_u8(flags_of(record));
        out.put_u8(key.namespace() as u8);
        out.put_u64_le(key.position());
        out.put_u64_le(record.stamp.version.clock);
        out.put_u32_le(record.stamp.version.proxy);
        // The attribute revision.
        out.put_u32_le(0);
        out.put_u64_le(record.length);
        out.put_u64_le(record.checksum);
        out.put_u64_le(record.modified);
        out.put_u64_le(record.expires.unwrap_or(0));
        out.put_u64_le(self.written);
        out.put_slice(key.name());
        out.put_slice(record.content_type.as_bytes());
        out.put_slice(record.attributes.as_bytes());
        anchor_at(&mut out[start..], anchor, synced);
    }
}

impl Decoded {
    pub fn record_bytes(&self) -> u32 {
        self.header_bytes + self.header.payload_bytes()
    }
}

/// The size of a file's block checksums and bytes together.
pub(crate) fn payload_bytes(length: u64) -> u32 {
    checksum_bytes(length) as u32 + length as u32
}

/// Makes an encoded header valid at a new place. Its other bytes stay as they are.
pub(crate) fn anchor_at(header: &mut [u8], anchor: Anchor, synced: u32) {
    header[12..16].copy_from_slice(&anchor.offset.to_le_bytes());
    header[16..20].copy_from_slice(&synced.to_le_bytes());
    let checksum = xxh3_64_with_seed(&header[UNCHECKED_BYTES..], anchor.seed);
    header[4..UNCHECKED_BYTES].copy_from_slice(&checksum.to_le_bytes());
}

/// The size that a header claims, from its fixed part. It is at most about 11 KiB.
pub(crate) fn header_bytes(bytes: &[u8], offset: u32) -> Result<usize, Error> {
    let fixed = bytes.get(..FIXED_BYTES).filter(|it| it.starts_with(MAGIC));
    let mut fields = &fixed.ok_or(BAD_HEADER)?[UNCHECKED_BYTES..];
    let (own_offset, _synced) = (fields.get_u32_le(), fields.get_u32_le());
    let [name, attributes] = [(); 2].map(|()| usize::from(fields.get_u16_le()));
    let is_plausible =
        own_offset == offset && name <= MAX_NAME_BYTES && attributes <= MAX_ATTRIBUTE_BYTES;
    let total = FIXED_BYTES + name + usize::from(fields.get_u8()) + attributes;
    is_plausible.then_some(total).ok_or(BAD_HEADER)
}

/// Reads the header at the start of `bytes`.
///
/// A sound header that uses a feature of a later release is an error, but not [`Error::Damaged`].
pub(crate) fn decode(bytes: &[u8], anchor: Anchor) -> Result<Decoded, Error> {
    let total = header_bytes(bytes, anchor.offset)?;
    let bytes = bytes.get(..total).ok_or(BAD_HEADER)?;
    let mut fields = &bytes[MAGIC.len()..];
    if fields.get_u64_le() != xxh3_64_with_seed(&bytes[UNCHECKED_BYTES..], anchor.seed) {
        return Err(BAD_HEADER);
    }
    let (_offset, synced) = (fields.get_u32_le(), fields.get_u32_le());
    let (name_bytes, _attribute_bytes) = (fields.get_u16_le(), fields.get_u16_le());
    let [type_bytes, kind, flags, namespace] = [(); 4].map(|()| fields.get_u8());
    let (position, clock) = (fields.get_u64_le(), fields.get_u64_le());
    let (proxy, revision) = (fields.get_u32_le(), fields.get_u32_le());
    let [length, checksum, modified, expires, written] = [(); 5].map(|()| fields.get_u64_le());
    let (name, rest) = fields.split_at(name_bytes.into());
    let (content_type, attributes) = rest.split_at(type_bytes.into());

    let kind = [
        Kind::Data,
        Kind::Pointer,
        Kind::Removal,
        Kind::Intent,
        Kind::Mark,
    ]
    .into_iter()
    .find(|known| *known as u8 == kind);
    let kind = kind.ok_or_else(|| Error::unknown("an unknown kind"))?;
    let fields = Fields {
        namespace,
        name,
        position,
        version: Version { clock, proxy },
        revision,
        flags,
        length,
        checksum,
        modified,
        expires,
        content_type,
        attributes,
    };
    let (key, record) = fields.interpret()?;
    let longest = match kind {
        _ if record.stamp.deleted => 0,
        Kind::Data => MAX_DATA_BYTES,
        _ => MAX_FILE_BYTES,
    };
    if length > longest || synced > anchor.offset {
        return Err(MALFORMED);
    }
    Ok(Decoded {
        header: Header {
            kind,
            key,
            record,
            written,
        },
        synced,
        header_bytes: total as u32,
    })
}

/// Checks what follows the header of a [`Kind::Data`] record.
pub(crate) fn check_payload(record: &Record, payload: &[u8]) -> Result<(), Error> {
    let parts = payload.split_at_checked(checksum_bytes(record.length));
    let is_sound = parts.is_some_and(|(checksums, body)| {
        body.len() as u64 == record.length
            && Checksummer::combine(checksums) == record.checksum
            && Checksummer::matches(body, checksums)
    });
    is_sound.then_some(()).ok_or(crate::hashed::file::BAD_BLOCK)
}
