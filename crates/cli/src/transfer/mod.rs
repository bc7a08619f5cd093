//! `thumbring import` and `thumbring export`.
//!
//! Each begins with one listing of the cluster, so that no file needs a request to be skipped.
//! Whether a file has changed is judged by its checksum, never by its size and time alone.
//!
//! - `layout`: where an export puts a key. `catalog`: what is known of many keys, kept on disk
//! - `remote`: the cluster. `link`: connections to it, and when to try again
//! - `tally`: progress, the summary and the exit status

pub mod args;
mod catalog;
pub mod export;
pub mod import;
mod layout;
mod link;
mod remote;
mod tally;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use thumbring_ring::{BLOCK_BYTES, Checksummer};
use tokio::runtime::{Builder, Runtime};

use crate::failure::Failure;

/// Files in flight, each on a connection of its own.
const AT_ONCE: usize = 64;
const DISK_THREADS: usize = 16;
/// The most of one file that is held in memory.
const CHUNK_BYTES: usize = 2 * BLOCK_BYTES;

/// One thread keeps up with a cluster, and leaves the other cores to it.
pub fn runtime() -> io::Result<Runtime> {
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(DISK_THREADS);
    builder.enable_all().build()
}

/// Why a file did not go through, which says what to do next.
#[derive(Debug)]
enum Setback {
    /// No file can go now. Wait, for as long as the cluster shows signs of life.
    Busy(String),
    /// Try this file a few more times.
    Passing(String),
    /// The local file is being written to, which says nothing about the cluster. Try it again.
    Changing,
    /// Name this file, and go on with the rest.
    Lasting(String),
    /// The rest would fare no better.
    Fatal(Failure),
}

impl Setback {
    fn into_cause(self) -> String {
        match self {
            Self::Busy(cause) | Self::Passing(cause) | Self::Lasting(cause) => cause,
            Self::Changing => "it changed while it was read".into(),
            Self::Fatal(failure) => failure.to_string(),
        }
    }
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Fatal(error.into()),
            _ => Self::Lasting(error.to_string()),
        }
    }
}

/// Starts `work` at once, on a thread that may wait for the disk.
fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> {
    let task = tokio::task::spawn_blocking(work);
    async {
        let result = task.await;
        result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    }
}

/// The chunk that begins at `offset`, of a file of `size` bytes.
fn chunk_at(file: &File, offset: u64, size: u64) -> io::Result<Vec<u8>> {
    let mut chunk = vec![0; (size - offset).min(CHUNK_BYTES as u64) as usize];
    file.read_exact_at(&mut chunk, offset).map(|()| chunk)
}

fn chunks(file: &File, size: u64) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    let offsets = (0..size).step_by(CHUNK_BYTES);
    offsets.map(move |offset| chunk_at(file, offset, size))
}

/// The checksum that the cluster would have for a file's first `size` bytes.
fn checksum_of(file: &File, size: u64) -> io::Result<u64> {
    let mut sums = Checksummer::default();
    for chunk in chunks(file, size) {
        sums.update(&chunk?);
    }
    Ok(total(sums))
}

fn total(sums: Checksummer) -> u64 {
    Checksummer::combine(&sums.finish())
}
