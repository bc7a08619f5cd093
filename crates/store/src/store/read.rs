//! Reading a key's file, or only its record.

use std::io;

use thumbring_ring::{FullRecord, Key, Record};

use super::Store;
use crate::disk::Wait;
use crate::error::Error;
use crate::hashed::file::{OpenFile, Opened};

impl Store {
    /// Opens a key's file or tombstone. After [`Error::Damaged`], call [`Store::verified`], which
    /// moves the file to quarantine.
    pub fn read_full(&self, key: &Key, wait: Wait) -> Result<Option<OpenFile>, Error> {
        match (self.packed.get(), wait) {
            (Some(packed), Wait::Never) => {
                packed.running().ok_or(Error::WouldBlock)?.read(key, wait)
            }
            (Some(packed), Wait::ForDisk) => packed.run(|engine| engine.read(key, wait)),
            (None, _) => {
                self.in_format_1(self.hashed.read(key, wait), || self.read_full(key, wait))
            }
        }
    }

    /// As [`Store::read_full`], but it refuses a file with attributes, since a copy would lack them.
    pub fn read(&self, key: &Key, wait: Wait) -> Result<Option<Opened>, Error> {
        let Some(OpenFile { record, contents }) = self.read_full(key, wait)? else {
            return Ok(None);
        };
        if !record.attributes.is_empty() {
            let message = format!("{key} has attributes; read it with Store::read_full");
            return Err(io::Error::other(message).into());
        }
        let record = record.into_record();
        Ok(Some(Opened { record, contents }))
    }

    /// A key's record and attributes, without reading its bytes. The file may not be synced yet: see
    /// [`Store::durable_record`].
    pub fn peek_full(&self, key: &Key, wait: Wait) -> Result<Option<FullRecord>, Error> {
        match (self.packed.get(), wait) {
            (Some(packed), Wait::Never) => {
                packed.running().ok_or(Error::WouldBlock)?.peek(key, wait)
            }
            (Some(packed), Wait::ForDisk) => packed.run(|engine| engine.peek(key, wait)),
            (None, _) => {
                self.in_format_1(self.hashed.peek(key, wait), || self.peek_full(key, wait))
            }
        }
    }

    /// As [`Store::peek_full`], without the attributes.
    pub fn peek(&self, key: &Key, wait: Wait) -> Result<Option<Record>, Error> {
        record_of(self.peek_full(key, wait))
    }

    /// A key's record, once its file is synced. A file with a damaged trailer goes to quarantine.
    pub fn durable_record(&self, key: &Key) -> Result<Option<Record>, Error> {
        match self.packed.get() {
            Some(packed) => record_of(packed.run(|engine| engine.durable_record(key))),
            None => self.in_format_1(record_of(self.hashed.durable_record(key)), || {
                self.durable_record(key)
            }),
        }
    }

    /// As [`Store::durable_record`], but it fails rather than wait for the disk or for a write.
    pub fn try_durable_record(&self, key: &Key) -> Result<Option<Record>, Error> {
        record_of(match self.packed.get() {
            Some(packed) => packed
                .running()
                .ok_or(Error::WouldBlock)?
                .try_durable_record(key),
            None => self.in_format_1(self.hashed.try_durable_record(key), || {
                Err(Error::WouldBlock)
            }),
        })
    }

    /// As [`Store::durable_record`], but every byte is checked too.
    pub fn verified(&self, key: &Key) -> Result<Option<Record>, Error> {
        match self.packed.get() {
            Some(packed) => record_of(packed.run(|engine| engine.verified(key))),
            None => self.in_format_1(record_of(self.hashed.verified(key)), || self.verified(key)),
        }
    }

    /// An answer from the hashed folders alone stands only if the store is still in format 1 after it.
    /// Otherwise the file may just have moved into a segment.
    pub(super) fn in_format_1<T>(&self, answer: T, again: impl FnOnce() -> T) -> T {
        self.packed.get().map_or(answer, |_| again())
    }
}

fn record_of(found: Result<Option<FullRecord>, Error>) -> Result<Option<Record>, Error> {
    Ok(found?.map(FullRecord::into_record))
}
