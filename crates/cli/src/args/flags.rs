//! The flags of the commands that have several, and the flags that name a cluster.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use thumbring_config::{Address, Setting};
use thumbring_ring::NodeId;

#[derive(clap::Args)]
pub struct DevArgs {
    /// Where the cluster keeps its settings and files
    #[arg(long, default_value = "data/dev")]
    pub dir: PathBuf,
    #[arg(long, default_value_t = 8080, value_parser = clap::value_parser!(u16).range(1..))]
    pub port: u16,
    #[arg(long, default_value_t = 8081, value_parser = clap::value_parser!(u16).range(1..))]
    pub admin_port: u16,
    /// [default: the admin port plus one, or else a free port]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    pub s3_port: Option<u16>,
    /// How many nodes a new cluster has [default: 3]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=26))]
    pub nodes: Option<u8>,
}

#[derive(clap::Args)]
pub struct SignArgs {
    #[arg(value_parser = ["GET", "HEAD", "PUT", "POST", "DELETE"], ignore_case = true)]
    pub method: String,
    /// As in a URL, with any query: /albums/my%20cat.jpg. Give a whole URL to get one back
    pub path: String,
    /// How long it is good for
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = Duration::parse)]
    pub expires: Duration,
    /// A proxy.yaml to take the first of `signing_keys` from [default: a running `thumbring dev`]
    #[arg(long, value_name = "FILE", env = "THUMBRING_CONFIG")]
    pub config: Option<PathBuf>,
    /// The signing key itself [env: THUMBRING_SIGNING_KEY]
    #[arg(long)]
    pub key: Option<String>,
}

#[derive(clap::Args)]
pub struct NodeArgs {
    #[arg(long, value_name = "FILE", default_value = "nodes.yaml")]
    pub config: PathBuf,
    /// Which of the file's nodes this is
    #[arg(long)]
    pub id: NodeId,
    /// The node's disk is new or wiped: refill it from the other nodes
    #[arg(long)]
    pub replace_disk: bool,
    /// Its data directory, in place of the file's. For a leaving node that the file no longer lists
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Where it listens, in place of the file's address
    #[arg(long, value_name = "HOST:PORT", value_parser = Address::parse)]
    pub listen: Option<Address>,
}

#[derive(clap::Args)]
pub struct ImportArgs {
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
    /// Import an export's private S3 objects even where anyone can read them
    #[arg(long)]
    pub publish_private: bool,
    #[command(flatten)]
    pub target: FileTarget,
}

#[derive(clap::Args)]
pub struct ExportArgs {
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

#[derive(clap::Args)]
pub struct ForkArgs {
    /// The new cluster's nodes.yaml, with its own `cluster` name, addresses and data directories
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
    /// Only this node, when the copies are on several machines. May be repeated [default: all]
    #[arg(long)]
    pub id: Vec<NodeId>,
    /// Fork a directory that cannot be told from the original, such as a clone of a whole disk
    #[arg(long)]
    pub force: bool,
}

#[derive(clap::Args)]
pub struct SnapshotArgs {
    /// A new or empty folder, on the filesystem of the data directory
    pub dir: PathBuf,
    #[arg(long, value_name = "FILE", default_value = "nodes.yaml")]
    pub config: PathBuf,
    /// Which of the file's nodes to copy. It must be on this machine, and may be running
    #[arg(long)]
    pub id: NodeId,
    /// Its data directory, in place of the file's
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct PreviewArgs {
    /// The template
    pub file: PathBuf,
    /// Stands for the requested picture
    pub picture: PathBuf,
    /// Its variables, and any of w, h, dpr, fit, q and fm. Not percent-encoded
    #[arg(value_name = "NAME=VALUE")]
    pub values: Vec<String>,
    /// Where to write the card. Its extension gives the format
    #[arg(short, long, value_name = "FILE")]
    pub output: PathBuf,
    /// The folder in which the template's paths start [default: the template's own]
    #[arg(long, value_name = "DIR")]
    pub root: Option<PathBuf>,
}

/// Which cluster to talk to. With none of these, a running `thumbring dev`.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Cluster (by default, a running `thumbring dev`)")]
pub struct Target {
    /// A proxy.yaml to take the addresses and tokens from
    #[arg(long, global = true, value_name = "FILE", env = "THUMBRING_CONFIG")]
    pub config: Option<PathBuf>,
    /// A proxy's admin listener, such as http://127.0.0.1:8081
    #[arg(long, global = true, value_name = "URL", env = "THUMBRING_ADMIN")]
    pub admin: Option<String>,
    /// The admin token [env: THUMBRING_ADMIN_TOKEN]
    #[arg(long, global = true)]
    pub token: Option<String>,
}

/// Which cluster to move files to or from, which takes both of a proxy's listeners.
#[derive(clap::Args)]
pub struct FileTarget {
    #[command(flatten)]
    pub cluster: Target,
    /// A proxy's public listener, such as http://127.0.0.1:8080
    #[arg(long, env = "THUMBRING_URL")]
    pub url: Option<String>,
    /// The upload token [env: THUMBRING_UPLOAD_TOKEN]
    #[arg(long, value_name = "TOKEN")]
    pub upload_token: Option<String>,
}
