//! Building a copy of a data directory out of hard links. This always uses the real disk.
//!
//! Stored files and sealed segments never change, so a link is as good as a copy. The snapshot is
//! built beside its destination and renamed into place once it is synced, so a folder with the
//! destination's name is always whole. The caller decides what goes in, and keeps the store still.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Component, Path, PathBuf};

use crate::directory::{FILES, MARKER, QUARANTINE};
use crate::disk::{Disk, OsDisk, if_found};
use crate::offline;

const SEGMENTS: &str = "segments";
/// A store may append to its newest segment. After a crash, the one before may be unsealed too.
const UNSEALED_SEGMENTS: usize = 2;
/// Below `files/`. This also ends a circle of symbolic links.
const MAX_DEPTH: usize = 4;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SnapshotError {
    #[error("{0} is not an empty folder, and a snapshot overwrites nothing; name a new folder")]
    NotEmpty(PathBuf),
    #[error("{0} is inside the data directory {1}; name a folder beside that")]
    Inside(PathBuf, PathBuf),
    #[error(
        "{0} is on another filesystem or mount than {1}, so their files cannot be linked. Make the \
         snapshot beside the data directory, and then copy it"
    )]
    OtherFilesystem(PathBuf, PathBuf),
    #[error(
        "{0} is from a snapshot that is running or was cut short; remove it if it is not in use"
    )]
    Unfinished(PathBuf),
    #[error("{0}: {1}. Run this as the node's user, in a folder that this user may write to")]
    Denied(PathBuf, io::Error),
    #[error("{0}: {1}")]
    Io(PathBuf, io::Error),
    #[error("the snapshot was stopped, and nothing of it is left")]
    Stopped,
}

impl SnapshotError {
    /// Whether the fault is in the destination that the caller named.
    pub fn is_bad_destination(&self) -> bool {
        use SnapshotError::{Inside, NotEmpty, OtherFilesystem};
        matches!(self, NotEmpty(_) | Inside(..) | OtherFilesystem(..))
    }

    fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| match error.kind() {
            ErrorKind::PermissionDenied => Self::Denied(path.to_owned(), error),
            _ => Self::Io(path.to_owned(), error),
        }
    }
}

/// What a snapshot holds.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Contents {
    pub segments: u64,
    /// In `files/` and `quarantine/`.
    pub files: u64,
    pub bytes: u64,
}

/// A snapshot that is being built. Dropping it removes it.
pub struct Snapshot {
    data: PathBuf,
    destination: PathBuf,
    draft: PathBuf,
    /// Those below the draft, parents first.
    folders: Vec<PathBuf>,
    contents: Contents,
    is_finished: bool,
}

