//! The proxy's picture of the cluster, and everything that it asks of nodes.
//!
//! - `node` and `probe`: how far each node is trusted
//! - `time`, `losses` and `fence`: wrong clocks, lost files, and a proxy set up for copies of the nodes
//! - `read`, `download` and `write`: one request's dealings with a key's owners
//! - `agree` and `coordinator`: founding the ring, and moving a change through its phases

mod agree;
mod coordinator;
mod download;
mod fence;
mod losses;
mod metrics;
mod node;
mod probe;
mod read;
mod settings;
mod time;
mod write;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use thumbring_protocol::api::{ANY_EPOCH, Adopt, GetRing};
use thumbring_protocol::bus::Bus;
use thumbring_protocol::client::{self, Caller, NodeClient};
use thumbring_protocol::config::NodesConfig;
use thumbring_protocol::loss::LossLog;
use thumbring_protocol::saved;
use thumbring_ring::{Clock, Phase, RingState, Rings};

pub use agree::Disagreement;
pub use download::Download;
use fence::Fence;
pub use metrics::declare_metrics;
pub use node::Node;
pub use read::Found;
pub use settings::{Durability, Settings, WaitFor};
pub use time::{ClockError, ClusterClock};
pub use write::{Write, WriteError, Written};

const FOLLOW_EVERY: Duration = Duration::from_millis(500);
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(1);
/// How often one request may start again because the ring changed under it.
const MAX_PLANS: usize = 8;

/// No owner that could answer was within reach.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("no owner of this key can answer now")]
pub struct Unavailable;

/// One ring state, with each member's standing. A request takes one snapshot and keeps to it.
pub struct Routes {
    pub rings: Rings,
    /// In the order of [`Rings::members`].
    pub nodes: Vec<Arc<Node>>,
}

impl Routes {
    pub fn state(&self) -> &RingState {
        self.rings.state()
    }
}

/// Why one owner gave no answer.
enum Failure {
    /// The proxy has a later ring now, and the request must be planned again.
    Outdated,
    Node(client::Error),
}

pub struct Cluster {
    pub config: NodesConfig,
    pub caller: Caller,
    bus: Option<Bus>,
    pub clocks: time::Clocks,
    fence: Fence,
    losses: parking_lot::Mutex<LossLog>,
    has_seen_other_proxy: AtomicBool,
    /// Why Redis cannot be used, as of the last check.
    redis_problem: parking_lot::Mutex<Option<String>>,
    routes: ArcSwapOption<Routes>,
    /// Random for each run, so that a restart with the clock set back cannot repeat a version.
    id: u32,
    versions: Clock,
    state_folder: PathBuf,
    nodes_path: PathBuf,
    adopting: tokio::sync::Mutex<()>,
    ballots: AtomicU64,
}

impl Cluster {
    /// Takes up the stored ring, if there is one. Needs neither Redis nor any node.
    pub async fn open(settings: Settings) -> io::Result<Arc<Self>> {
        let (nodes, folder) = (settings.nodes, &settings.state_folder);
        let stored = saved::load_ring(folder, &nodes.cluster)?;
        let id = fastrand::u32(1..);
        let cluster = Arc::new(Self {
            caller: Caller {
                cluster: nodes.cluster.clone(),
                secret: nodes.secret.clone(),
                user_agent: format!("thumbring-proxy/{}", settings.proxy_name),
            },
            bus: nodes
                .redis
                .as_ref()
                .map(|redis| Bus::new(&nodes.cluster, redis)),
            clocks: Default::default(),
            fence: Fence::new(&nodes.layout, folder, stored.is_some()),
            losses: Default::default(),
            has_seen_other_proxy: AtomicBool::new(false),
            redis_problem: Default::default(),
            config: nodes,
            routes: ArcSwapOption::empty(),
            id,
            versions: Clock::new(id),
            state_folder: folder.clone(),
            nodes_path: settings.nodes_path,
            adopting: tokio::sync::Mutex::new(()),
            ballots: AtomicU64::new(1),
        });
        if let Some(state) = stored {
            cluster.adopt(state).await;
        }
        Ok(cluster)
    }

    /// Runs every background task. It never returns.
    pub fn run(self: Arc<Self>) -> impl Future<Output = ()> {
        let watch = metrics::watch(Arc::clone(&self));
        async move {
            tokio::join!(
                coordinator::coordinate(Arc::clone(&self)),
                follow(self),
                watch
            );
        }
    }

    /// The cluster's time.
    pub fn clock(&self) -> &ClusterClock {
        &self.clocks.clock
    }

    /// `None` for a cluster that runs without Redis.
    pub fn bus(&self) -> Option<&Bus> {
        self.bus.as_ref()
    }

    /// The random id that the cluster was founded with. `None` until the proxy has a ring.
    pub fn cluster_id(&self) -> Option<String> {
        Some(self.routes()?.state().cluster_id.clone())
    }

    /// Whether the proxy has a ring. Without one it can neither read nor write.
    pub fn has_ring(&self) -> bool {
        self.routes.load().is_some()
    }

    /// This proxy's id, which is random for each run.
    pub fn proxy_id(&self) -> u32 {
        self.id
    }

    /// The proxies that any node has heard from lately, with repeats.
    pub fn live_proxies(&self) -> Vec<u32> {
        let routes = self.routes();
        let nodes = routes.iter().flat_map(|routes| &routes.nodes);
        nodes
            .filter_map(|node| node.health())
            .flat_map(|health| health.proxies)
            .collect()
    }

