//! A file's attributes, and a record together with them.
//!
//! The layers that store and copy files never interpret attributes. But attributes may say that a
//! file is private, so nothing may drop them. Everything that stores or sends a file therefore takes a
//! [`FullRecord`], which cannot be made without saying what its attributes are.

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use base64::Engine;
use base64::display::Base64Display;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use xxhash_rust::xxh3::xxh3_64;

use crate::text::{ParseError, hex, serde_as_text};
use crate::{Key, MAX_KEY_BYTES, NeedsUpgrade, Record, Version};

/// The largest block that this release makes. Each attribute takes three bytes more than its value.
pub const MAX_ATTRIBUTE_BYTES: usize = 8 * 1024;
/// The largest block that the formats have room for. This release reads and copies those too.
pub const MAX_STORED_ATTRIBUTE_BYTES: usize = 9 * 1024;

/// A tag with this bit changes how a record is stored or read. This release knows none.
const CRITICAL: u8 = 0x80;
/// The cluster format that has attributes and long keys.
const FORMAT: u32 = 2;
/// The most that one change of attributes adds to a version's proxy id.
const MAX_REVISION_STEP: u64 = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AttributesError {
    #[error("the attributes take more than {MAX_ATTRIBUTE_BYTES} bytes")]
    TooLarge,
    #[error("attribute {0} is critical, and needs a later release")]
    Critical(u8),
    #[error("an attribute is cut short")]
    Malformed,
}

/// A block of attributes, each a tag below 128 and a value. Cheap to clone, and empty by default.
///
/// Its text form is a checksum and the block in Base64.
///
/// ```
/// use thumbring_ring::Attributes;
///
/// let attributes = Attributes::new([(1, &b"photos"[..]), (7, b"")]).unwrap();
/// assert_eq!(attributes.get(1), Some(&b"photos"[..]));
/// assert_eq!(attributes.as_bytes(), b"\x01\x06\0photos\x07\0\0");
/// ```
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Attributes(Option<Arc<[u8]>>);

impl Attributes {
    pub const NONE: Self = Self(None);

    /// From tags and values, which keep their order. A tag may be repeated.
    pub fn new<V: AsRef<[u8]>>(
        attributes: impl IntoIterator<Item = (u8, V)>,
    ) -> Result<Self, AttributesError> {
        let mut block = Vec::with_capacity(128);
        for (tag, value) in attributes {
            let value = value.as_ref();
            if block.len() + 3 + value.len() > MAX_ATTRIBUTE_BYTES {
                return Err(AttributesError::TooLarge);
            }
            block.push(tag);
            block.extend((value.len() as u16).to_le_bytes());
            block.extend_from_slice(value);
        }
        Self::from_bytes(&block)
    }

    /// The inverse of [`Attributes::as_bytes`]. An empty block allocates nothing.
    pub fn from_bytes(block: &[u8]) -> Result<Self, AttributesError> {
        if block.len() > MAX_STORED_ATTRIBUTE_BYTES {
            return Err(AttributesError::TooLarge);
        }
        let mut rest = block;
        while let Some(&tag) = rest.first() {
            if tag & CRITICAL != 0 {
                return Err(AttributesError::Critical(tag));
            }
            take(&mut rest).ok_or(AttributesError::Malformed)?;
        }
        Ok(Self((!block.is_empty()).then(|| block.into())))
    }

    /// For each attribute, its tag, its value's length in two bytes, and its value.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Each tag and value, in order.
    pub fn iter(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let mut rest = self.as_bytes();
        std::iter::from_fn(move || take(&mut rest))
    }

    /// The first value with this tag.
    pub fn get(&self, tag: u8) -> Option<&[u8]> {
        self.iter().find(|it| it.0 == tag).map(|it| it.1)
    }

    /// The XXH3 of the block. It goes with the block from one process to another.
    pub fn checksum(&self) -> u64 {
        xxh3_64(self.as_bytes())
    }

