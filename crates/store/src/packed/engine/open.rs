//! Opening the log: from the checkpoint if that still describes the segments, or else from nothing.

use std::io::IoSlice;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use super::log::write_all_at;
use super::{Engine, checkpoint};
use crate::directory::INDEX;
use crate::disk::{Metadata, Wait, if_found};
use crate::error::Error;
use crate::hashed::file::read_at;
use crate::packed::context::Context;
use crate::packed::index::Index;
use crate::packed::segment::manifest::Manifest;
use crate::packed::segment::record::Kind;
use crate::packed::segment::replay::{Identified, Replayed};
use crate::packed::segment::{ids_in, path_of};
use crate::packed::table::{Segment, Segments};
use crate::packed::tree::Tree;

/// What `segments/` holds.
struct Found {
    ids: Vec<u32>,
    manifest: Option<Manifest>,
}

impl Found {
    /// Reports any segment that the manifest shows to be missing.
    fn in_folder(context: &Context) -> Result<Self, Error> {
        let (disk, root) = context.place();
        let manifest = match Manifest::load(disk, root) {
            Err(Error::Damaged(_)) => context.hashed.check_disk().map(|()| None)?,
            other => other?,
        };
        let ids = ids_in(disk, root)?;
        match manifest.as_ref().map(|it| it.first_missing(&ids)) {
            None => context.note_lost_records("its manifest is missing or damaged")?,
            Some(Some(id)) => {
                context.note_lost_records(&format!("{} is missing", path_of(id).display()))?
            }
            Some(None) => {}
        }
        Ok(Self { ids, manifest })
    }

    fn has(&self, id: u32) -> bool {
        self.ids.binary_search(&id).is_ok()
    }

    fn next(&self) -> u32 {
        let listed = self.manifest.as_ref().map_or(0, |it| it.next);
        listed.max(self.ids.last().map_or(0, |last| last + 1))
    }

    fn open(&self, context: &Context, id: u32) -> Result<Identified, Error> {
        Identified::open(&*context.disk, &context.root, id, self.manifest.as_ref())
    }
}

impl Engine {
    fn new(context: &Arc<Context>, index: Index, unadopted: Option<u64>) -> Self {
        Self {
            context: Arc::clone(context),
            index,
            segments: Segments::new(),
            checkpoints: Mutex::default(),
            log: Mutex::default(),
            unadopted: Mutex::new(unadopted),
            adopting: Mutex::default(),
            watched: 0.into(),
            is_compacting: false.into(),
            stop: 0.into(),
        }
    }

    /// Loads the checkpoint and replays the log from there. `None` if the index must be rebuilt.
    pub fn resume(context: &Arc<Context>, tree: Option<Arc<Tree>>) -> Result<Option<Self>, Error> {
        let load = || {
            let open = || {
                Tree::open(
                    &context.disk,
                    &context.root.join(INDEX),
                    context.budget.tree,
                )
            };
            let tree = tree.map_or_else(|| open().map(Arc::new), Ok)?;
            let Some(checkpoint) = checkpoint::load(context, &tree)? else {
                return Ok(None);
            };
            Ok::<_, std::io::Error>(Some((checkpoint, Index::open(tree, context.budget)?)))
        };
        let loaded = load().inspect_err(|error| tracing::warn!("the index is damaged: {error}"));
        let Ok(Some(((meta, segments), index))) = loaded else {
            return Ok(None);
        };
        let (found, (first, offset)) = (Found::in_folder(context)?, meta.end);
        let is_whole = found
            .manifest
            .as_ref()
            .is_some_and(|it| it.log == meta.log && it.first_missing(&found.ids).is_none());
        // A segment that is gone from the end of the log was compacted, with records yet to be replayed.
        if !is_whole || !(first..found.next()).all(|id| found.has(id)) {
            return Ok(None);
        }
        let engine = Self::new(context, index, meta.unadopted);
        *engine.checkpoints.lock() = checkpoint::Checkpoints::resumed(first);
        let mut log = engine.log.lock();
        (log.id, log.next) = (meta.log, found.next().max(first));
        log.unsettled.extend(meta.unsettled);
        drop(log);
        let resumed = engine.resume_segments(&found, segments, (first, offset));
        match resumed {
            Ok(true) => Ok(Some(engine)),
            Err(error) if engine.stopped().is_none() => Err(error),
            _ => Ok(None),
        }
    }

