//! The JSON that a proxy's admin listener returns. A figure that cannot be known is `null`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use thumbring_ring::{Key, NodeId, NodeState, Phase, Placement, Version};

use crate::api::Refill;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub cluster: String,
    pub ring: RingSummary,
    /// During a ring change, for its current phase.
    pub progress: Option<Progress>,
    /// Nodes that the last change removed. They hold nothing and may be switched off.
    pub removed: Vec<NodeId>,
    pub lost: Vec<NodeId>,
    /// `up`, `down`, or `none` if the cluster runs without it.
    pub redis: String,
    pub dead_letters: Option<u64>,
    pub nodes: Vec<NodeStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RingSummary {
    pub epoch: u64,
    pub phase: Phase,
    pub copies: usize,
    pub placement: Placement,
    pub files_per_second: u32,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub files_done: u64,
    pub files_left: u64,
    pub bytes_done: u64,
    pub bytes_left: u64,
    pub seconds_left: Option<u64>,
    /// The nodes that have not finished.
    pub waiting_for: Vec<NodeId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Owner,
    Joining,
    Leaving,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: NodeId,
    pub address: String,
    pub state: NodeState,
    pub role: Role,
    /// The fraction of all keys that it owns in the current ring.
    pub share: f64,
    pub backlog: Option<u64>,
    pub files: Option<u64>,
    pub tombstones: Option<u64>,
    pub bytes: Option<u64>,
    pub free_bytes: Option<u64>,
    pub refill: Option<Refill>,
    /// Copies that it knows it lacks: they were damaged, or could not be fetched.
    pub lacking: Option<usize>,
    /// Why it is down.
    pub problem: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Location {
    pub key: String,
    pub position: String,
    pub owners: Vec<Copy>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Copy {
    pub id: NodeId,
    pub address: String,
    /// `current`, `previous`, or `both` during a change.
    pub ring: String,
    pub state: NodeState,
    /// `file`, `tombstone`, `nothing` or `unknown`.
    pub holds: String,
    pub version: Option<Version>,
    pub bytes: Option<u64>,
}

/// What a ring change would do. Tombstones count as files.
#[derive(Debug, Serialize, Deserialize)]
pub struct Plan {
    pub nodes: Vec<NodePlan>,
    pub files: u64,
    pub bytes: u64,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodePlan {
    pub id: NodeId,
    pub share_before: f64,
    pub share_after: f64,
    pub files_in: u64,
    pub bytes_in: u64,
    pub files_out: u64,
    pub bytes_out: u64,
    pub free_bytes: Option<u64>,
}

/// The ring state that a request brought about.
#[derive(Debug, Serialize, Deserialize)]
pub struct Changed {
    pub epoch: u64,
    pub phase: Phase,
}

/// The reply to `POST /ring/upgrade`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Upgrade {
    /// The ring's format and epoch now.
    pub format: u32,
    pub epoch: u64,
    /// Whether this request raised the ring's format.
    pub raised: bool,
    /// Each node whose data directory is not known to be in that format, with the reason.
    pub waiting_for: BTreeMap<NodeId, String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pace {
    pub files_per_second: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fault {
    Missing,
    Differing,
    Corrupt,
    Orphaned,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Problem {
    pub fault: Fault,
    pub node: NodeId,
    /// Percent-encoded. `None` when no copy is left that names it.
    pub key: Option<String>,
    pub position: String,
    pub repaired: bool,
}

/// One line of the reply to `POST /verify`. The last is `Done` or `Failed`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verification {
    Progress { copies: u64, total: u64 },
    Problem(Problem),
    Failed(String),
    Done { copies: u64 },
}

/// A live file, as `GET /keys` lists it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    #[serde(with = "public_key")]
    pub key: Key,
    pub size: u64,
    /// As the `ETag` header, quotes included.
    pub etag: String,
    /// Seconds since 1970.
    pub modified: u64,
    /// As the `Content-Type` header.
    pub content_type: String,
    /// Milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<u64>,
}

/// [`Listed`], with the fields that only a file in a bucket has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListedFile {
    #[serde(flatten)]
    pub file: Listed,
    /// If the file's `ETag` is S3's: the one that [`crate::public::etag`] gives.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_etag: Option<String>,
    /// Its bucket keeps it private.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub private: bool,
}

impl From<Listed> for ListedFile {
    fn from(file: Listed) -> Self {
        Self {
            file,
            cluster_etag: None,
            private: false,
        }
    }
}

/// One line of the reply to `GET /keys`. The last is `End` or `Failed`. Empty lines mean nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Listing {
    File(Listed),
    End { end: bool, count: u64 },
    Failed { error: String },
}

/// A key as it is written in a URL: percent-encoded, with no namespace.
mod public_key {
    use serde::{Deserialize, Deserializer, Serializer, de};
    use thumbring_ring::{Key, Namespace};

    pub fn serialize<S: Serializer>(key: &Key, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&key.encoded_name())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Key, D::Error> {
        let name = String::deserialize(deserializer)?;
        Key::from_encoded_name(Namespace::Public, &name).map_err(de::Error::custom)
    }
}
