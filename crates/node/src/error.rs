//! Why a node could not start, and why a running node could not do something.

use std::path::PathBuf;

use thumbring_protocol::client;
use thumbring_ring::NodeId;
use thumbring_store::OpenError;

/// Why a node cannot start, or must stop.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Directory(#[from] OpenError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(
        "{1} is not the disk that the cluster knows as node {0}: it has been wiped, or it is not \
         mounted. Mount it, or start once with --replace-disk to refill it from the other nodes"
    )]
    WrongDisk(NodeId, PathBuf),
    #[error(
        "{0} is from before the last ring change, so it is an old backup and may hold deleted \
         files. Move it away, and start with --replace-disk to refill from the other nodes"
    )]
    OldBackup(PathBuf),
}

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
    SourceCollected,
    #[error("this node's disk went back to an older state, and no partner has corrected it yet")]
    Outdated,
    #[error("{0}")]
    Busy(&'static str),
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

    /// Whether the store cannot answer only because it is rebuilding its index.
    pub fn is_rebuilding(&self) -> bool {
        matches!(self, Self::Disk(thumbring_store::Error::Io(error))
            if error.kind() == std::io::ErrorKind::ResourceBusy)
    }

    /// Whether this peer is out of reach as a whole, rather than unable to do one thing.
    pub fn is_unreachable(&self, peer: &NodeId) -> bool {
        matches!(self, Self::Peer(id, error) if id == peer && error.is_absence())
    }

    /// Whether the source of a pull answered, but without the version that was wanted.
    pub fn is_missing_at_source(&self) -> bool {
        matches!(
            self,
            Self::SourceLacks | Self::SourceUnsure | Self::SourceCollected
        )
    }
}
