//! Appending to the active segment: at most two writes and one `fdatasync` for any number of records.
//!
//! After a failed sync, a second one can succeed with the data gone. So the segment is sealed at the
//! length that was synced before, and nothing that was in the failed write counts.

use std::collections::BTreeSet;
use std::io::{self, IoSlice};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use thumbring_ring::{FullRecord, Key, Record, Version};

use super::{Engine, Stop, unavailable};
use crate::disk::{DiskFile, FileHandle, if_found};
use crate::error::Error;
use crate::packed::index::entry::Entry;
use crate::packed::segment::manifest::Listed;
use crate::packed::segment::preamble::{PREAMBLE_BYTES, Preamble};
use crate::packed::segment::read::SegmentFile;
use crate::packed::segment::record::{Anchor, Header, Kind};
use crate::packed::segment::{Location, path_of};
use crate::packed::table::Segment;

/// The most parts that Linux takes in one call.
const MAX_PARTS: usize = 1024;
const PAGE_BYTES: u32 = 4096;
/// A batch of this many records and bytes is a bulk load, such as an import or a migration. It bypasses
/// the page cache, so it pushes no hot file out, and the kernel can use the same few pages again.
const BULK_RECORDS: usize = 4;
const BULK_BYTES: u32 = 64 * 1024;

#[derive(Default)]
pub(super) struct Log {
    /// See [`Preamble::log`].
    pub id: u64,
    /// The id of the next segment. A segment is made when the first record needs it.
    pub next: u32,
    active: Option<Active>,
    /// The keys whose files in the hashed folders may differ from the index by this store's own doing.
    pub unsettled: BTreeSet<Key>,
    /// Since the last checkpoint.
    pub appended_bytes: u64,
    pub is_manifest_stale: bool,
}

struct Active {
    id: u32,
    path: PathBuf,
    file: Arc<FileHandle>,
    inode: u64,
    seed: u64,
    length: u32,
    synced: u32,
    /// The disk's count of failed writes when the segment was made.
    failures: u64,
    /// The index has changes whose records are not synced.
    is_index_ahead: bool,
    /// Its last record is a mark.
    is_marked: bool,
}

/// A record to append.
pub(super) struct Append<'a> {
    pub header: Header,
    /// The block checksums, and the file's bytes.
    pub payload: (&'a [u8], &'a [Bytes]),
}

impl Log {
    pub fn active_id(&self) -> Option<u32> {
        self.active.as_ref().map(|it| it.id)
    }

    /// The segment and the offset of the next record.
    pub fn end(&self) -> (u32, u32) {
        self.active
            .as_ref()
            .map_or((self.next, 0), |it| (it.id, it.length))
    }
}

