//! Looking at a cluster: status, metrics, logs, Redis and the disks.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use redis::{AsyncConnectionConfig, FromRedisValue, RedisResult};
use thumbring_config::{Secret, Setting};
use thumbring_protocol::client::{Caller, NodeClient};
use thumbring_ring::Layout;

use super::{CLUSTER, Cluster, REDIS, Role, SECRET};
use crate::admin::{Admin, Metrics, Status};
use crate::disk::Disk;
use crate::in_process::Task;
use crate::load::Files;
use crate::process::is_running;
use crate::wait::{PATIENCE, eventually, wait_until};

impl Cluster {
    /// The first proxy's status.
    pub async fn status(&self) -> Status {
        self.admin(0).status().await
    }

    /// Waits until `holds` for the status of each running proxy in turn.
    pub async fn wait_for_status(&self, what: &str, holds: impl Fn(&Status) -> bool) {
        for admin in self.running_admins() {
            admin.wait_until(what, &holds).await;
        }
    }

    /// Waits until every running proxy sees every node up, with an empty inbox, and no event of an
    /// earlier write is still to come.
    pub async fn wait_until_caught_up(&self) {
        let what = "every node is caught up";
        self.wait_for_status(what, Status::caught_up).await;
        for id in self.nodes() {
            self.wait_for_events_to_leave(&id).await;
        }
        self.wait_until_disks_are_recorded().await;
        self.wait_for_status(what, Status::caught_up).await;
    }

    /// A replaced disk is recorded in the ring a moment after its node is up. That raises the epoch,
    /// which stops any `verify` or listing that is under way.
    pub async fn wait_until_disks_are_recorded(&self) {
        for admin in self.running_admins() {
            wait_until("every node has a ring that names every disk", async || {
                let ring = admin.ring().await;
                let nodes = ring["current"]["nodes"].as_array().expect("a node list");
                let mut ids = nodes.iter().filter_map(|node| node["id"].as_str());
                ids.all(|id| {
                    let saved = |name| self.disk(id).state_file(name);
                    // A test may have put the directory elsewhere.
                    saved("marker.json")
                        .zip(saved("ring.json"))
                        .is_none_or(|(marker, own)| {
                            marker["disk"] == ring["disks"][id] && own["disks"] == ring["disks"]
                        })
                })
            })
            .await;
        }
    }

    /// A node gathers its events for a moment before it posts them. One that is not running, as
    /// after it has left the ring, has none.
    async fn wait_for_events_to_leave(&self, id: &str) {
        let node = self.client_at(self.address(id));
        let mut due = None;
        wait_until("the node has posted its events", async || {
            let request = node.get("metrics").timeout(Duration::from_secs(5));
            let Ok(reply) = request.try_send().await else {
                return true;
            };
            let metrics = Metrics(reply.text());
            let count = |name| metrics.total(&format!("thumbring_node_events_{name}"));
            let (waiting, gone) = (
                count("waiting"),
                count("posted_total") + count("unposted_total") + count("skipped_total"),
            );
            waiting == 0 || gone >= *due.get_or_insert(gone + waiting)
        })
        .await;
    }

    /// Waits until every running proxy sees a node `up`, `catching-up` or `down`.
    pub async fn wait_for_state(&self, id: &str, state: &str) {
        let what = format!("{id} is {state}");
        self.wait_for_status(&what, |status| status.node(id).state == state)
            .await;
    }

    /// Waits until every running proxy has a stable ring of this epoch or a later one.
    pub async fn wait_until_stable(&self, epoch: u64) {
        let stable = |status: &Status| status.ring.epoch >= epoch && status.ring.phase == "stable";
        self.wait_for_status("the ring is stable", stable).await;
    }

    /// The metrics of a node or proxy.
    pub async fn metrics(&self, name: &str) -> Metrics {
        Metrics::through(&self.client_at(self.health_address(name))).await
    }

    /// All that a process has printed, over all its starts.
    pub fn log(&self, name: &str) -> String {
        assert!(self.world.is_none(), "only a real process has its own log");
        String::from_utf8_lossy(&fs::read(self.log_path(name)).unwrap_or_default()).into_owned()
    }

    /// A node's data directory.
    pub fn disk(&self, id: &str) -> Disk {
        let memory = self.world.as_ref().map(|world| world.disk.clone());
        Disk::on(memory, self.folder_of(id).join("data"), self.logs.clone())
    }

