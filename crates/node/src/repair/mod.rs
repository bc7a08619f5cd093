//! Mending what the streams miss, and removing what has had its time.
//!
//! - `rounds` decides when to compare and whether this node is caught up. `compare` does one partner.
//! - `doubts` lists the keys on which this node must not be believed meanwhile.
//! - `audit` finds changes from outside, and `recovery` follows a damaged disk until it is refilled.
//! - `scrub` checks every byte, and `salvage` and `stranded` look after the files in quarantine.
//! - `sweep` removes expired files, and `tombstones` collects old ones.

pub mod audit;
pub mod compare;
pub mod doubts;
pub mod recovery;
pub mod rounds;
pub mod salvage;
pub mod scrub;
pub mod stranded;
pub mod sweep;
pub mod tombstones;
