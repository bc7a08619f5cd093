//! The proxy: every request enters here and is routed to the nodes that own its key.
//!
//! ```text
//! http -> public -> files -> cache
//!      \-> admin          -> cluster -> nodes
//!                         -> origin
//!         public -> variants -> files
//! ```
//!
//! - `http`: what the Pingora listeners share. `public` and `admin` hold their routes.
//! - `files`: a key's file from wherever it is, and writes that keep every cache in step
//! - `variants`: resized pictures and cards, and their pool and folder. `templates` keeps what
//!   cards are drawn from.
//! - `lifecycle`: starting, reloading, upgrading and stopping. `preflight` says whether a start
//!   would work.

mod access_log;
mod admin;
mod cache;
pub mod config;
mod files;
mod http;
mod lifecycle;
mod metrics;
pub mod preflight;
mod public;
pub mod signing;
pub mod templates;
mod variants;

use std::sync::Arc;

use arc_swap::ArcSwap;

pub use lifecycle::{Order, run};

/// What both listeners work with.
struct Shared {
    config: ArcSwap<config::ProxyConfig>,
    files: Arc<files::Files>,
    variants: Option<variants::Variants>,
    log: Arc<access_log::AccessLog>,
}
