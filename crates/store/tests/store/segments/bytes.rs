//! A second writer of format 2, made from the tables in `docs/formats.md`. It can also write what only a
//! later release would. The fuzzer makes its seeds with it.

use std::ops::Range;

use bytes::BufMut;
use thumbring_ring::{Key, Record};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub const DATA: u8 = 1;
pub const POINTER: u8 = 2;
pub const REMOVAL: u8 = 3;
pub const INTENT: u8 = 4;
pub const MARK: u8 = 5;
pub const LOG: u64 = 0x1122_3344_5566_7788;

/// Every field of a record in a segment, or of a stored file.
#[derive(Debug, Clone)]
pub struct Raw {
    pub kind: u8,
    pub namespace: u8,
    pub name: Vec<u8>,
    pub position: u64,
    pub revision: u32,
    pub flags: u8,
    pub record: Record,
    pub written: u64,
    pub attributes: Vec<u8>,
    pub body: Vec<u8>,
}

impl Raw {
    pub fn new(kind: u8, key: &Key, record: &Record, body: &[u8]) -> Self {
        Self {
            kind,
            namespace: key.namespace() as u8,
            name: key.name().to_vec(),
            position: key.position(),
            revision: 0,
            flags: u8::from(record.stamp.deleted) + 2 * u8::from(record.lasting),
            record: record.clone(),
            written: 0,
            attributes: Vec::new(),
            body: body.to_vec(),
        }
    }

    pub fn with_attribute(mut self, tag: u8, value: &[u8]) -> Self {
        self.attributes.put_u8(tag);
        self.attributes.put_u16_le(value.len() as u16);
        self.attributes.put_slice(value);
        self
    }

    /// A stored file in format 2.
    pub fn stored_file(&self) -> Vec<u8> {
        let (record, described) = (&self.record, [&self.name[..], &self.attributes].concat());
        let mut out = [&self.body[..], &block_checksums(&self.body), &described].concat();
        let extension = out.len();
        out.put_u64_le(self.position);
        out.put_u32_le(self.revision);
        out.put_u16_le(self.name.len() as u16);
        out.put_u16_le(self.attributes.len() as u16);
        out.put_u64_le(xxh3_64(&described));
        out.put_slice(record.content_type.as_bytes());
        out.put_u64_le(record.stamp.version.clock);
        out.put_u32_le(record.stamp.version.proxy);
        out.put_slice(&[self.flags, self.namespace]);
        self.put_numbers(&mut out);
        out.put_u16_le(24);
        out.put_u16_le(record.content_type.len() as u16);
        out.put_u16_le(2);
        out.put_u64_le(xxh3_64(&out[extension..]));
        out.put_slice(b"THMB");
        out
    }

    fn put_numbers(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.record.length);
        out.put_u64_le(self.record.checksum);
        out.put_u64_le(self.record.modified);
        out.put_u64_le(self.record.expires.unwrap_or(0));
    }
}

pub fn block_checksums(body: &[u8]) -> Vec<u8> {
    let blocks = body.chunks(64 * 1024);
    blocks.flat_map(|it| xxh3_64(it).to_le_bytes()).collect()
}

/// The first segment of a log.
#[derive(Debug, Clone)]
pub struct Segment {
    pub bytes: Vec<u8>,
    pub seed: u64,
    /// What the next record says has been synced.
    pub synced: u32,
}

impl Segment {
    pub fn new(seed: u64) -> Self {
        let mut bytes = b"THMBSG".to_vec();
        bytes.put_u16_le(2);
        bytes.put_u64_le(LOG);
        // The id and the generation.
        bytes.put_bytes(0, 8);
        bytes.put_u64_le(seed);
        bytes.put_bytes(0, 8);
        bytes.put_u64_le(xxh3_64(&bytes));
        let synced = 48;
        Self {
            bytes,
            seed,
            synced,
        }
    }

    /// Returns where the record is.
    pub fn push(&mut self, raw: &Raw) -> Range<usize> {
        let (start, record, mut header) = (self.bytes.len(), &raw.record, Vec::new());
        header.put_u32_le(start as u32);
        header.put_u32_le(self.synced);
        header.put_u16_le(raw.name.len() as u16);
        header.put_u16_le(raw.attributes.len() as u16);
        header.put_u8(record.content_type.len() as u8);
        header.put_slice(&[raw.kind, raw.flags, raw.namespace]);
        header.put_u64_le(raw.position);
        header.put_u64_le(record.stamp.version.clock);
        header.put_u32_le(record.stamp.version.proxy);
        header.put_u32_le(raw.revision);
        raw.put_numbers(&mut header);
        header.put_u64_le(raw.written);
        header.put_slice(&raw.name);
        header.put_slice(record.content_type.as_bytes());
        header.put_slice(&raw.attributes);
        self.bytes.put_slice(b"TREC");
        self.bytes.put_u64_le(xxh3_64_with_seed(&header, self.seed));
        self.bytes.put_slice(&header);
        if raw.kind == DATA {
            self.bytes.put_slice(&block_checksums(&raw.body));
            self.bytes.put_slice(&raw.body);
        }
        start..self.bytes.len()
    }

    pub fn sync(&mut self) {
        self.synced = self.bytes.len() as u32;
    }

    /// A manifest that lists this segment, as sealed or as active.
    pub fn manifest(&self, is_sealed: bool) -> Vec<u8> {
        let end = if is_sealed { self.bytes.len() } else { 0 };
        let (seed, numbers) = (self.seed, [LOG, 1, 0, 0, self.seed, end as u64, end as u64]);
        let checksum = xxh3_64(numbers.map(u64::to_le_bytes).as_flattened());
        let length = if is_sealed { &end.to_string() } else { "null" };
        let listed =
            format!(r#"{{"id":0,"generation":0,"seed":{seed},"length":{length},"synced":{end}}}"#);
        let head = format!(r#""format":2,"checksum":{checksum},"log":{LOG},"next":1"#);
        format!(r#"{{{head},"segments":[{listed}]}}"#).into_bytes()
    }
}
