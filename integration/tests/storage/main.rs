//! Packed storage as an operator meets it: compaction, erasure, snapshots, lost segments and listing.

mod attributes;
mod compaction;
mod files;
mod leaving;
mod listing;
mod lost_segments;
mod revisions;
mod snapshots;
mod support;
