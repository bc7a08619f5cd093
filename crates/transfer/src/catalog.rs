//! A table of files that can be searched by key: an export's manifest, or a cluster's listing.
//!
//! The entries stay on disk, as JSON lines. Memory holds 16 bytes for each.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};
use thumbring_objects::Properties;
use thumbring_protocol::admin::ListedFile;
use thumbring_protocol::public;
use thumbring_ring::{FullRecord, Key, Stamp, Version};

use crate::format::FORMAT;

/// More than the longest line, which has a content type and a key with every byte escaped.
const MAX_LINE_BYTES: usize = 4352;

/// One version of a file, or a tombstone. Part of the manifest's stored format.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub key: Key,
    pub stamp: Stamp,
    pub size: u64,
    #[serde(with = "hex")]
    pub checksum: u64,
    /// Seconds since 1970.
    pub modified: u64,
    /// Empty when the key's extension decides.
    pub content_type: String,
    /// Milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<u64>,
    /// The `ETag` of a file that was written through S3, quotes included.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub s3_etag: Option<String>,
    /// Its bucket kept it private.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub private: bool,
}

#[derive(Serialize, Deserialize)]
struct Header {
    format: u64,
}

impl Entry {
    /// A record does not say whether its bucket is public. So a file in a bucket counts as private
    /// unless its own ACL is public.
    pub fn from_record(key: Key, full: FullRecord) -> Self {
        let (properties, record) = (Properties::decode(&full.attributes), full.record);
        Self {
            key,
            stamp: record.stamp,
            size: record.length,
            checksum: record.checksum,
            modified: record.modified / 1000,
            content_type: record.content_type,
            expires: record.expires,
            s3_etag: properties.etag.map(|etag| format!("\"{etag}\"")),
            private: properties.bucket.is_some() && !properties.is_public,
        }
    }

    /// `None` if the `ETag` is not one of a cluster's.
    pub fn from_listed(listed: ListedFile) -> Option<Self> {
        let file = listed.file;
        let (clock, checksum) = parse_etag(listed.cluster_etag.as_ref().unwrap_or(&file.etag))?;
        Some(Self {
            key: file.key,
            stamp: Stamp {
                version: Version { clock, proxy: 0 },
                deleted: false,
            },
            size: file.size,
            checksum,
            modified: file.modified,
            content_type: file.content_type,
            expires: file.expires,
            s3_etag: listed.cluster_etag.map(|_| file.etag),
            private: listed.private,
        })
    }

    /// As the `ETag` header.
    pub fn etag(&self) -> String {
        let ours = || public::etag(self.stamp.version, self.checksum).to_string();
        self.s3_etag.clone().unwrap_or_else(ours)
    }

    pub fn has_contents(&self, size: u64, checksum: u64) -> bool {
        !self.stamp.deleted && (self.size, self.checksum) == (size, checksum)
    }

    pub fn has_expired(&self, now: u64) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }

    pub fn line(&self) -> Vec<u8> {
        line(self)
    }
}

/// The version's clock and the file's checksum.
pub fn parse_etag(etag: &str) -> Option<(u64, u64)> {
    let (clock, checksum) = etag.trim_matches('"').split_once('-')?;
    let number = |text| u64::from_str_radix(text, 16).ok();
    number(clock).zip(number(checksum))
}

fn line(value: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(value).expect("only text and numbers");
    line.push(b'\n');
    line
}

/// If a key has several lines, the last one counts. Lines added after it is read are not seen.
pub struct Catalog {
    file: File,
    /// Each line's key position and offset, in order.
    index: Vec<(u64, u64)>,
    /// How many lines could not be read, apart from a last one that was cut short.
    pub damaged: usize,
    pub is_truncated: bool,
}

pub struct CatalogWriter {
    file: BufWriter<File>,
    index: Vec<(u64, u64)>,
    offset: u64,
}

impl Catalog {
    pub fn read(mut file: File) -> io::Result<Self> {
        file.rewind()?;
        let mut reader = BufReader::new(&file);
        let mut next = |line: &mut Vec<u8>| {
            line.clear();
            let mut bounded = reader.by_ref().take(MAX_LINE_BYTES as u64);
            bounded.read_until(b'\n', line).map(|bytes| bytes as u64)
        };
        let mut line = Vec::new();
        let mut offset = next(&mut line)?;
        let header = serde_json::from_slice::<Header>(&line).ok();
        if let Some(Header { format }) = header.as_ref().filter(|it| it.format != FORMAT) {
            return Err(io::Error::other(format!(
                "it has format {format}, and this release reads {FORMAT}; upgrade Thumbring"
            )));
        }
        let (mut index, mut damaged) = (Vec::new(), usize::from(header.is_none()));
        let mut is_truncated = !line.ends_with(b"\n");
        while next(&mut line)? > 0 {
            is_truncated = !line.ends_with(b"\n");
            match serde_json::from_slice::<Entry>(&line) {
                Ok(entry) => index.push((entry.key.position(), offset)),
                Err(_) => damaged += usize::from(!is_truncated),
            }
            offset += line.len() as u64;
        }
        // If other lines are in this format, the header is only damaged.
        if header.is_none() && index.is_empty() {
            let cause = "its first line names no format; put back a copy of it, or move it away";
            return Err(io::Error::other(cause));
        }
        index.sort_unstable();
        Ok(Self {
            file,
            index,
            damaged,
            is_truncated,
        })
    }

    pub fn lines(&self) -> usize {
        self.index.len()
    }

