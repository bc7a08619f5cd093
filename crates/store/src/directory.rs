//! A data directory: the names in it, the marker that says whose it is, and the lock that keeps it
//! to one process.

use std::fs::TryLockError;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use thumbring_ring::{DiskId, NodeId};

use crate::disk::{Disk, FileHandle, FileKind, OsDisk, if_found};

/// A new directory begins in the first format, and [`crate::Store::upgrade`] raises it to the latest.
const FIRST_FORMAT: u32 = 1;
pub(crate) const FORMAT: u32 = 2;

// These names are a stored format.
pub(crate) const MARKER: &str = "marker.json";
pub(crate) const FILES: &str = "files";
pub(crate) const SEGMENTS: &str = "segments";
pub(crate) const INDEX: &str = "index";
pub(crate) const DRAFTS: &str = "tmp";
pub(crate) const QUARANTINE: &str = "quarantine";
pub(crate) const BALLAST: &str = "ballast";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marker {
    pub format: u32,
    pub cluster: String,
    pub node: NodeId,
    pub disk: DiskId,
    /// Levels of folders, from 1 to 3.
    pub depth: u8,
}

impl Marker {
    /// A marker for a new disk.
    pub fn new(cluster: &str, node: &NodeId, depth: u8) -> Self {
        Self {
            format: FIRST_FORMAT,
            cluster: cluster.to_owned(),
            node: node.clone(),
            disk: format!("{:016x}", fastrand::u64(..)),
            depth,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0} is in use by another process; a data directory serves one node at a time")]
    Locked(PathBuf),
    #[error(
        "{path} belongs to node {} of cluster {}; give each node its own data directory",
        .marker.node, .marker.cluster
    )]
    Foreign { path: PathBuf, marker: Box<Marker> },
    #[error("{0} has no {MARKER}")]
    NoMarker(PathBuf),
    #[error("{0} cannot be read ({1}); restore it, or empty the directory and use --replace-disk")]
    BadMarker(PathBuf, String),
    #[error("{0} has format {1}, and this release reads up to {FORMAT}; upgrade Thumbring")]
    Format(PathBuf, u64),
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, io::Error),
}

/// A data directory that this process has locked.
#[derive(Debug)]
pub struct Directory {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    marker: Option<Marker>,
    _lock: FileHandle,
}

impl Directory {
    /// Whether a marker is there, without making or locking anything.
    pub fn is_marked(path: &Path) -> bool {
        Self::is_marked_on(&OsDisk, path)
    }

    /// As [`Directory::is_marked`], on any disk.
    pub fn is_marked_on(disk: &dyn Disk, path: &Path) -> bool {
        disk.exists(&path.join(MARKER))
    }

    /// Locks the directory, making it if need be, and checks that any marker is this node's.
    pub fn lock(path: &Path, cluster: &str, node: &NodeId) -> Result<Self, OpenError> {
        Self::lock_on(Arc::new(OsDisk), path, cluster, node)
    }