impl Snapshot {
    /// Checks the destination, and makes any folders above it that are missing.
    pub fn begin(data: &Path, destination: &Path) -> Result<Self, SnapshotError> {
        let data = fs::canonicalize(data).map_err(SnapshotError::at(data))?;
        let (existing, destination) =
            resolve(destination).map_err(SnapshotError::at(destination))?;
        let failed = SnapshotError::at(&destination);
        let mut above = destination.ancestors().skip(1);
        if let Some(node) = above.find(|it| *it == data || offline::node_of(it).is_some()) {
            return Err(SnapshotError::Inside(destination.clone(), node.to_owned()));
        }
        if existing == destination
            && (!existing.is_dir() || fs::read_dir(&existing).map_err(&failed)?.next().is_some())
        {
            return Err(SnapshotError::NotEmpty(existing));
        }
        let device = |path: &Path| fs::metadata(path).map(|it| it.dev()).map_err(&failed);
        if device(&existing)? != device(&data)? {
            return Err(SnapshotError::OtherFilesystem(destination.clone(), data));
        }
        let parent = destination.parent().unwrap_or(&destination);
        fs::create_dir_all(parent).map_err(SnapshotError::at(parent))?;
        let mut draft = destination.clone().into_os_string();
        draft.push(".incomplete");
        let draft = PathBuf::from(draft);
        fs::create_dir(&draft).map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => SnapshotError::Unfinished(draft.clone()),
            _ => SnapshotError::at(parent)(error),
        })?;
        let snapshot = Self {
            data,
            destination: destination.clone(),
            draft,
            folders: Vec::new(),
            contents: Contents::default(),
            is_finished: false,
        };
        snapshot.copy_access(Path::new(""))?;
        Ok(snapshot)
    }

    /// The small JSON files at the top of the data directory, as they are now.
    pub fn read_state_files(&self) -> Result<Vec<(PathBuf, Vec<u8>)>, SnapshotError> {
        let mut files = Vec::new();
        for name in self.names_in(Path::new(""))? {
            let path = self.data.join(&name);
            if name.extension() == Some(OsStr::new("json")) && name != Path::new(MARKER) {
                let bytes = if_found(fs::read(&path)).map_err(SnapshotError::at(&path))?;
                files.extend(bytes.map(|bytes| (name, bytes)));
            }
        }
        Ok(files)
    }

    /// Adds a file with these bytes. `name` is relative to the data directory.
    pub fn write(&mut self, name: &Path, bytes: &[u8]) -> Result<(), SnapshotError> {
        let path = self.make_room_for(name)?;
        let write = || {
            let mut file = File::create_new(&path)?;
            file.write_all(bytes)?;
            file.sync_all()
        };
        write().map_err(SnapshotError::at(&path))?;
        self.copy_access(name)
    }

    /// Adds the sealed segments that a frozen store has named.
    pub fn link_segments(&mut self, names: &[PathBuf]) -> Result<(), SnapshotError> {
        self.make_folder(Path::new(SEGMENTS))?;
        for name in names {
            if !self.link(name)? {
                let gone = io::Error::other("the segment is missing; see `thumbring status`");
                return Err(SnapshotError::Io(self.data.join(name), gone));
            }
            self.contents.segments += 1;
        }
        Ok(())
    }

    /// Adds all of `segments/`, for a directory that the caller has locked. Whatever the node may
    /// yet write to is copied, not linked.
    pub fn add_segments_of_stopped_node(&mut self) -> Result<(), SnapshotError> {
        let is_segment = |name: &PathBuf| name.extension() == Some(OsStr::new("seg"));
        let names = self.names_in(Path::new(SEGMENTS))?.into_iter();
        let (mut segments, others): (Vec<_>, Vec<_>) = names.partition(is_segment);
        segments.sort();
        let unsealed = segments.split_off(segments.len().saturating_sub(UNSEALED_SEGMENTS));
        self.link_segments(&segments)?;
        self.contents.segments += unsealed.len() as u64;
        for name in unsealed.iter().chain(&others) {
            let (from, to) = (self.data.join(name), self.make_room_for(name)?);
            let bytes = fs::copy(&from, &to).map_err(SnapshotError::at(&from))?;
            self.contents.bytes += bytes;
            let synced = File::open(&to).and_then(|file| file.sync_all());
            synced.map_err(SnapshotError::at(&to))?;
            self.copy_access(name)?;
        }
        Ok(())
    }

    /// Adds `files/`, and then `quarantine/`, so that a file that moves there meanwhile is not missed.
    pub fn link_files(&mut self, should_stop: &dyn Fn() -> bool) -> Result<(), SnapshotError> {
        for folder in [FILES, QUARANTINE].map(Path::new) {
            self.make_folder(folder)?;
            self.link_tree(folder, MAX_DEPTH, should_stop)?;
        }
        Ok(())
    }

    /// Adds the marker, syncs everything, and gives the snapshot its name.
    pub fn finish(mut self, marker: &[u8]) -> Result<Contents, SnapshotError> {
        self.write(Path::new(MARKER), marker)?;
        self.sync().map_err(SnapshotError::at(&self.draft))?;
        // This replaces an empty folder, and nothing else.
        fs::rename(&self.draft, &self.destination).map_err(|error| match error.kind() {
            ErrorKind::DirectoryNotEmpty | ErrorKind::AlreadyExists | ErrorKind::NotADirectory => {
                SnapshotError::NotEmpty(self.destination.clone())
            }
            _ => SnapshotError::at(&self.destination)(error),
        })?;
        self.is_finished = true;
        let parent = self.destination.parent().unwrap_or(&self.destination);
        OsDisk
            .sync_folder(parent)
            .map_err(SnapshotError::at(parent))?;
        Ok(self.contents)
    }

    /// The bytes of the marker, as it is now.
    pub fn read_marker(&self) -> Result<Vec<u8>, SnapshotError> {
        let path = self.data.join(MARKER);
        fs::read(&path).map_err(SnapshotError::at(&path))
    }

    fn sync(&self) -> io::Result<()> {
        let draft = OsDisk.open(&self.draft)?;
        // This also covers what a node with `fsync: false` has written.
        draft.sync_filesystem()?;
        if !draft.is_filesystem_sync_reliable() {
            for folder in &self.folders {
                OsDisk.sync_folder(&self.draft.join(folder))?;
            }
        }
        draft.sync_all()
    }

    fn link_tree(
        &mut self,
        folder: &Path,
        depth: usize,
        should_stop: &dyn Fn() -> bool,
    ) -> Result<(), SnapshotError> {
        if should_stop() {
            return Err(SnapshotError::Stopped);
        }
        for name in self.names_in(folder)? {
            if !self.data.join(&name).is_dir() {
                self.contents.files += u64::from(self.link(&name)?);
            } else if depth > 0 {
                self.link_tree(&name, depth - 1, should_stop)?;
            }
        }
        Ok(())
    }

    /// Returns false if the file has gone.
    fn link(&mut self, name: &Path) -> Result<bool, SnapshotError> {
        let (from, to) = (self.data.join(name), self.make_room_for(name)?);
        // Linux refuses to link a file that is being replaced at that moment, so this tries again.
        let mut linked = fs::hard_link(&from, &to);
        for _ in 0..100 {
            match &linked {
                Err(error) if error.kind() == ErrorKind::NotFound && from.exists() => {
                    linked = fs::hard_link(&from, &to);
                }
                _ => break,
            }
        }
        match linked {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::NotFound && !from.exists() => {
                return Ok(false);
            }
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                let destination = self.destination.clone();
                return Err(SnapshotError::OtherFilesystem(destination, from));
            }
            Err(error) => return Err(SnapshotError::at(&from)(error)),
        }
        self.contents.bytes += fs::metadata(&to).map_or(0, |file| file.len());
        Ok(true)
    }

    /// The entries of a folder, relative to the data directory. A missing folder has none.
    fn names_in(&self, folder: &Path) -> Result<Vec<PathBuf>, SnapshotError> {
        let path = self.data.join(folder);
        let names = if_found(OsDisk.read_names(&path)).map_err(SnapshotError::at(&path))?;
        Ok(names.iter().flatten().map(|it| folder.join(it)).collect())
    }

    /// Makes the folders above a file, and returns its path in the draft.
    fn make_room_for(&mut self, name: &Path) -> Result<PathBuf, SnapshotError> {
        // A running node supplies some of the names, and they must not lead out of the draft.
        let is_plain = |part| matches!(part, Component::Normal(_));
        let (true, Some(folder)) = (name.components().all(is_plain), name.parent()) else {
            let problem = io::Error::other("this is no path within a data directory");
            return Err(SnapshotError::Io(name.to_owned(), problem));
        };
        if self.folders.last().is_none_or(|last| last != folder) {
            self.make_folder(folder)?;
        }
        Ok(self.draft.join(name))
    }

    fn make_folder(&mut self, folder: &Path) -> Result<(), SnapshotError> {
        let path = self.draft.join(folder);
        if let (false, Some(parent)) = (path.is_dir(), folder.parent()) {
            self.make_folder(parent)?;
            fs::create_dir(&path).map_err(SnapshotError::at(&path))?;
            self.folders.push(folder.to_owned());
            self.copy_access(folder)?;
        }
        Ok(())
    }

    /// Gives a copy the owner and mode of its original, so that the node can use it after a restore.
    fn copy_access(&self, name: &Path) -> Result<(), SnapshotError> {
        let path = self.draft.join(name);
        let Ok(original) = fs::metadata(self.data.join(name)) else {
            return Ok(());
        };
        // Only root may give a file away, and only root needs to.
        let _ = chown(&path, Some(original.uid()), Some(original.gid()));
        fs::set_permissions(&path, original.permissions()).map_err(SnapshotError::at(&path))
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if !self.is_finished {
            let _ = fs::remove_dir_all(&self.draft);
        }
    }
}

/// The part of a path that exists, and the whole path, both with no symbolic link or `..` in them.
fn resolve(path: &Path) -> io::Result<(PathBuf, PathBuf)> {
    let path = std::path::absolute(path)?;
    for start in path.ancestors() {
        let Some(existing) = if_found(fs::canonicalize(start))? else {
            continue;
        };
        let rest = path.strip_prefix(start).map_err(io::Error::other)?;
        if rest.components().any(|part| part == Component::ParentDir) {
            break;
        }
        let whole = existing.components().chain(rest.components()).collect();
        return Ok((existing, whole));
    }
    Err(ErrorKind::NotFound.into())
}