    /// Fails if a cluster or a data directory in this format cannot store this key with these attributes.
    pub fn check_format(&self, key: &Key, format: u32) -> Result<(), NeedsUpgrade> {
        let feature = match format {
            FORMAT.. => return Ok(()),
            _ if !self.is_empty() => "a file with attributes",
            _ if key.name().len() > MAX_KEY_BYTES => "a key of more than 1024 bytes",
            _ => return Ok(()),
        };
        Err(NeedsUpgrade {
            feature,
            needed: FORMAT,
            format,
        })
    }
}

fn take<'a>(from: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (&[tag, low, high], rest) = from.split_first_chunk()?;
    let (value, rest) = rest.split_at_checked(u16::from_le_bytes([low, high]).into())?;
    *from = rest;
    Some((tag, value))
}

/// Shows only tags and sizes, since the values are users' data.
impl fmt::Debug for Attributes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sizes = self.iter().map(|(tag, value)| (tag, value.len()));
        f.debug_map().entries(sizes).finish()
    }
}

impl fmt::Display for Attributes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let block = Base64Display::new(self.as_bytes(), &URL_SAFE_NO_PAD);
        write!(f, "{:016x}{block}", self.checksum())
    }
}

impl FromStr for Attributes {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parse = || {
            let (checksum, block) = text.split_at_checked(16)?;
            let attributes = Self::from_bytes(&URL_SAFE_NO_PAD.decode(block).ok()?).ok()?;
            (attributes.checksum() == hex(checksum, 16)?).then_some(attributes)
        };
        parse().ok_or(ParseError("attributes that match their checksum"))
    }
}

/// All that is stored about one version of a file, apart from its key and bytes.
///
/// With no attributes, its text form is the record's. Otherwise it is `+<attributes>;<record>`, which
/// a process that knows only records refuses to read.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct FullRecord {
    pub record: Record,
    pub attributes: Attributes,
}

impl FullRecord {
    pub fn new(record: Record, attributes: Attributes) -> Self {
        Self { record, attributes }
    }

    /// For a file that is known to have no attributes. A copy of a stored file must not use this.
    pub fn plain(record: Record) -> Self {
        Self::new(record, Attributes::NONE)
    }

    pub fn into_record(self) -> Record {
        self.record
    }

    /// As [`Record::at`]. A file that has expired leaves no attributes behind.
    pub fn at(self, now: u64) -> Self {
        match self.record.at(now) {
            tombstone if tombstone.stamp.deleted => Self::plain(tombstone),
            file => Self::new(file, self.attributes),
        }
    }
}

impl Deref for FullRecord {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.record
    }
}

impl fmt::Display for FullRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.attributes.is_empty() {
            write!(f, "+{};", self.attributes)?;
        }
        self.record.fmt(f)
    }
}

impl FromStr for FullRecord {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.strip_prefix('+').and_then(|it| it.split_once(';')) {
            Some((attributes, record)) => Ok(Self::new(record.parse()?, attributes.parse()?)),
            None => text.parse().map(Self::plain),
        }
    }
}

serde_as_text!(Attributes);
serde_as_text!(FullRecord);

impl Version {
    /// The version under which the same bytes are stored again with these attributes.
    ///
    /// It keeps the clock, so it is below every later upload and delete. It raises the proxy's id by
    /// a step that depends on the attributes, so two changes that race rarely get the same version.
    /// `None` if the id has no room left, which takes tens of thousands of changes.
    pub fn revised(self, attributes: &Attributes) -> Option<Self> {
        let step = 1 + attributes.checksum() % MAX_REVISION_STEP;
        let proxy = self.proxy.checked_add(step as u32)?;
        Some(Self { proxy, ..self })
    }
}

impl Record {
    /// Whether two records stand for the same upload, whatever has been done to its attributes.
    pub fn is_same_upload(&self, other: &Self) -> bool {
        let upload = |it: &Self| {
            let clock = it.stamp.version.clock;
            (clock, it.stamp.deleted, it.length, it.checksum)
        };
        upload(self) == upload(other)
    }
}
