//! Rewriting one segment without its dead records.
//!
//! The new file takes the old one's name. A record therefore never moves to another name or changes
//! its order in the log, and a backup tool that copies each name once finds every live record.
//!
//! 1. The live records are copied to `tmp/`, with every byte checked.
//! 2. The copy is synced, and renamed over the segment. Readers keep the old file open.
//! 3. The index is pointed at the copy. After a crash, the next start repeats this step.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use thumbring_ring::{Key, Span};

use super::folders::rest_of;
use super::{Engine, Stop};
use crate::disk::{FileHandle, Wait};
use crate::error::Error;
use crate::hashed::temporary::Temporary;
use crate::packed::index::entry::{Entry, Place};
use crate::packed::segment::manifest::Listed;
use crate::packed::segment::preamble::{PREAMBLE_BYTES, Preamble};
use crate::packed::segment::read::SegmentFile;
use crate::packed::segment::record::{Anchor, Decoded, Kind, anchor_at};
use crate::packed::segment::scan::{Item, Scanner};
use crate::packed::segment::{Location, path_of};
use crate::packed::table::Segment;

/// One step stops after this much copying, or this many records.
const STEP_BYTES: usize = 1 << 20;
const STEP_RECORDS: usize = 256;
/// The copy is synced as it grows, so that no client's sync waits behind all of it.
const SYNC_EVERY_BYTES: u32 = 4 << 20;

/// One segment being rewritten. Dropping it abandons the work, and changes nothing.
pub struct Compaction {
    turn: Turn,
    /// The segment as it was at the start.
    old: Segment,
    source: SegmentFile,
    scanner: Scanner,
    /// No replay needs this segment's removals.
    drops_removals: bool,
    /// The segment that was active at the start.
    began_in: u32,
    seed: u64,
    /// Made for the first record that is kept, so that an empty segment goes even on a full disk.
    copy: Option<(FileHandle, Temporary)>,
    length: u32,
    synced: u32,
    failures: u64,
    has_met_gap: bool,
    /// The offsets of the live records that were copied, in order.
    copied: Vec<u32>,
}

/// Only one compaction runs at a time.
struct Turn(Arc<Engine>);

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.is_compacting.store(false, Ordering::Release);
    }
}

impl Engine {
    pub fn begin_compaction(self: &Arc<Self>, id: u32) -> Result<Option<Compaction>, Error> {
        if self.context.is_frozen() || self.is_compacting.swap(true, Ordering::AcqRel) {
            return Ok(None);
        }
        let turn = Turn(Arc::clone(self));
        self.check_segment(id)?;
        let mut log = self.lock_log()?;
        if log.active_id() == Some(id) {
            self.seal(&mut log)?;
        }
        let began_in = log.end().0;
        drop(log);
        let table = self.segments.table();
        let (Some(old), drops_removals) = (table.get(id).cloned(), !table.needs_removals_of(id))
        else {
            return Ok(None);
        };
        drop(table);
        self.look_at_damage(&old)?;
        self.expect_room_beside_snapshot(&old)?;
        match self.checkpoint_if(|it| it.covers <= id) {
            // Without the checkpoint, a start after this compaction rebuilds the index.
            Ok(()) | Err(Error::Full) => {}
            Err(error) => return Err(error),
        }
        let source = self.segments.file(
            self.context.place(),
            (id, old.listed.generation),
            Wait::ForDisk,
        )?;
        let end = old.listed.length.unwrap_or(0);
        Ok(source.map(|source| Compaction {
            turn,
            scanner: Scanner::new(&source.file, source.seed, PREAMBLE_BYTES..end),
            old,
            source,
            drops_removals,
            began_in,
            seed: fastrand::u64(..),
            copy: None,
            length: PREAMBLE_BYTES,
            synced: 0,
            failures: self.context.hashed.failures(),
            has_met_gap: false,
            copied: Vec::new(),
        }))
    }

