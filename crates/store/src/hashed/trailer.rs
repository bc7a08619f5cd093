//! What follows the uploaded bytes in a stored file. This is a stored format.
//!
//! The block checksums, the key's name, the content type, then a footer of 64 bytes. Numbers are
//! little-endian. `docs/formats.md` lists the footer's fields.

use bytes::{Buf, BufMut};
use thumbring_ring::{
    BLOCK_BYTES, Key, MAX_CONTENT_TYPE_BYTES, MAX_FILE_BYTES, MAX_KEY_BYTES, Namespace, Record,
    Stamp, Version,
};
use xxhash_rust::xxh3::xxh3_64;

use crate::error::Error;

const FORMAT: u16 = 1;
const MAGIC: &[u8; 4] = b"THMB";
const FOOTER_BYTES: usize = 64;
/// The footer's own checksum and the magic, which that checksum does not cover.
const SEAL_BYTES: usize = 12;
const DELETED: u8 = 1;
const LASTING: u8 = 2;

/// Reading this much of a file's end is always enough for [`decode`].
pub(crate) const MAX_TAIL_BYTES: usize = MAX_KEY_BYTES + MAX_CONTENT_TYPE_BYTES + FOOTER_BYTES;

/// The size of the block checksums of a file of this length.
pub(crate) fn checksum_bytes(length: u64) -> usize {
    length.div_ceil(BLOCK_BYTES as u64) as usize * 8
}

/// Appends the part that follows the block checksums.
pub(crate) fn encode(key: &Key, record: &Record, out: &mut Vec<u8>) {
    let start = out.len();
    out.put_slice(key.name());
    out.put_slice(record.content_type.as_bytes());
    out.put_u64_le(record.stamp.version.clock);
    out.put_u32_le(record.stamp.version.proxy);
    out.put_u8((DELETED * u8::from(record.stamp.deleted)) | (LASTING * u8::from(record.lasting)));
    out.put_u8(key.namespace() as u8);
    out.put_u64_le(record.length);
    out.put_u64_le(record.checksum);
    out.put_u64_le(record.modified);
    out.put_u64_le(record.expires.unwrap_or(0));
    out.put_u16_le(key.name().len() as u16);
    out.put_u16_le(record.content_type.len() as u16);
    out.put_u16_le(FORMAT);
    let seal = xxh3_64(&out[start..]);
    out.put_u64_le(seal);
    out.put_slice(MAGIC);
}

/// Reads the key and record from the end of a file of `size` bytes.
pub(crate) fn decode(tail: &[u8], size: u64) -> Result<(Key, Record), Error> {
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
    let start = start.ok_or(Error::Damaged("its trailer fails its checksum"))?;
    if format != FORMAT {
        return Err(Error::Format(format));
    }
    if length > MAX_FILE_BYTES
        || size != length + (checksum_bytes(length) + tail.len() - start) as u64
    {
        return Err(Error::Damaged("its size differs from its trailer's"));
    }
    let (name, content_type) = tail[start..footer_at].split_at(name_bytes);
    let namespace = Namespace::ALL.get(usize::from(namespace));
    let key = namespace.and_then(|&namespace| Key::new(namespace, name).ok());
    let content_type = str::from_utf8(content_type).ok();
    let content_type = content_type.filter(|text| Record::allows_content_type(text));
    let (key, content_type) = key
        .zip(content_type)
        .ok_or(Error::Damaged("its trailer is malformed"))?;
    let record = Record {
        stamp: Stamp {
            version,
            deleted: flags & DELETED != 0,
        },
        length,
        checksum,
        modified,
        expires: (expires != 0).then_some(expires),
        lasting: flags & LASTING != 0,
        content_type: content_type.to_owned(),
    };
    Ok((key, record))
}
