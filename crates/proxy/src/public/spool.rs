//! Holding an upload until it is acknowledged, so that it can be sent to a second owner.
//!
//! No node hears of an upload until all of it has arrived, so an abandoned one changes nothing.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use thumbring_protocol::client::{CHUNK_BYTES, Payload};
use thumbring_protocol::config::Size;
use thumbring_ring::Checksummer;

use crate::http::exchange::within;
use crate::http::refusal::Refusal;

/// Keeps one chunk in memory, and the rest in a file with no name, which no crash can leave behind.
pub struct Spool<'a> {
    folder: &'a Path,
    limit: Size,
    file: Option<File>,
    unwritten: Vec<Bytes>,
    unwritten_bytes: usize,
    length: u64,
    checksummer: Checksummer,
}

impl<'a> Spool<'a> {
    pub fn new(folder: &'a Path, limit: Size) -> Self {
        Self {
            folder,
            limit,
            file: None,
            unwritten: Vec::new(),
            unwritten_bytes: 0,
            length: 0,
            checksummer: Checksummer::default(),
        }
    }

    pub async fn push(&mut self, chunk: Bytes) -> Result<(), Refusal> {
        self.length += chunk.len() as u64;
        within(self.length, self.limit)?;
        self.checksummer.update(&chunk);
        self.unwritten_bytes += chunk.len();
        self.unwritten.push(chunk);
        // A client that sends a byte at a time would otherwise cost far more than its bytes.
        if self.unwritten.len() > 256 {
            self.unwritten = vec![self.unwritten.concat().into()];
        }
        if self.unwritten_bytes > CHUNK_BYTES {
            self.file = Some(self.write_out().await?);
        }
        Ok(())
    }

    /// The bytes, and their checksum.
    pub async fn finish(mut self) -> Result<(Payload, u64), Refusal> {
        let payload = match (&self.file, self.unwritten.as_slice()) {
            (None, [only]) => Payload::Memory(only.clone()),
            (None, chunks) => Payload::Memory(chunks.concat().into()),
            (Some(_), _) => Payload::Spooled {
                file: Arc::new(self.write_out().await?),
                length: self.length,
            },
        };
        Ok((payload, Checksummer::combine(&self.checksummer.finish())))
    }

    async fn write_out(&mut self) -> Result<File, Refusal> {
        let (file, folder) = (self.file.take(), self.folder.to_owned());
        let chunks = std::mem::take(&mut self.unwritten);
        self.unwritten_bytes = 0;
        let write = move || {
            let mut file = file.map_or_else(|| tempfile::tempfile_in(folder), Ok)?;
            chunks.iter().try_for_each(|chunk| file.write_all(chunk))?;
            io::Result::Ok(file)
        };
        let written = tokio::task::spawn_blocking(write).await;
        written
            .unwrap_or_else(|crash| Err(crash.into()))
            .map_err(|error| {
                tracing::error!(
                    "cannot hold an upload in {}: {error}",
                    self.folder.display()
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
