//! Saving the index, so that a start replays only the end of the log.
//!
//! A checkpoint holds the entries, the digests and the table of segments as of one place in the log.
//! The log is synced up to that place first.

use std::io;

use serde::{Deserialize, Serialize};
use thumbring_ring::Key;

use super::{Engine, unavailable};
use crate::error::Error;
use crate::packed::context::Context;
use crate::packed::table::Segment;
use crate::packed::tree::Tree;

/// The index is rebuilt if its format differs, so any change to it needs only a new number.
const FORMAT: u32 = 2;
// The first bytes of keys in the tree.
const META: u8 = b'm';
const SEGMENT: u8 = b's';

/// This and the size of the index's buffer bound the replay at a start.
const DUE_AFTER_BYTES: u64 = 256 << 20;
/// About five minutes of calls to `maintain`.
const DUE_AFTER_TICKS: u32 = 1200;

#[derive(Serialize, Deserialize)]
pub(super) struct Meta {
    format: u32,
    /// A copied index may be out of step with its copied segments, and is never used.
    folder: String,
    pub log: u64,
    /// The segment and the offset at which a replay begins.
    pub end: (u32, u32),
    pub unadopted: Option<u64>,
    pub unsettled: Vec<Key>,
}

#[derive(Default)]
pub(super) struct Checkpoints {
    /// Segments before this one are all in the last checkpoint.
    pub covers: u32,
    /// Calls to `maintain` since the first change that is not in the last checkpoint.
    ticks: u32,
    /// Where the log ended at the last such call.
    end_at_tick: (u32, u32),
}

impl Checkpoints {
    /// For a store that has opened from a checkpoint. Whatever it replays is saved at the first call
    /// to `maintain`, so that the next start need not replay it again.
    pub fn resumed(covers: u32) -> Self {
        Self {
            covers,
            ticks: DUE_AFTER_TICKS,
            ..Self::default()
        }
    }
}

/// The checkpoint in a tree, if it has one that this store may use.
pub(super) fn load(context: &Context, tree: &Tree) -> io::Result<Option<(Meta, Vec<Segment>)>> {
    let folder = context.folder.metadata()?.fingerprint();
    let meta = tree
        .get(&[META])?
        .and_then(|json| serde_json::from_slice::<Meta>(&json).ok());
    let Some(meta) = meta.filter(|it| it.format == FORMAT && it.folder == folder) else {
        return Ok(None);
    };
    let mut segments = Vec::new();
    tree.scan(&[SEGMENT], &[SEGMENT + 1], &mut |_, json| {
        segments.push(serde_json::from_slice(json));
        true
    })?;
    Ok(Some((
        meta,
        segments.into_iter().collect::<Result<_, _>>()?,
    )))
}

impl Engine {
    pub fn checkpoint(&self) -> Result<(), Error> {
        self.checkpoint_if(|_| true)
    }

    /// Makes a writer wait for a checkpoint, if those in the background have fallen behind.
    pub(super) fn keep_buffer_bounded(&self) -> Result<(), Error> {
        let is_full = || self.index.map.bytes() >= 2 * self.context.budget.buffer;
        match is_full() {
            true => self.checkpoint_if(|_| is_full()),
            false => Ok(()),
        }
    }

    pub(super) fn checkpoint_if(
        &self,
        is_due: impl FnOnce(&Checkpoints) -> bool,
    ) -> Result<(), Error> {
        let mut checkpoints = self.checkpoints.lock();
        if !is_due(&checkpoints) {
            return Ok(());
        }
        let mut log = self.lock_log()?;
        self.sync(&mut log)?;
        let meta = Meta {
            format: FORMAT,
            folder: self.context.folder.metadata()?.fingerprint(),
            log: log.id,
            end: log.end(),
            unadopted: *self.unadopted.lock(),
            unsettled: log.unsettled.iter().cloned().collect(),
        };
        let mut changes = vec![(
            vec![META],
            Some(serde_json::to_vec(&meta).map_err(io::Error::from)?),
        )];
        let segments = self.segments.table().take_changes();
        for (id, segment) in segments {
            let json = segment
                .map(|it| serde_json::to_vec(&it))
                .transpose()
                .map_err(io::Error::from)?;
            changes.push(([&[SEGMENT][..], &id.to_be_bytes()].concat(), json));
        }
        self.index.cut(changes);
        log.appended_bytes = 0;
        drop(log);
        self.index
            .map
            .flush()
            .map_err(|error| self.index_failed(error))?;
        (checkpoints.covers, checkpoints.ticks) = (meta.end.0, 0);
        Ok(())
    }

    /// See [`crate::Store::maintain`].
    pub fn maintain(&self) -> Result<bool, Error> {
        // No job's failure keeps the others from running.
        let watched = self.watch();
        let adopted = self.adopt_more().map(|()| !self.is_adopted(u64::MAX));
        let (settled, saved) = (self.settle(), self.tick());
        let merged = self.merge(Tree::tidy);
        watched.and(saved)?;
        Ok(adopted? | settled? | merged?)
    }

    fn tick(&self) -> Result<(), Error> {
        let mut checkpoints = self.checkpoints.lock();
        let mut log = self.lock_log()?;
        if log.is_manifest_stale {
            self.try_save_manifest(&mut log);
        }
        if std::mem::replace(&mut checkpoints.end_at_tick, log.end()) == log.end() {
            // A mark can wait for room.
            self.mark(&mut log).or_else(|error| {
                if let Error::Full = error {
                    Ok(())
                } else {
                    Err(error)
                }
            })?;
        }
        let buffered = self.index.map.bytes();
        checkpoints.ticks = if buffered > 0 {
            checkpoints.ticks + 1
        } else {
            0
        };
        let is_due = buffered >= self.context.budget.buffer
            || log.appended_bytes >= DUE_AFTER_BYTES
            || checkpoints.ticks >= DUE_AFTER_TICKS;
        drop((log, checkpoints));
        self.checkpoint_if(|_| is_due)
    }

    pub fn shrink_index(&self) -> Result<(), Error> {
        while self.settle()? {}
        self.checkpoint()?;
        self.merge(Tree::shrink)
    }

    fn merge<T>(&self, work: fn(&Tree) -> io::Result<T>) -> Result<T, Error> {
        match self.stopped() {
            Some(_) => Err(unavailable()),
            None => work(&self.index.map.tree).map_err(|error| self.index_failed(error)),
        }
    }
}
