//! An ordered map on disk, which changes only in atomic batches.
//!
//! It has no journal and no threads. The caller keeps recent changes elsewhere, and calls
//! [`Tree::tidy`] in the background. Damage gives an error, and the remedy is always to
//! [`Tree::create`] a new tree and fill it again.
//!
//! - `lsm`: the tree on a real disk, built on the `lsm-tree` crate
//! - `snapshot`: reading one version of that tree
//! - `checks`: what that crate does not check in its own files
//! - `simulated`: the tree on a simulated disk, where that crate cannot run
//! - `files`: what both need from the disk

mod checks;
mod files;
mod lsm;
mod simulated;
mod snapshot;
#[cfg(test)]
mod tests;

use std::io;
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;

use self::lsm::Lsm;
use self::simulated::Simulated;
use crate::disk::{Disk, if_found, with_path};

const MAX_KEY_BYTES: usize = u16::MAX as usize;

// A panic cannot leave a batch half applied, since readers switch to a new version in one step.
pub(crate) struct Tree(AssertUnwindSafe<Backend>);

enum Backend {
    Lsm(Lsm),
    Simulated(Simulated),
}

impl Tree {
    /// Opens the tree in `folder`, or creates an empty one if the folder is missing. Fails if it is
    /// damaged. An empty folder counts as damaged.
    pub fn open(disk: &Arc<dyn Disk>, folder: &Path, cache_bytes: u64) -> io::Result<Self> {
        let open = || match (if_found(disk.metadata(folder))?, disk.blocks()) {
            (None, _) => Backend::create(disk, folder, cache_bytes),
            (Some(_), true) => Lsm::open(disk, folder, cache_bytes).map(Backend::Lsm),
            (Some(_), false) => Simulated::open(disk, folder).map(Backend::Simulated),
        };
        open().map(Self::new).map_err(|it| with_path(folder, it))
    }

    /// Removes whatever is at `folder` and creates an empty tree. An older `Tree` on that folder may
    /// still be in use: its calls may fail, but it cannot change the new one.
    pub fn create(disk: &Arc<dyn Disk>, folder: &Path, cache_bytes: u64) -> io::Result<Self> {
        let created = Backend::create(disk, folder, cache_bytes);
        created.map(Self::new).map_err(|it| with_path(folder, it))
    }

    fn new(backend: Backend) -> Self {
        Self(AssertUnwindSafe(backend))
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        match &*self.0 {
            Backend::Lsm(tree) => tree.snapshot().get(key),
            Backend::Simulated(tree) => Ok(tree.snapshot().get(key).cloned()),
        }
    }

    /// Visits entries in key order, `from` inclusive and `until` exclusive, until `visit` returns
    /// false. It sees the tree as it was at the start, and holds no lock.
    pub fn scan(
        &self,
        from: &[u8],
        until: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> io::Result<()> {
        if from >= until {
            return Ok(());
        }
        match &*self.0 {
            Backend::Lsm(tree) => tree.snapshot().scan(from, until, visit),
            Backend::Simulated(tree) => {
                let map = tree.snapshot();
                let mut entries = map.range(from.to_vec()..until.to_vec());
                entries.all(|(key, value)| visit(key, value));
                Ok(())
            }
        }
    }

    /// Applies changes to sorted, distinct keys, of which none is empty. `None` deletes a key.
    ///
    /// The batch is atomic, and durable on return. Readers are not blocked. After an error the tree
    /// still reads, and the same batch can be written again. If [`Tree::tidy`] has fallen behind,
    /// this merges first.
    pub fn write(&self, changes: Vec<(Vec<u8>, Option<Vec<u8>>)>) -> io::Result<()> {
        let fits = |key: &[u8]| (1..=MAX_KEY_BYTES).contains(&key.len());
        if !changes.is_sorted_by(|a, b| a.0 < b.0) || !changes.iter().all(|it| fits(&it.0)) {
            let rule = "index keys must be sorted, distinct and from 1 to 65,535 bytes long";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, rule));
        }
        match &*self.0 {
            _ if changes.is_empty() => Ok(()),
            Backend::Lsm(tree) => tree.write(changes),
            Backend::Simulated(tree) => tree.write(changes),
        }
    }

    /// Takes one step of merging, if any is due, and returns whether it did. It may run beside
    /// [`Tree::write`].
    pub fn tidy(&self) -> io::Result<bool> {
        match &*self.0 {
            Backend::Lsm(tree) => tree.tidy(),
            Backend::Simulated(_) => Ok(false),
        }
    }

    /// Merges everything, so that deleted entries leave the disk. It needs room for a second copy of
    /// the entries that remain.
    pub fn shrink(&self) -> io::Result<()> {
        match &*self.0 {
            Backend::Lsm(tree) => tree.shrink(),
            Backend::Simulated(_) => Ok(()),
        }
    }

    /// This does not wait for the disk.
    pub fn bytes_on_disk(&self) -> u64 {
        match &*self.0 {
            Backend::Lsm(tree) => tree.snapshot().bytes_on_disk(),
            Backend::Simulated(tree) => tree.bytes_on_disk(),
        }
    }

    /// False once another program has removed or replaced the folder or its files.
    pub fn is_in_place(&self) -> bool {
        match &*self.0 {
            Backend::Lsm(tree) => tree.is_in_place(),
            Backend::Simulated(tree) => tree.is_in_place(),
        }
    }
}

impl Backend {
    fn create(disk: &Arc<dyn Disk>, folder: &Path, cache_bytes: u64) -> io::Result<Self> {
        files::replace_with_empty_folder(&**disk, folder)?;
        match disk.blocks() {
            true => Lsm::create(disk, folder, cache_bytes).map(Self::Lsm),
            false => Simulated::create(disk, folder).map(Self::Simulated),
        }
    }
}
