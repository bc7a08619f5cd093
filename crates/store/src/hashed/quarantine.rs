//! The files that failed a check, in `quarantine/`.
//!
//! A file there is *open* while it may be the last copy of its key, and *closed* once it is known not
//! to matter. The end of its name says which.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use thumbring_ring::{Key, Version};

use super::paths;
use crate::ballast::Ballast;
use crate::directory::{MARKER, QUARANTINE, name_in_quarantine};
use crate::disk::{Disk, FileHandle, Wait, if_found};
use crate::error::{Error, UNREADABLE};

/// No stored file's name has a comma.
pub(crate) const CLOSED: &str = ",closed";

/// Why a file went to quarantine.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Flaw {
    /// The disk gave an error, which says nothing about the bytes.
    Unreadable,
    Damaged,
    /// Its name does not say, so it may also have been set aside as a deleted file.
    Unknown,
}

impl Flaw {
    /// What a failed read of a file shows about it.
    pub fn of(error: &Error) -> Self {
        match error {
            Error::Damaged(why) if *why != UNREADABLE => Self::Damaged,
            _ => Self::Unreadable,
        }
    }

    fn suffix(self) -> &'static str {
        match self {
            Self::Unreadable => ",unreadable",
            Self::Damaged => ",damaged",
            Self::Unknown => "",
        }
    }
}

/// An open file in quarantine.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Quarantined {
    pub position: u64,
    /// Its name in `quarantine/`.
    pub name: String,
    pub flaw: Flaw,
}

/// Where a record is in a quarantined file that is a link to a whole segment.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Slice {
    pub version: Version,
    pub seed: u64,
    pub offset: u32,
    pub length: u32,
}

impl Quarantined {
    pub(crate) fn slice(&self) -> Option<Slice> {
        let (version, place) = self.stem().split_once(',')?.1.split_once(',')?;
        let mut numbers = place.split('-');
        let mut number = || u64::from_str_radix(numbers.next()?, 16).ok();
        Some(Slice {
            version: version.parse().ok()?,
            seed: number()?,
            offset: number()?.try_into().ok()?,
            length: number()?
                .try_into()
                .ok()
                .filter(|&length| length <= 32 << 20)?,
        })
    }

    fn named(name: String) -> Option<Self> {
        let mut flaws = [Flaw::Unreadable, Flaw::Damaged, Flaw::Unknown].into_iter();
        let flaw = flaws.find(|flaw| name.ends_with(flaw.suffix()) && !name.ends_with(CLOSED))?;
        let position = paths::position_in(name.split_once('-')?.1)?;
        Some(Self {
            position,
            name,
            flaw,
        })
    }

    fn stem(&self) -> &str {
        let stem = self.name.strip_suffix(self.flaw.suffix());
        stem.unwrap_or(&self.name)
    }

    pub(crate) fn is_of(&self, key: &Key) -> bool {
        let original = self
            .stem()
            .split_once('-')
            .and_then(|it| it.1.split(',').next());
        Some(&*own_name(key)) == original
    }
}

pub(crate) struct Quarantine {
    disk: Arc<dyn Disk>,
    root: PathBuf,
    ballast: Ballast,
    on_admit: Box<dyn Fn(u64) + Send + Sync>,
    /// In order of position.
    open: Mutex<BTreeSet<Quarantined>>,
}

impl Quarantine {
    /// `on_admit` is told the position of each file that [`Quarantine::admit`] takes.
    pub fn open(
        disk: &Arc<dyn Disk>,
        root: &Path,
        ballast: &Ballast,
        on_admit: Box<dyn Fn(u64) + Send + Sync>,
    ) -> io::Result<Self> {
        let entries = disk.read_names(&root.join(QUARANTINE))?.into_iter();
        let names = entries.filter_map(|name| name.into_string().ok());
        Ok(Self {
            disk: Arc::clone(disk),
            root: root.to_owned(),
            ballast: ballast.clone(),
            on_admit,
            open: Mutex::new(names.filter_map(Quarantined::named).collect()),
        })
    }

