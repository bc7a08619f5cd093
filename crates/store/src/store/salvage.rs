//! Looking at quarantined files, and bringing back those that now pass their check. The store only
//! keeps these files: the node decides what becomes of each.

use thumbring_ring::{Key, Record, Span};

use super::Store;
use super::draft::Sealed;
use super::list::Check;
use crate::disk::{Wait, if_found};
use crate::error::{ANOTHER_KEY, Error};
use crate::hashed::file::{Contents, Opened, open, read_trailer};
use crate::quarantine::Quarantined;

impl Store {
    /// The open files in quarantine. Never waits for the disk.
    pub fn quarantined(&self) -> Vec<Quarantined> {
        self.quarantine.open_files()
    }

    /// Whether an open file in quarantine has this position. Never waits for the disk.
    pub fn has_quarantined(&self, position: u64) -> bool {
        self.quarantine.has_open_file(position)
    }

    /// The record that the store now has for a quarantined file's key.
    pub fn successor_of(&self, file: &Quarantined) -> Result<Option<Record>, Error> {
        let (first, last) = (file.position, file.position);
        let (listing, _) = self.list(Span { first, last }, Check::Trailers, usize::MAX)?;
        let found = listing.entries.iter().find(|(key, _)| file.is_of(key));
        found.map_or(Ok(None), |(key, _)| self.durable_record(key))
    }

    /// What a quarantined file's trailer says. `None` if someone has removed the file.
    pub fn examine(&self, file: &Quarantined) -> Result<Option<(Key, Record)>, Error> {
        let Some(opened) = if_found(self.quarantine.read(file))? else {
            return Ok(None);
        };
        match read_trailer(&*opened, Wait::ForDisk)? {
            found if file.is_of(&found.0) => Ok(Some(found)),
            _ => Err(Error::Damaged(ANOTHER_KEY)),
        }
    }

    /// Copies a quarantined file, if every byte passes its check, ready for [`Store::commit`].
    /// A copy does not depend on the sectors that failed once.
    pub fn salvage(&self, file: &Quarantined) -> Result<Sealed, Error> {
        let (key, Opened { record, contents }) = open(self.quarantine.read(file)?, Wait::ForDisk)?;
        match contents {
            _ if record.stamp.deleted => self.seal_tombstone(&key, &record),
            Contents::Whole(bytes) => self.draft(key, record)?.seal(&bytes),
            Contents::Large(reader) => {
                let mut draft = self.draft(key, record)?;
                reader.for_each_chunk(|chunk| draft.write(chunk))?;
                draft.seal(&[])
            }
        }
    }

    /// Keeps a quarantined file for the operator, and never looks at it again.
    pub fn close_quarantined(&self, file: &Quarantined) -> Result<(), Error> {
        self.quarantine.close(file)
    }

    /// Deletes a quarantined file, once its salvaged copy is committed.
    pub fn discard_quarantined(&self, file: &Quarantined) -> Result<(), Error> {
        self.quarantine.discard(file)
    }
}
