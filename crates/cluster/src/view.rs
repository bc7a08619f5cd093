//! The ring that this proxy routes by, and how a later ring replaces it.
//!
//! Every request to a node carries the ring's epoch. When the two epochs differ, the side that is
//! behind adopts the other's ring.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use thumbring_protocol::api::{ANY_EPOCH, Adopt, GetHealth, GetRing};
use thumbring_protocol::client::{self, Caller, NodeClient};
use thumbring_protocol::net::Network;
use thumbring_ring::{Member, Phase, RingState, Rings};
use thumbring_store::{Disk, state_file};
use tokio::sync::{Mutex, Notify};

use crate::copy_guard::{self, CopyGuard};
use crate::error::NoRing;
use crate::node::Node;
use crate::routes::Routes;
use crate::settings::Settings;
use crate::tasks::Tasks;

const CALL_TIMEOUT: Duration = Duration::from_secs(1);
/// How many times one request may be tried while the ring keeps changing under it.
pub const MAX_ATTEMPTS: usize = 8;

/// Why one owner gave no answer.
pub enum Failure {
    /// The proxy has a later ring now, and the request must start again with that ring.
    RingChanged,
    Node(client::Error),
}

pub struct RingView {
    routes: ArcSwapOption<Routes>,
    replaced: Notify,
    /// Held while a ring is installed and saved, so that rings reach the disk in order.
    adopting: Mutex<()>,
    copy_guard: CopyGuard,
    settings: Arc<Settings>,
    caller: Caller,
    network: Arc<dyn Network>,
    disk: Arc<dyn Disk>,
    tasks: Tasks,
}

impl RingView {
    /// Adopts the ring that is saved in the state folder, if there is one.
    pub async fn open(
        settings: Arc<Settings>,
        network: Arc<dyn Network>,
        disk: Arc<dyn Disk>,
        tasks: Tasks,
    ) -> io::Result<Arc<Self>> {
        let (nodes, folder) = (&settings.nodes, &settings.state_folder);
        let saved = state_file::load_ring(&*disk, folder, &nodes.cluster)?;
        let view = Arc::new(Self {
            routes: ArcSwapOption::empty(),
            replaced: Notify::new(),
            adopting: Mutex::new(()),
            copy_guard: CopyGuard::load(&*disk, folder, &nodes.layout, saved.is_some()),
            caller: Caller {
                cluster: nodes.cluster.clone(),
                secret: nodes.secret.clone(),
                user_agent: format!("thumbring-proxy/{}", settings.proxy_name),
            },
            settings,
            network,
            disk,
            tasks,
        });
        if let Some(state) = saved {
            view.adopt(state).await;
        }
        Ok(view)
    }

    pub fn routes(&self) -> Result<Arc<Routes>, NoRing> {
        self.routes.load_full().ok_or(NoRing)
    }

    /// Waits until the routes have been replaced since the last call. For one waiter only.
    pub async fn replaced(&self) {
        self.replaced.notified().await;
    }

    /// A client with connections of its own. The node need not be in the ring.
    pub fn client(&self, member: &Member) -> NodeClient {
        NodeClient::over(&self.network, &self.caller, member)
    }

    pub fn copy_guard(&self) -> &CopyGuard {
        &self.copy_guard
    }

