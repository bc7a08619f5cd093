//! The readers of segments and of stored files.
//!
//! A fuzzer cannot guess a checksum. So the `reseal` functions put the checksums right after it has
//! changed an input, and the code behind them is reached.

use std::io::ErrorKind;
use std::path::Path;

use thumbring_ring::{Key, MAX_FILE_BYTES, Record, Version};
use thumbring_store::offline::log::{Change, Logged};
use thumbring_store::{Error, inspect_on};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::encoding::{DATA, INTENT, MARK, POINTER, REMOVAL, Raw, Segment, block_checksums};
use crate::image::Image;

const SEED: u64 = 7;

/// Replays a segment. The first byte chooses the manifest, and whether a sector is unreadable.
pub fn replay(input: &[u8], reseal: bool) {
    let Some((choice, bytes)) = input.split_first() else {
        return;
    };
    let mut segment = Segment::new(SEED);
    segment.bytes = bytes.to_vec();
    if reseal {
        reseal_segment(&mut segment.bytes);
    }
    let manifest = (choice & 1 != 0).then(|| segment.manifest(choice & 2 != 0));
    let mut image = Image::new(&segment.bytes, manifest);
    if choice & 4 != 0 {
        let start = usize::from(choice >> 6) * 4096;
        image.unreadable = start..start + 4096;
    }
    match image.replay() {
        Ok((records, _)) => {
            assert!(records.is_sorted_by(|a, b| a.bytes.end <= b.bytes.start));
            records.iter().for_each(|it| check(it, &segment.bytes));
        }
        Err(error) => assert!(reseal && needs_later_release(&error), "{error}"),
    }
}

/// A record must be where its header says, and have the fields and the checksum that are stored there.
fn check(found: &Logged, segment: &[u8]) {
    let bytes = &segment[found.bytes.start as usize..found.bytes.end as usize];
    let (record, field) = (&found.record, |at, size| number(bytes, at, size).unwrap());
    let header = &bytes[..92 + field(20, 2) + field(22, 2) + field(24, 1)];
    let seeds = [SEED, number(segment, 24, 8).unwrap() as u64];
    let checksums = seeds.map(|seed| xxh3_64_with_seed(&header[12..], seed) as usize);
    assert!(checksums.contains(&field(4, 8)) && field(12, 4) as u64 == found.bytes.start);
    assert_eq!(found.key.name(), &header[92..92 + field(20, 2)]);
    assert_eq!(record.stamp.version.clock, field(36, 8) as u64);
    assert!(record.length <= MAX_FILE_BYTES && !(record.stamp.deleted && record.length > 0));
    let payload = match found.change {
        Change::Stored => record.length + record.length.div_ceil(64 * 1024) * 8,
        _ => 0,
    };
    assert_eq!((bytes.len() - header.len()) as u64, payload);
}

/// Reads a stored file. The first byte chooses whether it is resealed.
pub fn inspect(input: &[u8]) {
    let Some((choice, bytes)) = input.split_first() else {
        return;
    };
    let mut bytes = bytes.to_vec();
    if choice & 1 != 0 {
        reseal_file(&mut bytes);
    }
    match inspect_on(&Image::new(&bytes, None), Path::new("file")) {
        Ok((_, record)) => {
            let body = &bytes[..record.length as usize];
            assert_eq!(xxh3_64(&block_checksums(body)), record.checksum);
        }
        Err(Error::Damaged(_)) => {}
        Err(error) => assert!(needs_later_release(&error), "{error}"),
    }
}

fn needs_later_release(error: &Error) -> bool {
    match error {
        Error::Io(error) => error.kind() == ErrorKind::Unsupported,
        other => matches!(other, Error::Format(_)),
    }
}

