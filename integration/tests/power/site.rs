//! Two nodes on a rack's disks: loading them, cutting their power, and starting them again.

use std::time::{Duration, Instant};

use thumbring_integration::chaos::Stage;
use thumbring_integration::{Cluster, PATIENCE};
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::{Caller, NodeClient};
use thumbring_protocol::config::NodesConfig;
use thumbring_ring::Key;

use crate::rack::{Filesystem, Rack};
use crate::writers::{History, Holdings, Writers};

pub const NODES: [&str; 2] = ["a", "b"];
const OUTAGE: Duration = Duration::from_millis(50);
/// Compaction begins half a second after a record has died. The reserve limits a segment to 512 KiB.
const STORAGE: &str = "reserve: 1MiB, erase_within: 1s, pack_under: 16KiB";
/// After an upgrade, files are still moving into segments at the next few cuts.
const PACE: &str = "migration: { files_per_second: 30 }";
/// What a node logs when it takes its disk for damaged, tampered with or restored from a backup.
const ALARMS: [&str; 3] = ["records are lost", "stays catching-up", "files may be lost"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    One,
    /// Format 1 until just before the first cut.
    Upgrading,
    Two,
}

pub struct Site {
    // First, so that the nodes are gone before their disks are.
    pub cluster: Cluster,
    rack: Rack,
    pub history: History,
}

impl Site {
    pub async fn start(filesystem: Filesystem, format: Format, fsync: bool) -> Self {
        let rack = Rack::new(filesystem, &NODES);
        let settings = format!("{PACE}\nstorage: {{ fsync: {fsync}, {STORAGE} }}");
        let plan = Cluster::of(NODES.len()).nodes_yaml(&settings);
        let mut cluster = match format {
            Format::Two => plan.prepare(),
            Format::One | Format::Upgrading => plan.in_format_1().prepare(),
        };
        for id in NODES {
            std::fs::create_dir_all(cluster.folder_of(id)).expect("make the node's folder");
            std::os::unix::fs::symlink(rack.path(id), cluster.disk(id).root()).expect("link it");
        }
        cluster.start().await;
        Self {
            cluster,
            rack,
            history: History::default(),
        }
    }

    pub async fn load(&self, clients: usize) -> Writers {
        let writers = Writers::start(self.cluster.proxy(0), &clients.to_string(), clients);
        writers.wait_for(150).await;
        writers
    }

    /// Returns true in the middle of a compaction on one node, or false if the writers finish first.
    pub fn wait_for_compaction(&self, writers: &Writers) -> bool {
        let disk = self.cluster.disk(NODES[fastrand::usize(..NODES.len())]);
        let deadline = Instant::now() + PATIENCE;
        while Stage::Copying.catch(&disk, PATIENCE / 15).is_none() {
            if writers.have_finished() {
                return false;
            }
            assert!(Instant::now() < deadline, "compaction does not run");
        }
        true
    }

    pub async fn fail_briefly(&mut self, id: &str, kill: bool) {
        self.rack.fail_writes(id, true);
        tokio::time::sleep(OUTAGE).await;
        if kill {
            self.cluster.kill(id);
        }
        self.rack.fail_writes(id, false);
    }

    /// Returns the losses. The nodes outlive their disks by a moment, and their replies still count.
    pub async fn cut_power(&mut self, writers: Writers) -> Vec<String> {
        self.rack.cut_power();
        self.cluster.kill_everything();
        writers.stop(&mut self.history).await;
        self.rack.boot();
        self.history.losses(&NODES.map(|id| self.on_disk(id)))
    }

    /// Starts the cluster after a cut. If it has indexes, one node's is deleted first. Returns whether
    /// the other node could use the index that the cut had left.
    pub async fn restart_and_check(&mut self, has_indexes: bool) -> bool {
        let mut nodes = NODES;
        fastrand::shuffle(&mut nodes);
        if has_indexes {
            self.cluster.disk(nodes[0]).remove_index();
        }
        let logged = nodes.map(|id| self.cluster.log(id).len());

        self.cluster.restart(nodes[0]).await;
        let first = self.served_by(nodes[0]).await;
        self.cluster.kill(nodes[0]);
        self.cluster.restart(nodes[1]).await;
        let losses = self
            .history
            .losses(&[first, self.served_by(nodes[1]).await]);
        assert!(losses.is_empty(), "{nodes:?} do not serve {losses:#?}");

        self.cluster.start().await;
        let logs = [0, 1].map(|at| self.cluster.log(nodes[at]).split_off(logged[at]));
        for (id, log) in nodes.iter().zip(&logs) {
            let is_alarmed = ALARMS.iter().any(|alarm| log.contains(alarm));
            assert!(!is_alarmed, "{id} took the cut for damage:\n{log}");
        }
        assert_eq!(self.cluster.status().await.losses, [""; 0]);
        let has_rebuilt = logs.map(|log| log.contains("rebuilding the index from"));
        assert_eq!(has_rebuilt[0], has_indexes);
        !has_rebuilt[1]
    }

    fn on_disk(&self, id: &str) -> Holdings {
        let disk = self.cluster.disk(id);
        let find = |key: &String| Some((key.clone(), disk.find(key)?.body));
        self.history.keys().filter_map(find).collect()
    }

    /// Asks a node for every key, as its partner would. A key that it cannot read is left out.
    async fn served_by(&self, id: &str) -> Holdings {
        let path = self.cluster.folder_of(id).join("nodes.yaml");
        let config = NodesConfig::load(&path).expect("a valid nodes.yaml");
        let caller = Caller {
            cluster: config.cluster.clone(),
            secret: config.secret.clone(),
            user_agent: "harness".into(),
        };
        let member = config.layout.nodes.iter().find(|it| it.id.as_str() == id);
        let node = NodeClient::new(&caller, member.expect("a listed node"));
        let mut holdings = Holdings::new();
        for name in self.history.keys() {
            match fetch(&node, &Key::public(name.as_bytes())).await {
                Ok(held) => holdings.extend(held.map(|held| (name.clone(), held))),
                Err(error) => eprintln!("{id} cannot serve {name}: {error}"),
            }
        }
        holdings
    }
}

async fn fetch(
    node: &NodeClient,
    key: &Key,
) -> Result<Option<Option<Vec<u8>>>, thumbring_protocol::client::Error> {
    let mut fetched = node.get(ANY_EPOCH, key, Some(0..u64::MAX)).await?;
    let mut body = Vec::new();
    while fetched.body.left() > 0 {
        body.extend_from_slice(&fetched.body.chunk().await?);
    }
    Ok(fetched.record.map(|it| (!it.stamp.deleted).then_some(body)))
}
