//! Keys, versions, placement and ring states: Thumbring's decisions, as pure functions.
//!
//! This crate must not know any I/O, clock or async runtime.
//!
//! - [`Key`], [`Version`] and [`Record`] name a file and say which write it came from.
//! - [`Attributes`] are what a front end stores about a file. A [`FullRecord`] keeps them with its record.
//! - A [`Layout`] lists nodes, and a [`Ring`] places keys on them.
//! - A [`RingState`] is what a cluster agrees on, and holds the rules for changing it. An
//!   [`Acceptor`] is one node's part in that agreement, which is Paxos.
//! - [`Rings`] merges the current and previous rings into one table for routing.
//! - A [`Tally`] turns owners' answers into a [`ReadOutcome`].
//! - A [`Span`] is a range of the ring, and a [`Digest`] summarises its files for anti-entropy.
//!
//! The *settled* ring is the last one whose migration has finished, so its owners hold every file.
//! During a migration that is the previous ring, and at any other time the current one.
//!
//! ```
//! use thumbring_ring::{Key, Layout, Ring};
//!
//! let ring = Ring::new(&Layout::of(&["a", "b", "c"]));
//! let key = Key::from_path(b"/cat.png").unwrap();
//! let owners: Vec<_> = ring.owners(key.position()).map(|id| id.as_str()).collect();
//! assert_eq!(owners, ["c", "a"]);
//! ```

mod agreement;
mod attributes;
mod compat;
mod format;
mod key;
mod layout;
mod placement;
mod read;
mod record;
mod rings;
mod span;
mod span_set;
mod state;
mod text;
mod version;

pub use agreement::{Acceptor, Ballot, Proposal};
pub use attributes::{
    Attributes, AttributesError, FullRecord, MAX_ATTRIBUTE_BYTES, MAX_STORED_ATTRIBUTE_BYTES,
};
pub use format::NeedsUpgrade;
pub use key::{Key, KeyError, MAX_EXACT_KEY_BYTES, MAX_KEY_BYTES, Namespace};
pub use layout::{Layout, LayoutError, Member, NodeId, Placement};
pub use placement::Ring;
pub use read::{Answer, NodeState, ReadOutcome, Tally};
pub use record::{BLOCK_BYTES, Checksummer, MAX_CONTENT_TYPE_BYTES, MAX_FILE_BYTES, Record};
pub use rings::{Owner, Rings};
pub use span::{Digest, Span};
pub use span_set::SpanSet;
pub use state::{ChangeError, DiskId, FIRST_FORMAT, Phase, RING_FORMAT, RingState};
pub use text::ParseError;
pub use version::{HybridClock, Stamp, Version};

// Released names.
#[doc(hidden)]
pub use {HybridClock as Clock, NodeState as Standing, ReadOutcome as Verdict};
