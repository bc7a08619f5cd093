//! The errors that several operations share.

use thumbring_ring::{ChangeError, NeedsUpgrade, NodeId};

/// No owner that could answer was within reach.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("no owner of this key can answer now")]
pub struct Unavailable;

/// The proxy has neither learnt the ring nor founded one.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("the proxy has no ring yet; its log says what it is waiting for")]
pub struct NoRing;

impl From<NoRing> for Unavailable {
    fn from(_: NoRing) -> Self {
        Self
    }
}

/// Why an operator's request was not carried out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AdminError {
    #[error(transparent)]
    NoRing(#[from] NoRing),
    /// The ring state does not allow the change.
    #[error(transparent)]
    Change(#[from] ChangeError),
    /// The change would put files at risk, or names a node that cannot take part.
    #[error("{0}")]
    Rejected(String),
    /// The proxy now has the ring state that won.
    #[error("another ring change came first; see `thumbring ring show`, and try again")]
    Superseded,
    #[error(
        "a ring change needs most of the ring's nodes, and {answered} of {voters} agreed. Start the \
         others, or name a node that is dead for good with --lost ID"
    )]
    NoMajority { answered: usize, voters: usize },
    #[error(transparent)]
    NeedsUpgrade(#[from] NeedsUpgrade),
    /// The upgrade would shut out a node or a proxy.
    #[error("{0}")]
    CannotUpgrade(String),
    /// Only a stable ring can be verified.
    #[error("a ring change is under way; verify after `thumbring ring wait`")]
    RingChanging,
    /// Verifying needs every node.
    #[error("node {0} is down, so its copies cannot be checked; start it first")]
    NodeDown(NodeId),
    #[error("node {node}: {cause}; try again")]
    NodeFailed { node: NodeId, cause: String },
}