    pub fn open_files(&self) -> Vec<Quarantined> {
        self.open.lock().iter().cloned().collect()
    }

    pub fn has_open_file(&self, position: u64) -> bool {
        let first = Quarantined {
            position,
            name: String::new(),
            flaw: Flaw::Unreadable,
        };
        let open = self.open.lock();
        let next = open.range(first..).next();
        next.is_some_and(|file| file.position == position)
    }

    pub fn read(&self, file: &Quarantined) -> io::Result<FileHandle> {
        self.disk.open(&self.path_of(&file.name))
    }

    /// Fails if the marker cannot be read. A read error is then the disk's fault, and not one file's.
    pub fn check_disk(&self) -> Result<(), Error> {
        let marker = self.disk.open(&self.root.join(MARKER))?;
        Ok(marker.read_exact_at(&mut [0], 0, Wait::ForDisk)?)
    }

    /// Takes a damaged file out of service. The caller holds the lock of the file's bucket.
    pub fn admit(&self, path: &Path, position: u64, why: &'static str) -> Result<(), Error> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let rename = |to: &Path| self.disk.rename(path, to);
        self.admit_by((&path.display(), &name), position, why, rename)
    }

    /// As [`Quarantine::admit`], for a record in a segment. `put` makes the file at the path given.
    pub fn admit_record(
        &self,
        key: &Key,
        slice: Option<Slice>,
        why: &'static str,
        put: impl FnMut(&Path) -> io::Result<()>,
    ) -> Result<(), Error> {
        let place = |it: Slice| {
            format!(
                ",{},{:x}-{:x}-{:x}",
                it.version, it.seed, it.offset, it.length
            )
        };
        let name = own_name(key) + &slice.map(place).unwrap_or_default();
        self.admit_by((key, &name), key.position(), why, put)
    }

    fn admit_by(
        &self,
        (what, name): (&dyn Display, &str),
        position: u64,
        why: &'static str,
        mut put: impl FnMut(&Path) -> io::Result<()>,
    ) -> Result<(), Error> {
        let flaw = Flaw::of(&Error::Damaged(why));
        if flaw == Flaw::Unreadable {
            self.check_disk()?;
        }
        tracing::error!("moving {what} to quarantine: {why}");
        let file = Quarantined {
            position,
            name: name_in_quarantine(name) + flaw.suffix(),
            flaw,
        };
        // The node is told before the move. Otherwise a read could find the file gone, and answer
        // that the key was never stored.
        self.open.lock().insert(file.clone());
        (self.on_admit)(position);
        let to = self.path_of(&file.name);
        let moved = self.ballast.make_room_for(|| Ok(put(&to)?));
        if moved.is_err() {
            self.open.lock().remove(&file);
        }
        moved
    }

    /// A path for a file that is kept only for the operator.
    pub fn closed_path(&self, original: &Path) -> PathBuf {
        let name = original.file_name().unwrap_or_default().to_string_lossy();
        self.path_of(&(name_in_quarantine(&name) + CLOSED))
    }

    pub fn close(&self, file: &Quarantined) -> Result<(), Error> {
        let closed = self.path_of(&format!("{}{CLOSED}", file.stem()));
        let close = || self.release(file, |path| self.disk.rename(path, &closed));
        self.ballast.make_room_for(close)
    }

    pub fn discard(&self, file: &Quarantined) -> Result<(), Error> {
        self.release(file, |path| self.disk.remove_file(path))
    }

    fn release(
        &self,
        file: &Quarantined,
        action: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<(), Error> {
        if_found(action(&self.path_of(&file.name)))?;
        self.open.lock().remove(file);
        Ok(())
    }

    fn path_of(&self, name: &str) -> PathBuf {
        self.root.join(QUARANTINE).join(name)
    }
}

/// The name that a key's file has in the hashed folders.
fn own_name(key: &Key) -> String {
    paths::file(key, 0)
}
