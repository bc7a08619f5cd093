//! What to import, and how.

use std::path::PathBuf;

use thumbring_ring::Key;

/// The settings of one import. [`ImportOptions::new`] leaves every switch off.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ImportOptions {
    /// A file's path inside this folder becomes its key.
    pub dir: PathBuf,
    /// The folder in the cluster to put the files in. It may be empty, and needs no final slash.
    pub prefix: Key,
    /// Patterns of the files to leave out, as in a `.gitignore`.
    pub exclude: Vec<String>,
    /// Report what would be imported, and change nothing.
    pub dry_run: bool,
    /// Drop the three leading hex folders of a hashed tree from each key.
    pub flatten: bool,
    /// Import what symbolic links lead to, even outside `dir`.
    pub follow_links: bool,
    /// Replace a file even if the cluster's is newer.
    pub overwrite: bool,
    /// Do not bring back files that were deleted in the cluster.
    pub keep_deleted: bool,
    /// Also import the files that the proxy's origin refuses.
    pub ignore_origin: bool,
    /// Import the files that an export marks as private even where anyone can read them.
    pub publish_private: bool,
}

impl ImportOptions {
    pub fn new(dir: PathBuf, prefix: Key) -> Self {
        Self {
            dir,
            prefix,
            exclude: Vec::new(),
            dry_run: false,
            flatten: false,
            follow_links: false,
            overwrite: false,
            keep_deleted: false,
            ignore_origin: false,
            publish_private: false,
        }
    }
}
