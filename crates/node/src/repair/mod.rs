//! Mending what the streams miss, and removing what has had its time.
//!
//! - `rounds` decides when to compare and whether this node is caught up. `compare` does one partner.
//! - `doubts` lists the keys on which this node must not be believed meanwhile.
//! - `scrub` checks every byte, `sweep` removes expired files, and `tombstones` collects old ones.

pub mod compare;
pub mod doubts;
pub mod rounds;
pub mod scrub;
pub mod sweep;
pub mod tombstones;
