//! Mending what the events miss, and removing what is no longer needed.
//!
//! | Module | Job |
//! |---|---|
//! | `anti_entropy` | fetches whatever a partner has that is newer |
//! | `index` | reads the stored files at the start |
//! | `audit` | finds changes that something else made to the disk |
//! | `scrub`, `salvage` | check every byte, and decide what becomes of the files in quarantine |
//! | `expiry`, `tombstones` | turn expired files into tombstones, and collect old tombstones |
//! | `orphans` | removes the copies that this node no longer owns |
//! | `housekeeping` | measures the disk and saves the node's state, each second |

pub mod anti_entropy;
pub mod audit;
pub mod expiry;
pub mod housekeeping;
pub mod index;
pub mod orphans;
pub mod salvage;
pub mod scrub;
pub mod tombstones;
