//! What is known about one version of a file, apart from its bytes.

use std::fmt;
use std::str::FromStr;

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::text::ParseError;
use crate::{Stamp, Version};

/// A file has one checksum for each block of this size. Part of the stored format.
pub const BLOCK_BYTES: usize = 64 * 1024;
/// The largest file. Its block checksums, which a reader holds in memory, take 2 MiB.
pub const MAX_FILE_BYTES: u64 = 16 << 30;
pub const MAX_CONTENT_TYPE_BYTES: usize = 255;
const LASTING: &str = "-lasting";

/// A file's metadata. It is the same on every owner of a version, so replies do not depend on which
/// owner answers.
///
/// Neither this struct nor its text form can grow: the fields are released, and the content type
/// takes the rest of the text. Anything further is in [`Attributes`](crate::Attributes).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Record {
    pub stamp: Stamp,
    pub length: u64,
    /// See [`Checksummer`].
    pub checksum: u64,
    /// Milliseconds since 1970. For a tombstone, when the file went.
    pub modified: u64,
    /// Milliseconds since 1970.
    pub expires: Option<u64>,
    /// The tombstone that it leaves when it expires is never collected.
    pub lasting: bool,
    /// Printable ASCII. Empty when the key's extension decides.
    pub content_type: String,
}

impl Record {
    pub fn tombstone(version: Version, modified: u64) -> Self {
        Self {
            stamp: Stamp {
                version,
                deleted: true,
            },
            length: 0,
            checksum: Checksummer::combine(&[]),
            modified,
            expires: None,
            lasting: false,
            content_type: String::new(),
        }
    }

    /// The record as readers see it at `now`: a file past its expiry is a tombstone already.
    pub fn at(self, now: u64) -> Self {
        match self.expires {
            Some(expires) if expires <= now && !self.stamp.deleted => Self::tombstone(
                self.stamp.version,
                if self.lasting { u64::MAX } else { expires },
            ),
            _ => self,
        }
    }

    /// Keeps this write's tombstone for ever, so that an origin's copy of the key cannot return.
    pub fn outlast_origin(&mut self) {
        match self.stamp.deleted {
            true => self.modified = u64::MAX,
            false => self.lasting = self.expires.is_some(),
        }
    }

    /// Whether a type can be stored, and is not just what clients send when they know no better.
    pub fn is_specific_type(text: &str) -> bool {
        const GENERIC: [&str; 4] = [
            "",
            "application/x-www-form-urlencoded",
            "application/octet-stream",
            "binary/octet-stream",
        ];
        let essence = text.split(';').next().unwrap_or_default().trim();
        Self::allows_content_type(text)
            && !GENERIC
                .iter()
                .any(|each| each.eq_ignore_ascii_case(essence))
    }

    pub fn allows_content_type(text: &str) -> bool {
        text.len() <= MAX_CONTENT_TYPE_BYTES && text.bytes().all(|b| (b' '..=b'~').contains(&b))
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}{},{:x},{:x},{:x},{:x},{}",
            self.stamp,
            if self.lasting { LASTING } else { "" },
            self.length,
            self.checksum,
            self.modified,
            self.expires.unwrap_or(0),
            self.content_type
        )
    }
}

impl FromStr for Record {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parse = || {
            let mut fields = text.splitn(6, ',');
            let first = fields.next()?;
            let stamp: Stamp = first.strip_suffix(LASTING).unwrap_or(first).parse().ok()?;
            let mut number = || u64::from_str_radix(fields.next()?, 16).ok();
            let longest = if stamp.deleted { 0 } else { MAX_FILE_BYTES };
            Some(Self {
                stamp,
                length: number().filter(|&length| length <= longest)?,
                checksum: number()?,
                modified: number()?,
                expires: Some(number()?).filter(|&expires| expires != 0),
                lasting: first.ends_with(LASTING),
                content_type: fields
                    .next()
                    .filter(|text| Self::allows_content_type(text))?
                    .to_owned(),
            })
        };
        parse().ok_or(ParseError("a file record"))
    }
}

/// Checksums a file as it passes: XXH3 of each block, then XXH3 of those, little-endian.
///
/// The proxy computes the whole-file value from the client's bytes and each node checks it before
/// storing, so damage between processes is caught as well as damage on a disk.
#[derive(Default)]
pub struct Checksummer {
    blocks: Vec<u8>,
    partial: Option<Box<Xxh3Default>>,
    filled: usize,
}

impl Checksummer {
    pub fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(BLOCK_BYTES - self.filled));
            self.partial.get_or_insert_default().update(now);
            self.filled += now.len();
            if self.filled == BLOCK_BYTES {
                self.end_block();
            }
            bytes = later;
        }
    }

    /// The block checksums, eight bytes each.
    pub fn finish(mut self) -> Vec<u8> {
        self.end_block();
        self.blocks
    }

    /// The whole-file checksum, from the block checksums.
    pub fn combine(blocks: &[u8]) -> u64 {
        xxh3_64(blocks)
    }

    /// Whether `bytes`, which begin at a block's start, match the checksums that lead `blocks`.
    pub fn matches(bytes: &[u8], blocks: &[u8]) -> bool {
        let mut expected = blocks.chunks_exact(8);
        bytes
            .chunks(BLOCK_BYTES)
            .all(|block| expected.next() == Some(&xxh3_64(block).to_le_bytes()))
    }

    fn end_block(&mut self) {
        if let Some(block) = self.partial.take() {
            self.blocks.extend(block.digest().to_le_bytes());
        }
        self.filled = 0;
    }
}
