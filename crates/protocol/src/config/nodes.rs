//! `nodes.yaml`: the cluster's settings and its nodes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;
use thumbring_config::{Address, Error, Secret, Source, Value, Warning, setting};
use thumbring_ring::{Layout, LayoutError, Member, NodeId, Placement};

use super::RedisConfig;
use super::redis::Mapping;
use super::storage::{self, Packing, Storage};

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

/// `nodes.yaml`, checked and with its defaults filled in. [`NodesFile`] has a few more settings.
#[derive(Debug, Clone)]
pub struct NodesConfig {
    pub cluster: String,
    pub redis: Option<RedisConfig>,
    pub secret: Secret,
    /// Founds the ring. After that, only `thumbring ring apply` changes it.
    pub layout: Layout,
    pub storage: Storage,
    pub files_per_second: u32,
    pub repair: Repair,
    pub inbox_limit: u32,
    pub nodes: Vec<NodeEntry>,
}

/// A [`NodesConfig`], with the settings that came after that struct was released.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodesFile {
    pub config: NodesConfig,
    pub packing: Packing,
}

impl From<NodesConfig> for NodesFile {
    /// The later settings take their defaults.
    fn from(config: NodesConfig) -> Self {
        let packing = Packing::default();
        Self { config, packing }
    }
}

/// What a node needs to know about itself.
#[derive(Debug, Clone)]
pub struct NodeEntry {
    pub id: NodeId,
    pub listen: Address,
    pub data: PathBuf,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a mapping of repair settings"
)]
pub struct Repair {
    /// The time between anti-entropy rounds.
    #[serde(deserialize_with = "setting")]
    pub compare_every: Duration,
    #[serde(deserialize_with = "setting")]
    pub scrub_every: Duration,
    #[serde(deserialize_with = "setting")]
    pub keep_tombstones: Duration,
}

