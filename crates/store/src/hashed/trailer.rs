//! What follows the uploaded bytes in a stored file. This is a stored format.
//!
//! In format 1 that is the block checksums, the key's name, the content type, then a footer of 64 bytes.
//! Format 2 has the name, a block of attributes and an *extension* in the place of the name. A reader of
//! format 1 takes the extension for the name, finds the footer sound, and so reports a later format and
//! not damage. `docs/formats.md` lists the fields.
//!
//! A file that needs nothing of format 2 is written in format 1.

use bytes::{Buf, BufMut};
use thumbring_ring::{
    BLOCK_BYTES, FullRecord, Key, MAX_CONTENT_TYPE_BYTES, MAX_FILE_BYTES, MAX_KEY_BYTES, Version,
};
use xxhash_rust::xxh3::xxh3_64;

use super::fields::{DELETED, Fields, LASTING, MAX_ATTRIBUTE_BYTES, MAX_NAME_BYTES, flags_of};
use crate::error::Error;

const PLAIN: u16 = 1;
const EXTENDED: u16 = 2;
const MAGIC: &[u8; 4] = b"THMB";
const FOOTER_BYTES: usize = 64;
/// The footer's own checksum and the magic, which that checksum does not cover.
const SEAL_BYTES: usize = 12;
const EXTENSION_BYTES: usize = 24;

/// Enough of a file's end for the footer and all that its checksum covers, in any format.
pub(crate) const MAX_TAIL_BYTES: usize = MAX_KEY_BYTES + MAX_CONTENT_TYPE_BYTES + FOOTER_BYTES;

const BAD_TRAILER: Error = Error::Damaged("its trailer fails its checksum");
const MALFORMED: Error = Error::Damaged("its trailer is malformed");

/// The end of a trailer, which has passed the footer's checksum.
struct Footer<'a> {
    fields: Fields<'a>,
    /// How many bytes that checksum covers, and those after them.
    size: usize,
    /// Only in format 2.
    extension: Option<Extension>,
}

/// Describes the name and the attributes, which come before it.
#[derive(Clone, Copy)]
struct Extension {
    name_bytes: usize,
    attribute_bytes: usize,
    checksum: u64,
}

/// The size of the block checksums of a file of this length.
pub(crate) fn checksum_bytes(length: u64) -> usize {
    length.div_ceil(BLOCK_BYTES as u64) as usize * 8
}

/// Appends the part that follows the block checksums.
pub(crate) fn encode(key: &Key, record: &FullRecord, out: &mut Vec<u8>) {
    let (name, attributes) = (key.name(), record.attributes.as_bytes());
    let is_extended = !attributes.is_empty() || name.len() > MAX_KEY_BYTES;
    let mut start = out.len();
    out.put_slice(name);
    if is_extended {
        out.put_slice(attributes);
        let checksum = xxh3_64(&out[start..]);
        start = out.len();
        out.put_u64_le(key.position());
        // The attribute revision.
        out.put_u32_le(0);
        out.put_u16_le(name.len() as u16);
        out.put_u16_le(attributes.len() as u16);
        out.put_u64_le(checksum);
    }
    let name_bytes = out.len() - start;
    out.put_slice(record.content_type.as_bytes());
    out.put_u64_le(record.stamp.version.clock);
    out.put_u32_le(record.stamp.version.proxy);
    out.put_u8(flags_of(record));
    out.put_u8(key.namespace() as u8);
    out.put_u64_le(record.length);
    out.put_u64_le(record.checksum);
    out.put_u64_le(record.modified);
    out.put_u64_le(record.expires.unwrap_or(0));
    out.put_u16_le(name_bytes as u16);
    out.put_u16_le(record.content_type.len() as u16);
    out.put_u16_le(if is_extended { EXTENDED } else { PLAIN });
    let seal = xxh3_64(&out[start..]);
    out.put_u64_le(seal);
    out.put_slice(MAGIC);
}

