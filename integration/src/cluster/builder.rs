//! Describes a cluster, then lays it out and starts it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use thumbring_protocol::net::{Network, Tcp};

use super::config::Settings;
use super::{ADMIN_TOKEN, Cluster, Listeners, Member, REDIS, Role, UPLOAD_TOKEN};
use crate::admin::Admin;
use crate::client::Client;
use crate::in_process::World;
use crate::layout::DiskLayout;
use crate::port::Port;
use crate::relay::Relay;
use crate::s3::S3Client;

/// A cluster yet to be started.
///
/// Extra YAML is one `key: value` a line, in flow style. A key replaces an earlier one of its name.
#[derive(Debug, Clone)]
#[must_use = "a builder does nothing until it is started"]
pub struct Builder {
    nodes: usize,
    spares: usize,
    proxies: usize,
    relays: bool,
    in_process: bool,
    layout: DiskLayout,
    shared: Settings,
    own: BTreeMap<String, Settings>,
}

impl Builder {
    pub(super) fn new(nodes: usize) -> Self {
        let (shared, own) = Default::default();
        Self {
            nodes,
            spares: 0,
            proxies: 1,
            relays: false,
            in_process: false,
            layout: DiskLayout::Packed,
            shared,
            own,
        }
    }

    /// Runs the cluster inside this process, with its disks, network and Redis in memory.
    ///
    /// This pauses Tokio's clock, so a test waits for no timer. Measure time with Tokio's `Instant`.
    /// A test that needs a command, a log, a signal or the real listeners cannot use this.
    pub fn in_process(mut self) -> Self {
        self.in_process = true;
        self
    }

    /// Founds the ring in format 1, as if the first release had. The nodes then keep one file for
    /// each key until [`Cluster::upgrade`]. The first [`Cluster::start`] does the founding.
    pub fn in_format_1(self) -> Self {
        self.layout(DiskLayout::Format1)
    }

    /// Chooses how the nodes keep small files. See [`crate::in_layouts`].
    pub fn layout(mut self, layout: DiskLayout) -> Self {
        self.layout = layout;
        self
    }

    /// Runs every node and proxy from this binary, until [`Cluster::set_binary`] names another.
    pub fn binary(mut self, binary: &Path) -> Self {
        self.shared.binary = Some(binary.to_owned());
        self
    }

    /// Runs this many proxies.
    pub fn proxies(mut self, count: usize) -> Self {
        self.proxies = count;
        self
    }

    /// Also runs this many nodes that are not in the ring. They take the next letters.
    pub fn spares(mut self, count: usize) -> Self {
        self.spares = count;
        self
    }

    /// Puts a relay in front of each node, and between each process and Redis.
    pub fn relays(mut self) -> Self {
        self.relays = true;
        self
    }

    /// Adds to every process's `nodes.yaml`.
    pub fn nodes_yaml(mut self, yaml: &str) -> Self {
        self.shared.nodes_yaml.add(yaml);
        self
    }

    /// Adds to one process's `nodes.yaml`.
    pub fn nodes_yaml_for(mut self, name: &str, yaml: &str) -> Self {
        self.own(name).nodes_yaml.add(yaml);
        self
    }

    /// Adds to every `proxy.yaml`.
    pub fn proxy_yaml(mut self, yaml: &str) -> Self {
        self.shared.proxy_yaml.add(yaml);
        self
    }

    /// Adds to the `uploads` section of every `proxy.yaml`.
    pub fn uploads(mut self, yaml: &str) -> Self {
        self.shared.uploads.add(yaml);
        self
    }

    /// Gives every proxy an S3 listener, and adds to its `s3` section. Unless `credentials` is set,
    /// they are [`S3_MAIN`](crate::S3_MAIN) and [`S3_OTHER`](crate::S3_OTHER).
    pub fn s3(mut self, yaml: &str) -> Self {
        self.shared.s3.get_or_insert_default().add(yaml);
        self
    }

    /// Sets an environment variable for one node or proxy.
    pub fn env(mut self, name: &str, variable: &str, value: &str) -> Self {
        self.own(name)
            .env
            .insert(variable.to_owned(), value.to_owned());
        self
    }