    /// While a snapshot has a link to a segment, compacting it only adds a copy. That must not take
    /// the room that uploads need, so the disk must have room for half of the log.
    fn expect_room_beside_snapshot(&self, segment: &Segment) -> Result<(), Error> {
        let path = self.context.root.join(path_of(segment.listed.id));
        if segment.live_records == 0 || self.context.disk.metadata(&path)?.links == 1 {
            return Ok(());
        }
        let log_bytes: u64 = self.segments.table().from(0).map(|it| it.bytes).sum();
        match self
            .context
            .hashed
            .ensure_room(segment.live_bytes + log_bytes / 2)
        {
            Err(Error::Full) => {
                let message = "a snapshot has a link to it, so a copy would take space and free none; remove the snapshot";
                Err(io::Error::other(message).into())
            }
            other => other,
        }
    }

    /// Points the index at a segment's new generation.
    pub(super) fn repoint(&self, id: u32) -> Result<(), Error> {
        let Some(listed) = self.segments.table().get(id).map(|it| it.listed) else {
            return Ok(());
        };
        let file =
            self.segments
                .file(self.context.place(), (id, listed.generation), Wait::ForDisk)?;
        let file = file.ok_or_else(|| self.segment_changed(id))?;
        let mut scanner = Scanner::new(
            &file.file,
            file.seed,
            PREAMBLE_BYTES..listed.length.unwrap_or(0),
        );
        let (mut removal_bytes, mut has_dead, began) = (0, false, self.context.now());
        while let Some(item) = scanner.next()? {
            let Item::Record { offset, found } = item else {
                // The entries of the records here would keep places that no longer exist.
                self.stop(Stop::Rebuild);
                return Err(Error::Damaged(
                    "a segment that was just compacted cannot be read",
                ));
            };
            let (header, length) = (&found.header, found.record_bytes());
            if header.kind == Kind::Removal {
                removal_bytes += u64::from(length);
                continue;
            }
            let at = Location {
                segment: id,
                generation: listed.generation,
                offset,
                length,
            };
            let _log = self.lock_log()?;
            let is_here = |it: &Entry| it.place.location().is_some_and(|it| it.segment == id);
            match self.entry(&header.key)?.filter(is_here) {
                Some(before) => {
                    let place = if before.place.is_folder() {
                        Place::Folder(Some(at))
                    } else {
                        Place::Segment(at)
                    };
                    let after = Entry {
                        place,
                        ..before.clone()
                    };
                    self.index.replace(&header.key, Some(&before), Some(&after));
                }
                None => has_dead = true,
            }
            drop(_log);
            if self.segments.table().replaced.is_some() {
                let _ = self.keep_buffer_bounded();
            }
        }
        let _log = self.lock_log()?;
        let mut table = self.segments.table();
        table.edit(id, |segment| {
            segment.removal_bytes = removal_bytes;
            if let Some(from) = segment.moving_from.take().filter(|_| has_dead) {
                segment.mark_dead(began, from);
            }
        });
        // Closing a removed file frees its blocks, which takes too long to do under the locks.
        let replaced = table.replaced.take();
        drop((table, _log, replaced));
        Ok(())
    }
}

impl Compaction {
    /// See [`crate::Store::compact_step`].
    pub(crate) fn step(&mut self) -> Result<Option<u64>, Error> {
        let (mut kept, mut has_ended) = (Vec::new(), false);
        for _ in 0..STEP_RECORDS {
            let item = self.scanner.next()?;
            item.iter()
                .try_for_each(|item| self.check_unindexed(item))?;
            match item {
                Some(Item::Record { offset, found }) => {
                    self.keep_if_needed(offset, &found, &mut kept)?
                }
                // The gap may have held a removal, which may go only when any removal may.
                Some(Item::Gap { range, .. })
                    if !self.drops_removals && range.start < self.old.listed.synced =>
                {
                    return Err(Error::WouldBlock);
                }
                Some(Item::Gap { .. }) => self.has_met_gap = true,
                None => has_ended = true,
            }
            if has_ended || kept.len() >= STEP_BYTES {
                break;
            }
        }
        self.write(&kept, has_ended)?;
        has_ended.then(|| self.finish()).transpose()
    }

