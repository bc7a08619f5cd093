//! The client of a proxy's admin and public listeners.
//!
//! - `endpoint` opens a connection to one listener, and addresses requests to it.
//! - `admin` makes single calls, each on a new connection. `listing` reads a stream of keys.
//! - `pool` keeps connections alive for a run's many requests. `retry` says when to repeat one.
//! - `proxy` joins the two listeners into what an import or an export needs.

mod admin;
mod endpoint;
mod listing;
mod pool;
mod proxy;
mod retry;

pub use admin::{AdminClient, LineStream};
pub(crate) use endpoint::{Body, full_body};
pub use listing::KeyListing;
pub(crate) use pool::{PooledClient, Reply};
pub use proxy::ProxyClient;
pub(crate) use proxy::{KeyState, entry_in, exact_target, has_path, request_for};
