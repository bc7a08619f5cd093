//! Group commit of small files and tombstones, and removing a key.
//!
//! A record enters the index only after its sync. So whatever the index has may be reported as durable.

use std::collections::HashMap;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use thumbring_ring::{Checksummer, FullRecord, Key, Record, Stamp};

use super::Engine;
use super::log::{Append, Log};
use crate::error::{Error, Outcome};
use crate::packed::index::entry::{Entry, Place};
use crate::packed::segment::record::{FIXED_BYTES, Kind};

/// A whole file or a tombstone in memory, which matches its record.
pub(crate) struct Small {
    pub key: Key,
    pub record: FullRecord,
    checksums: Vec<u8>,
    chunks: Vec<Bytes>,
}

/// When a file takes the place of what its key has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rule {
    /// If its stamp is higher.
    Newer,
    /// If the key has this very stamp in the hashed folders.
    Move,
}

impl Small {
    pub fn new(key: Key, record: FullRecord, mut chunks: Vec<Bytes>) -> Result<Self, Error> {
        chunks.retain(|chunk| !chunk.is_empty());
        let mut checksummer = Checksummer::default();
        chunks.iter().for_each(|chunk| checksummer.update(chunk));
        let (checksums, length) = (
            checksummer.finish(),
            chunks.iter().map(Bytes::len).sum::<usize>(),
        );
        // A record that could not be read back must not be written.
        let is_storable = Record::allows_content_type(&record.content_type)
            && (length == 0 || !record.stamp.deleted);
        match is_storable
            && length as u64 == record.length
            && Checksummer::combine(&checksums) == record.checksum
        {
            true => Ok(Self {
                key,
                record,
                checksums,
                chunks,
            }),
            false => Err(Error::Mismatch),
        }
    }

    fn bytes(&self) -> u64 {
        let described = self.key.name().len() + self.record.attributes.as_bytes().len();
        self.record.length + (FIXED_BYTES + described) as u64
    }
}

impl Engine {
    /// Commits each file that is newer than what its key has.
    pub fn commit(&self, files: &[&Small]) -> Vec<Outcome> {
        let attempt = || {
            files
                .iter()
                .try_for_each(|file| self.adopt_key(&file.key))?;
            Ok::<_, Error>(self.commit_by(Rule::Newer, files))
        };
        let befores = match attempt() {
            Ok(befores) => befores,
            Err(error) => return files.iter().map(|_| Err(error.duplicate())).collect(),
        };
        let conclude = |(file, mut before): (&&Small, Result<Option<Entry>, Error>)| {
            // The caller will report the key's copy as durable, and a file in a folder may be gone.
            let stands = |it: &Entry| it.place.is_folder() && it.record.stamp >= file.record.stamp;
            if matches!(&before, Ok(Some(entry)) if stands(entry)) {
                self.reconcile_key(&file.key)?;
                before = self.commit_by(Rule::Newer, &[file]).remove(0);
            }
            Ok(before?.map(|entry| entry.record.into_record()))
        };
        files.iter().zip(befores).map(conclude).collect()
    }

    /// Returns the entry that each file's key had.
    pub(super) fn commit_by(
        &self,
        rule: Rule,
        files: &[&Small],
    ) -> Vec<Result<Option<Entry>, Error>> {
        // Tombstones go on while the index cannot be saved, since they are what frees a full disk.
        let room = self
            .keep_buffer_bounded()
            .and_then(|()| self.context.hashed.room());
        let mut room_left = *room.as_ref().unwrap_or(&None);
        let mut outcomes: Vec<_> = files.iter().map(|_| Ok(None)).collect();
        let (mut batches, mut batch_bytes) = (vec![Vec::new()], 0);
        for (at, file) in files.iter().enumerate() {
            if !file.record.stamp.deleted {
                let Some(left) = room_left.and_then(|left| left.checked_sub(file.record.length))
                else {
                    outcomes[at] = Err(room.as_ref().err().map_or(Error::Full, Error::duplicate));
                    continue;
                };
                room_left = Some(left);
            }
            batch_bytes += file.bytes();
            if batch_bytes > self.context.segment_bytes {
                batches.push(Vec::new());
                batch_bytes = file.bytes();
            }
            batches
                .last_mut()
                .into_iter()
                .for_each(|batch| batch.push(at));
        }
        for batch in batches {
            let mut run =
                |batch: &[usize], attempt: &dyn Fn(&[&Small]) -> Result<Vec<_>, Error>| {
                    match attempt(&batch.iter().map(|&at| files[at]).collect::<Vec<_>>()) {
                        Ok(befores) => batch
                            .iter()
                            .zip(befores)
                            .for_each(|(&at, it)| outcomes[at] = Ok(it)),
                        Err(error) => {
                            batch
                                .iter()
                                .for_each(|&at| outcomes[at] = Err(error.duplicate()));
                            return matches!(error, Error::Full);
                        }
                    }
                    false
                };
            let write = |files: &[&Small]| self.commit_batch(&mut *self.lock_log()?, rule, files);
            if run(&batch, &write) {
                // Another program has filled the disk.
                let tombstones: Vec<_> = batch
                    .into_iter()
                    .filter(|&at| files[at].record.stamp.deleted)
                    .collect();
                run(&tombstones, &|files| {
                    self.context.hashed.with_ballast(|| write(files))
                });
            }
        }
        outcomes
    }

