//! What a [`Cluster`](crate::Cluster) is opened with, and how many copies a write waits for.

use std::path::PathBuf;

use thumbring_config::Setting;
use thumbring_protocol::config::NodesConfig;

/// What a proxy needs to know to join its cluster. None of it can change while the proxy runs.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// The contents of `nodes.yaml`.
    pub nodes: NodesConfig,
    /// Where `nodes` was read from. A warning names the file when it differs from the ring.
    pub nodes_path: PathBuf,
    /// The folder in which this proxy keeps its copy of the ring. It must exist.
    pub state_folder: PathBuf,
    /// What the nodes' logs call this proxy, such as the address that it listens on.
    pub proxy_name: String,
}

impl Settings {
    /// Takes each field, in order.
    pub fn new(
        nodes: NodesConfig,
        nodes_path: impl Into<PathBuf>,
        state_folder: impl Into<PathBuf>,
        proxy_name: impl Into<String>,
    ) -> Self {
        Self {
            nodes,
            nodes_path: nodes_path.into(),
            state_folder: state_folder.into(),
            proxy_name: proxy_name.into(),
        }
    }
}

/// How far a write must get before it is acknowledged.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Durability {
    /// Which owners the write waits for.
    pub wait_for: WaitFor,
    /// The write fails unless this many owners store it.
    pub min_copies: u16,
}

impl Durability {
    /// Takes the settings `uploads.wait_for` and `uploads.min_copies`.
    pub fn new(wait_for: WaitFor, min_copies: u16) -> Self {
        Self {
            wait_for,
            min_copies,
        }
    }
}

impl Default for Durability {
    fn default() -> Self {
        Self::new(WaitFor::All, 1)
    }
}

/// Which of a key's owners a write waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WaitFor {
    /// Every owner within reach.
    All,
    /// Only the primary, where that is safe. The other owners get the write from their inboxes.
    One,
}

impl Setting for WaitFor {
    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "all" => Ok(Self::All),
            "one" => Ok(Self::One),
            _ => Err(format!("found {text:?}, expected all or one")),
        }
    }
}
