//! Gathering what the nodes know of lost files, and carrying it to the other nodes.

use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client;
use thumbring_protocol::condition::{AcknowledgeLosses, ExchangeLosses, Losses, Report};
use thumbring_protocol::loss::LossLog;
use thumbring_protocol::report::{node_list, percent};
use thumbring_ring::{Rings, SpanSet};

use super::{Cluster, Node, Routes};

const FOLLOW_EVERY: Duration = Duration::from_millis(250);
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(30);

/// What one node last said, with the run of the node and the revision that it said it at.
#[derive(Default)]
pub struct NodeLosses(Mutex<(Losses, Option<(u64, u64)>)>);

impl Node {
    /// Whether this proxy has every loss that the node had at its last probe.
    pub(super) fn has_told_its_losses(&self) -> bool {
        let Some(report) = self.report() else {
            return false;
        };
        let told = self.losses.0.lock().1;
        let is_told =
            |revision| told.is_some_and(|it| it.0 == report.health.boot && it.1 >= revision);
        report.condition.losses.is_none_or(is_told)
    }
}

impl Cluster {
    pub(super) async fn follow_losses(&self, node: &Node) {
        loop {
            if let Some(report) = node.report() {
                let _ = self.exchange_losses(node, &report).await;
            }
            tokio::time::sleep(FOLLOW_EVERY).await;
        }
    }

    /// Calls the node only if one of the two has news.
    pub async fn exchange_losses(&self, node: &Node, report: &Report) -> Result<(), client::Error> {
        let Some(revision) = report.condition.losses else {
            return Ok(());
        };
        let (seen, mut ours) = (
            Some((report.health.boot, revision)),
            ExchangeLosses::default(),
        );
        ours.log = self.losses.lock().clone();
        let is_level = |(known, at): &(Losses, _)| *at == seen && known.log == ours.log;
        if !is_level(&node.losses.0.lock()) {
            let theirs = node.client.call(ANY_EPOCH, &ours, CALL_TIMEOUT).await?;
            self.losses.lock().merge(theirs.log.clone());
            *node.losses.0.lock() = (theirs, seen);
        }
        Ok(())
    }

    /// A sentence for each loss that no operator has acknowledged.
    pub fn losses(&self, routes: &Routes) -> Vec<String> {
        let known = |node: &std::sync::Arc<Node>| node.losses.0.lock().0.clone();
        let nodes: Vec<Losses> = routes.nodes.iter().map(known).collect();
        sentences(&self.losses.lock(), &routes.rings, &nodes)
    }

    /// Nodes that are down learn of it on their return, and then report their own stranded files.
    pub async fn acknowledge_losses(&self, routes: &Routes) -> Result<(), String> {
        self.losses.lock().acknowledge("");
        let tell = async |node: &Node| {
            let Some(report) = node.report().filter(|it| it.condition.losses.is_some()) else {
                return Ok(());
            };
            let acknowledge = AcknowledgeLosses::default();
            let told = async {
                self.exchange_losses(node, &report).await?;
                let call = node.client.call(ANY_EPOCH, &acknowledge, CLOSE_TIMEOUT);
                call.await?;
                node.losses.0.lock().1 = None;
                self.exchange_losses(node, &report).await
            };
            let failed = |error| format!("node {}: {error}; try again", node.client.id());
            told.await.map_err(failed)
        };
        let told = join_all(routes.nodes.iter().map(|node| tell(node))).await;
        told.into_iter().collect()
    }
}

/// `nodes` is in the order of [`Rings::members`].
fn sentences(log: &LossLog, rings: &Rings, nodes: &[Losses]) -> Vec<String> {
    // A node that still has the disk says how things stand now.
    let is_superseded = |id: &str| {
        let owns = |node: &Losses| node.stranded > 0 && id.starts_with(&node.stranded_ids);
        nodes.iter().any(owns)
    };
    let logged = log.open().filter(|(id, _)| !is_superseded(id));
    let mut sentences: Vec<String> = logged.map(|(_, what)| what.to_owned()).collect();
    sentences.dedup();
    let members = nodes.iter().zip(rings.members());
    sentences.extend(members.filter_map(|(losses, node)| losses.describe_stranded(&node.id)));
    let id = |node: usize| rings.members()[node].id.as_str();
    // The nodes record this only once they have compared, which a partner that is down puts off.
    if nodes.iter().any(|node| !node.missing.is_empty()) {
        let (mut share, mut ids) = (0.0, Vec::new());
        for (span, owners) in rings.arcs() {
            let settled = owners.iter().filter(|owner| owner.settled);
            let narrow = |set: SpanSet, owner: &thumbring_ring::Owner| {
                set.intersect(&nodes[owner.node].missing)
            };
            let everywhere = settled.clone().fold(vec![span].into(), narrow);
            if !everywhere.is_empty() && settled.clone().count() > 0 {
                share += everywhere.share();
                ids.extend(settled.map(|owner| id(owner.node)));
            }
        }
        ids.sort_unstable();
        ids.dedup();
        if !ids.is_empty() {
            let (share, nodes) = (percent(share), node_list(&ids));
            sentences.push(format!(
                "Every owner of {share} of keys lacks files: {nodes}."
            ));
        }
    }
    sentences
}
