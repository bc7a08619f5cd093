//! Writing and removing. A write has two halves: the file is *sealed*, which checks it against its
//! record, and then *committed*, which makes it durable and visible.
//!
//! A file that goes into a segment waits in memory for its commit. Any other waits in `tmp/`.

use std::io;

use bytes::Bytes;
use thumbring_ring::{FullRecord, Key, Record, Stamp};

use super::Store;
use crate::error::{Error, Outcome};
use crate::hashed::engine as hashed;
use crate::packed::Packed;
use crate::packed::engine::Engine;
use crate::packed::engine::commit::Small;
use crate::packed::engine::folders::Large;

/// A file being received. Dropping it leaves nothing behind.
pub struct Draft(Drafting);

enum Drafting {
    Memory(Key, FullRecord, Vec<u8>),
    File(hashed::Draft),
}

/// A whole and checked file that is not yet visible.
pub struct Sealed(Held);

enum Held {
    Memory(Small),
    File(hashed::Sealed),
}

impl Store {
    /// Whether this file or tombstone would go into a segment. Never waits for the disk.
    pub fn packs(&self, record: &Record) -> bool {
        self.packed.get().is_some_and(|it| it.context.packs(record))
    }

    /// Checks a file that is all in memory, ready for [`Store::commit_all`]. If the store
    /// [packs](Store::packs) it, this neither copies the bytes nor waits for the disk.
    pub fn seal_bytes(
        &self,
        key: Key,
        record: FullRecord,
        chunks: Vec<Bytes>,
    ) -> Result<Sealed, Error> {
        if self.packs(&record) {
            return Ok(Sealed(Held::Memory(Small::new(key, record, chunks)?)));
        }
        if record.stamp.deleted {
            self.check_format(&key, &record)?;
            return Ok(Sealed(Held::File(
                self.hashed.seal_tombstone(&key, &record)?,
            )));
        }
        let mut draft = self.draft_full(key, record)?;
        chunks.iter().try_for_each(|chunk| draft.write(chunk))?;
        draft.seal_unsynced(&[])
    }

    /// Seals a tombstone, even on a disk that another program has filled.
    pub fn seal_tombstone(&self, key: &Key, record: &Record) -> Result<Sealed, Error> {
        self.seal_bytes(key.clone(), FullRecord::plain(record.clone()), Vec::new())
    }

    /// Begins the file that `record` describes, with no attributes.
    pub fn draft(&self, key: Key, record: Record) -> Result<Draft, Error> {
        self.draft_full(key, FullRecord::plain(record))
    }

    /// Begins the file that `record` describes.
    pub fn draft_full(&self, key: Key, record: FullRecord) -> Result<Draft, Error> {
        if !self.packs(&record) {
            return self.draft_on_disk(key, record);
        }
        if !record.stamp.deleted {
            self.ensure_room(record.length)?;
        }
        Ok(Draft(Drafting::Memory(key, record, Vec::new())))
    }

    /// As [`Store::draft_full`], but the file takes no memory and goes to the hashed folders, whatever its size.
    pub fn draft_on_disk(&self, key: Key, record: FullRecord) -> Result<Draft, Error> {
        self.check_format(&key, &record)?;
        Ok(Draft(Drafting::File(self.hashed.draft(key, record)?)))
    }

