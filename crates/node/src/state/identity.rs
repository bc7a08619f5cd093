//! Which node, disk and run this is.

use thumbring_ring::{DiskId, NodeId};

pub struct Identity {
    pub cluster: String,
    pub id: NodeId,
    pub disk: DiskId,
    /// Differs each time that the data directory is opened.
    pub boot: u64,
}
