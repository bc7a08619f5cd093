//! The machines of one test, and how each kind of process starts on them.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::future::pending;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use thumbring_cluster::{Cluster, Durability, WaitFor};
use thumbring_config::{Secret, Setting, Size, Source, setting};
use thumbring_objects::{CacheConfig, Objects};
use thumbring_protocol::Host;
use thumbring_protocol::config::{NodesConfig, NodesFile};
use thumbring_store::Disk;
use tokio::time::sleep;
use tracing::subscriber::DefaultGuard;

use super::front_end::FrontEnd;
use super::{MemoryBroker, MemoryDisk, MemoryNetwork, Task, VirtualClock};

/// Lets the runtime free the port and the directory lock of a process that was just killed.
const START_DELAY: Duration = Duration::from_millis(1);
const LARGEST_UPLOAD: Size = Size(64 << 20);

thread_local! {
    /// A test and all its tasks share one thread.
    static PANICS: Cell<usize> = const { Cell::new(0) };
}

#[derive(Debug)]
pub(crate) struct World {
    pub network: Arc<MemoryNetwork>,
    pub broker: Arc<MemoryBroker>,
    pub disk: MemoryDisk,
    right_time: VirtualClock,
    clocks: Mutex<BTreeMap<String, Arc<VirtualClock>>>,
    /// Each proxy's view of the nodes, once the proxy has started.
    views: Arc<Mutex<BTreeMap<String, Weak<Cluster>>>>,
    _logging: DefaultGuard,
}

/// The settings of `proxy.yaml` that a proxy in this process can follow. It refuses any other.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProxyFile {
    listen: SocketAddr,
    nodes: String,
    state: String,
    #[serde(rename = "access_log")]
    _access_log: String,
    admin: AdminSection,
    uploads: UploadsSection,
    #[serde(default)]
    cache: CacheConfig,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AdminSection {
    listen: SocketAddr,
    #[serde(deserialize_with = "setting")]
    token: Secret,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UploadsSection {
    #[serde(deserialize_with = "setting")]
    token: Secret,
    #[serde(default, deserialize_with = "setting")]
    wait_for: Option<WaitFor>,
}

impl World {
    /// Pauses the runtime's clock. From then on, time jumps ahead whenever every task is waiting.
    pub fn new() -> Self {
        tokio::time::pause();
        count_panics();
        let log = tracing_subscriber::fmt().with_test_writer().without_time();
        let right_time = VirtualClock::default();
        Self {
            network: Arc::default(),
            broker: Arc::new(MemoryBroker::new(Arc::new(right_time.another()))),
            disk: MemoryDisk::new(),
            right_time,
            clocks: Mutex::default(),
            views: Arc::default(),
            _logging: tracing::subscriber::set_default(log.finish()),
        }
    }

    /// Moves one process's wall clock to an offset such as `+40d` or `-1h`.
    pub fn set_clock(&self, name: &str, offset: &str) {
        let (sign, amount) = offset.split_at(1);
        let millis = match amount {
            "0" => 0,
            _ => Duration::parse(amount).expect("an offset").as_millis() as i64,
        };
        let millis = if sign == "-" { -millis } else { millis };
        self.clock(name).set_offset_millis(millis);
    }

    /// The broker takes commands for as long as the task lives. It keeps its data afterwards.
    pub fn start_broker(&self) -> Task {
        struct Running(Arc<MemoryBroker>);
        impl Drop for Running {
            fn drop(&mut self) {
                self.0.stop();
            }
        }
        self.broker.start();
        let running = Running(Arc::clone(&self.broker));
        Task::spawn(async move {
            let _running = running;
            pending().await
        })
    }

    /// Starts the node that `thumbring node --config nodes.yaml --id ID FLAGS` would, in `folder`.
    pub fn start_node(&self, id: &str, folder: &Path, flags: &[&str]) -> Task {
        let replace_disk = match flags {
            [] => false,
            ["--replace-disk"] => true,
            _ => panic!("a node in this process does not take {flags:?}"),
        };
        let (file, _) = NodesFile::load(&folder.join("nodes.yaml")).expect("a valid nodes.yaml");
        let entry = file.config.nodes.iter().find(|it| it.id.as_str() == id);
        let entry = entry.expect("the node is listed").clone();
        let (host, disk) = (self.host(id), Arc::new(self.disk.clone()));
        Task::spawn(async move {
            sleep(START_DELAY).await;
            let node = thumbring_node::run_on(host, disk, file, entry, replace_disk, pending());
            node.await.expect("the node runs");
        })
    }

    /// Starts a proxy from the `proxy.yaml` in `folder`.
    pub fn start_proxy(&self, name: &str, folder: &Path) -> Task {
        let file = Source::read(&folder.join("proxy.yaml")).and_then(|it| it.parse());
        let file: ProxyFile = file.expect("settings that a proxy in this process can follow");
        let (nodes_path, state) = (folder.join(file.nodes), folder.join(file.state));
        let nodes = NodesConfig::load(&nodes_path).expect("a valid nodes.yaml");
        self.disk.create_dir_all(&state).expect("a state folder");
        let view =
            thumbring_cluster::Settings::new(nodes, nodes_path, state, file.listen.to_string());
        let mut settings =
            thumbring_objects::Settings::new(LARGEST_UPLOAD, LARGEST_UPLOAD, folder.to_owned());
        settings.access.upload_token = Some(file.uploads.token);
        settings.durability = Durability::new(file.uploads.wait_for.unwrap_or(WaitFor::All), 1);
        let (host, disk) = (self.host(name), Arc::new(self.disk.clone()));
        let (views, name) = (Arc::clone(&self.views), name.to_owned());
        Task::spawn(async move {
            sleep(START_DELAY).await;
            let cluster = Cluster::open_on(host.clone(), disk, view).await;
            let cluster = cluster.expect("the proxy starts");
            views.lock().insert(name, Arc::downgrade(&cluster));
            let objects = Objects::builder(Arc::new(settings)).cache(&file.cache);
            let objects = objects.cluster(Some(Arc::clone(&cluster))).build();
            let front_end = FrontEnd {
                host,
                cluster: Arc::clone(&cluster),
                objects: Arc::clone(&objects),
                admin_token: file.admin.token,
            };
            let serve = front_end.serve(file.listen, file.admin.listen);
            tokio::join!(cluster.run(), objects.run(), serve);
        })
    }

    /// A running proxy's view of the nodes.
    pub fn view(&self, name: &str) -> Arc<Cluster> {
        let view = self.views.lock().get(name).and_then(Weak::upgrade);
        view.expect("the proxy runs")
    }

    fn host(&self, name: &str) -> Host {
        let (network, broker) = (Arc::clone(&self.network), Arc::clone(&self.broker));
        Host::new(self.clock(name), network, broker)
    }

    fn clock(&self, name: &str) -> Arc<VirtualClock> {
        let another = || Arc::new(self.right_time.another());
        let mut clocks = self.clocks.lock();
        Arc::clone(clocks.entry(name.to_owned()).or_insert_with(another))
    }
}

impl Drop for World {
    /// Tokio catches a panic in a task, so the test would otherwise pass.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(PANICS.get(), 0, "a task panicked");
        }
    }
}

fn count_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            print(panic);
        }));
    });
    PANICS.set(0);
}
