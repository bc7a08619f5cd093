//! The tree on a real disk: a log-structured merge tree from the `lsm-tree` crate.
//!
//! Each batch becomes a sorted table, so the crate's memtable stays empty. The crate reaches the
//! filesystem directly, not through [`Disk`].
//!
//! The tree is in a subfolder with a random name. The crate writes and removes files by path, so a
//! tree that has been replaced could otherwise change its successor.

use std::io;
use std::path::Path;
use std::sync::{Arc, Weak};

use lsm_tree::compaction::Leveled;
use lsm_tree::config::PinningPolicy;
use lsm_tree::{AbstractTree, AnyTree, Cache, Config, DescriptorTable, SeqNo};
use lsm_tree::{SequenceNumberCounter, TableId};
use parking_lot::{Mutex, RwLock};

use super::checks::{self, Current, TABLES, guarded};
use super::files::{Known, damaged};
use super::snapshot::Snapshot;
use crate::disk::{Disk, FileKind};

const SUBFOLDER_PREFIX: &str = "lsm-";
/// Tables that are kept open for reads. A merge also opens one for each run that it reads.
const OPEN_TABLES: usize = 64;
const TABLE_BYTES: u64 = 16 << 20;
/// How many times larger each level is than the one above.
const LEVEL_RATIO: f32 = 6.0;
/// With this many unmerged tables, a merge is due.
const MERGE_AT: u8 = 8;
/// With this many, a write merges first.
pub const STALL_AT: usize = 16;
/// With this many, a write fails unless that merge succeeds.
const REFUSE_AT: usize = 48;
/// Tells a merge to keep only the latest entry for each key. Snapshots keep their own tables.
const KEEP_NO_HISTORY: SeqNo = SeqNo::MAX;

pub struct Lsm {
    disk: Arc<dyn Disk>,
    tree: AnyTree,
    root: Known,
    tables: Known,
    latest: RwLock<Arc<Snapshot>>,
    /// Earlier snapshots, which a reader may still hold. Locked while `latest` is renewed.
    earlier: Mutex<Vec<Weak<Snapshot>>>,
    /// Held by a write. It is taken before `merging`.
    writing: Mutex<()>,
    /// Held by a merge. It gives the last version in which nothing was due.
    merging: Mutex<Option<u64>>,
}

impl Lsm {
    /// `folder` must be empty.
    pub fn create(disk: &Arc<dyn Disk>, folder: &Path, cache_bytes: u64) -> io::Result<Self> {
        let root = folder.join(format!("{SUBFOLDER_PREFIX}{:016x}", fastrand::u64(..)));
        let tree = Self::load(disk, &root, cache_bytes)?;
        disk.sync_folder(folder)?;
        Ok(tree)
    }

    pub fn open(disk: &Arc<dyn Disk>, folder: &Path, cache_bytes: u64) -> io::Result<Self> {
        let mut found = disk.read_dir(folder)?;
        found.retain(|it| it.name.to_string_lossy().starts_with(SUBFOLDER_PREFIX));
        let root = match &found[..] {
            [only] if only.kind == FileKind::Folder => folder.join(&only.name),
            _ => return Err(damaged("its folder does not hold exactly one tree")),
        };
        checks::before_opening(&**disk, &root)?;
        // A crash can leave the file that was to become `current`.
        for name in disk.read_names(&root)? {
            if name.to_string_lossy().starts_with(".tmp") {
                let _ = disk.remove_file(&root.join(name));
            }
        }
        let tree = Self::load(disk, &root, cache_bytes)?;
        // A process that was killed may have renamed `current` and not synced the name.
        disk.sync_folder(&root)?;
        Ok(tree)
    }

    fn load(disk: &Arc<dyn Disk>, root: &Path, cache_bytes: u64) -> io::Result<Self> {
        let sequence = SequenceNumberCounter::default();
        // Filters and block indexes are split up and cached like data, so memory does not grow with
        // the keys. Only the top of each stays in memory, which is about 2 KB for a table.
        let config = Config::new(root, sequence.clone(), SequenceNumberCounter::default())
            .use_cache(Arc::new(Cache::with_capacity_bytes(cache_bytes)))
            .use_descriptor_table(Some(Arc::new(DescriptorTable::new(OPEN_TABLES))))
            .filter_block_partitioning_policy(PinningPolicy::all(true))
            .index_block_partitioning_policy(PinningPolicy::all(true))
            .filter_block_pinning_policy(PinningPolicy::all(false))
            .index_block_pinning_policy(PinningPolicy::all(false));
        let tree = guarded(|| config.open())?;
        sequence.set(tree.get_highest_persisted_seqno().unwrap_or(0) + 1);
        // A table's number is its name, and is also stored in it. After a random jump, no table from
        // another tree or from a copy of this one can pass for one of ours.
        if let AnyTree::Standard(tree) = &tree {
            let numbers = &tree.table_id_counter;
            numbers.set(numbers.get() + u64::from(fastrand::u32(..)));
        }
        let snapshot = Snapshot::take(&**disk, &tree, &Snapshot::default())?;
        Ok(Self {
            disk: disk.clone(),
            tree,
            root: Known::new(&**disk, root)?,
            tables: Known::new(&**disk, &root.join(TABLES))?,
            latest: RwLock::new(Arc::new(snapshot)),
            earlier: Mutex::default(),
            writing: Mutex::default(),
            merging: Mutex::default(),
        })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.latest.read().clone()
    }