    pub fn is_mostly_outdated(&self) -> bool {
        self.index.chunk_by(|a, b| a.0 == b.0).count() * 2 < self.lines()
    }

    pub fn find(&self, key: &Key) -> io::Result<Option<Entry>> {
        let first = self.index.partition_point(|line| line.0 < key.position());
        let end = self.index.partition_point(|line| line.0 <= key.position());
        let entries = self.entries_in(&self.index[first..end])?;
        Ok(entries.into_iter().find(|entry| entry.key == *key))
    }

    /// One entry for each key.
    pub fn entries(&self) -> impl Iterator<Item = io::Result<Entry>> {
        let groups = self.index.chunk_by(|a, b| a.0 == b.0);
        groups.flat_map(|lines| match self.entries_in(lines) {
            Ok(entries) => entries.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        })
    }

    /// The last entry of each key among the lines of one position, which keys can share.
    fn entries_in(&self, lines: &[(u64, u64)]) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::<Entry>::new();
        for &(_, offset) in lines.iter().rev() {
            let mut bytes = [0; MAX_LINE_BYTES];
            let length = self.file.read_at(&mut bytes, offset)?;
            let mut reader = serde_json::Deserializer::from_slice(&bytes[..length]);
            let entry = Entry::deserialize(&mut reader)?;
            if entries.iter().all(|later| later.key != entry.key) {
                entries.push(entry);
            }
        }
        Ok(entries)
    }
}

impl CatalogWriter {
    /// The file must be empty, and open for reading too.
    pub fn new(file: File) -> io::Result<Self> {
        let (mut file, header) = (BufWriter::new(file), line(&Header { format: FORMAT }));
        file.write_all(&header)?;
        Ok(Self {
            file,
            index: Vec::new(),
            offset: header.len() as u64,
        })
    }

    pub fn push(&mut self, entry: &Entry) -> io::Result<()> {
        let line = entry.line();
        self.index.push((entry.key.position(), self.offset));
        self.offset += line.len() as u64;
        self.file.write_all(&line)
    }

    pub fn finish(mut self) -> io::Result<Catalog> {
        self.index.sort_unstable();
        Ok(Catalog {
            file: self.file.into_inner()?,
            index: self.index,
            damaged: 0,
            is_truncated: false,
        })
    }
}

/// As text, because many JSON tools round numbers this large.
mod hex {
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(number: &u64, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(&format_args!("{number:016x}"))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(source: D) -> Result<u64, D::Error> {
        u64::from_str_radix(&String::deserialize(source)?, 16).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use thumbring_ring::{MAX_EXACT_KEY_BYTES, Namespace};

    use super::*;

    const HEADER: &str = "{\"format\":1}\n";
    const LINE: &str = concat!(
        r#"{"key":"public/a%20b","stamp":"0006000000000001-00000002","size":4,"#,
        r#""checksum":"00000000000000ff","modified":7,"content_type":"a/b","expires":9000}"#,
        "\n"
    );

    fn read(text: &str) -> io::Result<Catalog> {
        let mut file = tempfile::tempfile()?;
        file.write_all(text.as_bytes())?;
        Catalog::read(file)
    }

    #[test]
    fn format_1_keeps_its_lines() {
        let catalog = read(&[HEADER, LINE].concat()).unwrap();
        let entry = catalog.find(&Key::public(b"a b")).unwrap().unwrap();

        assert!(entry.has_contents(4, 255) && entry.has_expired(9000) && !entry.has_expired(8999));
        assert_eq!(entry.etag(), "\"6000000000001-ff\"");
        assert_eq!(entry.line(), LINE.as_bytes());
        assert_eq!(line(&Header { format: FORMAT }), HEADER.as_bytes());
    }

    #[test]
    fn the_last_sound_line_counts() {
        let (later, junk) = (LINE.replace(":4,", ":5,"), "\0".repeat(9000) + "\n");
        let catalog = read(&[HEADER, LINE, &junk, &later, &LINE[..50]].concat()).unwrap();

        let sizes: Vec<_> = catalog.entries().map(|e| e.unwrap().size).collect();
        assert_eq!(sizes, [5]);
        assert_eq!((catalog.damaged, catalog.is_truncated), (1, true));
    }

    #[test]
    fn a_damaged_heading_costs_no_other_line() {
        let catalog = read(&["{\"f\0rmat\":1}\n", LINE].concat()).unwrap();
        assert_eq!((catalog.lines(), catalog.damaged), (1, 1));
    }

    #[test]
    fn the_longest_line_fits() {
        let mut entry: Entry = serde_json::from_str(LINE).unwrap();
        entry.key = Key::exact(Namespace::Public, &[0xff; MAX_EXACT_KEY_BYTES]).unwrap();
        (entry.content_type, entry.private) = ("\"".repeat(255), true);
        entry.s3_etag = Some(format!("\"{}-10000\"", "f".repeat(32)));
        (entry.size, entry.modified, entry.expires) = (u64::MAX, u64::MAX, Some(u64::MAX));
        let mut writer = CatalogWriter::new(tempfile::tempfile().unwrap()).unwrap();
        writer.push(&entry).unwrap();

        let catalog = Catalog::read(writer.finish().unwrap().file).unwrap();
        assert_eq!(catalog.find(&entry.key).unwrap(), Some(entry));
    }

    #[test]
    fn other_formats_are_refused() {
        for (text, cause) in [("{\"format\":2}\n", "format 2"), ("", "no format")] {
            assert!(read(text).is_err_and(|error| error.to_string().contains(cause)));
        }
    }
}