    /// Returns whether the checkpoint describes these segments.
    fn resume_segments(
        &self,
        found: &Found,
        known: Vec<Segment>,
        (first, offset): (u32, u32),
    ) -> Result<bool, Error> {
        let (context, mut removed, mut moving) = (&self.context, Vec::new(), Vec::new());
        for mut segment in known {
            let id = segment.listed.id;
            let metadata = if_found(context.disk.metadata(&context.root.join(path_of(id))))?;
            // Two compactions can give a segment its old inode again.
            let listed = found.manifest.as_ref().and_then(|it| it.find(id));
            let is_same = |it: Metadata| {
                (it.inode, it.length) == (segment.inode, segment.bytes)
                    && listed.is_none_or(|it| it.seed == segment.listed.seed)
            };
            if metadata.is_none() && id < first {
                removed.push(id);
            } else if metadata.is_none() {
                return self.mismatch(id);
            } else if !metadata.is_some_and(is_same) {
                let now = found.open(context, id)?;
                if now.listed.generation > segment.listed.generation {
                    segment.moving_from.get_or_insert(0);
                    segment.listed = now.listed;
                    (segment.listed.length, segment.listed.synced) = (Some(now.end()), now.end());
                } else if now.listed.seed != segment.listed.seed
                    || now.end() < segment.listed.length.unwrap_or(offset)
                {
                    return self.mismatch(id);
                }
                if now.is_short {
                    return self.mismatch(id);
                }
                (segment.inode, segment.bytes) = (now.metadata.inode, now.metadata.length);
            }
            if segment.moving_from.is_some() && metadata.is_some() {
                moving.push(id);
            }
            self.segments.table().insert(segment);
        }
        let is_stranger = |id: &&u32| **id < first && self.segments.table().get(**id).is_none();
        if let Some(&id) = found.ids.iter().find(is_stranger) {
            return self.mismatch(id);
        }
        let tail: Vec<_> = found
            .ids
            .iter()
            .copied()
            .filter(|&id| id >= first)
            .collect();
        for &id in &tail {
            if found.open(context, id)?.listed.generation > 0 {
                return Ok(false);
            }
        }
        moving.into_iter().try_for_each(|id| self.repoint(id))?;
        for id in tail {
            self.replay_segment(
                &found.open(context, id)?,
                if id == first { offset } else { 0 },
                false,
            )?;
        }
        for id in removed {
            let mut table = self.segments.table();
            if table.get(id).is_some_and(|it| it.live_records > 0) {
                drop(table);
                return self.mismatch(id);
            }
            table.remove(id);
        }
        self.finish_opening(found).map(|()| true)
    }

    fn mismatch(&self, id: u32) -> Result<bool, Error> {
        let why = format!("{} is not as the node left it", path_of(id).display());
        self.context.note_lost_records(&why).map(|()| false)
    }

    /// Makes a new index from every record's header. Adoption then adds the hashed folders.
    pub fn rebuild(context: &Arc<Context>) -> Result<Self, Error> {
        let found = Found::in_folder(context)?;
        if !found.ids.is_empty() {
            tracing::warn!("rebuilding the index from {} segments", found.ids.len());
            context.rebuilds.fetch_add(1, Ordering::Relaxed);
        }
        let create = || {
            Ok(Tree::create(
                &context.disk,
                &context.root.join(INDEX),
                context.budget.tree,
            )?)
        };
        let tree = context.hashed.with_ballast(create)?;
        let engine = Self::new(
            context,
            Index::open(Arc::new(tree), context.budget)?,
            Some(0),
        );
        let mut id_of_log = found.manifest.as_ref().map(|it| it.log);
        for &id in &found.ids {
            let segment = found.open(context, id)?;
            id_of_log = id_of_log.or(segment.preamble.map(|it| it.log));
            engine.replay_segment(&segment, 0, true)?;
        }
        let mut log = engine.log.lock();
        (log.id, log.next) = (id_of_log.unwrap_or_else(|| fastrand::u64(..)), found.next());
        drop(log);
        engine.finish_opening(&found)?;
        // Either of these can fail on a full disk, and `maintain` tries again.
        let _ = engine.adopt_more().and_then(|()| engine.checkpoint());
        Ok(engine)
    }