impl Engine {
    /// A record with no payload.
    pub(super) fn note(&self, kind: Kind, key: &Key, record: &FullRecord) -> Append<'static> {
        let record = match kind {
            Kind::Data | Kind::Pointer => record.clone(),
            // A removal outlives its file, and must not keep what a user said about that file.
            Kind::Removal | Kind::Intent | Kind::Mark => FullRecord::plain(record.record.clone()),
        };
        let (key, written) = (key.clone(), self.context.now());
        Append {
            header: Header {
                kind,
                key,
                record,
                written,
            },
            payload: (&[], &[]),
        }
    }

    /// Appends a record with no payload, even on a full disk, and applies it. It is not synced.
    pub(super) fn append_note(
        &self,
        log: &mut Log,
        note: Append,
        before: Option<&Entry>,
    ) -> Result<(), Error> {
        let notes = [note];
        let at = self
            .context
            .hashed
            .with_ballast(|| self.append(log, &notes, false))?;
        let [note] = notes;
        self.apply(log, note.header, at[0], before);
        Ok(())
    }

    /// Appends all the records or none, and returns where they are.
    pub(super) fn append(
        &self,
        log: &mut Log,
        records: &[Append],
        sync: bool,
    ) -> Result<Vec<Location>, Error> {
        let bytes: u64 = records
            .iter()
            .map(|it| u64::from(it.header.record_bytes()))
            .sum();
        let is_full = |it: &Active| {
            it.length > PREAMBLE_BYTES && u64::from(it.length) + bytes > self.context.segment_bytes
        };
        let has_seen_failure = |it: &Active| it.failures != self.context.hashed.failures();
        if log
            .active
            .as_ref()
            .is_some_and(|it| is_full(it) || has_seen_failure(it))
        {
            // A failure here concerns the older records, and has been dealt with. The manifest is saved
            // below, with the new segment in it.
            let _ = self.close(log);
        }
        if self.stopped().is_some() {
            return Err(unavailable());
        }
        let is_new = log.active.is_none();
        let mut active = log
            .active
            .take()
            .map_or_else(|| self.create_segment(log), Ok)?;
        let written = active.write(records);
        let is_abandoned =
            written.is_err() && active.file.set_length(active.length.into()).is_err();
        let (id, length) = (active.id, active.length);
        log.active = Some(active);
        if is_abandoned {
            self.abandon(log);
        }
        self.segments
            .table()
            .edit(id, |it| it.bytes = length.into());
        if is_new {
            self.try_save_manifest(log);
        }
        let locations = written?;
        log.appended_bytes += bytes;
        if sync {
            self.sync(log)?;
        } else if let Some(active) = &mut log.active {
            active.is_index_ahead |= !active.is_marked;
        }
        Ok(locations)
    }

    /// Makes every record so far durable.
    pub(super) fn sync(&self, log: &mut Log) -> Result<(), Error> {
        let Some(active) = log.active.as_mut().filter(|it| it.synced < it.length) else {
            return Ok(());
        };
        let hashed = &self.context.hashed;
        let synced =
            hashed.durably_since(active.failures, &active.path, || active.file.sync_data());
        let found = synced.and_then(|()| if_found(self.context.disk.metadata(&active.path)));
        match found {
            Ok(Some(it)) if (it.inode, it.length) == (active.inode, active.length.into()) => {
                (active.synced, active.is_index_ahead) = (active.length, false);
                Ok(())
            }
            Ok(_) => Err(self.segment_changed(active.id)),
            Err(error) => {
                self.abandon(log);
                Err(error.into())
            }
        }
    }

    /// Says in the segment itself that its last write was synced, so that damage to that write cannot
    /// later pass for a crash.
    pub(super) fn mark(&self, log: &mut Log) -> Result<(), Error> {
        let Some(active) = log.active.as_mut().filter(|it| !it.is_marked) else {
            return Ok(());
        };
        if active.synced < active.length {
            return self.sync(log);
        }
        let nothing = FullRecord::plain(Record::tombstone(Version::default(), 0));
        let mark = [self.note(Kind::Mark, &Key::public(b""), &nothing)];
        match u64::from(active.length + mark[0].header.record_bytes()) > self.context.segment_bytes
        {
            true => self.seal(log),
            false => self.append(log, &mark, false).map(drop),
        }
    }

    /// Ends the active segment. Nothing is ever appended to it again.
    pub(super) fn seal(&self, log: &mut Log) -> Result<(), Error> {
        if self.close(log)? {
            self.try_save_manifest(log);
        }
        Ok(())
    }

    /// As [`Engine::seal`], but the manifest is left for later. Returns whether there was a segment.
    fn close(&self, log: &mut Log) -> Result<bool, Error> {
        self.sync(log)?;
        let active = log.active.take();
        if let Some(active) = &active {
            self.trim(&active.file);
            self.fix_length(active);
        }
        Ok(active.is_some())
    }

    /// Seals the active segment without what has not been synced.
    fn abandon(&self, log: &mut Log) {
        let Some(active) = log.active.take() else {
            return;
        };
        tracing::error!(
            "a write to {} failed, so the node seals it",
            active.path.display()
        );
        let now = self.context.now();
        self.segments
            .table()
            .edit(active.id, |it| it.mark_dead(now, 0));
        if active.is_index_ahead {
            self.context
                .has_lost_removals
                .store(true, Ordering::Release);
            self.stop(Stop::Reopen);
        }
        // With syncs off, acknowledged records may be among these. The next replay checks each one.
        if self.context.hashed.fsync() || !active.is_index_ahead {
            self.fix_length(&active);
            self.try_save_manifest(log);
        }
    }

    fn fix_length(&self, active: &Active) {
        self.segments.table().edit(active.id, |it| {
            (it.listed.length, it.listed.synced) = (Some(active.synced), active.synced);
        });
    }

    /// A manifest that lags behind only shows fewer kinds of loss, so writes go on without it.
    pub(super) fn try_save_manifest(&self, log: &mut Log) {
        let manifest = self.segments.table().manifest(log.id, log.next);
        let saved = manifest.save(&*self.context.disk, &self.context.root);
        if let (Err(error), false) = (&saved, log.is_manifest_stale) {
            tracing::warn!("cannot save the list of segments: {error}");
        }
        log.is_manifest_stale = saved.is_err();
    }

    /// A segment gets its name only once its preamble is synced, so no crash leaves one without.
    fn create_segment(&self, log: &mut Log) -> Result<Active, Error> {
        let (context, id, seed) = (&self.context, log.next, fastrand::u64(..));
        let previous = id
            .checked_sub(1)
            .and_then(|id| self.segments.table().get(id).map(|it| it.listed));
        let previous = previous
            .filter(|it| it.generation == 0)
            .and_then(|it| it.length);
        let preamble = Preamble {
            log: log.id,
            id,
            generation: 0,
            seed,
            previous_length: previous.unwrap_or(0),
        };
        let (path, failures) = (context.root.join(path_of(id)), context.hashed.failures());
        let (file, mut temporary) = context.hashed.temporary()?;
        self.preallocate(&file);
        file.write_all(&preamble.encode())?;
        context
            .hashed
            .durably_since(failures, temporary.path(), || file.sync_data())?;
        let inode = file.metadata()?.inode;
        if context.disk.exists(&path) {
            return Err(self.segment_changed(id));
        }
        temporary.rename(&path)?;
        if let Err(error) = context.sync_folder() {
            if context.disk.remove_file(&path).is_err() {
                self.stop(Stop::Reopen);
            }
            return Err(error.into());
        }
        let (file, listed) = (
            Arc::new(file),
            Listed {
                id,
                seed,
                ..Listed::default()
            },
        );
        self.segments.keep_open(
            &listed,
            SegmentFile {
                file: Arc::clone(&file),
                seed,
            },
        );
        self.segments.table().insert(Segment {
            listed,
            inode,
            bytes: PREAMBLE_BYTES.into(),
            ..Segment::default()
        });
        log.next = id + 1;
        Ok(Active {
            id,
            path,
            file,
            inode,
            seed,
            length: PREAMBLE_BYTES,
            synced: PREAMBLE_BYTES,
            failures,
            is_index_ahead: false,
            is_marked: true,
        })
    }
}

