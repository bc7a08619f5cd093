//! Noticing that another program has removed, replaced or cut a segment.
//!
//! The engine keeps segments open, so reads would go on working until the next start. After such a
//! change it rebuilds the index from what is left, and reports that records are lost.

use std::sync::atomic::Ordering;

use super::{Engine, Stop, unavailable};
use crate::disk::if_found;
use crate::error::Error;
use crate::packed::segment::preamble::Preamble;
use crate::packed::segment::replay::{Identified, read_preamble};
use crate::packed::segment::scan::Scanner;
use crate::packed::segment::{ids_in, path_of};
use crate::packed::table::Segment;

const SEGMENTS_AT_ONCE: usize = 64;
const GAPS_AT_ONCE: usize = 4;

impl Engine {
    /// Looks at the index's folder and at the next few segments.
    pub(super) fn watch(&self) -> Result<(), Error> {
        if !self.index.map.tree.is_in_place() {
            return Err(
                self.index_failed(std::io::Error::other("its files were removed or replaced"))
            );
        }
        let first = self.watched.load(Ordering::Relaxed);
        let segments: Vec<_> = self
            .segments
            .table()
            .from(first)
            .take(SEGMENTS_AT_ONCE)
            .cloned()
            .collect();
        let next = segments
            .get(SEGMENTS_AT_ONCE - 1)
            .map_or(0, |last| last.listed.id + 1);
        self.watched.store(next, Ordering::Relaxed);
        for segment in &segments {
            self.check_segment(segment.listed.id)?;
            self.look_at_damage(segment)?;
        }
        if first == 0 && self.find_stranger()?.is_some() {
            // Segments come and go under this lock.
            let _log = self.lock_log()?;
            if let Some(id) = self.find_stranger()? {
                return Err(self.segment_changed(id));
            }
        }
        Ok(())
    }

    fn find_stranger(&self) -> Result<Option<u32>, Error> {
        let ids = ids_in(&*self.context.disk, &self.context.root)?;
        let table = self.segments.table();
        Ok(ids.into_iter().find(|&id| table.get(id).is_none()))
    }

    /// Fails unless a segment's file is the one that the engine knows.
    pub(super) fn check_segment(&self, id: u32) -> Result<(), Error> {
        if self.is_intact(id)? {
            return Ok(());
        }
        let _log = self.lock_log()?;
        match self.is_intact(id)? {
            true => Ok(()),
            false => Err(self.segment_changed(id)),
        }
    }

    fn is_intact(&self, id: u32) -> Result<bool, Error> {
        let Some(segment) = self.segments.table().get(id).cloned() else {
            return Ok(true);
        };
        let (disk, path) = (&self.context.disk, self.context.root.join(path_of(id)));
        let Some(found) = if_found(disk.metadata(&path))? else {
            return Ok(false);
        };
        let expected = segment
            .listed
            .length
            .map_or(segment.bytes, u64::from)
            .min(segment.bytes);
        if found.inode == segment.inode && found.length >= expected {
            // A longer file may be another segment that was copied over this one.
            return Ok(found.length == segment.bytes
                || read_preamble(&disk.open(&path)?)?
                    .is_none_or(|it| it.seed == segment.listed.seed));
        }
        // A whole copy of a sealed segment is as good as the original.
        let is_copy = segment.listed.length.is_some()
            && found.length >= expected
            && read_preamble(&disk.open(&path)?)?.is_some_and(|it| it.seed == segment.listed.seed);
        if is_copy {
            self.segments.table().edit(id, |it| {
                it.inode = if it.listed == segment.listed {
                    found.inode
                } else {
                    it.inode
                };
            });
            self.segments.close(id, segment.listed.generation);
        }
        Ok(is_copy)
    }

    /// Rebuilds the index if a record that a replay could not read is readable now.
    pub(super) fn look_at_damage(&self, segment: &Segment) -> Result<(), Error> {
        if segment.gaps.is_empty() {
            return Ok(());
        }
        let ((disk, root), log) = (self.context.place(), self.lock_log()?.id);
        let now = Identified::open(disk, root, segment.listed.id, None)?;
        // The seed itself may be what could not be read.
        let is_ours = |it: &Preamble| it.log == log && it.generation >= segment.listed.generation;
        let seed = now
            .preamble
            .filter(is_ours)
            .map_or(segment.listed.seed, |it| it.seed);
        for gap in segment.gaps.iter().take(GAPS_AT_ONCE) {
            if Scanner::new(&now.file, seed, gap.clone())
                .header_at(gap.start)?
                .is_some()
            {
                return Err(self.readable_again(segment.listed.id));
            }
        }
        Ok(())
    }

    pub(super) fn readable_again(&self, id: u32) -> Error {
        tracing::warn!("{} can be read again", path_of(id).display());
        self.stop(Stop::Rebuild);
        unavailable()
    }

    pub(super) fn segment_changed(&self, id: u32) -> Error {
        self.stop(Stop::Rebuild);
        let why = format!("another program has changed {}", path_of(id).display());
        self.context
            .note_lost_records(&why)
            .err()
            .unwrap_or_else(unavailable)
    }
}
