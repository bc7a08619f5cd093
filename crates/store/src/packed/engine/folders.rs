//! Keeping the index in step with the hashed folders, which hold the large files and those of format 1.
//!
//! A change to a file takes three steps: an intent is synced to the log, the folder is changed and
//! synced, and a pointer or a removal is logged. After a crash the key is *unsettled*, and the folder
//! decides. A difference on any other key is the work of another program, and is reported.
//!
//! *Adoption* is the walk that adds the folders' files to a new index. The store serves meanwhile: for
//! a key that the walk has not reached, it looks in the folder.

use std::collections::BTreeSet;

use thumbring_ring::{Digest, FullRecord, Key, Record, Span};

use super::{Engine, unavailable};
use crate::error::{Error, Outcome};
use crate::hashed::engine::{Check, Sealed};
use crate::hashed::index::OutsideChange;
use crate::packed::index::entry::{Entry, Place};
use crate::packed::index::summary::BITS;
use crate::packed::segment::record::Kind;

const FILES_AT_ONCE: usize = 512;

/// A file for the hashed folders. If the engine stops during its commit, the next engine can finish.
pub(crate) struct Large {
    key: Key,
    record: FullRecord,
    /// `None` once the hashed engine has taken it.
    sealed: Option<Sealed>,
    /// What the key had before that.
    before: Option<Record>,
}

impl From<Sealed> for Large {
    fn from(sealed: Sealed) -> Self {
        let (key, record) = (sealed.key.clone(), sealed.record.clone());
        Self {
            key,
            record,
            sealed: Some(sealed),
            before: None,
        }
    }
}

impl Engine {
    /// Commits files that are sealed in `tmp/`.
    pub fn commit_to_folders(&self, files: &mut [&mut Large]) -> Vec<Outcome> {
        let _ = self.keep_buffer_bounded();
        let _stripes = self
            .context
            .lock_stripes(files.iter().map(|it| it.key.position()));
        let (mut outcomes, mut winners) = (Vec::new(), Vec::new());
        for (at, file) in files.iter().enumerate() {
            let held = self
                .reconcile(&file.key)
                .map(|entry| entry.map(|it| it.record.into_record()));
            outcomes.push(held.and_then(|held| {
                let is_newer = held.as_ref().is_none_or(|it| it.stamp < file.record.stamp);
                match (&file.sealed, is_newer) {
                    (Some(_), true) => winners.push(at),
                    (Some(_), false) => {}
                    (None, true) => return Err(unavailable()),
                    (None, false) => return Ok(file.before.clone()),
                }
                Ok(held)
            }));
        }
        let changes = winners
            .iter()
            .map(|&at| (&files[at].key, &files[at].record));
        if let Err(error) = self.announce_changes(changes) {
            winners
                .iter()
                .for_each(|&at| outcomes[at] = Err(error.duplicate()));
            return outcomes;
        }
        let sealed = winners
            .iter()
            .filter_map(|&at| files[at].sealed.take())
            .collect();
        for (at, replaced) in winners
            .into_iter()
            .zip(self.context.hashed.commit_all(sealed))
        {
            let (file, held) = (
                &mut *files[at],
                std::mem::replace(&mut outcomes[at], Ok(None)),
            );
            outcomes[at] = replaced.and_then(|replaced| {
                file.before = held?.into_iter().chain(replaced).max_by_key(|it| it.stamp);
                self.reconcile(&file.key).map(|_| file.before.clone())
            });
        }
        if let Err(error) = self.sync_pointers() {
            outcomes.fill_with(|| Err(error.duplicate()));
        }
        outcomes
    }

