//! Keeping a proxy that was set up for copies of the nodes away from the nodes themselves.
//!
//! Copies of data directories carry the ring, with the live nodes' addresses. So a proxy whose
//! `nodes.yaml` has every node at another address than the ring has sends them no request, until
//! the ring is changed to match or the two addresses turn out to lead to the same process.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use thumbring_protocol::api::{ANY_EPOCH, GetHealth};
use thumbring_protocol::client::NodeClient;
use thumbring_protocol::saved;
use thumbring_ring::{Layout, NodeId, RingState};

use super::{Cluster, Node};

const ASK_TIMEOUT: Duration = Duration::from_secs(1);

pub const WHY: &str = "this proxy's nodes.yaml has every node at another address than the ring has. \
    If the nodes have moved, run `thumbring ring apply`. If they are copies, run `thumbring fork`. \
    Otherwise correct nodes.yaml";

type Addresses = BTreeMap<NodeId, String>;

pub struct Fence {
    listed: Addresses,
    /// Holds the addresses that `nodes.yaml` had when this folder's proxy last served.
    path: PathBuf,
    is_up: AtomicBool,
}

impl Fence {
    /// A proxy that has served with this very list has only seen the nodes move since.
    pub fn new(layout: &Layout, folder: &Path, has_ring: bool) -> Self {
        let listed = layout.nodes.iter();
        let listed: Addresses = listed
            .map(|it| (it.id.clone(), it.address.clone()))
            .collect();
        let path = folder.join("addresses.json");
        let served = saved::load::<Addresses>(&path).ok().flatten();
        let has_served = has_ring && served.as_ref() == Some(&listed);
        Self {
            listed,
            path,
            is_up: AtomicBool::new(!has_served),
        }
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Ordering::Acquire)
    }

    /// Whether the fence stands between this proxy and the nodes of a ring.
    pub fn bars(&self, state: &RingState) -> bool {
        let same = |node: &thumbring_ring::Member| {
            let listed = self.listed.get(&node.id)?;
            Some(listed.eq_ignore_ascii_case(&node.address))
        };
        let matches: Vec<bool> = state.members().into_iter().filter_map(same).collect();
        self.is_up() && !matches.is_empty() && !matches.contains(&true)
    }

    pub(super) fn lower(&self) {
        self.is_up.store(false, Ordering::Release);
    }

    /// Saves the ring and the list that go together. Blocks.
    pub(super) fn save(&self, folder: &Path, state: &RingState) -> std::io::Result<()> {
        if self.is_up() {
            return Ok(());
        }
        if saved::load(&self.path).ok().flatten().as_ref() != Some(&self.listed) {
            saved::save(&self.path, &self.listed)?;
        }
        saved::save(&folder.join(saved::RING_FILE), state)
    }

    /// Fails while the fence is up, unless this node's two addresses lead to one process.
    pub(super) async fn check(&self, cluster: &Arc<Cluster>, node: &Node) -> Result<(), String> {
        if !self.is_up() {
            return Ok(());
        }
        let listed = cluster.config.layout.member(node.client.id()).ok_or(WHY)?;
        let listed = NodeClient::new(&cluster.caller, listed);
        let here = listed.call(ANY_EPOCH, &GetHealth, ASK_TIMEOUT).await;
        let here = here.map_err(|_| WHY)?;
        match node.prober.call(ANY_EPOCH, &GetHealth, ASK_TIMEOUT).await {
            Ok(there) if there.boot == here.boot => self.lower(),
            _ => return Err(WHY.into()),
        }
        let _adopting = cluster.adopting.lock().await;
        if let Some(routes) = cluster.routes() {
            cluster.save(routes.state().clone()).await;
        }
        Ok(())
    }
}
