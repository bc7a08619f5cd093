//! The command line. The doc comments on commands and flags are their `--help` texts.
//!
//! This file has the commands, `flags` the longer sets of flags, and `help` the examples.

mod flags;
mod help;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Parser, Subcommand};
use clap_complete::Shell;
use thumbring_ring::NodeId;

use crate::output::LogFormat;
pub use flags::{
    DevArgs, ExportArgs, FileTarget, ForkArgs, ImportArgs, NodeArgs, PreviewArgs, SignArgs,
    SnapshotArgs, Target,
};

/// A replicated store for thumbnails and other small files.
#[derive(Parser)]
#[command(name = "thumbring", version, after_help = help::THUMBRING)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
    /// How logs and errors are written to stderr
    #[arg(long, global = true, value_name = "FORMAT", env = LogFormat::VARIABLE)]
    #[arg(default_value = "text", help_heading = "Logging")]
    pub log_format: LogFormat,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a proxy, nodes and Redis on this machine, to try things out
    #[command(after_help = help::DEV)]
    Dev(DevArgs),
    /// Run a proxy. SIGHUP reloads its settings, SIGUSR1 reopens its log, SIGTERM drains it
    #[command(after_help = help::PROXY)]
    Proxy {
        #[arg(long, value_name = "FILE", default_value = "proxy.yaml")]
        config: PathBuf,
        /// Take over the sockets of the running proxy, which hands them over on SIGQUIT
        #[arg(long)]
        upgrade: bool,
    },
    /// Run a storage node
    #[command(after_help = help::NODE)]
    Node(NodeArgs),
    /// Check a proxy.yaml, a nodes.yaml or a template
    #[command(after_help = help::CHECK)]
    Check { file: PathBuf },
    /// Say whether the files are safe, and show each node's state
    #[command(after_help = help::STATUS)]
    Status {
        #[arg(long)]
        json: bool,
        /// Exit 1 unless the files are safe
        #[arg(long)]
        check: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Show a key's owners and the version that each holds
    #[command(after_help = help::LOCATE)]
    Locate {
        /// The file's path, not percent-encoded
        key: OsString,
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// List the keys of the files, in no set order
    #[command(after_help = help::LIST)]
    List {
        /// Only keys that begin with this, not percent-encoded
        prefix: Option<OsString>,
        /// Print a JSON line for each file, with its exact key, size, time and type
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Upload a folder's files, skipping those that the cluster already has
    #[command(after_help = help::IMPORT)]
    Import(ImportArgs),
    /// Write the files to a folder, skipping those that it already has
    #[command(after_help = help::EXPORT)]
    Export(ExportArgs),
    /// Show or change the ring
    #[command(after_help = help::RING)]
    Ring {
        #[command(subcommand)]
        command: RingCommand,
        #[command(flatten)]
        target: Target,
    },
    /// Check every copy of every file; exits 1 if any is missing, differing, corrupt, orphaned or lost
    #[command(after_help = help::VERIFY)]
    Verify {
        /// Mend what is found
        #[arg(long)]
        repair: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Reclaim the space of deleted and overwritten files now, and wait for it
    #[command(after_help = help::COMPACT)]
    Compact {
        /// Only this node. May be repeated [default: all]
        #[arg(long, value_name = "ID")]
        node: Vec<NodeId>,
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Make a consistent copy of a node's data directory at once, with hard links
    #[command(after_help = help::SNAPSHOT)]
    Snapshot(SnapshotArgs),
    /// Stop reporting the lost files that `status` names. Import your backup first
    #[command(after_help = help::ACKNOWLEDGE_LOSS)]
    AcknowledgeLoss {
        #[command(flatten)]
        target: Target,
    },
    /// Make copies of nodes' data directories a cluster of their own, to rehearse a restore
    #[command(after_help = help::FORK)]
    Fork(ForkArgs),
    /// Print a signed path, with which its holder can make one kind of request without a token
    #[command(after_help = help::SIGN)]
    Sign(SignArgs),
    /// Store, show and try out the templates that cards are drawn from
    #[command(after_help = help::TEMPLATE)]
    Template {
        #[command(subcommand)]
        command: TemplateCommand,
    },
    /// List or replay the events that nodes could not use
    #[command(after_help = help::DEAD_LETTERS)]
    DeadLetters {
        #[command(subcommand)]
        command: DeadLetterCommand,
        #[command(flatten)]
        target: Target,
    },
    /// Print a script that completes commands and flags in a shell
    #[command(after_help = help::COMPLETIONS)]
    Completions { shell: Shell },
}

#[derive(Subcommand)]
pub enum RingCommand {
    /// Show the current ring, and the previous one during a change
    #[command(after_help = help::RING_SHOW)]
    Show {
        #[arg(long)]
        json: bool,
    },
    /// Show what applying a nodes.yaml would move
    #[command(after_help = help::RING_PLAN)]
    Plan {
        file: PathBuf,
        /// A node that is dead for good
        #[arg(long, value_name = "ID")]
        lost: Vec<NodeId>,
    },
    /// Change the ring to match a nodes.yaml
    #[command(after_help = help::RING_APPLY)]
    Apply {
        file: PathBuf,
        /// Show progress until the change has ended
        #[arg(long)]
        wait: bool,
        /// A node that is dead for good: the change goes on without it
        #[arg(long, value_name = "ID")]
        lost: Vec<NodeId>,
    },
    /// Wait for the running ring change to end
    #[command(after_help = help::RING_WAIT)]
    Wait,
    /// Return to the previous ring
    #[command(after_help = help::RING_ABORT)]
    Abort {
        /// Show progress until the clean-up has ended
        #[arg(long)]
        wait: bool,
    },
    /// Set how many files each node moves a second; 0 is unpaced
    #[command(after_help = help::RING_PACE)]
    Pace { files_per_second: u32 },
    /// Move the cluster to the newest storage format. An earlier release cannot run it afterwards
    #[command(after_help = help::RING_UPGRADE)]
    Upgrade {
        #[arg(long)]
        json: bool,
    },
}

#[derive(Subcommand)]
pub enum TemplateCommand {
    /// Store a template, or replace it. Every card made from it follows
    #[command(after_help = help::TEMPLATE)]
    Put {
        name: String,
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
    /// Print a template as it was stored
    #[command(after_help = help::TEMPLATE)]
    Get {
        name: String,
        #[command(flatten)]
        target: Target,
    },
    /// Delete a template
    #[command(after_help = help::TEMPLATE)]
    Delete {
        name: String,
        #[command(flatten)]
        target: Target,
    },
    /// Print the templates' names
    #[command(after_help = help::TEMPLATE)]
    List {
        #[command(flatten)]
        target: Target,
    },
    /// Draw a card from local files, with no cluster
    #[command(after_help = help::TEMPLATE_PREVIEW)]
    Preview(PreviewArgs),
}

#[derive(Subcommand)]
pub enum DeadLetterCommand {
    /// Print each one, with the reason
    #[command(after_help = help::DEAD_LETTERS)]
    List,
    /// Put each one back in its node's inbox
    #[command(after_help = help::DEAD_LETTERS)]
    Replay,
}
