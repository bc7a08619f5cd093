//! A proxy's view of the storage nodes. A [`Cluster`] reads, writes and lists files on the nodes
//! that own them, tracks each node's health, and takes the ring through its changes.
//!
//! This crate does not know Pingora, the HTTP statuses that clients see, caches or origins. It
//! reaches the clock, the network and Redis through a [`Host`], and its state files through a
//! [`Disk`], so several clusters can run in one process.
//!
//! ```no_run
//! # use std::sync::Arc;
//! # use thumbring_cluster::{Cluster, Found, Settings};
//! # async fn example(settings: Settings, key: thumbring_ring::Key)
//! # -> Result<(), Box<dyn std::error::Error>> {
//! let cluster = Cluster::open(settings).await?;
//! tokio::spawn(Arc::clone(&cluster).run());
//! if let Found::File(file) = cluster.read(&key, None).await? {
//!     println!("{} bytes", file.record.length);
//! }
//! # Ok(())
//! # }
//! ```
//!
//! What callers ask for:
//!
//! - `write`: an upload or a delete, with hinted handoff, or a change of attributes
//! - `read`: a hedged read, with read repair
//! - `list`: pages in the order of the names, or a walk round the ring
//! - `verify`: another such walk. `pages` merges the nodes' answers for both.
//! - `status` and `locate`: reports for the operator. `redundancy` counts the good copies.
//! - `compact`: has the nodes free their dead bytes now
//! - `change`: founding and changing the ring, by Paxos among the nodes
//!
//! What those rest on:
//!
//! - `view`: the ring in force, as a snapshot of `routes`, and how a later ring replaces it.
//!   `copy_guard` keeps the proxy away from the wrong nodes, and `redis` shares the ring.
//! - `node`: one node's state, which `probe` keeps current
//! - `clock`: the cluster's time. `losses`: the reports of lost files.
//! - `settings`, `error`, `metrics` and `tasks`

mod change;
mod clock;
mod compact;
mod copy_guard;
mod error;
mod list;
mod locate;
mod losses;
mod metrics;
mod node;
mod pages;
mod probe;
mod read;
mod redis;
mod redundancy;
mod routes;
mod settings;
mod status;
mod tasks;
mod verify;
mod view;
mod write;

use std::io;
use std::sync::Arc;

use thumbring_protocol::Host;
use thumbring_protocol::bus::Bus;
use thumbring_ring::{HybridClock, NodeState, RingState};
use thumbring_store::{Disk, OsDisk};

pub use change::RingChange;
pub use clock::ClusterClock;
pub use error::{AdminError, NoRing, Unavailable};
pub use list::{FilePage, KeyListing, ListError, PageQuery};
pub use metrics::declare_metrics;
pub use read::{Download, Found};
pub use settings::{Durability, Settings, WaitFor};
pub use status::Acknowledged;
pub use write::{FileRanges, Write, WriteError, Written};

use change::Proposer;
use clock::Clocks;
use losses::LossTracker;
use metrics::Counters;
use probe::Prober;
use read::ReadLimits;
use redis::RingFollower;
use status::MigrationSpeed;
use tasks::Tasks;
use view::RingView;

/// One proxy's view of the nodes. Open it, then keep [`Cluster::run`] running.
pub struct Cluster {
    host: Host,
    settings: Arc<Settings>,
    /// Random for each run, so that a restart with the clock set back cannot repeat a version. It is
    /// below 2^31, which leaves room for changes of attributes.
    proxy_id: u32,
    bus: Option<Arc<Bus>>,
    view: Arc<RingView>,
    clocks: Arc<Clocks>,
    losses: Arc<LossTracker>,
    prober: Arc<Prober>,
    proposer: Proposer,
    follower: RingFollower,
    /// The hybrid logical clock that gives writes their versions.
    versions: HybridClock,
    read_limits: ReadLimits,
    migration_speed: MigrationSpeed,
    counters: Counters,
    tasks: Tasks,
}

impl Cluster {
    /// Opens the cluster with this machine's clock, network and disk.
    pub async fn open(settings: Settings) -> io::Result<Arc<Self>> {
        Self::open_on(Host::system(), Arc::new(OsDisk), settings).await
    }

