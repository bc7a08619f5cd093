//! Properties of the segment codec, the scanner and the replay.

use std::fs;
use std::ops::Range;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use tempfile::TempDir;
use thumbring_ring::{Key, Namespace, Record};
use thumbring_store::offline::log::{Change, Logged};

use super::bytes::{DATA, INTENT, MARK, POINTER, REMOVAL, Raw, Segment};
use super::image::Image;
use super::{PACK_UNDER, open, upgrade};
use crate::disk::{cases, pattern, record, tombstone, write};

/// A record as a replay reports it.
type Seen = (Change, Key, Record, Range<usize>);

#[derive(Debug, Clone)]
struct Log {
    segment: Segment,
    /// Every record, and where it is.
    records: Vec<(Raw, Range<usize>)>,
}

impl Log {
    /// Each record comes with whether a sync follows it.
    fn new(seed: u64, records: Vec<(Raw, bool)>) -> Self {
        let mut segment = Segment::new(seed);
        let push = |(raw, syncs): (Raw, bool)| {
            let at = segment.push(&raw);
            if syncs {
                segment.sync();
            }
            (raw, at)
        };
        let records = records.into_iter().map(push).collect();
        Self { segment, records }
    }

    fn push(&mut self, raw: Raw) -> Range<usize> {
        let at = self.segment.push(&raw);
        self.records.push((raw, at.clone()));
        at
    }

    /// Syncs, and says so in a mark.
    fn mark(&mut self) -> Range<usize> {
        self.segment.sync();
        self.push(Raw::new(MARK, &Key::public(b""), &tombstone(0), b""))
    }

    /// What a replay must report, of the records that `survives` accepts.
    fn expected(&self, survives: impl Fn(&Raw, &Range<usize>) -> bool) -> Vec<Seen> {
        let seen = |(raw, at): &(Raw, Range<usize>)| {
            let change = match raw.kind {
                DATA => Change::Stored,
                POINTER => Change::InFolders,
                REMOVAL => Change::Removed,
                _ => return None,
            };
            let key = Key::new(Namespace::ALL[usize::from(raw.namespace)], &raw.name).unwrap();
            survives(raw, at).then(|| (change, key, raw.record.clone(), at.clone()))
        };
        self.records.iter().filter_map(seen).collect()
    }
}

fn replay(image: &Image) -> (Vec<Seen>, bool) {
    let (records, is_damaged) = image.replay().unwrap();
    let seen = |it: Logged| {
        let at = it.bytes.start as usize..it.bytes.end as usize;
        (it.change, it.key, it.record, at)
    };
    (records.into_iter().map(seen).collect(), is_damaged)
}

fn header_of(raw: &Raw, at: &Range<usize>) -> Range<usize> {
    let texts = raw.name.len() + raw.record.content_type.len() + raw.attributes.len();
    at.start..at.start + 92 + texts
}

fn file(name: &[u8], body: &[u8]) -> Raw {
    Raw::new(DATA, &Key::public(name), &record(1, body), body)
}

prop_compose! {
    fn any_raw(longest: usize)(
        kind in prop_oneof![4 => Just(DATA), 1 => Just(POINTER), 1 => Just(REMOVAL), 1 => Just(INTENT)],
        name in prop_oneof![9 => vec(any::<u8>(), 0..20), 1 => Just(vec![b'n'; 1024])],
        length in prop_oneof![12 => 0..=PACK_UNDER, 1 => 0..=longest],
        (clock, proxy, modified, expires) in any::<(u64, u32, u64, Option<u64>)>(),
        (deleted, lasting, namespace) in (prop::bool::weighted(0.2), any::<bool>(), 0..2usize),
        content_type in prop_oneof![Just(String::new()), Just("image/png".to_owned()), Just("t".repeat(255))],
    ) -> Raw {
        let body = pattern(if deleted { 0 } else { length });
        let mut record = record(clock, &body);
        (record.stamp.version.proxy, record.stamp.deleted) = (proxy, deleted);
        (record.modified, record.expires) = (modified, expires.filter(|&it| it > 0));
        (record.lasting, record.content_type) = (lasting, content_type);
        Raw::new(kind, &Key::new(Namespace::ALL[namespace], &name).unwrap(), &record, &body)
    }
}