    /// Applies a segment's records from an offset on, and seals it.
    fn replay_segment(
        &self,
        segment: &Identified,
        from: u32,
        is_rebuild: bool,
    ) -> Result<(), Error> {
        let (id, mut log) = (segment.listed.id, self.log.lock());
        let mut table = self.segments.table();
        let previous = id
            .checked_sub(1)
            .and_then(|id| table.get(id))
            .filter(|it| it.listed.generation == 0);
        let follows_cut = previous
            .zip(segment.preamble)
            .is_some_and(|(it, own)| it.bytes < own.previous_length.into());
        let known = table.get(id).cloned().unwrap_or_default();
        table.insert(Segment {
            listed: segment.listed,
            inode: segment.metadata.inode,
            bytes: segment.metadata.length,
            ..known
        });
        drop(table);

        let mut may_spill = is_rebuild;
        let replayed = segment.replay(from, |at, header| {
            let has_entry = !matches!(header.kind, Kind::Intent | Kind::Mark);
            let before = has_entry
                .then(|| self.entry(&header.key))
                .transpose()?
                .flatten();
            let settled = (is_rebuild && header.kind == Kind::Data).then(|| header.key.clone());
            self.apply(&mut log, header, at, before.as_ref());
            // Adoption will find any file that this record supersedes.
            settled.iter().for_each(|key| _ = log.unsettled.remove(key));
            if may_spill && self.index.map.bytes() >= 2 * self.context.budget.buffer {
                may_spill = self.spill()?;
            }
            Ok(())
        })?;
        let name = path_of(id);
        if let Some(offset) = replayed.damage {
            self.context.hashed.check_disk()?;
            self.context
                .note_lost_records(&format!("{} is damaged at byte {offset}", name.display()))?;
        } else if segment.is_short || follows_cut {
            let short = path_of(if segment.is_short { id } else { id - 1 });
            self.context
                .note_lost_records(&format!("{} is cut short or outdated", short.display()))?;
        }
        let (end, now) = (segment.end(), self.context.now());
        if segment.listed.length.is_none() && segment.listed.generation == 0 {
            self.sync_tail(segment, &replayed)?;
        }
        self.segments.table().edit(id, |it| {
            it.listed.length = Some(end);
            it.listed.synced = if replayed.is_torn {
                replayed.synced
            } else {
                end
            };
            it.gaps.extend(replayed.gaps);
            if replayed.is_torn || !it.gaps.is_empty() || it.bytes > end.into() {
                it.mark_dead(now, 0);
            }
        });
        Ok(())
    }

    /// Moves a rebuild's entries from memory to the disk. With no checkpoint among them, they are never
    /// taken for a whole index. Returns false on a full disk, where they stay in memory so that the
    /// store can open and free some space.
    fn spill(&self) -> Result<bool, Error> {
        self.index.map.cut();
        let write = || {
            self.index.map.flush()?;
            while self.index.map.tree.tidy()? {}
            Ok(true)
        };
        match write() {
            Err(Error::Full) => Ok(false),
            other => other,
        }
    }

    /// Makes the last write of the previous run durable. That run's sync may have failed, which leaves
    /// the bytes in the page cache and marked as clean. So they are written again.
    fn sync_tail(&self, segment: &Identified, replayed: &Replayed) -> Result<(), Error> {
        let (hashed, path) = (
            &self.context.hashed,
            self.context.root.join(path_of(segment.listed.id)),
        );
        let file = self.context.disk.open_to_write(&path)?;
        let failures = hashed.failures();
        for record in replayed.unsynced.iter().filter(|_| hashed.fsync()) {
            let bytes = read_at(
                &**segment.file,
                record.start.into(),
                record.len(),
                Wait::ForDisk,
            )?;
            let write = || {
                Ok(write_all_at(
                    &*file,
                    &mut [IoSlice::new(&bytes)],
                    record.start.into(),
                )?)
            };
            hashed.with_ballast(write)?;
        }
        hashed.durably_since(failures, &path, || file.sync_data())?;
        self.trim(&file);
        Ok(())
    }

    fn finish_opening(&self, found: &Found) -> Result<(), Error> {
        // The previous run may have died between giving a segment its name and syncing that.
        self.context.sync_folder()?;
        let mut log = self.lock_log()?;
        if found.manifest != Some(self.segments.table().manifest(log.id, log.next)) {
            self.try_save_manifest(&mut log);
        }
        drop(log);
        // `maintain` tries again.
        let _ = self.settle();
        Ok(())
    }
}