    /// Loads the saved ring, if there is one. Needs neither Redis nor any node.
    pub async fn open_on(
        host: Host,
        disk: Arc<dyn Disk>,
        settings: Settings,
    ) -> io::Result<Arc<Self>> {
        let (settings, tasks) = (Arc::new(settings), Tasks::default());
        let proxy_id = fastrand::u32(1..1 << 31);
        let redis = settings.nodes.redis.as_ref();
        let bus = redis.map(|redis| Arc::new(host.bus(&settings.nodes.cluster, redis)));
        let network = Arc::clone(&host.network);
        let view = RingView::open(Arc::clone(&settings), network, disk, tasks.clone()).await?;
        let clocks = Arc::new(Clocks::new(Arc::clone(&host.clock)));
        let losses = Arc::new(LossTracker::default());
        let prober = Prober::new(proxy_id, &view, &clocks, &losses);
        Ok(Arc::new(Self {
            prober: Arc::new(prober),
            proposer: Proposer::new(proxy_id, Arc::clone(&view), bus.clone(), tasks.clone()),
            follower: RingFollower::default(),
            versions: HybridClock::new(proxy_id),
            read_limits: ReadLimits::default(),
            migration_speed: MigrationSpeed::default(),
            counters: Counters::declare(&host.metrics),
            host,
            settings,
            proxy_id,
            bus,
            view,
            clocks,
            losses,
            tasks,
        }))
    }

    /// Probes the nodes, follows the ring and moves its changes on. It never returns.
    ///
    /// Dropping the future stops every task that the cluster has started.
    pub fn run(self: Arc<Self>) -> impl Future<Output = ()> + Send {
        // Outside the future, so that even the first scrape has the gauges.
        let (registry, bus) = (&self.host.metrics, self.bus.clone());
        let gauges =
            metrics::Gauges::declare(registry, &self.view, &self.clocks, &self.losses, bus);
        let stop = self.tasks.stop_on_drop();
        async move {
            let _stop = stop;
            tokio::join!(
                self.prober.run(&self.tasks),
                change::coordinate(&self.proposer, &self.settings.nodes),
                self.follower.run(&self.view, self.bus()),
                gauges.survey_redis(),
            );
        }
    }

    /// The cluster's time.
    pub fn clock(&self) -> &ClusterClock {
        self.clocks.cluster()
    }

    /// The time by which something may be destroyed for its age, in milliseconds since 1970. It has
    /// passed by every node's clock within reach. `None` while no clock has a second opinion.
    pub fn agreed_millis(&self) -> Option<u64> {
        let routes = self.view.routes().ok()?;
        let nodes = routes.nodes.iter().filter_map(|node| node.clock());
        self.clocks.agreed_millis(nodes)
    }

    /// The connection to Redis. `None` for a cluster that runs without it.
    pub fn bus(&self) -> Option<&Bus> {
        self.bus.as_deref()
    }

    /// The ring state in force.
    pub fn ring(&self) -> Result<RingState, NoRing> {
        Ok(self.view.routes()?.state().clone())
    }

    /// Whether the proxy has a ring. Without one it can neither read nor write.
    pub fn has_ring(&self) -> bool {
        self.view.routes().is_ok()
    }

    /// Whether at least one node is up and has caught up.
    pub fn has_node_up(&self) -> bool {
        let routes = self.view.routes();
        routes.is_ok_and(|routes| routes.nodes.iter().any(|it| it.state() == NodeState::Up))
    }

    /// The random id that the cluster was founded with. `None` until the proxy has a ring.
    pub fn cluster_id(&self) -> Option<String> {
        Some(self.view.routes().ok()?.state().cluster_id.clone())
    }

    /// This proxy's id, which is random for each run.
    pub fn proxy_id(&self) -> u32 {
        self.proxy_id
    }

    /// The proxies that any node has heard from lately, with repeats.
    pub fn live_proxies(&self) -> Vec<u32> {
        let routes = self.view.routes();
        routes.map_or(Vec::new(), |routes| routes.live_proxies().collect())
    }
}