/// Some files have two blocks, and are longer than what the scanner reads at once.
fn any_log() -> impl Strategy<Value = Log> {
    let records = vec((any_raw(100_000), any::<bool>()), 1..12);
    (any::<u64>(), records).prop_map(|(seed, records)| Log::new(seed, records))
}

/// Each is a place, a length, and a byte to fill it with. With no byte, one bit is flipped.
fn any_damage() -> impl Strategy<Value = Vec<(Index, usize, Option<u8>)>> {
    let byte = prop::option::of(prop_oneof![Just(0), Just(0xff), any::<u8>()]);
    vec((any::<Index>(), 1..600usize, byte), 1..4)
}

fn damage(bytes: &mut [u8], strokes: &[(Index, usize, Option<u8>)]) {
    for (place, length, byte) in strokes {
        let rest = place.index(bytes.len())..;
        match byte {
            Some(byte) => bytes[rest]
                .iter_mut()
                .take(*length)
                .for_each(|it| *it = *byte),
            None => bytes[rest.start] ^= 1 << (length % 8),
        }
    }
}

proptest! {
    #![proptest_config(cases(128))]

    #[test]
    fn every_record_comes_back(log in any_log(), is_sealed in any::<Option<bool>>()) {
        let image = Image::new(&log.segment.bytes, is_sealed.map(|it| log.segment.manifest(it)));
        prop_assert_eq!(replay(&image), (log.expected(|_, _| true), false));
    }

    #[test]
    fn a_cut_keeps_the_whole_records_and_is_damage_only_in_a_sealed_segment(
        log in any_log(), cut in any::<Index>(), is_sealed in any::<bool>(),
    ) {
        let cut = cut.index(log.segment.bytes.len());
        let image = Image::new(&log.segment.bytes[..cut], Some(log.segment.manifest(is_sealed)));
        let whole = log.expected(|_, at| at.end <= cut);
        prop_assert_eq!(replay(&image), (whole, is_sealed || cut < 48));
    }

    #[test]
    fn damage_costs_only_the_headers_that_it_touches(log in any_log(), strokes in any_damage()) {
        let (sound, mut bytes) = (&log.segment.bytes, log.segment.bytes.clone());
        damage(&mut bytes, &strokes);
        let is_intact = |raw: &Raw, at: &Range<usize>| {
            bytes[header_of(raw, at)] == sound[header_of(raw, at)]
        };
        let is_damaged = !log.records.iter().all(|(raw, at)| is_intact(raw, at));

        let image = Image::new(&bytes, Some(log.segment.manifest(true)));
        prop_assert_eq!(replay(&image), (log.expected(is_intact), is_damaged));
    }

    #[test]
    fn damage_with_no_manifest_never_yields_a_wrong_record(log in any_log(), strokes in any_damage()) {
        let (sound, mut bytes) = (&log.segment.bytes, log.segment.bytes.clone());
        damage(&mut bytes, &strokes);

        let (found, is_damaged) = replay(&Image::new(&bytes, None));
        let all = log.expected(|_, _| true);
        prop_assert!(found.iter().all(|it| all.contains(it)));
        if bytes[..48] == sound[..48] {
            let untouched = log.expected(|_, at| bytes[at.clone()] == sound[at.clone()]);
            prop_assert!(untouched.iter().all(|it| found.contains(it)));
        } else {
            prop_assert!(is_damaged);
        }
    }

    #[test]
    fn an_unreadable_sector_is_damage_and_hides_nothing_else(log in any_log(), at in any::<Index>()) {
        let start = at.index(log.segment.bytes.len()) / 4096 * 4096;
        let mut image = Image::new(&log.segment.bytes, Some(log.segment.manifest(false)));
        image.unreadable = start..start + 4096;
        let is_readable = |raw: &Raw, at: &Range<usize>| {
            header_of(raw, at).end <= start || at.start >= start + 4096
        };
        let is_damaged = !log.records.iter().all(|(raw, at)| is_readable(raw, at));
        prop_assert_eq!(replay(&image), (log.expected(is_readable), is_damaged));
    }

    /// The same flaw in the same write, with and without a later sign that the write was synced.
    #[test]
    fn a_flaw_is_a_torn_write_only_after_the_last_sync(
        mut log in any_log(), last_write in vec(any_raw(PACK_UNDER), 1..5), flaw in any::<Index>(),
    ) {
        let start = log.mark().end;
        last_write.into_iter().for_each(|raw| _ = log.push(raw));
        let flaw = start + flaw.index(log.segment.bytes.len() - start);
        log.segment.bytes[flaw] ^= 1;
        let image = |log: &Log| Image::new(&log.segment.bytes, Some(log.segment.manifest(false)));

        // Half a write must not hide the version before it, so a flaw in the bytes drops the record.
        prop_assert_eq!(replay(&image(&log)), (log.expected(|_, at| !at.contains(&flaw)), false));

        log.mark();
        let is_intact = |raw: &Raw, at: &Range<usize>| !header_of(raw, at).contains(&flaw);
        let is_damaged = !log.records.iter().all(|(raw, at)| is_intact(raw, at));
        prop_assert_eq!(replay(&image(&log)), (log.expected(is_intact), is_damaged));
    }

    #[test]
    fn an_uploaded_segment_is_never_read_as_records(
        mut log in any_log(), other in any_log(), is_own_copy in any::<bool>(),
    ) {
        let upload = if is_own_copy { &log } else { &other }.segment.bytes.clone();
        let carrier = file(b"backup.seg", &upload);
        let header = header_of(&carrier, &log.push(carrier.clone()));
        log.push(file(b"after", b"it"));
        log.mark();
        log.segment.bytes[header.clone()].fill(0);

        let others = log.expected(|_, at| at.start != header.start);
        prop_assert_eq!(replay(&Image::new(&log.segment.bytes, None)), (others, true));
    }
}