    /// Makes a request of one owner. If their epochs differ, the two exchange rings first.
    pub async fn ask<T, F>(
        self: &Arc<Self>,
        routes: &Routes,
        node: &Node,
        limit: Duration,
        request: impl Fn() -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, client::Error>>,
    {
        if self.copy_guard.is_up() {
            return Err(Failure::Node(client::Error::Stranger(
                copy_guard::WHY.into(),
            )));
        }
        let (epoch, mut exchanged) = (routes.state().epoch, false);
        loop {
            match node.while_alive(limit, request()).await {
                Err(client::Error::Epoch(theirs)) if !exchanged => {
                    Box::pin(self.exchange_rings(&node.client, theirs)).await;
                    exchanged = true;
                }
                Err(client::Error::Epoch(theirs)) if theirs > epoch => {
                    return Err(Failure::RingChanged);
                }
                result => return result.map_err(Failure::Node),
            }
            if self.routes().is_ok_and(|now| now.state().epoch > epoch) {
                return Err(Failure::RingChanged);
            }
        }
    }

    /// Brings whichever of this proxy and a node is behind up to date.
    pub async fn exchange_rings(self: &Arc<Self>, node: &NodeClient, their_epoch: u64) {
        match self.routes() {
            Ok(routes) if routes.state().epoch == their_epoch => {}
            Ok(routes) if routes.state().epoch > their_epoch => {
                let adopt = Adopt(routes.state().clone());
                let _ = node.call(ANY_EPOCH, &adopt, CALL_TIMEOUT).await;
            }
            _ => {
                if let Ok(Some(state)) = node.call(ANY_EPOCH, &GetRing, CALL_TIMEOUT).await {
                    // In a task, so that a request that is dropped cannot leave it half done.
                    let view = Arc::clone(self);
                    let adopt = async move { view.adopt(state).await };
                    let _ = self.tasks.spawn(adopt).await;
                }
            }
        }
    }

    /// Installs and saves a decided ring state, if it is later than ours and of this cluster.
    pub async fn adopt(self: &Arc<Self>, state: RingState) {
        let _adopting = self.adopting.lock().await;
        let (old, listed) = (self.routes().ok(), &self.settings.nodes);
        let follows = |old: &Arc<Routes>| {
            old.state().epoch < state.epoch && old.state().cluster_id == state.cluster_id
        };
        if state.cluster != listed.cluster || !old.as_ref().is_none_or(follows) {
            return;
        }
        if let Err(problem) = state.validate() {
            return tracing::error!("ring epoch {} cannot be used: {problem}", state.epoch);
        }
        tracing::info!("ring epoch {} is {}", state.epoch, state.phase);
        if !self.copy_guard.bars(&state) {
            self.copy_guard.lower();
        }
        if old.is_none() && state.phase == Phase::Stable && state.current != listed.layout {
            tracing::warn!(
                "{0} differs from the stored ring, which stays in force until you run \
                 `thumbring ring apply {0}`",
                self.settings.nodes_path.display()
            );
        }
        self.install(Rings::new(state.clone()), old.as_deref());
        self.save(state).await;
    }

    /// Fails while the guard is up. Lowers the guard if this node's address in `nodes.yaml` and its
    /// address in the ring lead to one process.
    pub async fn pass_copy_guard(self: &Arc<Self>, node: &Node) -> Result<(), &'static str> {
        if !self.copy_guard.is_up() {
            return Ok(());
        }
        let listed = self.settings.nodes.layout.member(node.id());
        let listed = self.client(listed.ok_or(copy_guard::WHY)?);
        let here = listed.call(ANY_EPOCH, &GetHealth, CALL_TIMEOUT).await;
        let here = here.map_err(|_| copy_guard::WHY)?;
        let there = node.probe_client.call(ANY_EPOCH, &GetHealth, CALL_TIMEOUT);
        match there.await {
            Ok(there) if there.boot == here.boot => self.copy_guard.lower(),
            _ => return Err(copy_guard::WHY),
        }
        let _adopting = self.adopting.lock().await;
        if let Ok(routes) = self.routes() {
            self.save(routes.state().clone()).await;
        }
        Ok(())
    }

    /// A node that keeps its address keeps its handle, and so its state and its connections.
    fn install(&self, rings: Rings, old: Option<&Routes>) {
        let node = |member: &Member| {
            let known = old.and_then(|old| Some(&old.nodes[old.rings.index_of(&member.id)?]));
            match known {
                Some(node) if node.client.reaches(member) => Arc::clone(node),
                _ => Arc::new(Node::new(self.client(member), known.map(|node| &**node))),
            }
        };
        let nodes = rings.members().iter().map(node).collect();
        self.routes.store(Some(Arc::new(Routes { rings, nodes })));
        self.replaced.notify_one();
    }

    /// Callers hold `adopting`. Nothing is saved while the guard is up.
    async fn save(self: &Arc<Self>, state: RingState) {
        let view = Arc::clone(self);
        let save = move || {
            if view.copy_guard.is_up() {
                return Ok(());
            }
            view.copy_guard.save(&*view.disk)?;
            let path = view.settings.state_folder.join(state_file::RING_FILE);
            state_file::save(&*view.disk, &path, &state)
        };
        let saved = match self.disk.blocks() {
            true => tokio::task::spawn_blocking(save).await,
            false => Ok(save()),
        };
        if let Ok(Err(error)) = saved {
            tracing::warn!("the ring is in use but could not be saved: {error}");
        }
    }
}
