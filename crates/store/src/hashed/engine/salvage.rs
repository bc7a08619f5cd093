//! The quarantine, for files in the hashed folders and for records in segments.

use std::io;
use std::path::Path;

use thumbring_ring::Key;

use super::Hashed;
use crate::directory::QUARANTINE;
use crate::disk::FileHandle;
use crate::error::{Error, UNREADABLE};
use crate::hashed::quarantine::{Quarantined, Slice};

impl Hashed {
    /// The open files in quarantine. Never waits for the disk.
    pub fn quarantined(&self) -> Vec<Quarantined> {
        self.quarantine.open_files()
    }

    /// Whether an open file in quarantine has this position. Never waits for the disk.
    pub fn has_quarantined(&self, position: u64) -> bool {
        self.quarantine.has_open_file(position)
    }

    pub fn open_quarantined(&self, file: &Quarantined) -> io::Result<FileHandle> {
        self.quarantine.read(file)
    }

    /// Keeps a quarantined file for the operator, and never looks at it again.
    pub fn close_quarantined(&self, file: &Quarantined) -> Result<(), Error> {
        self.quarantine.close(file)
    }

    /// Deletes a quarantined file, once its salvaged copy is committed.
    pub fn discard_quarantined(&self, file: &Quarantined) -> Result<(), Error> {
        self.quarantine.discard(file)
    }

    /// Fails if the disk as a whole cannot be read.
    pub fn check_disk(&self) -> Result<(), Error> {
        self.quarantine.check_disk()
    }

    /// Keeps the bytes of a stored file in quarantine, durably. With no `flaw`, it is closed at once.
    pub fn admit_copy(
        &self,
        key: &Key,
        bytes: &[u8],
        flaw: Option<&'static str>,
    ) -> Result<(), Error> {
        let mut copy = self.with_ballast(|| {
            let (file, copy) = self.temporary()?;
            file.write_all(bytes)?;
            self.durably(copy.path(), || file.sync_data())?;
            Ok(copy)
        })?;
        match flaw {
            Some(why) => self
                .quarantine
                .admit_record(key, None, why, |to| copy.rename(to))?,
            None => copy.rename(&self.quarantine.closed_path(&self.folders.path_of(key)))?,
        }
        self.sync_quarantine()
    }

    /// Keeps a link to a segment in quarantine, for the sake of one record that cannot be read.
    pub fn admit_slice(&self, key: &Key, segment: &Path, slice: Slice) -> Result<(), Error> {
        let link = |to: &Path| self.disk().hard_link(segment, to);
        self.quarantine
            .admit_record(key, Some(slice), UNREADABLE, link)?;
        self.sync_quarantine()
    }

    /// Keeps a closed link to a file that is about to be replaced.
    pub fn keep_for_operator(&self, path: &Path) -> Result<(), Error> {
        self.disk()
            .hard_link(path, &self.quarantine.closed_path(path))?;
        self.sync_quarantine()
    }

    fn sync_quarantine(&self) -> Result<(), Error> {
        Ok(self.durability.sync_folder(&self.root().join(QUARANTINE))?)
    }
}