impl Active {
    fn write(&mut self, records: &[Append]) -> io::Result<Vec<Location>> {
        let (mut heads, mut ends) = (Vec::with_capacity(192 * records.len()), Vec::new());
        let (mut locations, mut offset) = (Vec::with_capacity(records.len()), self.length);
        for Append { header, payload } in records {
            header.encode(
                Anchor {
                    seed: self.seed,
                    offset,
                },
                self.synced,
                &mut heads,
            );
            heads.extend_from_slice(payload.0);
            ends.push(heads.len());
            let length = header.record_bytes();
            locations.push(Location {
                segment: self.id,
                generation: 0,
                offset,
                length,
            });
            offset += length;
        }
        let (mut parts, mut start) = (Vec::with_capacity(2 * records.len()), 0);
        let is_bulk = records.len() >= BULK_RECORDS && offset - self.length >= BULK_BYTES;
        // The next write continues the last page, so the records that touch it stay in the cache.
        let first_cached =
            locations.partition_point(|it| it.offset + it.length + PAGE_BYTES <= offset);
        let mut written_to = self.length;
        for (at, (record, end)) in records.iter().zip(ends).enumerate() {
            if is_bulk && at == first_cached {
                let write = |parts: &[IoSlice], at| self.file.write_uncached_at(parts, at);
                write_all_with(write, &mut parts, written_to.into())?;
                parts.clear();
                written_to = locations[at].offset;
            }
            parts.push(IoSlice::new(&heads[start..end]));
            parts.extend(record.payload.1.iter().map(|chunk| IoSlice::new(chunk)));
            start = end;
        }
        write_all_at(&**self.file, &mut parts, written_to.into())?;
        self.length = offset;
        self.is_marked = records.iter().all(|it| it.header.kind == Kind::Mark);
        Ok(locations)
    }
}

pub(super) fn write_all_at(
    file: &dyn DiskFile,
    parts: &mut [IoSlice],
    offset: u64,
) -> io::Result<()> {
    write_all_with(|parts, at| file.write_vectored_at(parts, at), parts, offset)
}

fn write_all_with(
    write: impl Fn(&[IoSlice], u64) -> io::Result<usize>,
    mut parts: &mut [IoSlice],
    mut offset: u64,
) -> io::Result<()> {
    while !parts.is_empty() {
        match write(&parts[..parts.len().min(MAX_PARTS)], offset) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => {
                IoSlice::advance_slices(&mut parts, written);
                offset += written as u64;
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