fn number(bytes: &[u8], at: usize, size: usize) -> Option<usize> {
    let bytes = bytes.get(at..at + size)?.iter().rev();
    Some(bytes.fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
}

fn put(bytes: &mut [u8], at: usize, value: u64) {
    bytes[at..at + 8].copy_from_slice(&value.to_le_bytes());
}

fn reseal_segment(bytes: &mut [u8]) {
    if bytes.len() >= 48 {
        put(bytes, 40, xxh3_64(&bytes[..40]));
        let seed = number(bytes, 24, 8).unwrap() as u64;
        // Backwards, since one record's checksums may cover another's.
        for at in (48..bytes.len()).rev() {
            if bytes[at..].starts_with(b"TREC") {
                reseal_record(&mut bytes[at..], at as u32, seed);
            }
        }
    }
}

/// The low bits of `written` leave the position or the bytes as they are, so that those can be wrong.
fn reseal_record(record: &mut [u8], offset: u32, seed: u64) -> Option<()> {
    let (name, keep) = (number(record, 20, 2)?, number(record, 84, 8)?);
    let end = 92 + name + number(record, 22, 2)? + number(record, 24, 1)?;
    record.get(..end)?;
    record[12..16].copy_from_slice(&offset.to_le_bytes());
    if keep & 1 == 0 {
        put(record, 28, xxh3_64(&record[92..92 + name]));
    }
    let length = number(record, 52, 8)?.min(1 << 40);
    let body = end + length.div_ceil(64 * 1024) * 8;
    let checksums = record.get(body..body + length).map(block_checksums);
    if let Some(checksums) = checksums.filter(|_| keep & 2 == 0 && record[25] == DATA) {
        record[end..body].copy_from_slice(&checksums);
        put(record, 60, xxh3_64(&checksums));
    }
    put(record, 4, xxh3_64_with_seed(&record[12..end], seed));
    Some(())
}

fn reseal_file(file: &mut [u8]) -> Option<()> {
    let footer = file.len().checked_sub(64)?;
    let start =
        footer.checked_sub(number(file, footer + 46, 2)? + number(file, footer + 48, 2)?)?;
    if number(file, footer + 46, 2)? == 24 {
        let described = number(file, start + 12, 2)? + number(file, start + 14, 2)?;
        let checksum = xxh3_64(&file[start.saturating_sub(described)..start]);
        put(file, start + 16, checksum);
    }
    put(file, footer + 52, xxh3_64(&file[start..footer + 52]));
    Some(())
}

/// One of each kind, and one with attributes.
fn records() -> Vec<Raw> {
    let tombstone = Record::tombstone(Version { clock: 9, proxy: 1 }, 5);
    let raw = |kind, name: &str, body: &[u8]| {
        let mut record = tombstone.clone();
        (record.stamp.deleted, record.content_type) = (false, "a/b".into());
        (record.length, record.checksum) = (body.len() as u64, xxh3_64(&block_checksums(body)));
        Raw::new(kind, &Key::public(name.as_bytes()), &record, body)
    };
    vec![
        raw(DATA, "cat.png", b"meow"),
        Raw::new(DATA, &Key::public(b"gone"), &tombstone, b""),
        raw(INTENT, "large", b"x"),
        raw(POINTER, "large", b"x"),
        raw(REMOVAL, "cat.png", b"meow"),
        raw(DATA, "s3", b"object")
            .with_attribute(1, b"etag")
            .with_attribute(2, b""),
        raw(MARK, "", b""),
        raw(DATA, "long", &[3; 4500]).with_attribute(3, &[4; 1500]),
    ]
}

pub fn segment_seeds() -> Vec<Vec<u8>> {
    let (mut segment, mut seeds) = (Segment::new(SEED), Vec::new());
    for (n, raw) in records().iter().enumerate() {
        segment.push(raw);
        if n % 2 == 1 {
            segment.sync();
        }
        seeds.extend([0, 1, 3, 0x45].map(|choice| [&[choice], &segment.bytes[..]].concat()));
    }
    seeds
}

pub fn file_seeds() -> Vec<Vec<u8>> {
    let seed = |raw: &Raw| [&[1], &raw.stored_file()[..]].concat();
    let mut seeds: Vec<_> = records().iter().map(seed).collect();
    // With no name of its own, a file is also sound in format 1, where the extension is its name.
    let mut plain = seed(&records()[6]);
    let format = plain.len() - 14;
    plain[format] = 1;
    seeds.push(plain);
    seeds
}