impl Default for Repair {
    fn default() -> Self {
        Self {
            compare_every: Duration::from_secs(600),
            scrub_every: 30 * DAY,
            keep_tombstones: 14 * DAY,
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with files_per_second")]
struct Migration {
    files_per_second: Option<Value<u32>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping of cluster settings")]
struct File {
    cluster: Option<Value<NodeId>>,
    #[serde(default, deserialize_with = "Mapping::read")]
    redis: Mapping,
    secret: Value<Secret>,
    #[serde(default)]
    storage: storage::Section,
    #[serde(default)]
    migration: Migration,
    #[serde(default)]
    repair: Repair,
    inbox_limit: Option<Value<u32>>,
    nodes: Vec<LocalSettings>,
    #[serde(default, rename = "copies")]
    _copies: IgnoredAny,
    #[serde(default, rename = "virtual_nodes")]
    _virtual_nodes: IgnoredAny,
    #[serde(default, rename = "placement")]
    _placement: IgnoredAny,
}

/// The settings of a node that only the node itself needs.
#[derive(Deserialize)]
#[serde(expecting = "a node, such as { id: a, address: \"127.0.0.1:7001\", data: data/a }")]
struct LocalSettings {
    listen: Option<Value<Address>>,
    data: Option<Value<PathBuf>>,
}

/// The same file, read for placement alone, so that none of its secrets need be at hand. The other
/// keys are named so that a misspelt `copies` is refused rather than taken as the default.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with a list of nodes")]
struct PlacementFile {
    copies: Option<Value<u16>>,
    virtual_nodes: Option<Value<u32>>,
    placement: Option<Value<Placement>>,
    nodes: Vec<PlacementSettings>,
    #[serde(default, rename = "cluster")]
    _cluster: IgnoredAny,
    #[serde(default, rename = "redis")]
    _redis: IgnoredAny,
    #[serde(default, rename = "secret")]
    _secret: IgnoredAny,
    #[serde(default, rename = "storage")]
    _storage: IgnoredAny,
    #[serde(default, rename = "migration")]
    _migration: IgnoredAny,
    #[serde(default, rename = "repair")]
    _repair: IgnoredAny,
    #[serde(default, rename = "inbox_limit")]
    _inbox_limit: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a node, such as { id: a, address: \"127.0.0.1:7001\" }"
)]
struct PlacementSettings {
    id: Value<NodeId>,
    address: Value<Address>,
    weight: Option<Value<u32>>,
    zone: Option<Value<Option<String>>>,
    #[serde(default, rename = "listen")]
    _listen: IgnoredAny,
    #[serde(default, rename = "data")]
    _data: IgnoredAny,
}

/// Reads the placement settings and the node list of a `nodes.yaml`.
pub fn read_layout(source: &Source) -> Result<Layout, Error> {
    let file: PlacementFile = source.parse()?;
    let member = |node: PlacementSettings| Member {
        id: node.id.0,
        address: node.address.0.0,
        weight: node.weight.map_or(1, |weight| weight.0),
        zone: node.zone.and_then(|zone| zone.0),
    };
    let layout = Layout {
        copies: file.copies.map_or(2, |copies| copies.0.into()),
        virtual_nodes: file.virtual_nodes.map_or(100, |count| count.0),
        placement: file
            .placement
            .map(|placement| placement.0)
            .unwrap_or_default(),
        nodes: file.nodes.into_iter().map(member).collect(),
    };
    layout.validate().map_err(|error| match &error {
        LayoutError::Empty | LayoutError::TooManyNodes => source.error_at(&["nodes"], error),
        LayoutError::NoCopies | LayoutError::TooFewNodes { .. } => {
            source.error_at(&["copies"], error)
        }
        LayoutError::Points => source.error_at(&["virtual_nodes"], error),
        LayoutError::DuplicateId { index, .. }
        | LayoutError::DuplicateAddress { index, .. }
        | LayoutError::NoWeight { index, .. }
        | LayoutError::NeedsSpread { index, .. } => {
            source.error_at(&["nodes", &index.to_string()], &error)
        }
    })?;
    Ok(layout)
}

impl NodesFile {
    pub fn load(path: &Path) -> Result<(Self, Vec<Warning>), Error> {
        let source = Source::read(path)?;
        let layout = read_layout(&source)?;
        source.review_values(&[])?;
        let file: File = source.parse()?;
        let (storage, packing) = file.storage.resolve(&source)?;
        let inbox_limit = file.inbox_limit.map_or(100_000, |limit| limit.0);
        if inbox_limit == 0 {
            return Err(source.error_at(&["inbox_limit"], "inbox_limit must be 1 or more"));
        }
        let redis = file.redis.resolve(&source)?;
        if redis.is_none() && layout.copies > 1 {
            let message = "copies travel through Redis; add `redis: redis://127.0.0.1:6379`";
            return Err(source.error_at(&["redis"], message));
        }
        let entry = |(index, (local, member)): (usize, (LocalSettings, &Member))| {
            let data = local.data.map(|data| data.0);
            let data = data.unwrap_or_else(|| Path::new("data").join(member.id.as_str()));
            NodeEntry {
                id: member.id.clone(),
                listen: local
                    .listen
                    .map_or(Address(member.address.clone()), |listen| listen.0),
                data: source.resolve_at(&["nodes", &index.to_string(), "data"], &data),
            }
        };
        let config = NodesConfig {
            cluster: file
                .cluster
                .map_or("thumbs".into(), |name| name.0.to_string()),
            redis,
            secret: file.secret.0,
            nodes: file
                .nodes
                .into_iter()
                .zip(&layout.nodes)
                .enumerate()
                .map(entry)
                .collect(),
            layout,
            storage,
            files_per_second: file.migration.files_per_second.map_or(500, |rate| rate.0),
            repair: file.repair,
            inbox_limit,
        };
        config.review(&source);
        Ok((Self { config, packing }, source.take_warnings()))
    }
}

impl NodesConfig {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Ok(Self::load_with_warnings(path)?.0)
    }

    pub fn load_with_warnings(path: &Path) -> Result<(Self, Vec<Warning>), Error> {
        NodesFile::load(path).map(|(file, warnings)| (file.config, warnings))
    }

    fn review(&self, source: &Source) {
        source.review_secret(&["secret"], self.secret.expose());
        let repair = &self.repair;
        for (key, time, usual) in [
            (
                "compare_every",
                repair.compare_every,
                Duration::ZERO..28 * DAY,
            ),
            ("scrub_every", repair.scrub_every, HOUR..Duration::MAX),
            (
                "keep_tombstones",
                repair.keep_tombstones,
                HOUR..Duration::MAX,
            ),
        ] {
            source.review_time(&["repair", key], time, usual);
        }
        let (nodes, copies) = (&self.layout.nodes, self.layout.copies);
        for (index, node) in nodes.iter().enumerate() {
            let address = node.address.parse::<SocketAddr>();
            if address.is_ok_and(|address| address.ip().is_unspecified()) {
                let message = "other machines cannot reach this; give the node's own address, and \
                               put this one in `listen`";
                source.warn_at(&["nodes", &index.to_string(), "address"], message);
            }
        }
        let named: BTreeSet<_> = nodes.iter().filter_map(|node| node.zone.as_ref()).collect();
        let zones = named.len() + nodes.iter().filter(|node| node.zone.is_none()).count();
        let folded: BTreeSet<_> = named.iter().map(|zone| zone.to_lowercase()).collect();
        if folded.len() < named.len() {
            let message = "two zones differ only in case, so each may get a copy of one file; \
                           spell them alike";
            source.warn_at(&["nodes"], message);
        } else if zones == 1 && copies > 1 {
            let message = "every node is in one zone, so losing that zone loses every copy; add \
                           a node in another";
            source.warn_at(&["nodes"], message);
        }
    }
}