    /// The index lacks whatever a replay could not read, so it cannot call those records dead.
    fn check_unindexed(&self, item: &Item) -> Result<(), Error> {
        let overlaps = |part: &Range<u32>| {
            self.old
                .gaps
                .iter()
                .any(|it| it.start < part.end && part.start < it.end)
        };
        match item {
            Item::Record { offset, .. } if overlaps(&(*offset..offset + 1)) => {
                Err(self.turn.0.readable_again(self.old.listed.id))
            }
            Item::Gap {
                range,
                is_unreadable: true,
            } if overlaps(range) => {
                let message = format!(
                    "the disk cannot read it from byte {}, and it may hold the last copy of a file; replace the disk, or delete the segment once `thumbring verify` passes",
                    range.start
                );
                Err(io::Error::other(message).into())
            }
            _ => Ok(()),
        }
    }

    fn keep_if_needed(
        &mut self,
        offset: u32,
        found: &Decoded,
        kept: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let (engine, key, length) = (&self.turn.0, &found.header.key, found.record_bytes());
        let Listed {
            id: segment,
            generation,
            ..
        } = self.old.listed;
        let here = Some(Location {
            segment,
            generation,
            offset,
            length,
        });
        let is_live = || {
            Ok::<_, Error>(
                engine
                    .entry(key)?
                    .is_some_and(|it| it.place.location() == here),
            )
        };
        let is_needed = match found.header.kind {
            Kind::Data | Kind::Pointer => is_live()?,
            Kind::Removal => !self.drops_removals,
            Kind::Intent | Kind::Mark => false,
        };
        if !is_needed {
            return Ok(());
        }
        let mut bytes = match self.source.whole(offset, length, Wait::ForDisk) {
            Ok((_, bytes)) => bytes,
            Err(error @ Error::Damaged(_)) if found.header.kind != Kind::Removal => {
                quarantine(engine, key)?;
                return if is_live()? { Err(error) } else { Ok(()) };
            }
            Err(error) => return Err(error),
        };
        let anchor = Anchor {
            seed: self.seed,
            offset: self.length + kept.len() as u32,
        };
        anchor_at(
            &mut bytes[..found.header_bytes as usize],
            anchor,
            anchor.offset,
        );
        kept.append(&mut bytes);
        if found.header.kind != Kind::Removal {
            self.copied.push(offset);
        }
        Ok(())
    }

    fn write(&mut self, records: &[u8], is_last: bool) -> Result<(), Error> {
        let (engine, hashed) = (&self.turn.0, &self.turn.0.context.hashed);
        if self.copy.is_none() && !records.is_empty() {
            let (id, generation) = (self.old.listed.id, self.old.listed.generation + 1);
            let preamble = Preamble {
                log: engine.lock_log()?.id,
                id,
                generation,
                seed: self.seed,
                previous_length: 0,
            };
            self.copy
                .insert(hashed.temporary()?)
                .0
                .write_all(&preamble.encode())?;
        }
        if let Some((file, temporary)) = &self.copy {
            file.write_all(records)?;
            self.length += records.len() as u32;
            if is_last || self.length - self.synced >= SYNC_EVERY_BYTES {
                hashed.durably_since(self.failures, temporary.path(), || file.sync_data())?;
                self.synced = self.length;
            }
        }
        Ok(())
    }

