//! A whole cluster in a temporary folder.
//!
//! Processes go by name: nodes are `a`, `b`, `c` and so on, proxies `proxy0`, `proxy1`, and Redis
//! is `redis`. Each has a folder of that name with its own config, written afresh at every start.

mod builder;
mod config;
mod faults;
mod formats;
mod machine;
mod observe;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tempfile::TempDir;
use thumbring_protocol::net::Network;

pub use self::builder::Builder;
use self::config::Settings;
pub use self::machine::FailingCalls;
use crate::admin::Admin;
use crate::cli::{Cli, Output};
use crate::client::{Client, Reply, content};
use crate::disk::LogCache;
use crate::in_process::{Task, World};
use crate::layout::DiskLayout;
use crate::load::Files;
use crate::placement::Placement;
use crate::port::Port;
use crate::process::Process;
use crate::relay::Relay;
use crate::s3::S3Client;

/// The cluster's name, and so the prefix of its Redis keys.
pub const CLUSTER: &str = "thumbs";
/// The name of the Redis process.
pub const REDIS: &str = "redis";
/// The secret that nodes answer to.
pub const SECRET: &str = "cluster-secret-for-tests";
/// The token of the admin listeners.
pub const ADMIN_TOKEN: &str = "admin-token-for-tests";
/// The token that writes need.
pub const UPLOAD_TOKEN: &str = "upload-token-for-tests";

const UPLOADS_AT_ONCE: usize = 8;

/// The processes and their files. Dropping it ends and removes them all.
#[derive(Debug)]
pub struct Cluster {
    members: BTreeMap<String, Member>,
    founders: Vec<String>,
    /// Whether the harness has yet to found the ring in format 1.
    needs_format_1_ring: bool,
    founding_placement: Option<Placement>,
    layout: DiskLayout,
    logs: LogCache,
    network: Arc<dyn Network>,
    /// Set for a cluster that runs in this process.
    world: Option<World>,
    // Last, so that the processes are gone before their files are.
    folder: TempDir,
}

#[derive(Debug)]
struct Member {
    process: Option<Process>,
    /// Stands for the process, in a cluster that runs in this one.
    task: Option<Task>,
    role: Role,
    port: Port,
    /// In front of a node.
    relay: Option<Relay>,
    /// Between this process and Redis.
    redis_relay: Option<Relay>,
    settings: Settings,
}

#[derive(Debug)]
enum Role {
    Node,
    Proxy(Box<Listeners>),
    Redis,
}

#[derive(Debug)]
struct Listeners {
    public: Client,
    admin: Admin,
    admin_port: Port,
    s3: Option<(S3Client, Port)>,
}

impl Cluster {
    /// Begins to describe a cluster of this many nodes, one proxy and Redis.
    pub fn of(nodes: usize) -> Builder {
        Builder::new(nodes)
    }

    /// The folder that holds everything.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The folder of one process, with its `nodes.yaml`, `proxy.yaml` and `data`.
    pub fn folder_of(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    /// The ids of all nodes, spares included.
    pub fn nodes(&self) -> Vec<String> {
        self.names(|role| matches!(role, Role::Node))
    }

    /// The names of all proxies.
    pub fn proxies(&self) -> Vec<String> {
        self.names(|role| matches!(role, Role::Proxy(_)))
    }

    /// Where a process listens, behind any relay. For a proxy, its public listener.
    pub fn address(&self, name: &str) -> SocketAddr {
        self.member(name).port.address()
    }

    /// A client of proxy number `index`, with the upload token.
    pub fn proxy(&self, index: usize) -> &Client {
        &self.listeners(index).public
    }

    /// A client of the admin listener of proxy number `index`.
    pub fn admin(&self, index: usize) -> &Admin {
        &self.listeners(index).admin
    }

    /// A client of the S3 listener of proxy number `index`. See [`Builder::s3`].
    pub fn s3(&self, index: usize) -> &S3Client {
        let listener = self.listeners(index).s3.as_ref();
        &listener.expect("the cluster was built with `s3`").0
    }

    /// A client of a node's own listener, with the cluster's secret.
    pub fn node(&self, id: &str) -> Client {
        self.client_at(self.address(id)).with_token(SECRET)
    }

    /// The placement that the cluster was founded with.
    pub fn placement(&self) -> &Placement {
        self.founding_placement
            .as_ref()
            .expect("the cluster was started")
    }

    /// A fresh key whose primary in the founding ring is `id`.
    pub fn key_with_primary(&self, id: &str) -> String {
        self.placement().key_with_primary(id)
    }

    /// Uploads through the first proxy, and asserts success.
    pub async fn put(&self, key: &str, body: impl AsRef<[u8]>) -> Reply {
        let reply = self.proxy(0).put(key, body).send().await;
        assert!(
            matches!(reply.status, 201 | 204),
            "PUT {key} gave {reply:?}"
        );
        reply
    }

    /// Reads through the first proxy, and asserts success.
    pub async fn get(&self, key: &str) -> Vec<u8> {
        self.proxy(0).get(key).expect(200).await.body
    }

    /// Deletes an existing file through the first proxy, and asserts success.
    pub async fn delete(&self, key: &str) -> Reply {
        self.proxy(0).delete(key).expect(204).await
    }

    /// Asserts that the first proxy answers 404.
    pub async fn assert_missing(&self, key: &str) {
        self.proxy(0).get(key).expect(404).await;
    }

    /// Uploads `count` different files of 1 KiB, named `<prefix>/<number>.jpg`.
    pub async fn fill(&self, prefix: &str, count: usize) -> Files {
        let upload = async |number| {
            let key = format!("{prefix}/{number}.jpg");
            let body = content(&key, 1024);
            self.put(&key, &body).await;
            (key, Some(body))
        };
        stream::iter(0..count)
            .map(upload)
            .buffer_unordered(UPLOADS_AT_ONCE)
            .collect()
            .await
    }

    /// Commands that find this cluster through the first proxy's config.
    pub fn cli(&self) -> Cli {
        assert!(self.world.is_none(), "commands need real processes");
        let config = self.folder_of("proxy0").join("proxy.yaml");
        Cli::in_folder(self.folder()).env("THUMBRING_CONFIG", &config.to_string_lossy())
    }

    /// Runs `thumbring <args>` against this cluster.
    pub async fn run(&self, args: &[&str]) -> Output {
        self.cli().run(args).await
    }

    fn client_at(&self, address: SocketAddr) -> Client {
        Client::over(Arc::clone(&self.network), address)
    }

    fn names(&self, wanted: impl Fn(&Role) -> bool) -> Vec<String> {
        let members = self
            .members
            .iter()
            .filter(|(_, member)| wanted(&member.role));
        members.map(|(name, _)| name.clone()).collect()
    }

    fn member(&self, name: &str) -> &Member {
        self.members
            .get(name)
            .unwrap_or_else(|| panic!("no process is named {name}"))
    }

    fn member_mut(&mut self, name: &str) -> &mut Member {
        self.members
            .get_mut(name)
            .unwrap_or_else(|| panic!("no process is named {name}"))
    }

    fn listeners(&self, index: usize) -> &Listeners {
        match &self.member(&format!("proxy{index}")).role {
            Role::Proxy(listeners) => listeners,
            _ => unreachable!("only proxies are named so"),
        }
    }
}

impl Drop for Cluster {
    /// A panic in a task does not end its process, so only the log shows it.
    fn drop(&mut self) {
        if std::thread::panicking() || self.world.is_some() {
            return;
        }
        for name in self.members.keys() {
            let log = self.log(name);
            assert!(!log.contains("panicked at"), "{name} panicked:\n{log}");
        }
    }
}
