//! Packed storage as an operator meets it: compaction, erasure, snapshots, lost segments and listing.

mod compaction;
mod leaving;
mod listing;
mod lost_segments;
mod snapshots;
mod support;
