//! What a node has on its disk, read without asking the node.
//!
//! - `keys`: what each key has, in a segment or in the hashed folders
//! - `log`: the last record for each key in the segments
//! - `faults`: what a failing disk or another program does to them

mod faults;
mod keys;
mod log;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use thumbring_ring::Key;
use thumbring_store::OsDisk;
use thumbring_store::disk::FileKind;

pub use self::keys::{Place, Stored};
pub(crate) use self::log::LogCache;
use crate::in_process::MemoryDisk;

/// One node's data directory.
#[derive(Debug, Clone)]
pub struct Disk {
    root: PathBuf,
    /// Set for a node that runs in this process.
    memory: Option<MemoryDisk>,
    logs: LogCache,
}

impl Disk {
    /// The data directory at `root`.
    pub fn at(root: impl Into<PathBuf>) -> Self {
        Self::on(None, root.into(), LogCache::default())
    }

    pub(crate) fn on(memory: Option<MemoryDisk>, root: PathBuf, logs: LogCache) -> Self {
        Self { root, memory, logs }
    }

    /// The data directory's path.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The segments, oldest first.
    pub fn segments(&self) -> Vec<PathBuf> {
        let mut segments = self.walk(&self.root.join("segments"));
        segments.retain(|path| path.extension().is_some_and(|it| it == "seg"));
        segments.sort();
        segments
    }

    /// Every file in the hashed folders, sound or not. It has none of the packed keys.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.walk(&self.root.join("files"))
    }

    /// The file for `key` in the hashed folders, sound or not. See also [`Disk::place_of`].
    pub fn path_of(&self, key: &str) -> Option<PathBuf> {
        self.file_at(position_of(key))
    }

    /// One of the JSON files beside `files/`, if it can be read.
    pub fn state_file(&self, name: &str) -> Option<serde_json::Value> {
        let bytes = self.filesystem().read(&self.root.join(name)).ok()?;
        serde_json::from_slice(&bytes).ok()
    }

    /// Removes a file beside `files/`, if it is there.
    pub fn remove_state_file(&self, name: &str) {
        let (disk, path) = (self.filesystem(), self.root.join(name));
        if disk.exists(&path) {
            disk.remove_file(&path).expect("remove the file");
        }
    }

    /// Puts an empty file beside `files/`, as another program might.
    pub fn put_stray_file(&self, name: &str) {
        let written = self.filesystem().write(&self.root.join(name), b"");
        written.expect("write the file");
    }

    /// Writes that are under way, or were left behind.
    pub fn temporary_files(&self) -> Vec<PathBuf> {
        self.walk(&self.root.join("tmp"))
    }

    /// Damaged files that the node has set aside.
    pub fn quarantined(&self) -> Vec<PathBuf> {
        self.walk(&self.root.join("quarantine"))
    }

    /// Copies the whole directory over another, as a backup or a restore does.
    pub fn copy_to(&self, other: &Self) {
        assert!(self.memory.is_none(), "`cp` needs a real disk");
        fs::create_dir_all(&other.root).expect("make the directory");
        let mut copy = Command::new("cp");
        let copied = copy.arg("-aT").args([&self.root, &other.root]).status();
        assert!(copied.expect("run cp").success());
    }

    /// Leaves the directory empty, as a new disk would be.
    pub fn wipe(&self) {
        match &self.memory {
            Some(disk) => disk.remove_all(&self.root),
            None => fs::remove_dir_all(&self.root).expect("remove the data directory"),
        }
        let made = self.filesystem().create_dir(&self.root);
        made.expect("make the data directory again");
    }

    fn filesystem(&self) -> &dyn thumbring_store::Disk {
        self.memory.as_ref().map_or(&OsDisk, |disk| disk)
    }

    fn file_at(&self, position: u64) -> Option<PathBuf> {
        let folder = self.root.join(format!("files/{:02x}", position >> 56));
        let mut paths = self.walk(&folder).into_iter();
        paths.find(|path| position_in(path) == Some(position))
    }

    fn walk(&self, folder: &Path) -> Vec<PathBuf> {
        let entries = self.filesystem().read_dir(folder).into_iter().flatten();
        entries
            .flat_map(|entry| match entry.kind {
                FileKind::Folder => self.walk(&folder.join(entry.name)),
                _ => vec![folder.join(entry.name)],
            })
            .collect()
    }
}

/// The ring position that a file in the hashed folders is named after.
fn position_in(path: &Path) -> Option<u64> {
    u64::from_str_radix(path.file_name()?.to_str()?.get(..16)?, 16).ok()
}

fn position_of(key: &str) -> u64 {
    Key::public(key.as_bytes()).position()
}
