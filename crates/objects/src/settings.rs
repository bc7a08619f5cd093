//! The settings that a reload may replace.

use std::path::PathBuf;

use thumbring_cluster::Durability;
use thumbring_config::Size;

use crate::access::AccessRules;
use crate::buckets::S3Settings;

/// What [`Objects::reload`](crate::Objects::reload) replaces.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// Who may read and write which keys.
    pub access: AccessRules,
    /// How far a write must get before it is acknowledged.
    pub durability: Durability,
    /// The largest object that is stored, whether from an upload or from the origin.
    pub max_size: Size,
    /// The most that all uploads in flight may hold together.
    pub upload_budget: Size,
    /// Where bodies that do not fit in memory are kept, in files with no name.
    pub spool_folder: PathBuf,
    /// `None` for a proxy with no `s3` section, which treats every bucket as private.
    pub s3: Option<S3Settings>,
    /// Where the proxy keeps its copy of the buckets' files. Only its value at the start counts.
    pub bucket_file: Option<PathBuf>,
}

impl Settings {
    /// Has the default durability, and access rules that let anyone read and nobody write.
    pub fn new(max_size: Size, upload_budget: Size, spool_folder: PathBuf) -> Self {
        Self {
            access: AccessRules::default(),
            durability: Durability::default(),
            max_size,
            upload_budget,
            spool_folder,
            s3: None,
            bucket_file: None,
        }
    }
}
