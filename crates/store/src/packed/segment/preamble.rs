//! The first 48 bytes of a segment. This is a stored format, which `docs/formats.md` lists.

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use crate::error::Error;

/// The size of the preamble, and so the offset of the first record.
pub(crate) const PREAMBLE_BYTES: u32 = 48;
const MAGIC: &[u8; 6] = b"THMBSG";
const FORMAT: u16 = 2;
const CHECKED_BYTES: usize = PREAMBLE_BYTES as usize - 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Preamble {
    /// Random for each data directory. It tells another node's segment from this node's.
    pub log: u64,
    pub id: u32,
    pub generation: u32,
    /// Seeds the checksum of each record's header. No client knows it, so no upload can pass for
    /// records.
    pub seed: u64,
    /// The length at which the segment before this one was sealed, or 0 if that is not known.
    pub previous_length: u32,
}

impl Preamble {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u16_le(FORMAT);
        out.put_u64_le(self.log);
        out.put_u32_le(self.id);
        out.put_u32_le(self.generation);
        out.put_u64_le(self.seed);
        out.put_u32_le(self.previous_length);
        out.put_u32_le(0);
        out.put_u64_le(xxh3_64(&out));
        out
    }

    pub fn decode(bytes: &[u8; PREAMBLE_BYTES as usize]) -> Result<Self, Error> {
        let (checked, checksum) = bytes.split_at(CHECKED_BYTES);
        let fields = checked.strip_prefix(MAGIC);
        let fields = fields.filter(|_| checksum == xxh3_64(checked).to_le_bytes());
        let mut fields = fields.ok_or(Error::Damaged("its preamble fails its checksum"))?;
        match fields.get_u16_le() {
            FORMAT => Ok(Self {
                log: fields.get_u64_le(),
                id: fields.get_u32_le(),
                generation: fields.get_u32_le(),
                seed: fields.get_u64_le(),
                previous_length: fields.get_u32_le(),
            }),
            format => Err(Error::Format(format)),
        }
    }
}