    /// A directory in format 1 must stay readable by the first release.
    fn check_format(&self, key: &Key, record: &FullRecord) -> Result<(), Error> {
        let checked = record.attributes.check_format(key, self.format());
        checked.map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error).into())
    }

    /// Makes a file the key's own, unless the key already has that stamp or a higher one. Returns
    /// what the key had before. Either way, the winner is on disk on return.
    pub fn commit(&self, sealed: Sealed) -> Result<Option<Record>, Error> {
        self.commit_all(vec![sealed]).remove(0)
    }

    /// Whether, for files that it does not pack, [`Store::commit_all`] is quicker for now than commits
    /// on several threads.
    pub fn can_group_commit(&self) -> bool {
        self.is_indexed() && self.hashed.can_group_commit()
    }

    /// As [`Store::commit`] for each file. Those that go into a segment share one append and one sync.
    pub fn commit_all(&self, files: Vec<Sealed>) -> Vec<Result<Option<Record>, Error>> {
        let (mut small, mut large, mut is_small) = (Vec::new(), Vec::new(), Vec::new());
        for Sealed(file) in files {
            is_small.push(matches!(file, Held::Memory(_)));
            match file {
                Held::Memory(file) => small.push(file),
                Held::File(file) => large.push(file),
            }
        }
        let (small, large) = self.change(|packed| match packed {
            Some(packed) => (
                commit_small(packed, &mut small),
                commit_large(packed, large),
            ),
            None => (Vec::new(), self.hashed.commit_all(large)),
        });
        let (mut small, mut large) = (small.into_iter(), large.into_iter());
        let outcome = |is_small| if is_small { small.next() } else { large.next() };
        // Only a file that another store sealed has no outcome.
        is_small
            .into_iter()
            .map(outcome)
            .map(|it| it.unwrap_or(Err(Error::Mismatch)))
            .collect()
    }

    /// Deletes a key's file or tombstone if it still has this stamp. Returns whether it did.
    pub fn remove(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        self.change(|packed| match packed {
            Some(packed) => packed.run(|engine| engine.remove(key, stamp, false)),
            None => self.hashed.remove(key, stamp),
        })
    }

    /// As [`Store::remove`], but the file is kept in quarantine.
    pub fn set_aside(&self, key: &Key, stamp: Stamp) -> Result<bool, Error> {
        self.change(|packed| match packed {
            Some(packed) => packed.run(|engine| engine.remove(key, stamp, true)),
            None => self.hashed.set_aside(key, stamp),
        })
    }

    /// Makes earlier removals durable. They are not synced one by one, since a file that comes back
    /// is harmless until the work that removed it is reported as done.
    pub fn sync_removals(&self) -> Result<(), Error> {
        if let Some(packed) = self.packed.get() {
            // No second try on a new engine, which would hide that the removals were undone.
            packed.soon()?.sync_removals()?;
        }
        // Only format 1 leaves the removal of a file unsynced, and it may have done so in this run.
        match self
            .hashed
            .directory()
            .marker()
            .is_some_and(|it| it.format == 1)
        {
            true => self.hashed.sync_removals(),
            false => Ok(()),
        }
    }
}

fn commit_small(packed: &Packed, files: &mut [Small]) -> Vec<Outcome> {
    packed.commit(files, |engine, files| {
        engine.commit(&files.iter().map(|it| &**it).collect::<Vec<_>>())
    })
}

fn commit_large(packed: &Packed, files: Vec<hashed::Sealed>) -> Vec<Outcome> {
    let mut files: Vec<Large> = files.into_iter().map(Large::from).collect();
    packed.commit(&mut files, Engine::commit_to_folders)
}

impl Draft {
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        match &mut self.0 {
            Drafting::File(draft) => draft.write(bytes),
            Drafting::Memory(_, record, all)
                if (all.len() + bytes.len()) as u64 > record.length =>
            {
                Err(Error::Mismatch)
            }
            Drafting::Memory(.., all) => {
                all.extend_from_slice(bytes);
                Ok(())
            }
        }
    }

    /// Takes the last of the bytes, and checks the whole against its record. A file in `tmp/` is synced.
    pub fn seal(self, last: &[u8]) -> Result<Sealed, Error> {
        match self.0 {
            Drafting::File(draft) => Ok(Sealed(Held::File(draft.seal(last)?))),
            Drafting::Memory(..) => self.seal_unsynced(last),
        }
    }

    /// As [`Draft::seal`], but the sync is left to the commit, which may be a group commit.
    pub fn seal_unsynced(self, last: &[u8]) -> Result<Sealed, Error> {
        Ok(Sealed(match self.0 {
            Drafting::File(draft) => Held::File(draft.seal_unsynced(last)?),
            Drafting::Memory(key, record, all) => Held::Memory(Small::new(
                key,
                record,
                vec![all.into(), Bytes::copy_from_slice(last)],
            )?),
        }))
    }
}
