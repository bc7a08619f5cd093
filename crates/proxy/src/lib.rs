//! The proxy's listeners and their front ends. Every request enters here.
//!
//! A front end parses a request, calls another crate, and writes the reply. This crate must not know
//! how a write reaches its owners, or how an object is cached.
//!
//! ```text
//! http -+-> web ---+-> thumbring_objects
//!       |          '-> thumbring_variants
//!       +-> s3 ------> thumbring_s3, thumbring_objects
//!       '-> admin ---> thumbring_cluster, thumbring_objects
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | `http` | what every listener shares: connections, TLS, limits, reading a request and writing a reply |
//! | `web` | the front end of the public listener, on which every path is a key |
//! | `s3` | the front end of the S3 listener |
//! | `admin` | the front end of the admin listener |
//! | `origin` | the HTTP client that carries requests to the origin |
//! | [`config`] | `proxy.yaml` |
//! | `lifecycle`, `reload` | starting, upgrading and stopping; applying new settings |
//! | [`preflight`], `writable` | whether a start would work |
//! | `access_log`, `metrics`, `cut_short` | what the proxy reports |
//!
//! # Adding a front end
//!
//! 1. Add a folder beside `web`, and implement `http::handler::Handler` there.
//! 2. For each request, check its credentials with `AccessRules`, and then call `Objects`, which
//!    checks none itself.
//! 3. Turn `thumbring_objects::Error` into the protocol's own replies in one `match`, and override
//!    `Handler::refuse` and `Handler::describe_unparsed`. `http::refusal` gives plain text, as `web` and `admin` want.
//! 4. Add the listener's address to [`config`], to `Config::listeners`, and to the settings that
//!    need a restart in `reload`. Start serving it in `lifecycle`.
//!
//! The access log, the request metrics and the rate limit are each front end's own choice.
//! `Web::handle` shows how to call them. Two things suit only a web server: `Key::from_path`
//! normalises a path, and `Objects::list` gives keys in ring order with no cursor.

mod access_log;
mod admin;
pub mod config;
mod cut_short;
mod http;
mod lifecycle;
mod metrics;
mod origin;
pub mod preflight;
mod reload;
mod s3;
mod web;
mod writable;

#[doc(hidden)]
pub use thumbring_objects::signing;
#[doc(hidden)]
pub use thumbring_variants::templates;

pub use lifecycle::{Order, run};
