//! Why a node could not do something.

use thumbring_protocol::client;
use thumbring_ring::NodeId;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Disk(#[from] thumbring_store::Error),
    #[error("node {0}: {1}")]
    Peer(NodeId, client::Error),
    /// The request was planned with another ring. Holds this node's epoch.
    #[error("this node has ring epoch {0}")]
    Epoch(u64),
    #[error("this node does not own that key")]
    NotOwner,
    #[error("this node is still reading its files")]
    Indexing,
    #[error("this node's disk has stopped answering")]
    Stalled,
    #[error("the source does not have that version")]
    SourceLacks,
    #[error("the source is in doubt about that key")]
    SourceUnsure,
    #[error("the source has collected tombstones since that version")]
    SourceForgot,
    #[error("this node's disk went back to an older state, and no partner has corrected it yet")]
    Outdated,
    #[error("{0}")]
    BadRequest(String),
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Disk(error.into())
    }
}

impl Error {
    /// Whether this node's own disk is at fault.
    pub fn is_local(&self) -> bool {
        use thumbring_store::Error::{Full, Io};
        matches!(self, Self::Disk(Full | Io(_)) | Self::Stalled)
    }
}
