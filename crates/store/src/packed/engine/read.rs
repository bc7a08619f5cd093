//! Reading a key, checking it, and moving a damaged record to quarantine.

use thumbring_ring::{FullRecord, Key};

use super::Engine;
use crate::disk::Wait;
use crate::error::{Error, UNREADABLE};
use crate::hashed::file::{OpenFile, read_at};
use crate::hashed::quarantine::Slice;
use crate::hashed::trailer::{self, checksum_bytes};
use crate::packed::index::entry::{Entry, Place};
use crate::packed::segment::read::{SegmentFile, data_of};
use crate::packed::segment::record::{Kind, payload_bytes};
use crate::packed::segment::{Location, path_of};

/// Each retry follows a write or a compaction that overtook the read.
const MAX_ATTEMPTS: usize = 8;
const GONE: &str = "its record is no longer in its segment";

impl Engine {
    pub fn read(&self, key: &Key, wait: Wait) -> Result<Option<OpenFile>, Error> {
        let in_segment =
            |file: &SegmentFile, at: Location| file.open(key, at.offset, at.length, wait);
        let in_folder = || self.context.hashed.read(key, wait);
        if wait == Wait::Never {
            return self.read_cached(key, in_segment, in_folder);
        }
        self.with_entry(key, in_folder, |_, at| {
            self.segment_of(at)?
                .map(|file| in_segment(&file, at))
                .transpose()
        })
    }

    pub fn peek(&self, key: &Key, wait: Wait) -> Result<Option<FullRecord>, Error> {
        let in_folder = || self.context.hashed.peek(key, wait);
        if wait == Wait::Never {
            return self.read_cached(key, |file, at| header_of(key, file, at), in_folder);
        }
        self.with_entry(key, in_folder, |entry, _| Ok(Some(entry.record.clone())))
    }

    pub fn try_durable_record(&self, key: &Key) -> Result<Option<FullRecord>, Error> {
        // A file in the folders is durable before the log says so, and only the log is sure of it.
        self.read_cached(key, |file, at| header_of(key, file, at), || Ok(None))
    }

    pub fn durable_record(&self, key: &Key) -> Result<Option<FullRecord>, Error> {
        Ok(self.durable_entry(key)?.map(|entry| entry.record))
    }

    fn durable_entry(&self, key: &Key) -> Result<Option<Entry>, Error> {
        let is_adopted = self.is_adopted(key.position());
        match self.entry(key)? {
            Some(entry) if is_adopted && !entry.place.is_folder() => Ok(Some(entry)),
            None if is_adopted => Ok(None),
            _ => self.reconcile_key(key),
        }
    }

    /// Uses only memory and the page cache. It leaves every doubt to a call that may wait.
    fn read_cached<T>(
        &self,
        key: &Key,
        in_segment: impl FnOnce(&SegmentFile, Location) -> Result<T, Error>,
        in_folder: impl FnOnce() -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        let read = || match self.index.cached_place(key)? {
            Place::Segment(at) => {
                let file = self.segments.file(
                    self.context.place(),
                    (at.segment, at.generation),
                    Wait::Never,
                );
                in_segment(&file.ok()??, at).ok()
            }
            Place::Folder(_) => in_folder().ok()?,
        };
        // During a migration, a new owner is asked for many keys in arcs that it has yet to get.
        let is_absent = || self.is_adopted(key.position()) && self.index.has_nothing_near(key);
        match read() {
            None if !is_absent() => Err(Error::WouldBlock),
            found => Ok(found),
        }
    }

    /// Reads a key from where the index says it is. Both readers give `None` if it is not there.
    fn with_entry<T>(
        &self,
        key: &Key,
        in_folder: impl Fn() -> Result<Option<T>, Error>,
        in_segment: impl Fn(&Entry, Location) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        for _ in 0..MAX_ATTEMPTS {
            // Asked first, since adoption may pass this key between the two questions.
            let is_adopted = self.is_adopted(key.position());
            let entry = self
                .index
                .get_and_cache(key)
                .map_err(|error| self.index_failed(error))?;
            let found = match &entry {
                None if is_adopted => return Ok(None),
                Some(
                    entry @ Entry {
                        place: Place::Segment(at),
                        ..
                    },
                ) => in_segment(entry, *at)?,
                _ => in_folder()?,
            };
            match entry.map(|entry| entry.place) {
                _ if found.is_some() => return Ok(found),
                Some(Place::Segment(at)) => self.check_segment(at.segment)?,
                Some(Place::Folder(_)) => _ = self.reconcile_key(key)?,
                None if self.entry(key)?.is_none() => return Ok(None),
                None => {}
            }
        }
        Err(Error::Damaged(GONE))
    }

    pub(super) fn segment_of(&self, at: Location) -> Result<Option<SegmentFile>, Error> {
        self.segments.file(
            self.context.place(),
            (at.segment, at.generation),
            Wait::ForDisk,
        )
    }

    /// As [`Engine::durable_record`], but every byte is checked too.
    pub fn verified(&self, key: &Key) -> Result<Option<FullRecord>, Error> {
        let entry = self.durable_entry(key)?;
        // The segment may be open and yet have lost its name.
        if let Some(Place::Segment(at)) = entry.as_ref().map(|it| it.place) {
            self.check_segment(at.segment)?;
        }
        match entry {
            Some(entry) if !self.check(key, &entry, true)? => self.durable_record(key),
            entry => Ok(entry.map(|entry| entry.record)),
        }
    }

