//! What a node has on its disk, read without asking the node.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use thumbring_ring::Key;
use thumbring_store::OsDisk;
use thumbring_store::disk::FileKind;

use crate::in_process::MemoryDisk;

/// One node's data directory.
#[derive(Debug, Clone)]
pub struct Disk {
    root: PathBuf,
    /// Set for a node that runs in this process.
    memory: Option<MemoryDisk>,
}

/// A file or tombstone whose checksums are right.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stored {
    /// Where it is.
    pub path: PathBuf,
    /// Its version as `/locate` writes it. Versions sort as text.
    pub version: String,
    /// The uploaded bytes; `None` for a tombstone.
    pub body: Option<Vec<u8>>,
}

impl Disk {
    /// The data directory at `root`.
    pub fn at(root: impl Into<PathBuf>) -> Self {
        Self::on(None, root.into())
    }

    pub(crate) fn on(memory: Option<MemoryDisk>, root: PathBuf) -> Self {
        Self { root, memory }
    }

    /// The data directory's path.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Every file and tombstone by key. Panics at a damaged one.
    pub fn contents(&self) -> BTreeMap<String, Stored> {
        let read = |path: PathBuf| match self.read(&path) {
            Ok(entry) => Some(entry),
            // A running node may remove a file between the listing and the read.
            Err(_) if !self.filesystem().exists(&path) => None,
            Err(error) => panic!("{} is damaged: {error}", path.display()),
        };
        self.paths().into_iter().filter_map(read).collect()
    }

    /// The path of every file and tombstone, sound or not.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.walk(&self.root.join("files"))
    }

    /// The path of the file or tombstone for `key`, sound or not.
    pub fn path_of(&self, key: &str) -> Option<PathBuf> {
        let position = Key::public(key.as_bytes()).position();
        let position = format!("{position:016x}");
        self.walk(&self.root.join("files").join(&position[..2]))
            .into_iter()
            .find(|path| {
                path.file_name()
                    .is_some_and(|name| name.to_string_lossy().starts_with(&position))
            })
    }

    /// The file or tombstone for `key`, if there is a sound one.
    pub fn find(&self, key: &str) -> Option<Stored> {
        self.read(&self.path_of(key)?)
            .ok()
            .map(|(_, stored)| stored)
    }

    /// Whether there is a sound file for `key` with these bytes.
    pub fn holds(&self, key: &str, body: impl AsRef<[u8]>) -> bool {
        self.find(key)
            .is_some_and(|stored| stored.body.as_deref() == Some(body.as_ref()))
    }

    /// Whether there is a tombstone for `key`.
    pub fn holds_tombstone(&self, key: &str) -> bool {
        self.find(key).is_some_and(|stored| stored.body.is_none())
    }

    /// One of the JSON files beside `files/`, if it can be read.
    pub fn state_file(&self, name: &str) -> Option<serde_json::Value> {
        let bytes = self.filesystem().read(&self.root.join(name)).ok()?;
        serde_json::from_slice(&bytes).ok()
    }

    /// Removes a file beside `files/`.
    pub fn remove_state_file(&self, name: &str) {
        let removed = self.filesystem().remove_file(&self.root.join(name));
        removed.expect("remove the file");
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

    /// Removes a key's copy behind the node's back. Returns whether there was one.
    pub fn remove(&self, key: &str) -> bool {
        self.path_of(key)
            .is_some_and(|path| self.filesystem().remove_file(&path).is_ok())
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

    fn read(&self, path: &Path) -> Result<(String, Stored), String> {
        let contents = || {
            self.filesystem()
                .read(path)
                .map_err(|error| error.to_string())
        };
        loop {
            let mut bytes = contents()?;
            let inspected = thumbring_store::inspect_on(self.filesystem(), path);
            if bytes != contents()? {
                // Replaced meanwhile, so the record may not describe these bytes.
                continue;
            }
            let (key, record) = inspected.map_err(|error| error.to_string())?;
            bytes.truncate(usize::try_from(record.length).expect("a length that fits in memory"));
            let stored = Stored {
                path: path.to_owned(),
                version: record.stamp.version.to_string(),
                body: (!record.stamp.deleted).then_some(bytes),
            };
            return Ok((String::from_utf8_lossy(key.name()).into_owned(), stored));
        }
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
