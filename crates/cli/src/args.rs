//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand};
use thumbring_protocol::config::Setting;
use thumbring_ring::NodeId;

const EXAMPLES: &str = "\
Examples:
  thumbring dev                              run a cluster on this machine
  thumbring node --config nodes.yaml --id a  run one node of a real cluster
  thumbring proxy --config proxy.yaml        run a proxy for it
  thumbring ring apply nodes.yaml --wait     add or remove nodes

Exit status: 0 success, 1 failure, 2 wrong usage or configuration.";

/// A replicated store for thumbnails and other small files.
#[derive(Parser)]
#[command(name = "thumbring", version, after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a proxy, nodes and Redis on this machine, to try things out
    Dev(DevOptions),
    /// Run a proxy. SIGHUP reloads its settings, SIGUSR1 reopens its log, SIGTERM drains it
    Proxy {
        #[arg(long, value_name = "FILE", default_value = "proxy.yaml")]
        config: PathBuf,
        /// Take over the sockets of the running proxy, which hands them over on SIGQUIT
        #[arg(long)]
        upgrade: bool,
    },
    /// Run a storage node
    Node {
        #[arg(long, value_name = "FILE", default_value = "nodes.yaml")]
        config: PathBuf,
        /// Which of the file's nodes this is
        #[arg(long)]
        id: NodeId,
        /// The node's disk is new or wiped: refill it from the other nodes
        #[arg(long)]
        replace_disk: bool,
    },
    /// Check a proxy.yaml or a nodes.yaml
    Check { file: PathBuf },
    /// Show the ring and each node's state
    Status {
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Show a key's owners and the version that each holds
    Locate {
        /// The file's path, not percent-encoded
        key: OsString,
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Show or change the ring
    Ring {
        #[command(subcommand)]
        command: RingCommand,
        #[command(flatten)]
        target: Target,
    },
    /// Check every copy of every file; exits 1 if any is missing, differing, corrupt or orphaned
    Verify {
        /// Mend what is found
        #[arg(long)]
        repair: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Print a signed path, with which its holder can make one kind of request without a token
    Sign(SignOptions),
    /// List or replay the events that nodes could not use
    DeadLetters {
        #[command(subcommand)]
        command: DeadLetterCommand,
        #[command(flatten)]
        target: Target,
    },
}

#[derive(clap::Args)]
pub struct DevOptions {
    /// Where the cluster keeps its settings and files
    #[arg(long, default_value = "data/dev")]
    pub dir: PathBuf,
    #[arg(long, default_value_t = 8080, value_parser = clap::value_parser!(u16).range(1..))]
    pub port: u16,
    #[arg(long, default_value_t = 8081, value_parser = clap::value_parser!(u16).range(1..))]
    pub admin_port: u16,
    /// How many nodes a new cluster has [default: 3]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=26))]
    pub nodes: Option<u8>,
}

#[derive(clap::Args)]
pub struct SignOptions {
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

#[derive(Subcommand)]
pub enum RingCommand {
    /// Show the current ring, and the previous one during a change
    Show {
        #[arg(long)]
        json: bool,
    },
    /// Show what applying a nodes.yaml would move
    Plan {
        file: PathBuf,
        /// A node that is dead for good
        #[arg(long, value_name = "ID")]
        lost: Vec<NodeId>,
    },
    /// Change the ring to match a nodes.yaml
    Apply {
        file: PathBuf,
        /// Show progress until the change has ended
        #[arg(long)]
        wait: bool,
        /// A node that is dead for good: the change goes on without it
        #[arg(long, value_name = "ID")]
        lost: Vec<NodeId>,
    },
    /// Return to the previous ring
    Abort {
        /// Show progress until the clean-up has ended
        #[arg(long)]
        wait: bool,
    },
    /// Set how many files each node moves a second; 0 is unpaced
    Pace { files_per_second: u32 },
}

#[derive(Subcommand)]
pub enum DeadLetterCommand {
    /// Print each one, with the reason
    List,
    /// Put each one back in its node's inbox
    Replay,
}

/// Which cluster to talk to. With none of these, a running `thumbring dev`.
#[derive(clap::Args)]
#[command(next_help_heading = "Cluster (by default, a running `thumbring dev`)")]
pub struct Target {
    /// A proxy.yaml to take the admin address and token from
    #[arg(long, global = true, value_name = "FILE", env = "THUMBRING_CONFIG")]
    pub config: Option<PathBuf>,
    /// A proxy's admin listener, such as http://127.0.0.1:8081
    #[arg(long, global = true, value_name = "URL", env = "THUMBRING_ADMIN")]
    pub admin: Option<String>,
    /// The admin token [env: THUMBRING_ADMIN_TOKEN]
    #[arg(long, global = true)]
    pub token: Option<String>,
}
