//! The fields that a record in a segment and a stored file of format 2 both have.
//!
//! They have room for more than this release knows: longer names, other namespaces, a position that is
//! not the name's own, an attribute revision, and a block of attributes. Using a key without understanding
//! those could serve a private file, so they are refused. That is not damage, and nothing is quarantined.

use thumbring_ring::{Key, Namespace, Record, Stamp, Version};

use crate::error::Error;

pub(crate) const MAX_NAME_BYTES: usize = 1088;
/// 8 KiB for an object's own attributes, and 1 KiB for those that a history entry adds to them.
pub(crate) const MAX_ATTRIBUTE_BYTES: usize = 9 * 1024;
pub(crate) const DELETED: u8 = 1;
pub(crate) const LASTING: u8 = 2;
/// A reader that does not know an attribute with this bit in its tag must not use the key.
const CRITICAL: u8 = 0x80;

pub(crate) const MALFORMED: Error = Error::Damaged("its fields are malformed");

/// As they are stored. They have passed a checksum.
pub(crate) struct Fields<'a> {
    pub namespace: u8,
    pub name: &'a [u8],
    pub position: u64,
    pub version: Version,
    pub revision: u32,
    pub flags: u8,
    pub length: u64,
    pub checksum: u64,
    pub modified: u64,
    pub expires: u64,
    pub content_type: &'a [u8],
    pub attributes: &'a [u8],
}

impl Fields<'_> {
    /// The caller checks the length.
    pub fn interpret(&self) -> Result<(Key, Record), Error> {
        let namespace = Namespace::ALL.get(usize::from(self.namespace));
        let namespace = namespace.ok_or_else(|| Error::unknown("an unknown namespace"))?;
        let key = Key::new(*namespace, self.name).map_err(|_| Error::unknown("a longer key"))?;
        if key.position() != self.position {
            return Err(Error::unknown("the position of another key"));
        } else if self.revision != 0 {
            return Err(Error::unknown("an attribute revision"));
        } else if self.flags & !(DELETED | LASTING) != 0 {
            return Err(Error::unknown("an unknown flag"));
        }
        skip_attributes(self.attributes)?;
        let content_type = str::from_utf8(self.content_type).ok();
        let content_type = content_type.filter(|text| Record::allows_content_type(text));
        let record = Record {
            stamp: Stamp {
                version: self.version,
                deleted: self.flags & DELETED != 0,
            },
            length: self.length,
            checksum: self.checksum,
            modified: self.modified,
            expires: (self.expires != 0).then_some(self.expires),
            lasting: self.flags & LASTING != 0,
            content_type: content_type.ok_or(MALFORMED)?.to_owned(),
        };
        Ok((key, record))
    }
}

pub(crate) fn flags_of(record: &Record) -> u8 {
    (DELETED * u8::from(record.stamp.deleted)) | (LASTING * u8::from(record.lasting))
}

/// Each attribute is a tag, a length of two bytes, and a value. This release knows no tag.
fn skip_attributes(mut attributes: &[u8]) -> Result<(), Error> {
    while let [tag, low, high, rest @ ..] = attributes {
        if tag & CRITICAL != 0 {
            return Err(Error::unknown("an unknown critical attribute"));
        }
        let length = usize::from(u16::from_le_bytes([*low, *high]));
        attributes = rest.get(length..).ok_or(MALFORMED)?;
    }
    attributes.is_empty().then_some(()).ok_or(MALFORMED)
}