    /// The view of the nodes that proxy number `index` has, for calls that no listener offers.
    pub fn view(&self, index: usize) -> Arc<thumbring_cluster::Cluster> {
        let world = self.world.as_ref().expect("a cluster in this process");
        world.view(&format!("proxy{index}"))
    }

    /// The client that proxies use, for one node and past any relay.
    pub fn node_client(&self, id: &str) -> NodeClient {
        let caller = Caller {
            cluster: CLUSTER.into(),
            secret: Secret::parse(SECRET).expect("a secret"),
            user_agent: "test".into(),
        };
        let mut member = Layout::of(&[id]).nodes.remove(0);
        member.address = self.address(id).to_string();
        NodeClient::over(&self.network, &caller, &member)
    }

    /// How many events a node's inbox holds.
    pub async fn backlog(&self, id: &str) -> u64 {
        let inbox = format!("{CLUSTER}:inbox:{id}");
        match &self.world {
            Some(world) => world.broker.length(&inbox),
            None => self.redis(&["XLEN", &inbox]).await,
        }
    }

    /// Runs one Redis command, past any relay, and asserts success.
    pub async fn redis<T: FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_redis(words)
            .await
            .unwrap_or_else(|error| panic!("{words:?}: {error}"))
    }

    /// Runs one Redis command, past any relay.
    pub async fn try_redis<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        let client = redis::Client::open(format!("redis://{}", self.address(REDIS)))?;
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let mut connection = client
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        redis::cmd(words[0])
            .arg(&words[1..])
            .query_async(&mut connection)
            .await
    }

    /// Asserts that every running proxy serves these files, and 404 for the deleted ones.
    pub async fn assert_serves(&self, files: &Files) {
        for index in self.running_proxies() {
            for (key, body) in files {
                let status = if body.is_some() { 200 } else { 404 };
                let reply = self.proxy(index).get(key).expect(status).await;
                let right = body.as_ref().is_none_or(|body| *body == reply.body);
                assert!(
                    right,
                    "proxy{index} served wrong bytes for {key}: {reply:?}"
                );
            }
        }
    }

    /// Waits until the disks of `nodes` hold what they own of `files`, and nothing else.
    pub async fn wait_for_exact_copies(&self, nodes: &[impl AsRef<str>], files: &Files) {
        eventually("the disks hold exactly the owners' copies", async || {
            let faults = self.misplaced_copies(nodes, files).await;
            if faults.is_empty() {
                Ok(())
            } else {
                Err(faults)
            }
        })
        .await;
    }

    /// How the disks of `nodes` differ from what they own of `files` in the current ring.
    pub async fn misplaced_copies(&self, nodes: &[impl AsRef<str>], files: &Files) -> Vec<String> {
        let admin = self.running_admins().next().expect("a running proxy");
        let placement = admin.placement().await;
        let mut versions = BTreeMap::new();
        let mut faults = Vec::new();
        for id in nodes.iter().map(AsRef::as_ref) {
            let mut contents = self.disk(id).contents();
            for (key, body) in files.iter().filter(|(key, _)| placement.owns(id, key)) {
                let Some(stored) = contents.remove(key) else {
                    faults.push(format!("{id} lacks {key}"));
                    continue;
                };
                let version = versions
                    .entry(key)
                    .or_insert_with(|| stored.version.clone());
                if stored.body != *body || stored.version != *version {
                    faults.push(format!("{id} has a different {key}, at {}", stored.version));
                }
            }
            faults.extend(
                contents
                    .keys()
                    .map(|key| format!("{id} should not have {key}")),
            );
        }
        faults
    }

    pub(super) fn log_path(&self, name: &str) -> PathBuf {
        self.folder().join(format!("{name}.log"))
    }

    /// Where a process serves `/healthz` and `/metrics`.
    pub(super) fn health_address(&self, name: &str) -> SocketAddr {
        match &self.member(name).role {
            Role::Proxy(listeners) => listeners.admin_port.address(),
            _ => self.address(name),
        }
    }

    fn running_proxies(&self) -> impl Iterator<Item = usize> {
        (0..self.proxies().len()).filter(|index| {
            let member = self.member(&format!("proxy{index}"));
            let process = member.process.as_ref();
            process.is_some_and(|process| is_running(process.pid()))
                || member.task.as_ref().is_some_and(Task::is_running)
        })
    }

    fn running_admins(&self) -> impl Iterator<Item = &Admin> {
        self.running_proxies().map(|index| self.admin(index))
    }
}