/// How much of a file's end [`decode`] needs, from its last [`MAX_TAIL_BYTES`]. It is at most about 11 KiB.
pub(crate) fn tail_bytes(tail: &[u8]) -> Result<usize, Error> {
    Footer::read(tail).map(|footer| footer.tail_bytes())
}

/// Reads the key and record from the end of a file of `size` bytes.
///
/// A sound trailer that uses a feature of a later release is an error, but not [`Error::Damaged`].
pub(crate) fn decode(tail: &[u8], size: u64) -> Result<(Key, FullRecord), Error> {
    let footer = Footer::read(tail)?;
    let (tail_bytes, mut fields) = (footer.tail_bytes(), footer.fields);
    let length = fields.length;
    if length > MAX_FILE_BYTES || size != length + (checksum_bytes(length) + tail_bytes) as u64 {
        return Err(Error::Damaged("its size differs from its trailer's"));
    }
    let Some(extension) = footer.extension else {
        // Format 1 has no room for long keys, or for later releases.
        if fields.name.len() > MAX_KEY_BYTES {
            return Err(MALFORMED);
        }
        return fields.interpret().map_err(|_| MALFORMED);
    };
    let start = tail.len().checked_sub(tail_bytes).ok_or(BAD_TRAILER)?;
    let described = &tail[start..tail.len() - footer.size];
    if xxh3_64(described) != extension.checksum {
        return Err(BAD_TRAILER);
    }
    (fields.name, fields.attributes) = described.split_at(extension.name_bytes);
    fields.interpret()
}

impl<'a> Footer<'a> {
    fn read(tail: &'a [u8]) -> Result<Self, Error> {
        let footer_at = tail.len().checked_sub(FOOTER_BYTES);
        let footer_at = footer_at.filter(|_| tail.ends_with(MAGIC));
        let footer_at = footer_at.ok_or(Error::Damaged("it has no trailer"))?;
        let mut footer = &tail[footer_at..];
        let version = Version {
            clock: footer.get_u64_le(),
            proxy: footer.get_u32_le(),
        };
        let (flags, namespace) = (footer.get_u8(), footer.get_u8());
        let [length, checksum, modified, expires] = [(); 4].map(|()| footer.get_u64_le());
        let [name_bytes, type_bytes] = [(); 2].map(|()| usize::from(footer.get_u16_le()));
        let (format, seal) = (footer.get_u16_le(), footer.get_u64_le());

        let start = footer_at.checked_sub(name_bytes + type_bytes);
        let start = start.filter(|&start| xxh3_64(&tail[start..tail.len() - SEAL_BYTES]) == seal);
        let start = start.ok_or(BAD_TRAILER)?;
        let (mut name, content_type) = tail[start..footer_at].split_at(name_bytes);
        let mut fields = Fields {
            namespace,
            name,
            position: xxh3_64(name),
            version,
            revision: 0,
            flags,
            length,
            checksum,
            modified,
            expires,
            content_type,
            attributes: &[],
        };
        let extension = match format {
            PLAIN => {
                fields.flags &= DELETED | LASTING;
                None
            }
            EXTENDED if name_bytes == EXTENSION_BYTES => {
                (fields.position, fields.revision) = (name.get_u64_le(), name.get_u32_le());
                Some(Extension {
                    name_bytes: name.get_u16_le().into(),
                    attribute_bytes: name.get_u16_le().into(),
                    checksum: name.get_u64_le(),
                })
            }
            EXTENDED => return Err(MALFORMED),
            _ => return Err(Error::Format(format)),
        };
        let is_too_long = |it: Extension| {
            it.name_bytes > MAX_NAME_BYTES || it.attribute_bytes > MAX_ATTRIBUTE_BYTES
        };
        if extension.is_some_and(is_too_long) {
            return Err(MALFORMED);
        }
        Ok(Self {
            fields,
            size: tail.len() - start,
            extension,
        })
    }

    fn tail_bytes(&self) -> usize {
        let described = |it: Extension| it.name_bytes + it.attribute_bytes;
        self.size + self.extension.map_or(0, described)
    }
}
