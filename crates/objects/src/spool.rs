//! Holding an upload until it is acknowledged, so that it can be sent to a second owner.
//!
//! No node hears of an upload until all of it has arrived, so an abandoned upload changes nothing.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use thumbring_config::Size;
use thumbring_protocol::client::{CHUNK_BYTES, Payload};
use thumbring_ring::{Checksummer, Record, Stamp, Version};

use crate::Objects;
use crate::error::Error;
use crate::settings::Settings;
use crate::share::Share;
use crate::spill::blocking;

/// Once uploads hold this much memory between them, even small ones go to disk.
const MEMORY_BYTES: u64 = 32 << 20;

/// The bytes that all uploads in flight hold.
#[derive(Default)]
pub(crate) struct UploadBudget {
    all: AtomicU64,
    /// S3 has a budget of its own, so that its large uploads cannot shut out the plain listener's.
    of_s3: AtomicU64,
    in_memory: AtomicU64,
}

#[derive(Clone, Copy)]
struct Limits {
    /// For one upload.
    max_size: Size,
    /// For all uploads in flight.
    budget: Size,
}

impl Limits {
    fn of_plain(settings: &Settings) -> Self {
        Self {
            max_size: settings.max_size,
            budget: settings.upload_budget,
        }
    }

    /// The budget always has room for one upload of the largest size.
    fn up_to(max_size: Size, settings: &Settings) -> Self {
        let budget = settings.s3.as_ref().map(|s3| s3.upload_budget);
        let budget = budget.unwrap_or(settings.upload_budget).max(max_size);
        Self { max_size, budget }
    }
}

/// Collects the body of an upload. It keeps one chunk in memory, and the rest in a file with no
/// name, which no crash can leave behind.
pub struct Spool<'a> {
    settings: Arc<Settings>,
    limits: Limits,
    file: Option<File>,
    unwritten: Vec<u8>,
    checksummer: Checksummer,
    all: Share<&'a AtomicU64>,
    in_memory: Share<&'a AtomicU64>,
}

/// A whole body, ready for [`Objects::put`]. It counts against the upload budget until it is dropped.
pub struct Spooled<'a> {
    pub(crate) payload: Payload,
    pub(crate) checksum: u64,
    _shares: Option<[Share<&'a AtomicU64>; 2]>,
}

impl Objects {
    /// Starts to collect an upload.
    pub fn spool(&self) -> Spool<'_> {
        let settings = self.settings();
        self.spool_within(
            Limits::of_plain(&settings),
            &self.upload_budget.all,
            settings,
        )
    }

    /// Starts to collect an upload with the caller's own size limit. It counts against S3's budget.
    pub fn spool_up_to(&self, max_size: Size) -> Spool<'_> {
        let settings = self.settings();
        let limits = Limits::up_to(max_size, &settings);
        self.spool_within(limits, &self.upload_budget.of_s3, settings)
    }

    fn spool_within<'a>(
        &'a self,
        limits: Limits,
        in_flight: &'a AtomicU64,
        settings: Arc<Settings>,
    ) -> Spool<'a> {
        Spool {
            settings,
            limits,
            file: None,
            unwritten: Vec::new(),
            checksummer: Checksummer::default(),
            all: Share::of(in_flight),
            in_memory: Share::of(&self.upload_budget.in_memory),
        }
    }

    /// Fails if an upload of this length would not fit, so that its client need not send it.
    pub fn check_upload_length(&self, length: u64) -> Result<(), Error> {
        let limits = Limits::of_plain(&self.settings.load());
        check_room(limits, &self.upload_budget.all, 0, length)
    }

    /// As [`Objects::check_upload_length`], for [`Objects::spool_up_to`].
    pub fn check_length_up_to(&self, length: u64, max_size: Size) -> Result<(), Error> {
        let limits = Limits::up_to(max_size, &self.settings.load());
        check_room(limits, &self.upload_budget.of_s3, 0, length)
    }
}

/// Whether an upload of `so_far` bytes may grow by `more`.
fn check_room(limits: Limits, in_flight: &AtomicU64, so_far: u64, more: u64) -> Result<(), Error> {
    if so_far + more > limits.max_size.0 {
        Err(Error::TooLarge(limits.max_size))
    } else if in_flight.load(Ordering::Relaxed).saturating_add(more) > limits.budget.0 {
        Err(Error::Overloaded("too many bytes of uploads are in flight"))
    } else {
        Ok(())
    }
}

impl<'a> Spool<'a> {
    /// The bytes so far.
    pub fn length(&self) -> u64 {
        self.all.bytes()
    }

    /// Adds the next piece of the body.
    pub async fn push(&mut self, chunk: Bytes) -> Result<(), Error> {
        let length = chunk.len() as u64;
        check_room(self.limits, self.all.total(), self.length(), length)?;
        self.all.grow(length);
        self.checksummer.update(&chunk);
        self.unwritten.extend_from_slice(&chunk);
        if self.in_memory.grow(length) > MEMORY_BYTES || self.unwritten.len() > CHUNK_BYTES {
            self.file = Some(self.write_out().await?);
        }
        Ok(())
    }

    /// Ends the body.
    pub async fn finish(mut self) -> Result<Spooled<'a>, Error> {
        let payload = match self.file {
            None => Payload::Memory(std::mem::take(&mut self.unwritten).into()),
            Some(_) => Payload::Spooled {
                file: Arc::new(self.write_out().await?),
                length: self.length(),
            },
        };
        Ok(Spooled {
            payload,
            checksum: Checksummer::combine(&self.checksummer.finish()),
            _shares: Some([self.all, self.in_memory]),
        })
    }

    async fn write_out(&mut self) -> Result<File, Error> {
        let (file, folder) = (self.file.take(), self.settings.spool_folder.clone());
        let bytes = std::mem::take(&mut self.unwritten);
        let write = move || {
            let mut file = file.map_or_else(|| tempfile::tempfile_in(folder), Ok)?;
            file.write_all(&bytes).map(|()| file)
        };
        let written = blocking(write).await;
        self.in_memory.clear();
        written.map_err(|error| {
            let folder = self.settings.spool_folder.display();
            tracing::error!("cannot hold an upload in {folder}: {error}");
            Error::Spool(error.kind())
        })
    }
}

impl Spooled<'_> {
    /// A record of this body that never expires and has no version yet.
    pub(crate) fn record(&self, content_type: String, modified: u64) -> Record {
        Record {
            stamp: Stamp {
                version: Version::default(),
                deleted: false,
            },
            length: self.payload.length(),
            checksum: self.checksum,
            modified,
            expires: None,
            lasting: false,
            content_type,
        }
    }
}

/// For a small body that the caller has bounded itself. No limit or budget applies to it.
impl From<Bytes> for Spooled<'_> {
    fn from(bytes: Bytes) -> Self {
        let mut checksummer = Checksummer::default();
        checksummer.update(&bytes);
        Self {
            payload: Payload::Memory(bytes),
            checksum: Checksummer::combine(&checksummer.finish()),
            _shares: None,
        }
    }
}