    /// Logs an intent for each key, durably. The caller holds their stripes.
    pub(super) fn announce_changes<'a>(
        &self,
        changes: impl IntoIterator<Item = (&'a Key, &'a FullRecord)>,
    ) -> Result<(), Error> {
        let intents: Vec<_> = changes
            .into_iter()
            .map(|(key, record)| self.note(Kind::Intent, key, record))
            .collect();
        if !intents.is_empty() {
            let (mut log, hashed) = (self.lock_log()?, &self.context.hashed);
            hashed.with_ballast(|| self.append(&mut log, &intents, hashed.fsync()))?;
            log.unsettled
                .extend(intents.into_iter().map(|it| it.header.key));
        }
        Ok(())
    }

    pub(super) fn reconcile_key(&self, key: &Key) -> Result<Option<Entry>, Error> {
        let _stripe = self.context.lock_stripe(key.position());
        let entry = self.reconcile(key)?;
        if entry.as_ref().is_some_and(|it| it.place.is_folder()) {
            self.sync_pointers()?;
        }
        Ok(entry)
    }

    /// Reads go by the index alone. So a file counts as durable only once its pointer is.
    fn sync_pointers(&self) -> Result<(), Error> {
        match self.context.hashed.fsync() {
            true => self.sync(&mut *self.lock_log()?),
            false => Ok(()),
        }
    }

    /// Makes a key's entry agree with its folder, and returns it. The caller holds the key's stripe.
    pub(super) fn reconcile(&self, key: &Key) -> Result<Option<Entry>, Error> {
        let (hashed, position) = (&self.context.hashed, key.position());
        let (file, is_adopted) = (hashed.find(key)?, self.is_adopted(position));
        let mut log = self.lock_log()?;
        let (entry, is_unsettled) = (self.entry(key)?, log.unsettled.contains(key));
        if is_unsettled && file.is_none() {
            // The file may have been deleted by a step whose sync failed or never came.
            hashed.sync_removals_of(&[key])?;
        }
        let held = entry
            .as_ref()
            .map(|it| (it.place.is_folder(), it.record.stamp));
        let (note, change) = match (&entry, held, file) {
            (Some(entry), Some((true, _)), None) => {
                let change = (!hashed.has_quarantined(position)).then_some(OutsideChange::Removed);
                (self.note(Kind::Removal, key, &entry.record), change)
            }
            (_, Some((false, stamp)), Some(file)) if file.stamp <= stamp => {
                log.unsettled.insert(key.clone());
                return Ok(entry);
            }
            (None, _, Some(record)) if !is_adopted && !is_unsettled => {
                // A rebuild would find this file in the same way, so the log needs no pointer.
                let entry = Some(Entry {
                    record,
                    place: Place::Folder(None),
                });
                self.index.replace(key, None, entry.as_ref());
                return Ok(entry);
            }
            (_, _, Some(file)) if held != Some((true, file.stamp)) => {
                let is_expected = !is_adopted && held.is_none_or(|(_, stamp)| stamp < file.stamp);
                (
                    self.note(Kind::Pointer, key, &file),
                    (!is_expected).then_some(OutsideChange::Replaced),
                )
            }
            _ => {
                log.unsettled.remove(key);
                return Ok(entry);
            }
        };
        if let Some(change) = change.filter(|_| !is_unsettled) {
            hashed.report(position, change);
        }
        self.append_note(&mut log, note, entry.as_ref())?;
        self.entry(key)
    }

    /// Reconciles the start of a span, up to about `enough` files. Returns that part, and the
    /// positions in it whose files had damaged trailers.
    pub(super) fn reconcile_span(
        &self,
        span: Span,
        enough: usize,
    ) -> Result<(Span, Vec<u64>), Error> {
        let (found, rest) = self.context.hashed.list(span, Check::Trailers, enough)?;
        let span = Span {
            first: span.first,
            last: rest.map_or(span.last, |rest| rest.first - 1),
        };
        let part_of =
            |position: u64| span.intersect(Span::with_prefix(position >> (64 - BITS), BITS));
        let mut parts: BTreeSet<(u64, u64)> = BTreeSet::new();
        let with_files = found
            .entries
            .iter()
            .filter_map(|it| part_of(it.0.position()));
        parts.extend(with_files.map(|it| (it.first, it.last)));
        let summary = self.index.summary.lock();
        parts.extend(
            summary
                .parts_where(span, |it| it.in_folders > 0)
                .map(|it| (it.0.first, it.0.last)),
        );
        drop(summary);

        for (first, last) in parts {
            let part = Span { first, last };
            let files =
                &found.entries[found.entries.partition_point(|it| it.0.position() < first)..];
            let files = &files[..files.partition_point(|it| it.0.position() <= last)];
            let digest: Digest = files
                .iter()
                .map(|(key, record)| Digest::of(key, record))
                .sum();
            if self.folder_digest(part) == (digest.entries(), digest.hash) {
                continue;
            }
            let indexed = self
                .entries(part)?
                .into_iter()
                .filter(|it| it.1.place.is_folder());
            let indexed: BTreeSet<_> = indexed
                .map(|(key, entry)| (key, entry.record.stamp))
                .collect();
            let files: BTreeSet<_> = files
                .iter()
                .map(|(key, record)| (key.clone(), record.stamp))
                .collect();
            for (key, _) in indexed.symmetric_difference(&files) {
                self.reconcile_key(key)?;
            }
        }
        Ok((span, found.damaged))
    }

    /// How many entries the buckets of a span have in the folders, and the hash of their digest.
    pub(super) fn folder_digest(&self, span: Span) -> (u64, u64) {
        let summary = self.index.summary.lock();
        let buckets = summary.within(span).iter();
        buckets.fold((0, 0), |sum, it| {
            (sum.0 + it.in_folders, sum.1.wrapping_add(it.folder_hash))
        })
    }

    pub fn is_adopted(&self, position: u64) -> bool {
        self.unadopted.lock().is_none_or(|first| position < first)
    }

    pub(super) fn adopt_key(&self, key: &Key) -> Result<(), Error> {
        match self.is_adopted(key.position()) {
            true => Ok(()),
            false => self.reconcile_key(key).map(drop),
        }
    }

    /// Takes adoption one step further.
    pub fn adopt_more(&self) -> Result<(), Error> {
        let _adopting = self.adopting.lock();
        let Some(first) = *self.unadopted.lock() else {
            return Ok(());
        };
        self.keep_buffer_bounded()?;
        let (done, _) = self.reconcile_span(
            Span {
                first,
                last: u64::MAX,
            },
            FILES_AT_ONCE,
        )?;
        *self.unadopted.lock() = done.last.checked_add(1);
        Ok(())
    }

    pub fn adopt_until(&self, position: u64) -> Result<(), Error> {
        while !self.is_adopted(position) {
            self.adopt_more()?;
        }
        Ok(())
    }

    /// Settles some keys, and deletes their superseded files. Returns whether to call again at once.
    pub fn settle(&self) -> Result<bool, Error> {
        let unsettled = &self
            .lock_log()?
            .unsettled
            .iter()
            .take(FILES_AT_ONCE)
            .cloned()
            .collect::<Vec<_>>();
        if unsettled.is_empty() || self.context.is_frozen() {
            return Ok(false);
        }
        let hashed = &self.context.hashed;
        let _stripes = self
            .context
            .lock_stripes(unsettled.iter().map(Key::position));
        let (mut superseded, mut failure) = (Vec::new(), None);
        for key in unsettled {
            match self.superseded_file(key) {
                Ok(file) => superseded.extend(file.map(|file| (key, file.stamp))),
                Err(error) => failure = Some(error),
            }
        }
        if !superseded.is_empty() {
            // The records that supersede the files must be durable first, even with syncs off.
            self.sync(&mut *self.lock_log()?)?;
            hashed.remove_durably(&superseded)?;
            let mut log = self.lock_log()?;
            superseded
                .iter()
                .for_each(|(key, _)| _ = log.unsettled.remove(key));
        }
        failure.map_or(Ok(unsettled.len() == FILES_AT_ONCE), Err)
    }

    /// A key's file in the folders, if a record in a segment has made it needless.
    fn superseded_file(&self, key: &Key) -> Result<Option<FullRecord>, Error> {
        let Some(entry) = self.reconcile(key)?.filter(|it| !it.place.is_folder()) else {
            return Ok(None);
        };
        let Some(file) = self.context.hashed.find(key)? else {
            return Ok(None);
        };
        if file.stamp == entry.record.stamp && self.find_damage(key, &entry)?.is_some() {
            // The file is the better of this version's two copies, so the index goes back to it.
            let mut log = self.lock_log()?;
            if self.entry(key)?.as_ref() == Some(&entry) {
                self.append_note(&mut log, self.note(Kind::Pointer, key, &file), Some(&entry))?;
            }
            return Ok(None);
        }
        Ok(Some(file))
    }
}

/// What is left of a span after its start.
pub(super) fn rest_of(span: Span, start: Span) -> Option<Span> {
    (start.last < span.last).then(|| Span {
        first: start.last + 1,
        ..span
    })
}
