//! How a write reaches the other owners.
//!
//! The node that took it posts an event to each one's inbox (`outbox`). Each reads its own inbox
//! (`consumer`), fetches the file (`pull`), stores it (`receive`), and only then acknowledges.

pub mod commit;
pub mod consumer;
mod lost_write;
pub mod outbox;
pub mod pull;
pub mod receive;