    /// Puts the copy in the segment's place. Returns the bytes freed.
    fn finish(&mut self) -> Result<u64, Error> {
        let engine = Arc::clone(&self.turn.0);
        let (context, old) = (&engine.context, self.old.listed);
        let live_records = engine
            .segments
            .table()
            .get(old.id)
            .map_or(0, |it| it.live_records);
        if self.has_met_gap || live_records > self.copied.len() as u64 {
            self.quarantine_unseen()?;
        }
        engine.check_segment(old.id)?;
        let (mut log, path) = (engine.lock_log()?, context.root.join(path_of(old.id)));
        if context.is_frozen() {
            return Err(Error::WouldBlock);
        }
        // What made the dropped records dead must be durable before they go.
        engine.sync(&mut log)?;
        if !self.old.gaps.is_empty() {
            context.hashed.keep_for_operator(&path)?;
        }
        let Some((file, mut temporary)) = self.copy.take() else {
            let mut manifest = engine.segments.table().manifest(log.id, log.next);
            manifest.segments.retain(|it| it.id != old.id);
            context
                .hashed
                .with_ballast(|| Ok(manifest.save(&*context.disk, &context.root)?))?;
            log.is_manifest_stale = true;
            context.disk.remove_file(&path)?;
            context
                .sync_folder()
                .inspect_err(|_| engine.stop(Stop::Reopen))?;
            log.is_manifest_stale = false;
            engine.segments.table().remove(old.id);
            engine.segments.close(old.id, old.generation);
            drop(log);
            engine.sync_deleted(&self.source.file);
            return Ok(self.old.bytes);
        };
        let inode = file.metadata()?.inode;
        let listed = Listed {
            id: old.id,
            generation: old.generation + 1,
            seed: self.seed,
            length: Some(self.length),
            synced: self.length,
        };
        engine.segments.table().replaced = Some((old.id, old.generation, self.source.clone()));
        if let Err(error) = temporary.rename(&path).and_then(|()| context.sync_folder()) {
            engine.stop(Stop::Reopen);
            return Err(error.into());
        }
        engine.segments.table().edit(old.id, |segment| {
            (segment.listed, segment.inode, segment.bytes) = (listed, inode, self.length.into());
            (segment.dead_since, segment.dead_from) = (None, None);
            (segment.gaps, segment.moving_from) = (Vec::new(), Some(self.began_in));
        });
        engine.segments.close(old.id, old.generation);
        engine.try_save_manifest(&mut log);
        drop(log);
        engine.sync_deleted(&self.source.file);
        engine
            .repoint(old.id)
            .inspect_err(|_| engine.stop(Stop::Reopen))?;
        Ok(self.old.bytes.saturating_sub(self.length.into()))
    }

    /// Deals with the live records whose headers the scan could not read. Only the index knows them,
    /// and it is not ordered by segment, so this reads all of it.
    fn quarantine_unseen(&self) -> Result<(), Error> {
        let engine = &self.turn.0;
        let is_unseen = |entry: &Entry| {
            let location = entry
                .place
                .location()
                .filter(|it| it.segment == self.old.listed.id);
            location.is_some_and(|it| self.copied.binary_search(&it.offset).is_err())
        };
        let mut rest = Some(Span::ALL);
        while let Some(span) = rest {
            let part = engine
                .index
                .summary
                .lock()
                .leading(span, 4096, |it| it.digest.entries());
            for (key, _) in engine.entries(part)?.iter().filter(|it| is_unseen(&it.1)) {
                quarantine(engine, key)?;
                if engine.entry(key)?.is_some_and(|it| is_unseen(&it)) {
                    return Err(
                        io::Error::other(format!("{key} could not be read at first")).into(),
                    );
                }
            }
            rest = rest_of(span, part);
        }
        Ok(())
    }
}

/// Moves a key's record to quarantine if a second read fails too. The node then fetches the file, and
/// quarantine keeps the bytes, or a link to the old segment, until it has.
fn quarantine(engine: &Engine, key: &Key) -> Result<(), Error> {
    let _stripe = engine.context.lock_stripe(key.position());
    engine.check_again(key, true).map(drop)
}
