//! What the public and admin listeners share.

pub mod exchange;
pub mod load;
pub mod refusal;
pub mod server;
pub mod sockets;
pub mod tls;
mod wire;