    pub fn write(&self, changes: Vec<(Vec<u8>, Option<Vec<u8>>)>) -> io::Result<()> {
        match self.catch_up() {
            // The batch may fit where a merge does not.
            Err(error)
                if error.kind() == io::ErrorKind::StorageFull
                    && self.snapshot().unmerged_tables() < REFUSE_AT => {}
            other => other?,
        }
        self.or_clean_up(|| {
            let _writing = self.writing.lock();
            self.change(|tree| {
                let mut table = tree.ingestion()?;
                for (key, value) in changes {
                    match value {
                        Some(value) => table.write(key, value)?,
                        None => table.write_tombstone(key)?,
                    }
                }
                table.finish()
            })
        })
    }

    /// Merges until the unmerged tables are few enough.
    fn catch_up(&self) -> io::Result<()> {
        let unmerged = || self.snapshot().unmerged_tables();
        while unmerged() >= STALL_AT && self.tidy()? {}
        // The crate does nothing when it finds no step of a bounded size for its fullest level.
        match unmerged() >= REFUSE_AT {
            true => self.shrink(),
            false => Ok(()),
        }
    }

    pub fn tidy(&self) -> io::Result<bool> {
        let strategy = Leveled::default()
            .with_l0_threshold(MERGE_AT)
            .with_table_target_size(TABLE_BYTES)
            .with_level_ratio_policy(vec![LEVEL_RATIO]);
        self.or_clean_up(|| {
            let mut idle_version = self.merging.lock();
            let before = self.snapshot();
            if *idle_version == Some(before.version) {
                return Ok(false);
            }
            self.merge(|tree| tree.compact(Arc::new(strategy), KEEP_NO_HISTORY))?;
            let has_merged = self.snapshot().has_merged_since(&before);
            *idle_version = (!has_merged).then_some(before.version);
            Ok(has_merged)
        })
    }

    pub fn shrink(&self) -> io::Result<()> {
        self.or_clean_up(|| {
            let _merging = self.merging.lock();
            self.merge(|tree| tree.major_compact(TABLE_BYTES, KEEP_NO_HISTORY))
        })
    }

    pub fn is_in_place(&self) -> bool {
        let (disk, snapshot) = (&*self.disk, self.snapshot());
        self.root.is_in_place(disk)
            && self.tables.is_in_place(disk)
            && snapshot.is_in_place(disk)
            && checks::has_list_since(disk, self.root.path(), snapshot.version)
    }

    fn merge(&self, merge: impl FnOnce(&AnyTree) -> lsm_tree::Result<()>) -> io::Result<()> {
        // A merge opens tables by name, and would copy a stranger's entries into a sound table.
        match self.snapshot().is_in_place(&*self.disk) {
            true => self.change(merge),
            false => Err(damaged("a table was removed or replaced")),
        }
    }

    /// Changes the tree, and shows readers the result. A change can take effect and still fail.
    fn change(&self, change: impl FnOnce(&AnyTree) -> lsm_tree::Result<()>) -> io::Result<()> {
        let changed = guarded(|| change(&self.tree));
        let mut earlier = self.earlier.lock();
        let previous = self.snapshot();
        let renewed = Snapshot::take(&*self.disk, &self.tree, &previous).map(|snapshot| {
            earlier.retain(|it| it.strong_count() > 0);
            earlier.push(Arc::downgrade(&previous));
            *self.latest.write() = Arc::new(snapshot);
        });
        changed.and(renewed)
    }

    /// If `work` fails, removes the tables that it left unfinished. They would keep a full disk full.
    fn or_clean_up<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        work().inspect_err(|_| drop(self.remove_unused_tables()))
    }

    fn remove_unused_tables(&self) -> io::Result<()> {
        let _alone = (self.writing.lock(), self.merging.lock());
        let mut in_use = vec![self.snapshot()];
        // After a failed sync, the disk may list tables that this process has given up.
        if Current::read(&*self.disk, self.root.path())?.version != in_use[0].version {
            return Ok(());
        }
        in_use.extend(self.earlier.lock().iter().filter_map(Weak::upgrade));
        for name in self.disk.read_names(self.tables.path())? {
            let id = name.to_str().and_then(|it| it.parse::<TableId>().ok());
            if id.is_some_and(|id| !in_use.iter().any(|it| it.has_table(id))) {
                let _ = self.disk.remove_file(&self.tables.path().join(name));
            }
        }
        Ok(())
    }
}
