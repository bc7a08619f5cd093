//! One node's disk: the latest version of each key, written atomically and checked when read.
//!
//! This crate knows nothing of the network, of other nodes or of async code. Every call may wait for
//! the disk, except those that are given [`Wait::Never`] and those whose docs say otherwise.
//!
//! # The interface
//!
//! A node locks a [`Directory`], opens a [`Store`] on it, and then uses only the methods of `Store`.
//! They deal in keys, records and spans of the ring, and do not show how the bytes are laid out.
//!
//! | To | Call | In `store/` |
//! |---|---|---|
//! | start | [`Store::open_with`], [`Store::sync_previous_run`], [`Store::build_index`] | `mod.rs` |
//! | watch free space | [`Store::space`], [`Store::ensure_room`] | `mod.rs` |
//! | write | [`Store::seal_bytes`] or [`Store::draft`], then [`Store::commit_all`] | `write.rs` |
//! | remove | [`Store::remove`], [`Store::set_aside`], [`Store::sync_removals`] | `write.rs` |
//! | read | [`Store::read_full`], [`Store::peek_full`], [`Store::durable_record`], [`Store::verified`] | `read.rs` |
//! | run anti-entropy or a scrub | [`Store::digest`], [`Store::list`] | `list.rs` |
//! | notice another program's changes | [`Store::audit`], [`Store::is_in_place`] | `list.rs` |
//! | recover damaged files | [`Store::quarantined`], [`Store::salvage`] | `salvage.rs` |
//! | keep format 2 in shape | [`Store::maintain`], [`Store::begin_compaction`], [`Store::pack`] | `packing.rs` |
//!
//! # The modules
//!
//! Each module uses only those that are listed after it.
//!
//! - `store`: the interface above. Each method chooses an engine by the directory's format
//! - [`snapshot`]: copying a data directory with hard links
//! - [`offline`]: reading a data directory with no store open
//! - `packed`: the engine of format 2, which keeps small files in segments and indexes every key
//! - `hashed`: the engine of format 1, with one file for each key. Format 2 uses it for large files
//! - `ballast`: space that is set aside so that deletes work on a full disk
//! - `directory`: the names in a data directory, its marker and its lock
//! - [`state_file`]: small JSON files that are replaced atomically. Proxies use these too
//! - `error`: why a call failed
//! - [`disk`]: the trait through which everything above reaches the filesystem

mod ballast;
mod compat;
mod directory;
pub mod disk;
mod error;
mod hashed;
pub mod offline;
mod packed;
pub mod snapshot;
pub mod state_file;
mod store;

pub use directory::{Directory, Marker, OpenError};
pub use disk::{Disk, OsDisk, Space, Wait};
pub use error::Error;
pub use hashed::engine::{Check, Listing, Options};
pub use hashed::file::{Contents, OpenFile, Opened, Reader, inspect, inspect_on};
pub use hashed::index::OutsideChange;
pub use hashed::quarantine::{Flaw, Quarantined};
pub use packed::context::Packing;
pub use packed::engine::compact::Compaction;
pub use packed::engine::freeze::Frozen;
pub use store::{Draft, Sealed, SegmentUsage, Store, Usage};
