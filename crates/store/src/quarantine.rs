//! Files that failed a check, and the way back for those that pass it later.
//!
//! A file in `quarantine/` is *open* while it may be the last copy of its key, and *closed* once it
//! is known not to matter. The end of its name says which. The store only keeps these files: the
//! node decides what becomes of each.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use thumbring_ring::{Key, Record, Span};

use crate::marker::MARKER;
use crate::read::{self, UNREADABLE, read_trailer};
use crate::{Check, Contents, Error, Sealed, Store, Wait, paths, sys};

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

impl Quarantined {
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

    fn is_of(&self, key: &Key) -> bool {
        let original = self.stem().split_once('-').map(|(_, name)| name);
        paths::file(key, 1).rsplit('/').next() == original
    }
}

/// The open files, in order of position.
pub(crate) struct Quarantine(Mutex<BTreeSet<Quarantined>>);

impl Quarantine {
    pub fn open(root: &Path) -> io::Result<Self> {
        let mut open = BTreeSet::new();
        for entry in fs::read_dir(root.join(paths::QUARANTINE))? {
            let name = entry?.file_name().into_string();
            open.extend(name.ok().and_then(Quarantined::named));
        }
        Ok(Self(Mutex::new(open)))
    }
}

impl Store {
    /// The open files in quarantine. Never waits for the disk.
    pub fn quarantined(&self) -> Vec<Quarantined> {
        self.quarantine.0.lock().iter().cloned().collect()
    }

    /// Whether an open file in quarantine has this position. Never waits for the disk.
    pub fn has_quarantined(&self, position: u64) -> bool {
        let first = Quarantined {
            position,
            name: String::new(),
            flaw: Flaw::Unreadable,
        };
        let open = self.quarantine.0.lock();
        let next = open.range(first..).next();
        next.is_some_and(|file| file.position == position)
    }

    /// The record that the store now has for a quarantined file's key.
    pub fn successor_of(&self, file: &Quarantined) -> Result<Option<Record>, Error> {
        let (first, last) = (file.position, file.position);
        let (listing, _) = self.list(Span { first, last }, Check::Trailers, usize::MAX)?;
        let found = listing.entries.iter().find(|(key, _)| file.is_of(key));
        found.map_or(Ok(None), |(key, _)| self.held(key))
    }

    /// What a quarantined file's trailer says. `None` if someone has removed the file.
    pub fn examine(&self, file: &Quarantined) -> Result<Option<(Key, Record)>, Error> {
        let opened = match File::open(self.in_quarantine(&file.name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        match read_trailer(&opened, Wait::ForDisk)? {
            found if file.is_of(&found.0) => Ok(Some(found)),
            _ => Err(Error::Damaged("it holds another key")),
        }
    }

    /// Copies a quarantined file, if every byte passes its check, ready for [`Store::commit`].
    /// A copy does not depend on the sectors that failed once.
    pub fn salvage(&self, file: &Quarantined) -> Result<Sealed, Error> {
        let path = self.in_quarantine(&file.name);
        let (key, opened) = read::open(File::open(path)?, Wait::ForDisk)?;
        let (length, record) = (opened.record.length, opened.record);
        match opened.contents {
            _ if record.stamp.deleted => self.seal_tombstone(&key, &record),
            Contents::Whole(bytes) => self.draft(key, record)?.seal(&bytes),
            Contents::Large(reader) => {
                let (mut draft, mut offset) = (self.draft(key, record)?, 0);
                while offset < length {
                    let chunk = reader.chunk_at(offset, Wait::ForDisk)?;
                    offset += chunk.len() as u64;
                    draft.write(&chunk)?;
                }
                draft.seal(&[])
            }
        }
    }

    /// Keeps a quarantined file for the operator, and never looks at it again.
    pub fn close_quarantined(&self, file: &Quarantined) -> Result<(), Error> {
        let closed = self.in_quarantine(&format!("{}{CLOSED}", file.stem()));
        self.with_ballast(|| self.release(file, |path| fs::rename(path, &closed)))
    }

    /// Deletes a quarantined file, once its salvaged copy is committed.
    pub fn discard_quarantined(&self, file: &Quarantined) -> Result<(), Error> {
        self.release(file, |path| fs::remove_file(path))
    }

    fn release(
        &self,
        file: &Quarantined,
        action: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<(), Error> {
        match action(&self.in_quarantine(&file.name)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            _ => self.quarantine.0.lock().remove(file),
        };
        Ok(())
    }

    /// Takes a stored file out of service. The caller holds its bucket's lock.
    pub(crate) fn quarantine(&self, path: &Path, position: u64, why: &str) -> Result<(), Error> {
        let flaw = match why {
            UNREADABLE => Flaw::Unreadable,
            _ => Flaw::Damaged,
        };
        if flaw == Flaw::Unreadable {
            // If the marker cannot be read either, the fault is the disk's and the file stays.
            let marker = File::open(self.root.join(MARKER))?;
            sys::read_at(&marker, 0, 1, Wait::ForDisk)?;
        }
        tracing::error!("moving {} to quarantine: {why}", path.display());
        let file = Quarantined {
            position,
            name: name_in_quarantine(path, flaw.suffix()),
            flaw,
        };
        // Told first, so that no read finds the file gone and takes that for the truth.
        self.quarantine.0.lock().insert(file.clone());
        (self.options.on_quarantine)(position);
        let to = self.in_quarantine(&file.name);
        let moved = self.with_ballast(|| Ok(fs::rename(path, &to)?));
        if moved.is_err() {
            self.quarantine.0.lock().remove(&file);
        }
        moved
    }

    /// Moves a sound file that is no longer wanted to quarantine, closed.
    pub(crate) fn shelve(&self, path: &Path) -> io::Result<()> {
        fs::rename(path, self.in_quarantine(&name_in_quarantine(path, CLOSED)))
    }

    fn in_quarantine(&self, name: &str) -> PathBuf {
        self.root.join(paths::QUARANTINE).join(name)
    }
}

fn name_in_quarantine(path: &Path, suffix: &str) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    format!("{:08x}-{name}{suffix}", fastrand::u32(..))
}
