//! One run of the log and its index, from opening them until they must be opened again.
//!
//! - `open`: loading the checkpoint and replaying the end of the log, or rebuilding the index
//! - `log`: appending records, and sealing segments
//! - `commit`: writing small files and tombstones, and removing keys
//! - `read`: reading and checking a key
//! - `folders`: keeping the index in step with the hashed folders
//! - `pack`: moving small files from those folders into segments
//! - `list`: digests and listings
//! - `checkpoint`: saving the index
//! - `watch`: noticing that another program has changed a segment
//! - `compact`: rewriting a segment without its dead records
//! - `no_journal`: the care that ext4 with no journal needs
//! - `freeze`: holding the segments still for a snapshot
//!
//! The last record for a key in the log decides what the key has. Records are ordered by segment and
//! then by offset, and compaction keeps that order.

mod checkpoint;
pub(crate) mod commit;
pub(crate) mod compact;
pub(crate) mod folders;
pub(crate) mod freeze;
mod list;
mod log;
mod no_journal;
mod open;
mod pack;
mod read;
mod watch;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering};

use parking_lot::{Mutex, MutexGuard};
use rustix::io::Errno;
use thumbring_ring::Key;

use self::checkpoint::Checkpoints;
use self::log::Log;
use super::context::Context;
use super::index::Index;
use super::index::entry::{Entry, Place};
use super::segment::Location;
use super::segment::record::{Header, Kind};
use super::table::Segments;
use crate::error::Error;

/// Why an engine takes no more writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    /// Its memory may differ from the disk. The checkpoint is still good.
    Reopen = 1,
    /// The index is damaged, or no longer describes the segments.
    Rebuild = 2,
}

pub(crate) struct Engine {
    context: Arc<Context>,
    pub index: Index,
    pub segments: Segments,
    /// Locked before the log.
    checkpoints: Mutex<Checkpoints>,
    log: Mutex<Log>,
    /// The first position whose files in the hashed folders may not be in the index yet.
    unadopted: Mutex<Option<u64>>,
    /// Held while adopting files.
    adopting: Mutex<()>,
    /// The segment that `watch` looks at next.
    watched: AtomicU32,
    is_compacting: AtomicBool,
    stop: AtomicU8,
}

/// The error of a call that came while the index was out of service.
pub(crate) fn unavailable() -> Error {
    let message = "the node is rebuilding its index; its partners serve its files meanwhile";
    Error::Io(io::Error::new(io::ErrorKind::ResourceBusy, message))
}

impl Engine {
    pub fn stopped(&self) -> Option<Stop> {
        match self.stop.load(Ordering::Acquire) {
            0 => None,
            1 => Some(Stop::Reopen),
            _ => Some(Stop::Rebuild),
        }
    }

    fn stop(&self, why: Stop) {
        self.stop.fetch_max(why as u8, Ordering::AcqRel);
    }

    /// Returns once a stopped engine has made its last change to the disk.
    pub fn wait_until_idle(&self) {
        drop((self.checkpoints.lock(), self.log.lock()));
    }

    fn lock_log(&self) -> Result<MutexGuard<'_, Log>, Error> {
        let log = self.log.lock();
        self.stopped().map_or(Ok(log), |_| Err(unavailable()))
    }

    /// Has the index rebuilt, unless the error is the machine's or the whole disk's.
    fn index_failed(&self, error: io::Error) -> Error {
        let is_passing = matches!(
            Errno::from_io_error(&error),
            Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)
        );
        let error = Error::from(error);
        if is_passing || matches!(error, Error::Full) || self.context.hashed.check_disk().is_err() {
            return error;
        }
        if self.stopped().is_none() {
            tracing::warn!("the index is damaged, and will be rebuilt: {error}");
        }
        self.stop(Stop::Rebuild);
        unavailable()
    }

    fn entry(&self, key: &Key) -> Result<Option<Entry>, Error> {
        self.index
            .get(key)
            .map_err(|error| self.index_failed(error))
    }

    /// Brings the index up to date with a record in the log. `before` is the key's entry.
    fn apply(&self, log: &mut Log, header: Header, at: Location, before: Option<&Entry>) {
        let Header {
            kind,
            key,
            record,
            written,
        } = header;
        let place = match kind {
            Kind::Data => Some(Place::Segment(at)),
            Kind::Pointer => Some(Place::Folder(Some(at))),
            Kind::Removal => None,
            Kind::Intent => {
                log.unsettled.insert(key);
                return;
            }
            Kind::Mark => return,
        };
        let after = place.map(|place| Entry { record, place });
        self.index.replace(&key, before, after.as_ref());
        let mut table = self.segments.table();
        table.supersede(
            before.and_then(|it| it.place.location()),
            at,
            place.is_some(),
            written,
        );
        if kind == Kind::Removal {
            table.edit(at.segment, |it| it.removal_bytes += u64::from(at.length));
        }
        if kind != Kind::Data {
            log.unsettled.remove(&key);
        } else if before.is_some_and(|it| it.place.is_folder()) {
            // The file that this record supersedes has yet to be deleted.
            log.unsettled.insert(key);
        }
    }
}
