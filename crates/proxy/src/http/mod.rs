//! What the public and admin listeners share.
//!
//! `server` accepts a connection and wraps it in a `wire`. `http1` or `http2` then reads requests
//! from it, each of which is an `exchange`, and `close` ends it. Every time-out on a body goes by
//! the connection's `progress`.

mod close;
pub mod exchange;
mod frames;
mod head;
mod http1;
mod http2;
pub mod load;
pub mod progress;
pub mod refusal;
pub mod server;
pub mod sockets;
pub mod tls;
mod wire;
