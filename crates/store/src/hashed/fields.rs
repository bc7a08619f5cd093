//! The fields that a record in a segment and a stored file of format 2 both have.
//!
//! They have room for more than this release knows: other namespaces, a position that is not the
//! name's own, an attribute revision, and critical attributes. Using a key without understanding
//! those could serve a private file, so they are refused. That is not damage, and nothing is quarantined.

use thumbring_ring::{
    Attributes, AttributesError, FullRecord, Key, Namespace, Record, Stamp, Version,
};

use crate::error::Error;

pub(crate) const MAX_NAME_BYTES: usize = thumbring_ring::MAX_EXACT_KEY_BYTES;
pub(crate) const MAX_ATTRIBUTE_BYTES: usize = thumbring_ring::MAX_STORED_ATTRIBUTE_BYTES;
pub(crate) const DELETED: u8 = 1;
pub(crate) const LASTING: u8 = 2;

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
    pub fn interpret(&self) -> Result<(Key, FullRecord), Error> {
        let namespace = Namespace::ALL.get(usize::from(self.namespace));
        let namespace = namespace.ok_or_else(|| Error::unknown("an unknown namespace"))?;
        let key = Key::exact(*namespace, self.name).map_err(|_| MALFORMED)?;
        if key.position() != self.position {
            return Err(Error::unknown("the position of another key"));
        } else if self.revision != 0 {
            return Err(Error::unknown("an attribute revision"));
        } else if self.flags & !(DELETED | LASTING) != 0 {
            return Err(Error::unknown("an unknown flag"));
        }
        let attributes = Attributes::from_bytes(self.attributes).map_err(|error| match error {
            AttributesError::Critical(_) => Error::unknown("an unknown critical attribute"),
            _ => MALFORMED,
        })?;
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
        Ok((key, FullRecord::new(record, attributes)))
    }
}

pub(crate) fn flags_of(record: &Record) -> u8 {
    (DELETED * u8::from(record.stamp.deleted)) | (LASTING * u8::from(record.lasting))
}
