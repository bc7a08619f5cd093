//! Holding an upload until it is acknowledged, so that it can be sent to a second owner.
//!
//! No node hears of an upload until all of it has arrived, so an abandoned one changes nothing.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use http::StatusCode;
use thumbring_protocol::client::{CHUNK_BYTES, Payload};
use thumbring_ring::Checksummer;

use crate::config::ProxyConfig;
use crate::http::exchange::within;
use crate::http::refusal::Refusal;

/// Once uploads hold this much memory between them, even small ones go to disk.
const MEMORY_BYTES: u64 = 32 << 20;

/// The bytes that all uploads in flight hold.
#[derive(Default)]
pub struct Budget {
    all: AtomicU64,
    in_memory: AtomicU64,
}

impl Budget {
    /// Refuses an upload of this length now, rather than once it has been sent.
    pub fn expect(&self, config: &ProxyConfig, length: u64) -> Result<(), Refusal> {
        let limit = config.limits.upload_budget(config.uploads.max_size);
        match self.all.load(Ordering::Relaxed).saturating_add(length) <= limit {
            true => Ok(()),
            false => Err(Refusal::unavailable(
                "too many bytes of uploads are in flight",
            )),
        }
    }
}

/// A part of a total, which is given back when this is dropped.
struct Share<'a>(&'a AtomicU64, u64);

impl Share<'_> {
    /// Returns the new total.
    fn grow(&mut self, bytes: u64) -> u64 {
        self.1 += bytes;
        self.0.fetch_add(bytes, Ordering::Relaxed) + bytes
    }

    fn clear(&mut self) {
        self.0
            .fetch_sub(std::mem::take(&mut self.1), Ordering::Relaxed);
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.clear();
    }
}

/// Keeps one chunk in memory, and the rest in a file with no name, which no crash can leave behind.
pub struct Spool<'a> {
    config: &'a ProxyConfig,
    budget: &'a Budget,
    file: Option<File>,
    unwritten: Vec<u8>,
    checksummer: Checksummer,
    all: Share<'a>,
    in_memory: Share<'a>,
}

pub struct Spooled<'a> {
    pub payload: Payload,
    pub checksum: u64,
    _shares: [Share<'a>; 2],
}

impl<'a> Spool<'a> {
    pub fn new(config: &'a ProxyConfig, budget: &'a Budget) -> Self {
        Self {
            config,
            budget,
            file: None,
            unwritten: Vec::new(),
            checksummer: Checksummer::default(),
            all: Share(&budget.all, 0),
            in_memory: Share(&budget.in_memory, 0),
        }
    }

    pub fn length(&self) -> u64 {
        self.all.1
    }

    pub async fn push(&mut self, chunk: Bytes) -> Result<(), Refusal> {
        let length = chunk.len() as u64;
        within(self.length() + length, self.config.uploads.max_size)?;
        self.budget.expect(self.config, length)?;
        self.all.grow(length);
        self.checksummer.update(&chunk);
        self.unwritten.extend_from_slice(&chunk);
        if self.in_memory.grow(length) > MEMORY_BYTES || self.unwritten.len() > CHUNK_BYTES {
            self.file = Some(self.write_out().await?);
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Spooled<'a>, Refusal> {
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
            _shares: [self.all, self.in_memory],
        })
    }

    async fn write_out(&mut self) -> Result<File, Refusal> {
        let (file, folder) = (self.file.take(), self.config.state.clone());
        let bytes = std::mem::take(&mut self.unwritten);
        let write = move || {
            let mut file = file.map_or_else(|| tempfile::tempfile_in(folder), Ok)?;
            file.write_all(&bytes).map(|()| file)
        };
        let written = tokio::task::spawn_blocking(write).await;
        self.in_memory.clear();
        written
            .unwrap_or_else(|crash| Err(crash.into()))
            .map_err(|error| {
                tracing::error!(
                    "cannot hold an upload in {}: {error}",
                    self.config.state.display()
                );
                let status = match error.kind() {
                    io::ErrorKind::StorageFull => StatusCode::INSUFFICIENT_STORAGE,
                    _ => StatusCode::INTERNAL_SERVER_ERROR,
                };
                Refusal::new(
                    status,
                    format!("the proxy cannot hold the upload: {}", error.kind()),
                )
            })
    }
}
