//! The calls about a node's storage: its figures, compaction on request, and snapshots. A node of
//! an earlier release refuses all of them.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use thumbring_ring::NodeId;

use crate::api::calls;

calls! {
    "/storage": GetStorage => StorageReport;
    "/compaction/start": StartCompaction => CompactionReport;
    "/compaction": GetCompaction => CompactionReport;
    "/snapshot/hold": TakeHold => Hold;
    "/snapshot/renew": RenewHold => bool;
    "/snapshot/release": ReleaseHold => bool;
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GetStorage;

/// A node's storage figures. In format 1, those about segments and the index are zero.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StorageReport {
    /// The format of its data directory.
    pub format: u32,
    pub segments: u64,
    /// The bytes in segments that are still needed.
    pub live_bytes: u64,
    /// The bytes in segments that compaction would free.
    pub dead_bytes: u64,
    /// The dead bytes in segments that should have been compacted, by `storage.erase_within`.
    pub overdue_bytes: u64,
    /// The segments whose last compaction failed.
    pub failing_segments: u64,
    /// The files and tombstones in the hashed folders, each of which takes an inode.
    pub files_in_folders: u64,
    /// About how many files have yet to move from the hashed folders into segments.
    pub files_to_pack: u64,
    pub index_bytes: u64,
    /// How often it has rebuilt its index since it started.
    pub index_rebuilds: u64,
    /// Its index is incomplete, and so are the figures above.
    pub is_indexing: bool,
}

/// Asks for a pass over every segment that begins after this call. The node finishes the pass even
/// if the caller goes away.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StartCompaction;

#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GetCompaction;

/// How far a node has got with the passes that were asked of it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CompactionReport {
    /// As [`crate::api::Health::boot`]. The numbers below mean nothing across runs.
    pub boot: u64,
    /// The number of the latest request.
    pub requested: u64,
    /// The number of the latest request that a finished pass has served.
    pub served: u64,
    /// Of the pass that is under way.
    pub segments_done: u64,
    pub segments_left: u64,
    /// By all compactions in this run.
    pub freed_bytes: u64,
    /// What the pass is waiting for, as a clause.
    pub waiting: Option<String>,
    /// Why the last finished pass may have left deleted bytes. Each is a clause.
    pub problems: Vec<String>,
    /// How many files the last finished pass saw in `quarantine/`, which compaction leaves alone.
    pub quarantined: u64,
}

/// One line of the reply to `POST /compact` on an admin listener. The last is `Done`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CompactionLine {
    Progress {
        segments_done: u64,
        segments_total: u64,
        /// A clause for each node that is held up.
        waiting: Vec<String>,
    },
    Done {
        nodes: Vec<Compacted>,
    },
}

/// What `POST /compact` came to on one node.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Compacted {
    pub id: NodeId,
    /// `None` if the node could not begin.
    pub freed_bytes: Option<u64>,
    /// How many files its `quarantine/` holds.
    pub quarantined: u64,
    /// Why it may still hold deleted bytes. Each is a clause. Empty after a success.
    pub problems: Vec<String>,
}

impl Compacted {
    pub fn new(id: NodeId) -> Self {
        Self {
            id,
            freed_bytes: None,
            quarantined: 0,
            problems: Vec::new(),
        }
    }
}

/// Has a node seal its active segment and hold off compaction, so that a program on its machine can
/// link its files. The node writes nothing for the caller.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TakeHold;

/// A hold ends this long after it was taken or last renewed.
pub const HOLD_LEASE: std::time::Duration = std::time::Duration::from_secs(15);

#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hold {
    pub id: u64,
    /// Tells the node's data directory from any copy of it.
    pub fingerprint: String,
    /// The sealed segments, relative to the data directory.
    pub segments: Vec<PathBuf>,
    /// The path and the text of a manifest that lists exactly those segments.
    pub manifest: (PathBuf, String),
}

/// The reply says whether the hold with this id was still in force.
#[derive(Debug, Serialize, Deserialize)]
pub struct RenewHold(pub u64);

/// The reply says whether the hold with this id was still in force.
#[derive(Debug, Serialize, Deserialize)]
pub struct ReleaseHold(pub u64);
