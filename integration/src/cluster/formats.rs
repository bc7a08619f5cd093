//! Clusters in an earlier format or of an earlier release, and their upgrade.

use std::path::Path;

use rustix::process::Signal;
use thumbring_protocol::api::{ANY_EPOCH, Adopt, GetHealth};
use thumbring_protocol::client::{Caller, NodeClient};
use thumbring_protocol::config::NodesConfig;
use thumbring_ring::{FIRST_FORMAT, Member, RingState};

use super::Cluster;
use crate::process::Process;
use crate::wait::{PATIENCE, eventually, wait_until};

impl Cluster {
    /// Runs a node or a proxy from this binary, from its next start on.
    pub fn set_binary(&mut self, name: &str, binary: &Path) {
        self.member_mut(name).settings.binary = Some(binary.to_owned());
    }

    /// Starts a proxy anew, and has the running one hand over its sockets and finish its requests.
    pub async fn hand_over(&mut self, name: &str) {
        let readiness = |cluster: &Self| cluster.log(name).matches("ready to take over").count();
        let before = readiness(self);
        let successor = Process::spawn(self.command(name, &["--upgrade"]), &self.log_path(name));
        wait_until("the successor is ready", async || readiness(self) > before).await;
        self.process(name).signal(Signal::QUIT);
        assert!(self.process(name).wait().await.success());
        self.member_mut(name).process = Some(successor);
    }

    /// Upgrades the cluster as `thumbring ring upgrade` does. Returns once every data directory is in
    /// the newest format, and every running proxy knows. Old files may not have moved yet.
    pub async fn upgrade(&self) {
        let epoch = eventually("every node is in the newest format", async || {
            let reply = self.admin(0).upgrade().await;
            assert!(matches!(reply.status, 200 | 202), "{reply:?}");
            let epoch = reply.json::<serde_json::Value>()["epoch"].as_u64();
            epoch.filter(|_| reply.status == 200).ok_or(reply.text())
        })
        .await;
        self.wait_for_status("the proxy knows", |status| status.ring.epoch >= epoch)
            .await;
    }

    /// Gives the running nodes the first ring state, as a proxy of the first release would.
    pub(super) async fn found_in_format_1(&self) {
        let path = self.folder_of(&self.founders[0]).join("nodes.yaml");
        let config = NodesConfig::load(&path).expect("a valid nodes.yaml");
        let caller = Caller {
            cluster: config.cluster.clone(),
            secret: config.secret.clone(),
            user_agent: "harness".into(),
        };
        let client = |node: &Member| NodeClient::over(&self.network, &caller, node);
        let clients: Vec<_> = config.layout.nodes.iter().map(client).collect();
        let id = format!("{:032x}", fastrand::u128(..));
        let mut state = RingState::found(config.cluster, id, config.layout);
        state.format = FIRST_FORMAT;
        for node in &clients {
            let health = node.call(ANY_EPOCH, &GetHealth, PATIENCE).await;
            let disk = health.expect("the node answers").disk;
            state.disks.insert(node.id().clone(), disk);
        }
        let adopt = Adopt(state);
        for node in &clients {
            let adopted = node.call(ANY_EPOCH, &adopt, PATIENCE).await;
            adopted.expect("the node adopts the ring");
        }
    }
}
