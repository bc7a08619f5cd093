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
//! | start | [`Store::open`], [`Store::sync_previous_run`], [`Store::build_index`] | `mod.rs`, `list.rs` |
//! | write | [`Store::draft`], [`Draft::write`], [`Draft::seal`], then [`Store::commit`] | `draft.rs`, `commit.rs` |
//! | read | [`Store::read`], [`Store::peek`], [`Store::durable_record`], [`Store::verified`] | `read.rs` |
//! | remove | [`Store::remove`], [`Store::set_aside`], [`Store::sync_removals`] | `remove.rs` |
//! | run anti-entropy or a scrub | [`Store::digest`], [`Store::list`] | `list.rs` |
//! | recover damaged files | [`Store::quarantined`], [`Store::salvage`] | `salvage.rs` |
//! | notice another program's changes | [`Store::audit`], [`Store::is_in_place`] | `audit.rs` |
//! | watch free space | [`Store::space`], [`Store::ensure_room`] | `space.rs` |
//!
//! # The modules
//!
//! Each module uses only those that are listed after it.
//!
//! - `store`: the interface above. It takes the locks, compares versions and keeps the index current
//! - [`snapshot`]: copying a data directory with hard links
//! - [`offline`]: reading a data directory with no store open
//! - `index`: a digest for each bucket of the ring. It is kept in memory and rebuilt at each start,
//!   so the files are the only truth
//! - `quarantine`: the files that failed a check
//! - `hashed`: the layout of one file for each key in hashed folders, and how those are synced
//! - `ballast`: space that is set aside so that deletes work on a full disk
//! - `directory`: the names in a data directory, its marker and its lock
//! - [`state_file`]: small JSON files that are replaced atomically. Proxies use these too
//! - `error`: why a call failed
//! - [`disk`]: the trait through which everything above reaches the filesystem
//!
//! # Adding a storage engine
//!
//! A new engine is a folder beside `hashed`, written against [`Disk`], and a field of [`Store`]. The
//! methods in `store/` then choose between the engines, and [`Draft`], [`Sealed`] and [`Reader`] hold
//! either engine's state. The node goes on calling the same methods.
//!
//! These parts assume one file for each key, so a new engine needs its own way to do each:
//!
//! - `store/draft.rs` and `store/commit.rs`, which write a trailer and rename the file into place
//! - `index`, whose buckets are folders, and `store/audit.rs`, which walks them
//! - `quarantine`, which moves a whole file
//! - [`offline`], through which `export --from-data` finds files. It would miss a new engine's.
//!
//! The marker then needs a new format number. [`Options`] is released and cannot gain a field, so an
//! engine's settings go in a new type beside it.

mod ballast;
mod compat;
mod directory;
pub mod disk;
mod error;
mod hashed;
mod index;
pub mod offline;
mod packed;
mod quarantine;
pub mod snapshot;
pub mod state_file;
mod store;

pub use directory::{Directory, Marker, OpenError};
pub use disk::{Disk, OsDisk, Space, Wait};
pub use error::Error;
pub use hashed::file::{Contents, Opened, Reader, inspect, inspect_on};
pub use index::OutsideChange;
pub use quarantine::{Flaw, Quarantined};
pub use store::{
    Check, Compaction, Draft, Frozen, Listing, Options, Packing, Sealed, SegmentUsage, Store, Usage,
};
