//! How a write reaches the disk, and then the other owners.
//!
//! The node that takes a write stores it (`commit`), and posts an event to each other owner's inbox
//! (`outbox`). Each owner reads its own inbox (`consumer`), fetches the file (`pull`), stores it
//! (`commit` again), and only then acknowledges the event. If no owner has the file any more,
//! `lost_write` reports that.
//!
//! A proxy sends most small writes to every owner itself. Their events wait in `deferred`, and are
//! posted only if an owner may have missed the write. `queues` has the writes that wait for the disk.

pub mod commit;
pub mod consumer;
mod deferred;
pub mod lost_write;
pub mod outbox;
pub mod pull;
mod queues;