    /// Whether every byte of an entry is right. A key that has just been written counts as right.
    pub(super) fn check(&self, key: &Key, entry: &Entry, quarantine: bool) -> Result<bool, Error> {
        if entry.place.is_folder() {
            let is_sound = self.context.hashed.check_file(key, quarantine)?;
            if !is_sound && quarantine {
                self.reconcile_key(key)?;
            }
            return Ok(is_sound);
        }
        if self.find_damage(key, entry)?.is_none() {
            return Ok(true);
        }
        let _stripe = self.context.lock_stripe(key.position());
        self.check_again(key, quarantine)
    }

    /// Reads a key's record in the log once more, and deals with it if it is still damaged. The caller
    /// holds the key's stripe.
    pub(super) fn check_again(&self, key: &Key, quarantine: bool) -> Result<bool, Error> {
        let Some(entry) = self.entry(key)? else {
            return Ok(true);
        };
        let Some((at, why)) = entry.place.location().zip(self.find_damage(key, &entry)?) else {
            return Ok(true);
        };
        self.check_segment(at.segment)?;
        if self.entry(key)?.as_ref() != Some(&entry) {
            return Ok(true);
        }
        if !quarantine {
            return Ok(false);
        }
        if entry.place.is_folder() || entry.record.stamp.deleted {
            self.write_again(key, &entry, why)?;
        } else {
            self.copy_to_quarantine(key, &entry.record, at, Some(why))?;
            // If compaction has moved the record meanwhile, it has just read it whole.
            self.drop_entry(key, |now| *now == entry)?;
        }
        self.sync(&mut *self.lock_log()?).map(|()| false)
    }

    /// What is wrong with the record in the log that an entry points to.
    pub(super) fn find_damage(
        &self,
        key: &Key,
        entry: &Entry,
    ) -> Result<Option<&'static str>, Error> {
        let Some(at) = entry.place.location() else {
            return Ok(None);
        };
        let check = || {
            let file = self.segment_of(at)?.ok_or(Error::Damaged(GONE))?;
            let header = file.whole(at.offset, at.length, Wait::ForDisk)?.0.header;
            Ok(header.key == *key && header.record.stamp == entry.record.stamp)
        };
        match check() {
            Ok(is_right) => Ok((!is_right).then_some(GONE)),
            Err(Error::Damaged(why)) => Ok(Some(why)),
            Err(error) => Err(error),
        }
    }

    /// A tombstone or a pointer has no bytes, so the index has all that is needed to mend it.
    fn write_again(&self, key: &Key, entry: &Entry, why: &str) -> Result<(), Error> {
        self.context.hashed.check_disk()?;
        let mut log = self.lock_log()?;
        if self.entry(key)?.as_ref() != Some(entry) {
            return Ok(());
        }
        tracing::error!("writing the record of {key} again from the index: {why}");
        let kind = if entry.place.is_folder() {
            Kind::Pointer
        } else {
            Kind::Data
        };
        let note = self.note(kind, key, &entry.record);
        self.append_note(&mut log, note, Some(entry))
    }

    /// Keeps a record in quarantine as a stored file. With no `flaw`, that file is closed at once.
    /// If the record cannot be read, quarantine keeps a link to its whole segment instead.
    pub(super) fn copy_to_quarantine(
        &self,
        key: &Key,
        record: &FullRecord,
        at: Location,
        flaw: Option<&'static str>,
    ) -> Result<(), Error> {
        let (hashed, length) = (&self.context.hashed, payload_bytes(record.length));
        let start = u64::from(at.offset) + u64::from(at.length - length);
        let read = |file: SegmentFile| read_at(&**file.file, start, length as usize, Wait::ForDisk);
        let payload = self
            .segment_of(at)
            .and_then(|file| file.map(read).transpose());
        let payload = match payload {
            Err(Error::Damaged(UNREADABLE)) if flaw.is_some() => {
                // Compaction renames under this lock, so the name still belongs to this generation.
                let _log = self.lock_log()?;
                let listed = self.segments.table().get(at.segment).map(|it| it.listed);
                let listed = listed.filter(|it| it.generation == at.generation);
                let seed = listed.ok_or(Error::Damaged(UNREADABLE))?.seed;
                let slice = Slice {
                    version: record.stamp.version,
                    seed,
                    offset: at.offset,
                    length: at.length,
                };
                return hashed.admit_slice(
                    key,
                    &self.context.root.join(path_of(at.segment)),
                    slice,
                );
            }
            Err(Error::Damaged(why)) if why != UNREADABLE => None,
            other => other?,
        };
        if payload.is_none() && flaw.is_none() {
            return Err(std::io::Error::other(format!("{key} moved while it was copied")).into());
        }
        // Even with no bytes left, the file tells the node which version it has lost.
        let payload = payload.unwrap_or_else(|| vec![0; length as usize]);
        let (checksums, body) = payload.split_at(checksum_bytes(record.length));
        let mut file = [body, checksums].concat();
        trailer::encode(key, record, &mut file);
        hashed.admit_copy(key, &file, flaw)
    }
}

fn header_of(key: &Key, file: &SegmentFile, at: Location) -> Result<FullRecord, Error> {
    data_of(key, file.header(at.offset, at.length, Wait::Never)?)
}