    /// One append and one sync. A failure fails every file, since one may have lost to another.
    fn commit_batch(
        &self,
        log: &mut Log,
        rule: Rule,
        files: &[&Small],
    ) -> Result<Vec<Option<Entry>>, Error> {
        let (mut befores, mut records) = (
            Vec::with_capacity(files.len()),
            Vec::with_capacity(files.len()),
        );
        // For each record, its file, and any record before it in this batch for the same key.
        let (mut origins, mut latest) = (Vec::new(), HashMap::<&Key, usize>::new());
        for (at, file) in files.iter().enumerate() {
            let earlier = latest.get(&file.key).copied();
            let before = match earlier.map(|earlier| -> &Append { &records[earlier] }) {
                // Its place is not known yet, and is filled in below.
                Some(earlier) => Some(Entry {
                    record: earlier.header.record.clone(),
                    place: Place::Segment(Default::default()),
                }),
                None => self.entry(&file.key)?,
            };
            let wins = match (rule, &before) {
                (Rule::Newer, _) => before
                    .as_ref()
                    .is_none_or(|it| it.record.stamp < file.record.stamp),
                (Rule::Move, Some(it)) => {
                    it.place.is_folder() && it.record.stamp == file.record.stamp
                }
                (Rule::Move, None) => false,
            };
            if wins {
                latest.insert(&file.key, records.len());
                origins.push((at, earlier));
                let payload = (&file.checksums[..], &file.chunks[..]);
                records.push(Append {
                    payload,
                    ..self.note(Kind::Data, &file.key, &file.record)
                });
            }
            befores.push(before);
        }
        if records.is_empty() {
            return Ok(befores);
        }
        let locations = self.append(log, &records, self.context.hashed.fsync())?;
        for ((record, location), (at, earlier)) in records.into_iter().zip(&locations).zip(origins)
        {
            if let Some((before, earlier)) = befores[at].as_mut().zip(earlier) {
                before.place = Place::Segment(locations[earlier]);
            }
            self.apply(log, record.header, *location, befores[at].as_ref());
        }
        Ok(befores)
    }

    /// Removes a key if it still has this stamp. With `keep`, a copy stays in quarantine.
    ///
    /// A removal is logged only once no file of the key is left in the hashed folders. A rebuild can
    /// therefore trust every file that it finds there.
    pub fn remove(&self, key: &Key, stamp: Stamp, keep: bool) -> Result<bool, Error> {
        let (context, hashed) = (&self.context, &self.context.hashed);
        // A full disk must not stop the work that frees space.
        let _ = self.keep_buffer_bounded();
        let _stripe = context.lock_stripe(key.position());
        let Some(entry) = self.reconcile(key)?.filter(|it| it.record.stamp == stamp) else {
            return Ok(false);
        };
        if let (Place::Segment(location), true) = (entry.place, keep) {
            self.copy_to_quarantine(key, &entry.record, location, None)?;
        }
        if let Some(file) = hashed.find(key)? {
            self.announce_changes([(key, &file)])?;
            match keep && entry.place.is_folder() {
                true => hashed.set_aside(key, file.stamp)?,
                false => hashed.remove(key, file.stamp)?,
            };
            hashed.sync_removals_of(&[key])?;
        }
        let is_dropped = self.drop_entry(key, |now| now.record.stamp == stamp)?;
        if keep {
            // The file may be one that a client deleted, and must not come back after a failed sync.
            self.sync(&mut *self.lock_log()?)?;
        }
        Ok(is_dropped)
    }

    /// Logs a key's removal, if its entry is still the one that the caller means.
    pub(super) fn drop_entry(
        &self,
        key: &Key,
        is_meant: impl FnOnce(&Entry) -> bool,
    ) -> Result<bool, Error> {
        let mut log = self.lock_log()?;
        let Some(now) = self.entry(key)?.filter(is_meant) else {
            return Ok(false);
        };
        let removal = self.note(Kind::Removal, key, &now.record);
        self.append_note(&mut log, removal, Some(&now))
            .map(|()| true)
    }

    pub fn sync_removals(&self) -> Result<(), Error> {
        let synced = self.sync(&mut *self.lock_log()?);
        if self.context.has_lost_removals.swap(false, Ordering::AcqRel) {
            return Err(std::io::Error::other("a failed sync has undone some removals").into());
        }
        synced
    }
}