    /// Shifts one process's wall clock by an offset such as `+1h`.
    pub fn clock(mut self, name: &str, offset: &str) -> Self {
        self.own(name).clock_offset = Some(offset.to_owned());
        self
    }

    /// Lets [`Cluster::jump_clock`] move the wall clocks of these processes while they run.
    pub fn jumping_clocks(mut self, names: &[&str]) -> Self {
        for name in names {
            self.own(name).clock_jumps = true;
        }
        self
    }

    /// Runs one node or proxy under another command, in the process's own folder.
    pub fn wrapper(mut self, name: &str, command: &[&str]) -> Self {
        self.own(name).wrapper = command.iter().map(ToString::to_string).collect();
        self
    }

    /// Gives `redis-server` further arguments, at every start.
    pub fn redis_args(mut self, args: &[&str]) -> Self {
        self.own(REDIS)
            .args
            .extend(args.iter().map(ToString::to_string));
        self
    }

    /// Reserves ports and folders, and starts nothing. [`Cluster::start`] does the rest.
    pub fn prepare(self) -> Cluster {
        let ids = ('a'..='z').take(self.nodes + self.spares).map(String::from);
        let world = self.in_process.then(World::new);
        let network: Arc<dyn Network> = match &world {
            Some(world) => world.network.clone(),
            None => Arc::new(Tcp),
        };
        let client = |port: &Port| Client::over(Arc::clone(&network), port.address());
        let redis = Port::reserve();
        let member = |name: String, role: Role, port: Port| {
            let relayed = self.relays && matches!(role, Role::Node);
            let member = Member {
                process: None,
                task: None,
                relay: relayed.then(|| Relay::for_http(Arc::clone(&network), port.address())),
                redis_relay: (self.relays && !self.in_process)
                    .then(|| Relay::for_tcp(redis.address())),
                settings: self.settings(&name),
                role,
                port,
            };
            (name, member)
        };
        let mut members: BTreeMap<_, _> = ids
            .clone()
            .map(|id| member(id, Role::Node, Port::reserve()))
            .collect();
        members.extend((0..self.proxies).map(|index| {
            let (port, admin_port) = (Port::reserve(), Port::reserve());
            let public = client(&port).with_token(UPLOAD_TOKEN);
            let admin = Admin::through(client(&admin_port), ADMIN_TOKEN);
            let s3_port = self.shared.s3.is_some().then(Port::reserve);
            let role = Role::Proxy(Box::new(Listeners {
                public,
                admin,
                admin_port,
                s3: s3_port.map(|port| (S3Client::new(port.address()), port)),
            }));
            member(format!("proxy{index}"), role, port)
        }));
        let redis = Member {
            process: None,
            task: None,
            role: Role::Redis,
            port: redis,
            relay: None,
            redis_relay: None,
            settings: self.settings(REDIS),
        };
        members.insert(REDIS.to_owned(), redis);
        Cluster {
            members,
            founders: ids.take(self.nodes).collect(),
            needs_format_1_ring: self.layout == DiskLayout::Format1,
            layout: self.layout,
            founding_placement: None,
            logs: Default::default(),
            network,
            world,
            folder: tempfile::Builder::new()
                .prefix("thumbring-")
                .tempdir()
                .expect("a folder"),
        }
    }

    /// Starts everything, and returns once every proxy sees every node up.
    pub async fn start(self) -> Cluster {
        let mut cluster = self.prepare();
        cluster.start().await;
        cluster
    }

    fn own(&mut self, name: &str) -> &mut Settings {
        self.own.entry(name.to_owned()).or_default()
    }

    fn settings(&self, name: &str) -> Settings {
        let mut own = self.own.get(name).cloned().unwrap_or_default();
        own.nodes_yaml = self.shared.nodes_yaml.overlaid(&own.nodes_yaml);
        own.proxy_yaml = self.shared.proxy_yaml.clone();
        own.uploads = self.shared.uploads.clone();
        own.s3.clone_from(&self.shared.s3);
        own.binary.clone_from(&self.shared.binary);
        own
    }
}
