//! Gathering what the nodes know of lost files, and carrying it to the other nodes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client;
use thumbring_protocol::condition::{AcknowledgeLosses, ExchangeLosses, Losses, Report};
use thumbring_protocol::loss::LossLog;
use thumbring_protocol::report::{node_list, percent};
use thumbring_ring::{Owner, Rings, SpanSet};

use crate::error::AdminError;
use crate::node::{Node, ReportedLosses};
use crate::routes::Routes;

const FOLLOW_EVERY: Duration = Duration::from_millis(250);
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(2);
const ACKNOWLEDGE_TIMEOUT: Duration = Duration::from_secs(30);

/// The nodes' loss logs, merged.
#[derive(Default)]
pub struct LossTracker {
    log: Mutex<LossLog>,
}

impl LossTracker {
    /// Keeps this log and a node's the same. Never returns.
    pub async fn follow(&self, node: &Node) {
        loop {
            if let Some(report) = node.report() {
                let _ = self.exchange(node, &report).await;
            }
            tokio::time::sleep(FOLLOW_EVERY).await;
        }
    }

    /// Calls the node only if one of the two sides has news.
    pub async fn exchange(&self, node: &Node, report: &Report) -> Result<(), client::Error> {
        let Some(revision) = report.condition.losses else {
            return Ok(());
        };
        let as_of = Some((report.health.boot, revision));
        let mut ours = ExchangeLosses::default();
        ours.log = self.log.lock().clone();
        let is_same = |known: &ReportedLosses| known.as_of == as_of && known.losses.log == ours.log;
        if !is_same(&node.losses.lock()) {
            let losses = node.client.call(ANY_EPOCH, &ours, EXCHANGE_TIMEOUT).await?;
            self.log.lock().merge(losses.log.clone());
            *node.losses.lock() = ReportedLosses { losses, as_of };
        }
        Ok(())
    }

    /// A sentence for each loss that no operator has acknowledged.
    pub fn describe(&self, routes: &Routes) -> Vec<String> {
        let nodes = routes.nodes.iter();
        let nodes: Vec<Losses> = nodes.map(|it| it.losses.lock().losses.clone()).collect();
        sentences(&self.log.lock(), &routes.rings, &nodes)
    }

    /// Whether there is such a loss apart from the files in quarantine, which the nodes can name.
    pub fn has_nameless(&self, routes: &Routes) -> bool {
        let mut log = self.log.lock().clone();
        log.acknowledge("quarantine/");
        let without_stranded = |node: &Arc<Node>| {
            let mut losses = node.losses.lock().losses.clone();
            losses.stranded = 0;
            losses
        };
        let nodes: Vec<Losses> = routes.nodes.iter().map(without_stranded).collect();
        !sentences(&log, &routes.rings, &nodes).is_empty()
    }

    /// A node that is down learns of this when it returns. It then reports its own stranded files.
    pub async fn acknowledge(&self, routes: &Routes) -> Result<(), AdminError> {
        self.log.lock().acknowledge("");
        let tell = async |node: &Node| {
            let told = self.acknowledge_on(node).await;
            told.map_err(|error| AdminError::NodeFailed {
                node: node.id().clone(),
                cause: error.to_string(),
            })
        };
        let told = join_all(routes.nodes.iter().map(|node| tell(node))).await;
        told.into_iter().collect()
    }

    async fn acknowledge_on(&self, node: &Node) -> Result<(), client::Error> {
        let Some(report) = node.report().filter(|it| it.condition.losses.is_some()) else {
            return Ok(());
        };
        self.exchange(node, &report).await?;
        let call = AcknowledgeLosses::default();
        node.client
            .call(ANY_EPOCH, &call, ACKNOWLEDGE_TIMEOUT)
            .await?;
        node.losses.lock().as_of = None;
        self.exchange(node, &report).await
    }
}

/// Whether this proxy has every loss that the node had at its last probe.
pub fn has_all_losses_of(node: &Node) -> bool {
    let Some(report) = node.report() else {
        return false;
    };
    let as_of = node.losses.lock().as_of;
    let has_revision = |latest| {
        as_of.is_some_and(|(boot, revision)| boot == report.health.boot && revision >= latest)
    };
    report.condition.losses.is_none_or(has_revision)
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
            let narrow = |set: SpanSet, owner: &Owner| set.intersect(&nodes[owner.node].missing);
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
