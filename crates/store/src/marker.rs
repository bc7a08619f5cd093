//! The marker that says whose directory this is, and the lock that keeps it to one process.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use thumbring_ring::{DiskId, NodeId};

use crate::{paths, sys};

pub(crate) const FORMAT: u32 = 1;
pub(crate) const MARKER: &str = "marker.json";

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
            format: FORMAT,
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
    #[error("{0} has format {1}, and this release reads {FORMAT}; upgrade Thumbring")]
    Format(PathBuf, u64),
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, io::Error),
}

/// A data directory that this process has locked.
#[derive(Debug)]
pub struct Directory {
    path: PathBuf,
    marker: Option<Marker>,
    _lock: File,
}

impl Directory {
    /// Whether a marker is there, without making or locking anything.
    pub fn is_marked(path: &Path) -> bool {
        path.join(MARKER).exists()
    }

    /// Locks the directory, making it if need be, and checks that any marker is this node's.
    pub fn lock(path: &Path, cluster: &str, node: &NodeId) -> Result<Self, OpenError> {
        let failed = |error| OpenError::Io(path.to_owned(), error);
        let marker = read_marker(&path.join(MARKER))?;
        if let Some(marker) = marker.filter(|m| m.cluster != cluster || m.node != *node) {
            let (path, marker) = (path.to_owned(), Box::new(marker));
            return Err(OpenError::Foreign { path, marker });
        }
        create_synced(path).map_err(failed)?;
        let lock = File::open(path).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                path: path.to_owned(),
                marker: read_marker(&path.join(MARKER))?,
                _lock: lock,
            }),
            Err(TryLockError::WouldBlock) => Err(OpenError::Locked(path.to_owned())),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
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
        let path = self.path.join(MARKER);
        if has_files(&self.path.join(paths::FILES)) {
            let problem = "it is missing, though files are there".into();
            return Err(OpenError::BadMarker(path, problem));
        }
        self.write_marker(marker)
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
    pub fn fingerprint(path: &Path) -> io::Result<String> {
        let folder = fs::metadata(path.join(paths::FILES))?;
        let made = folder.created().ok();
        let made = made.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        Ok(format!(
            "{}-{}",
            folder.ino(),
            made.unwrap_or_default().as_nanos()
        ))
    }

    fn write_marker(&mut self, marker: Marker) -> Result<(), OpenError> {
        let path = self.path.join(MARKER);
        let write = || {
            let draft = path.with_extension("tmp");
            let mut file = File::create(&draft)?;
            file.write_all(&serde_json::to_vec_pretty(&marker)?)?;
            file.sync_all()?;
            fs::rename(draft, &path)?;
            sys::sync_folder(&self.path)
        };
        write().map_err(|error| OpenError::Io(self.path.clone(), error))?;
        self.marker = Some(marker);
        Ok(())
    }
}

fn has_files(folder: &Path) -> bool {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.any(|entry| !entry.path().is_dir() || has_files(&entry.path()))
}

fn create_synced(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|path| !path.exists()).count();
    fs::create_dir_all(&path)?;
    let mut parents = path.ancestors().skip(1).take(missing);
    parents.try_for_each(sys::sync_folder)
}

fn read_marker(path: &Path) -> Result<Option<Marker>, OpenError> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.map_err(|error| OpenError::Io(path.to_owned(), error))?,
    };
    let bad = |problem: String| OpenError::BadMarker(path.to_owned(), problem);
    let json: serde_json::Value = serde_json::from_slice(&bytes).map_err(|e| bad(e.to_string()))?;
    if let Some(format) = json["format"].as_u64().filter(|&n| n != u64::from(FORMAT)) {
        return Err(OpenError::Format(path.to_owned(), format));
    }
    let marker: Marker = serde_json::from_value(json).map_err(|error| bad(error.to_string()))?;
    match marker.depth {
        1..=3 => Ok(Some(marker)),
        depth => Err(bad(format!("depth {depth}"))),
    }
}
