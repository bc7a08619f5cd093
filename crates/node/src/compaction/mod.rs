//! The background work of storage format 2. The store does each job in small steps, and these tasks
//! decide when.
//!
//! | Module | Job |
//! |---|---|
//! | `upkeep` | lets the store look after its index, and acts on records that it has lost |
//! | `compactor` | rewrites segments without their dead records, unasked or on request |
//! | `plan` | which segment is next, and how urgent it is |
//! | `packer` | moves the files of format 1 into segments |
//! | `holds` | holds all of that off while a snapshot is made |
//! | `report` | the figures for `status` and the metrics |

pub mod compactor;
pub mod holds;
pub mod packer;
mod plan;
pub mod report;
pub mod upkeep;
