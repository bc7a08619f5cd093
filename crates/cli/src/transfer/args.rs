//! The flags of `import` and `export`.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::args::FileTarget;

#[derive(clap::Args)]
pub struct ImportOptions {
    /// A file's path inside this folder becomes its key
    pub dir: PathBuf,
    /// The folder in the cluster to put the files in
    #[arg(long)]
    pub prefix: Option<OsString>,
    /// Leave out what matches, as in a .gitignore: '.*', '*.php', '/private/'. Repeat it for more
    #[arg(long, value_name = "GLOB")]
    pub exclude: Vec<String>,
    /// Say what would be imported and what would not, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Drop the three leading hex folders of a hashed tree: ab/cd/ef/cat.jpg becomes cat.jpg
    #[arg(long)]
    pub flatten: bool,
    /// Import what symbolic links lead to, even outside DIR
    #[arg(long)]
    pub follow_links: bool,
    /// Replace a file even if the cluster's is newer
    #[arg(long)]
    pub overwrite: bool,
    /// Do not bring back files that were deleted in the cluster
    #[arg(long)]
    pub keep_deleted: bool,
    /// Also import the files that the proxy's origin refuses
    #[arg(long)]
    pub ignore_origin: bool,
    #[command(flatten)]
    pub target: FileTarget,
}

#[derive(clap::Args)]
pub struct ExportOptions {
    /// A file's whole key becomes its path inside this folder
    pub dir: PathBuf,
    /// Only keys that begin with this, not percent-encoded
    #[arg(long)]
    pub prefix: Option<OsString>,
    /// Read a node's data directory instead of a cluster. Repeat it for each node
    #[arg(long, value_name = "NODE_DIR")]
    pub from_data: Vec<PathBuf>,
    #[command(flatten)]
    pub target: FileTarget,
    /// The token for private files, if not the upload token [env: THUMBRING_READ_TOKEN]
    #[arg(long, value_name = "TOKEN")]
    pub read_token: Option<String>,
}

pub const IMPORT_HELP: &str = "\
Examples:
  thumbring import photos                        photos/a/cat.jpg becomes /a/cat.jpg
  thumbring import photos --prefix albums        it becomes /albums/a/cat.jpg
  thumbring import /srv/thumbs --flatten         ab/cd/ef/cat.jpg becomes /cat.jpg
  thumbring import www --exclude '.*' --dry-run  leave out hidden files, and only report
  thumbring import backup --config proxy.yaml    restore an export

A second run skips unchanged files and keeps newer ones. It brings back deleted ones, short of
--keep-deleted. Exit status 1 means that some files, each named, were not imported.";

pub const EXPORT_HELP: &str = "\
Examples:
  thumbring export backup --config proxy.yaml
  thumbring export backup --prefix albums/                       writes backup/albums/
  thumbring export backup --from-data data/a --from-data data/b  with no cluster running

It is safe to run again. Exit status 1 means that the export may be incomplete, and it says why.";
