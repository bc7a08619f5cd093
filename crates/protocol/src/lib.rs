//! What Thumbring's processes say to each other, and what they have in common.
//!
//! - [`api`] and [`batch`]: a node's routes, headers and messages. [`client`] calls them.
//! - [`condition`] and [`loss`]: what a node says of its faults, and of files that are lost.
//! - [`clock`]: how far to believe a wall clock.
//! - [`admin`] and [`report`]: the JSON of a proxy's admin listener.
//! - [`bus`]: everything kept in Redis. An [`Event`] is one entry in a node's inbox.
//! - [`config`]: reading YAML with exact errors, and `nodes.yaml` itself.
//! - [`saved`]: small state files. [`metrics`] and [`listen`]: process plumbing.
//! - [`single_flight`], [`key_locks`] and [`query`]: small tools that nodes and proxies share.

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
pub mod listen;
pub mod loss;
pub mod metrics;
pub mod net;
pub mod query;
pub mod report;
pub mod single_flight;
pub mod time;

pub use event::{Event, Fields, Reason};
pub use host::Host;

// Released paths.
#[doc(hidden)]
pub use compat::saved;
#[doc(hidden)]
pub use thumbring_config::Secret;
