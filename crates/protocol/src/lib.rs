//! What Thumbring's processes say to each other, and how they reach each other.
//!
//! This crate must not know how a node stores files, or what a proxy caches.
//!
//! The messages:
//!
//! - [`api`]: a node's routes, headers and messages. [`client`] calls them.
//! - [`link`]: the frames in which small requests share a connection. Older proxies use [`batch`].
//! - [`condition`] and [`loss`]: what a node reports of its faults, and of files that are lost.
//! - [`storage`]: a node's storage figures, compaction and snapshots.
//! - [`names`]: a node's keys in the order of their names, for listings.
//! - [`clock`]: readings of wall clocks, and how far to believe them.
//! - [`bus`]: everything kept in Redis. An [`Event`] is one entry in a node's inbox.
//! - [`admin`] and [`report`]: the JSON of a proxy's admin listener.
//! - [`public`]: the few parts of a proxy's public listener that import and export rely on.
//! - [`config`]: `nodes.yaml`, which every process reads.
//!
//! A node or a proxy reaches the outside world through a [`Host`], whose parts a test can replace:
//!
//! | Part | Trait | Real implementation |
//! |---|---|---|
//! | The time of day | [`time::WallClock`] | [`time::SystemClock`] |
//! | Other nodes | [`net::Network`] | [`net::Tcp`], with [`listen`] |
//! | Streams | [`bus::Broker`] | [`bus::Redis`] |
//!
//! A host also has a registry of [`metrics`]. [`single_flight`], [`key_locks`] and [`query`] are
//! small tools that nodes and proxies share.

pub mod admin;
pub mod api;
pub mod batch;
pub mod bus;
pub mod client;
pub mod clock;
mod compat;
pub mod condition;
pub mod config;
mod event;
mod host;
pub mod key_locks;
pub mod link;
pub mod listen;
pub mod loss;
pub mod metrics;
pub mod names;
pub mod net;
pub mod public;
mod put;
pub mod query;
pub mod report;
pub mod single_flight;
pub mod storage;
pub mod time;

pub use event::{Event, Fields, Reason};
pub use host::Host;

// Released paths.
#[doc(hidden)]
pub use compat::saved;
#[doc(hidden)]
pub use thumbring_config::Secret;
