//! The directory of buckets: how they are stored on the nodes, and how every proxy learns of them.
//!
//! Each proxy holds all the buckets in memory, so a request asks no node for them.
//!
//! - `files`: the replicated files that hold the created buckets, and every bucket's settings
//! - `copy`: this proxy's copy of those files, and reading or writing one
//! - `follow`: keeping that copy current, and keeping it on disk
//! - `operations`: finding, creating, configuring and deleting a bucket
//! - `guard`: what a write does so that it lands in the right bucket, and in one that exists

mod copy;
mod files;
mod follow;
mod guard;
mod operations;

pub(crate) use copy::Directory;
