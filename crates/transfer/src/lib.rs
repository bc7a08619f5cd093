//! Importing folders into a Thumbring cluster, and exporting its files.
//!
//! This crate parses no arguments, and it prints nothing. A caller passes plain options and a
//! [`Reporter`], which hears of progress and warnings. A run returns a [`Summary`] only if it left
//! nothing undone, and an [`Error`] otherwise.
//!
//! A run begins with one listing of the cluster, so skipping a file costs no request. A file's
//! checksum decides whether it has changed, never its size and time alone.
//!
//! - [`import`] uploads a folder. [`export`] fills one, from a cluster or from data directories.
//! - [`client`] calls a proxy's admin and public listeners. The other commands use it too.
//! - `format` says where an export puts each key. `catalog` keeps a manifest or a listing on disk.
//! - `progress` counts the files and calls the [`Reporter`]. `error` says what to try again.
//! - `disk` reads and checksums local files. [`printable`] makes names safe to show.

mod catalog;
pub mod client;
mod disk;
mod error;
pub mod export;
mod format;
pub mod import;
pub mod printable;
mod progress;

use std::io;

use tokio::runtime::{Builder, Runtime};

pub use error::Error;
pub use progress::{Reporter, Summary};

/// Each of them has a connection of its own.
const FILES_IN_FLIGHT: usize = 64;

/// A runtime for imports and exports. One thread keeps up with a cluster, and leaves the other
/// cores to the cluster.
pub fn runtime() -> io::Result<Runtime> {
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(disk::THREADS);
    builder.enable_all().build()
}
