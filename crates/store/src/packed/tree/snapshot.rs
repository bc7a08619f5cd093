//! Reads of one version of the LSM tree.
//!
//! The crate's own `get` and `range` take a lock that every batch and merge holds across several
//! syncs. These go straight to the tables, which stay on disk for as long as a snapshot has them.

use std::collections::HashMap;
use std::io;

use lsm_tree::merge::Merger;
use lsm_tree::table::filter::standard_bloom;
use lsm_tree::{AbstractTree, AnyTree, SeqNo, Slice, Table, TableId};

use super::checks::guarded;
use super::files::{Known, damaged};
use crate::disk::Disk;

#[derive(Default)]
pub struct Snapshot {
    pub version: u64,
    /// Newest first. The tables of one run are in key order and do not overlap.
    runs: Vec<Vec<Table>>,
    files: HashMap<TableId, TableFile>,
}

struct TableFile {
    level: usize,
    file: Known,
}

impl Snapshot {
    /// The tree's latest version. Files that `previous` has keep the identity that they had there.
    pub fn take(disk: &dyn Disk, tree: &AnyTree, previous: &Self) -> io::Result<Self> {
        let version = guarded(|| Ok(tree.current_version()))?;
        let (mut runs, mut files) = (Vec::new(), HashMap::new());
        for (level, tables) in version.iter_levels().enumerate() {
            for run in tables.iter() {
                runs.push(run.to_vec());
                for table in run.iter() {
                    if !table.path.ends_with(table.id().to_string()) {
                        return Err(damaged("a table has another table's name"));
                    }
                    let file = match previous.files.get(&table.id()) {
                        Some(known) => known.file.clone(),
                        None => Known::new(disk, &table.path)?,
                    };
                    files.insert(table.id(), TableFile { level, file });
                }
            }
        }
        Ok(Self {
            version: version.id(),
            runs,
            files,
        })
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let hash = standard_bloom::Builder::get_hash(key);
        guarded(|| {
            for run in &self.runs {
                let table = tables_from(run, key).first();
                if let Some(table) = table.filter(|it| first_key(it) <= key)
                    && let Some(entry) = table.get(key, SeqNo::MAX, hash)?
                {
                    return Ok((!entry.is_tombstone()).then(|| entry.value.to_vec()));
                }
            }
            Ok(None)
        })
    }

    pub fn scan(
        &self,
        from: &[u8],
        until: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> io::Result<()> {
        let runs = self.runs.iter().map(|run| {
            let tables = tables_from(run, from).iter();
            let tables = tables.take_while(|it| first_key(it) < until);
            tables.flat_map(|it| it.range(Slice::from(from)..Slice::from(until)))
        });
        let mut entries = Merger::new(runs.collect());
        let mut last_key = None;
        // Of the entries for one key, the newest comes first.
        while let Some(entry) = guarded(|| entries.next().transpose())? {
            let key = &entry.key.user_key;
            if last_key.as_ref() != Some(key) && !entry.is_tombstone() && !visit(key, &entry.value)
            {
                break;
            }
            last_key = Some(entry.key.user_key);
        }
        Ok(())
    }

    pub fn has_table(&self, id: TableId) -> bool {
        self.files.contains_key(&id)
    }

    /// How many tables are in level 0, where each batch arrives. A lookup may have to try them all.
    pub fn unmerged_tables(&self) -> usize {
        self.files.values().filter(|it| it.level == 0).count()
    }

    /// Whether a table has been merged or moved down since `earlier`.
    pub fn has_merged_since(&self, earlier: &Self) -> bool {
        let level = |id| self.files.get(id).map(|it| it.level);
        (earlier.files.iter()).any(|(id, then)| level(id) != Some(then.level))
    }

    pub fn bytes_on_disk(&self) -> u64 {
        self.files.values().map(|it| it.file.length()).sum()
    }

    pub fn is_in_place(&self, disk: &dyn Disk) -> bool {
        self.files.values().all(|it| it.file.is_in_place(disk))
    }
}

/// The tables of a run that may hold `key` or a later key.
fn tables_from<'a>(run: &'a [Table], key: &[u8]) -> &'a [Table] {
    &run[run.partition_point(|it| &it.metadata.key_range.max()[..] < key)..]
}

fn first_key(table: &Table) -> &[u8] {
    table.metadata.key_range.min()
}