    /// As [`Directory::lock`], on any disk. A store that opens this directory uses the same disk.
    pub fn lock_on(
        disk: Arc<dyn Disk>,
        path: &Path,
        cluster: &str,
        node: &NodeId,
    ) -> Result<Self, OpenError> {
        let failed = |error| OpenError::Io(path.to_owned(), error);
        let marker = read_marker(&*disk, &path.join(MARKER))?;
        if let Some(marker) = marker.filter(|m| m.cluster != cluster || m.node != *node) {
            let (path, marker) = (path.to_owned(), Box::new(marker));
            return Err(OpenError::Foreign { path, marker });
        }
        create_synced(&*disk, path).map_err(failed)?;
        let lock = disk.open(path).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                path: path.to_owned(),
                marker: read_marker(&*disk, &path.join(MARKER))?,
                disk,
                _lock: lock,
            }),
            Err(TryLockError::WouldBlock) => Err(OpenError::Locked(path.to_owned())),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn marker(&self) -> Option<&Marker> {
        self.marker.as_ref()
    }

    /// Writes the marker of a new disk. Files with no marker are of unknown age and depth, so a
    /// directory that has any is refused.
    pub fn mark(&mut self, marker: Marker) -> Result<(), OpenError> {
        self.check_markable()?;
        self.write_marker(marker)
    }

    /// Fails if [`Directory::mark`] would refuse this directory. It changes nothing.
    pub fn check_markable(&self) -> Result<(), OpenError> {
        let path = self.path.join(MARKER);
        for files in [FILES, SEGMENTS].map(|name| self.path.join(name)) {
            if has_files(&*self.disk, &files).map_err(|error| OpenError::Io(files, error))? {
                let problem = "it is missing, though files are there".into();
                return Err(OpenError::BadMarker(path, problem));
            }
        }
        Ok(())
    }

    /// How many files a data directory has in quarantine, open or closed.
    pub fn count_in_quarantine(disk: &dyn Disk, path: &Path) -> io::Result<usize> {
        Ok(disk.read_names(&path.join(QUARANTINE))?.len())
    }

    /// Makes the directory belong to a cluster of another name.
    pub fn rename_cluster(&mut self, cluster: &str) -> Result<(), OpenError> {
        let marker = self.marker.clone();
        let mut marker = marker.ok_or_else(|| OpenError::NoMarker(self.path.clone()))?;
        marker.cluster = cluster.to_owned();
        self.write_marker(marker)
    }

    /// Text that stays the same for as long as the directory is neither copied nor restored. It
    /// comes from a folder, since a backup may share a file's inode through a hard link.
    pub fn fingerprint_on(disk: &dyn Disk, path: &Path) -> io::Result<String> {
        Ok(disk.metadata(&path.join(FILES))?.fingerprint())
    }

    /// Writes the marker again with the latest format. [`Directory::marker`] keeps the old number.
    pub(crate) fn raise_format(&self) -> io::Result<()> {
        let marker = self.marker.clone().ok_or(io::ErrorKind::NotFound)?;
        self.save_marker(&Marker {
            format: FORMAT,
            ..marker
        })
    }

    fn write_marker(&mut self, marker: Marker) -> Result<(), OpenError> {
        let saved = self.save_marker(&marker);
        saved.map_err(|error| OpenError::Io(self.path.clone(), error))?;
        self.marker = Some(marker);
        Ok(())
    }

    fn save_marker(&self, marker: &Marker) -> io::Result<()> {
        let path = self.path.join(MARKER);
        let draft = path.with_extension("tmp");
        let file = self.disk.create(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(marker)?)?;
        file.sync_all()?;
        self.disk.rename(&draft, &path)?;
        self.disk.sync_folder(&self.path)
    }
}

/// A new name for a file or folder that is moved into `quarantine/`.
pub(crate) fn name_in_quarantine(name: &str) -> String {
    format!("{:08x}-{name}", fastrand::u32(..))
}

/// Refuses a marker that a later release wrote. Such a marker need not have this release's fields.
pub(crate) fn check_format(path: &Path, marker: &serde_json::Value) -> Result<(), OpenError> {
    match marker["format"].as_u64() {
        Some(format) if !(FIRST_FORMAT.into()..=FORMAT.into()).contains(&format) => {
            Err(OpenError::Format(path.to_owned(), format))
        }
        _ => Ok(()),
    }
}

/// Fails if any folder cannot be listed, since that folder may well have files.
fn has_files(disk: &dyn Disk, folder: &Path) -> io::Result<bool> {
    for name in if_found(disk.read_names(folder))?.unwrap_or_default() {
        let path = folder.join(name);
        // This follows a symbolic link.
        let kind = disk.metadata(&path).map(|it| it.kind);
        if kind.ok() != Some(FileKind::Folder) || has_files(disk, &path)? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn create_synced(disk: &dyn Disk, path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path
        .ancestors()
        .take_while(|path| !disk.exists(path))
        .count();
    disk.create_dir_all(&path)?;
    let mut parents = path.ancestors().skip(1).take(missing);
    parents.try_for_each(|parent| disk.sync_folder(parent))
}

fn read_marker(disk: &dyn Disk, path: &Path) -> Result<Option<Marker>, OpenError> {
    let failed = |error| OpenError::Io(path.to_owned(), error);
    let Some(bytes) = if_found(disk.read(path)).map_err(failed)? else {
        return Ok(None);
    };
    let bad = |problem: String| OpenError::BadMarker(path.to_owned(), problem);
    let json: serde_json::Value = serde_json::from_slice(&bytes).map_err(|e| bad(e.to_string()))?;
    check_format(path, &json)?;
    let marker: Marker = serde_json::from_value(json).map_err(|error| bad(error.to_string()))?;
    match marker.depth {
        1..=3 => Ok(Some(marker)),
        depth => Err(bad(format!("depth {depth}"))),
    }
}