    /// Refuses a change to nodes that this proxy is kept away from.
    pub fn admit(&self, next: &RingState) -> Result<(), &'static str> {
        match self.fence.bars(next) {
            true => Err(fence::WHY),
            false => Ok(()),
        }
    }

    pub fn has_seen_other_proxy(&self) -> bool {
        self.has_seen_other_proxy.load(Ordering::Relaxed)
    }

    pub fn redis_problem(&self) -> Option<String> {
        self.redis_problem.lock().clone()
    }

    /// `None` until the proxy has a ring.
    pub fn routes(&self) -> Option<Arc<Routes>> {
        self.routes.load_full()
    }

    /// Takes up a decided state, if it is later than ours and of this cluster.
    async fn adopt(self: &Arc<Self>, state: RingState) {
        let _adopting = self.adopting.lock().await;
        let old = self.routes();
        let follows = |old: &Arc<Routes>| {
            old.state().epoch < state.epoch && old.state().cluster_id == state.cluster_id
        };
        if state.cluster != self.config.cluster || !old.as_ref().is_none_or(follows) {
            return;
        }
        if let Err(problem) = state.validate() {
            return tracing::error!("ring epoch {} cannot be used: {problem}", state.epoch);
        }
        tracing::info!("ring epoch {} is {}", state.epoch, state.phase);
        if !self.fence.bars(&state) {
            self.fence.lower();
        }
        if old.is_none() && state.phase == Phase::Stable && state.current != self.config.layout {
            tracing::warn!(
                "{0} differs from the stored ring, which stays in force until you run \
                 `thumbring ring apply {0}`",
                self.nodes_path.display()
            );
        }
        self.install(Rings::new(state.clone()), old.as_deref());
        self.save(state).await;
    }

    /// Callers hold `adopting`.
    async fn save(self: &Arc<Self>, state: RingState) {
        let cluster = Arc::clone(self);
        let save = move || cluster.fence.save(&cluster.state_folder, &state);
        let save = tokio::task::spawn_blocking(save);
        if let Ok(Err(error)) = save.await {
            tracing::warn!("the ring is in use but could not be saved: {error}");
        }
    }

    fn install(self: &Arc<Self>, rings: Rings, old: Option<&Routes>) {
        let mut new_nodes = Vec::new();
        let node = |member: &thumbring_ring::Member| {
            let known = old.and_then(|old| Some(&old.nodes[old.rings.index_of(&member.id)?]));
            match known {
                Some(node) if node.client.reaches(member) => Arc::clone(node),
                _ => {
                    let client = NodeClient::new(&self.caller, member);
                    let node = Arc::new(Node::new(client, known.map(|node| &**node)));
                    new_nodes.push(Arc::clone(&node));
                    node
                }
            }
        };
        let nodes = rings.members().iter().map(node).collect();
        self.routes.store(Some(Arc::new(Routes { rings, nodes })));
        for node in new_nodes {
            probe::spawn(Arc::clone(self), node);
        }
    }

    /// Brings whichever of this proxy and a node is behind up to date.
    async fn exchange_rings(self: &Arc<Self>, node: &NodeClient, theirs: u64) {
        match self
            .routes()
            .filter(|routes| routes.state().epoch >= theirs)
        {
            Some(routes) if routes.state().epoch == theirs => {}
            Some(routes) => {
                let adopt = Adopt(routes.state().clone());
                let _ = node.call(ANY_EPOCH, &adopt, EXCHANGE_TIMEOUT).await;
            }
            None => {
                if let Ok(Some(state)) = node.call(ANY_EPOCH, &GetRing, EXCHANGE_TIMEOUT).await {
                    // In a task, so that a request that is dropped cannot leave it half done.
                    let cluster = Arc::clone(self);
                    let _ = tokio::spawn(async move { cluster.adopt(state).await }).await;
                }
            }
        }
    }

    /// Makes a request of one owner, settling any disagreement about the ring on the way.
    async fn ask<T, F>(
        self: &Arc<Self>,
        routes: &Routes,
        node: &Node,
        limit: Duration,
        request: impl Fn() -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, client::Error>>,
    {
        if self.fence.is_up() {
            return Err(Failure::Node(client::Error::Stranger(fence::WHY.into())));
        }
        let mut exchanged = false;
        loop {
            match node.watching(limit, request()).await {
                Err(client::Error::Epoch(theirs)) if !exchanged => {
                    Box::pin(self.exchange_rings(&node.client, theirs)).await;
                    exchanged = true;
                }
                Err(client::Error::Epoch(theirs)) if theirs > routes.state().epoch => {
                    return Err(Failure::Outdated);
                }
                result => return result.map_err(Failure::Node),
            }
            if self
                .routes()
                .is_some_and(|now| now.state().epoch > routes.state().epoch)
            {
                return Err(Failure::Outdated);
            }
        }
    }
}

/// Keeps this proxy's ring and the one in Redis level with each other.
async fn follow(cluster: Arc<Cluster>) {
    // Its own connection, since a command that fails takes the connection down with it.
    let checker = cluster.bus.as_ref().map(Bus::separate);
    while let Some((bus, checker)) = cluster.bus.as_ref().zip(checker.as_ref()) {
        let routes = cluster.routes();
        let ours = routes.as_ref().map(|routes| routes.state());
        let result = match bus.exchange_ring(ours).await {
            Ok(Some(newer)) => {
                cluster.adopt(newer).await;
                Ok(())
            }
            Ok(None) => checker.check().await,
            Err(error) => Err(error),
        };
        let problem = result.err().map(|error| error.cause().to_owned());
        let before = std::mem::replace(&mut *cluster.redis_problem.lock(), problem.clone());
        match (before, problem) {
            (Some(_), None) => tracing::info!("Redis is back"),
            (before, Some(now)) if before.as_ref() != Some(&now) => {
                tracing::warn!("Redis: {now}; carrying on without it");
            }
            _ => {}
        }
        tokio::time::sleep(FOLLOW_EVERY).await;
    }
    std::future::pending().await
}