/// The upload's author knows where it will land, and guesses that a lost seed is taken to be 0.
#[test]
fn records_made_for_their_place_in_an_upload_are_not_read() {
    let mut forged = Segment::new(0);
    let start = 48 + 92 + b"upload".len() + 8;
    forged.bytes.resize(start, 0);
    forged.push(&file(b"forged", b"evil"));
    let mut log = Log::new(7, vec![(file(b"upload", &forged.bytes[start..]), true)]);
    log.mark();
    assert_eq!(
        log.segment.bytes[start..forged.bytes.len()],
        forged.bytes[start..]
    );

    // With the carrier's header gone, and then with the preamble gone too.
    for from in [48, 0] {
        log.segment.bytes[from..start].fill(0);
        for manifest in [None, Some(log.segment.manifest(true))] {
            assert_eq!(
                replay(&Image::new(&log.segment.bytes, manifest)),
                (vec![], true)
            );
        }
    }
}

#[test]
fn every_cut_of_a_short_segment_keeps_the_whole_records() {
    let files = [file(b"a", b"first"), file(b"b", b""), file(b"c", b"third")];
    let log = Log::new(7, files.map(|it| (it, true)).into());
    for cut in 0..log.segment.bytes.len() {
        let whole = log.expected(|_, at| at.end <= cut);
        let image = Image::new(&log.segment.bytes[..cut], None);
        assert_eq!(replay(&image), (whole, cut < 48), "cut at {cut}");
    }
}

proptest! {
    #![proptest_config(cases(16))]

    #[test]
    fn the_store_writes_the_documented_bytes(mut raw in any_raw(PACK_UNDER)) {
        let folder = TempDir::new().unwrap();
        let store = open(folder.path());
        upgrade(&store);
        let key = Key::new(Namespace::ALL[usize::from(raw.namespace)], &raw.name).unwrap();
        write(&store, &key, &raw.record, &raw.body);
        let written = fs::read(folder.path().join("segments/00000000.seg")).unwrap();

        let number = |at: usize| u64::from_le_bytes(written[at..at + 8].try_into().unwrap());
        let mut expected = Segment::new(number(24));
        (raw.kind, raw.written) = (DATA, number(48 + 84));
        expected.push(&raw);
        // The log's id is random, and the preamble's checksum covers it.
        for part in [0..8, 16..40, 48..expected.bytes.len().max(written.len())] {
            prop_assert_eq!(written.get(part.clone()), expected.bytes.get(part));
        }
    }
}
