//! Raising the cluster's format, and choosing the format of a new cluster.
//!
//! The upgrade is one more ring state, agreed by Paxos like any other. Each node then upgrades its own
//! data directory, so the job goes on if this proxy dies.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::admin::Upgrade;
use thumbring_protocol::api::{ANY_EPOCH, GetHealth};
use thumbring_protocol::client;
use thumbring_protocol::condition::{Report, extended};
use thumbring_protocol::report::{node_list, sentence};
use thumbring_ring::{FIRST_FORMAT, NodeId, RING_FORMAT};
use tokio::time::{Instant, sleep};

use super::MAX_TRIES;
use crate::Cluster;
use crate::error::AdminError;
use crate::routes::Routes;

const ASK_TIMEOUT: Duration = Duration::from_secs(2);
/// Nodes remember an old proxy for two seconds, and the operator may have stopped it just now.
const WAIT_FOR_OLD_PROXIES: Duration = Duration::from_secs(3);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(200);

/// One node's answer, or why there is none.
type Answer<'a> = (&'a NodeId, Result<Report, client::Error>);

impl Cluster {
    /// Refuses a feature, and names the remedy, unless the cluster is in the format that it needs.
    pub fn require_format(&self, needed: u32, feature: &'static str) -> Result<(), AdminError> {
        let routes = self.view.routes()?;
        Ok(routes.state().require_format(needed, feature)?)
    }

    /// Raises the ring to the newest format, unless it is there already. Returns the nodes that have
    /// yet to follow, so call it again until there are none.
    pub async fn upgrade(&self) -> Result<Upgrade, AdminError> {
        let mut upgrade = Upgrade::default();
        upgrade.raised = self.raise_format().await?;
        let routes = self.view.routes()?;
        (upgrade.format, upgrade.epoch) = (routes.state().format, routes.state().epoch);
        for (id, answer) in ask_all(&routes).await {
            let why = match answer {
                Ok(report) => why_behind(&report, upgrade.format),
                Err(error) => Some(format!("it is down ({error}); start it")),
            };
            upgrade.waiting_for.extend(why.map(|why| (id.clone(), why)));
        }
        Ok(upgrade)
    }

    async fn raise_format(&self) -> Result<bool, AdminError> {
        for _ in 0..MAX_TRIES {
            let routes = self.view.routes()?;
            if routes.state().format == RING_FORMAT {
                return Ok(false);
            }
            let next = routes.state().upgrade()?;
            vet(&routes).await?;
            match self.propose(routes.state(), next).await {
                Err(AdminError::Superseded) => {}
                result => return result.map(|_| true),
            }
        }
        Err(AdminError::Superseded)
    }
}

async fn ask_all(routes: &Routes) -> Vec<Answer<'_>> {
    join_all(routes.nodes.iter().map(|node| async move {
        let call = extended(GetHealth);
        let answer = node.probe_client.call(ANY_EPOCH, &call, ASK_TIMEOUT);
        (node.id(), answer.await)
    }))
    .await
}

/// Refuses the upgrade if it would shut out a node or a proxy.
async fn vet(routes: &Routes) -> Result<(), AdminError> {
    let deadline = Instant::now() + WAIT_FOR_OLD_PROXIES;
    loop {
        let answers = ask_all(routes).await;
        if let Some(why) = why_nodes_cannot_upgrade(&answers) {
            return Err(AdminError::CannotUpgrade(why));
        }
        let reports = answers.iter().flat_map(|(_, answer)| answer);
        let old: BTreeSet<_> = reports.flat_map(|it| &it.upgrade.old_proxies).collect();
        if old.is_empty() {
            return Ok(());
        }
        if Instant::now() >= deadline {
            let old: Vec<_> = old.into_iter().map(String::as_str).collect();
            return Err(AdminError::CannotUpgrade(format!(
                "a proxy of an earlier release is still running, and listens on {}; upgrade or stop \
                 every such proxy first",
                old.join(" or ")
            )));
        }
        sleep(ASK_AGAIN_AFTER).await;
    }
}

fn why_nodes_cannot_upgrade(answers: &[Answer<'_>]) -> Option<String> {
    let is_old = |report: &Report| report.newest_format() < RING_FORMAT;
    let old = answers
        .iter()
        .filter(|(_, it)| it.as_ref().is_ok_and(is_old));
    let old: Vec<_> = old.map(|(id, _)| id.as_str()).collect();
    if !old.is_empty() {
        return Some(format!(
            "an earlier release still runs on {}; restart every node with this release first",
            node_list(&old)
        ));
    }
    answers.iter().find_map(|(id, answer)| {
        let error = answer.as_ref().err()?;
        Some(format!(
            "node {id} is down ({error}), so its release cannot be checked; start it, or remove it \
             with `thumbring ring apply --lost {id}`"
        ))
    })
}

/// Why a node's data directory is not in the ring's format, if it is not.
fn why_behind(report: &Report, format: u32) -> Option<String> {
    let problem = report.upgrade.problem.as_ref();
    let problem = problem.map(|it| format!("{it}; it tries again each second"));
    let why = why_too_old(report, format).or(problem);
    (report.upgrade.format < format).then(|| why.unwrap_or_else(|| "it is upgrading".into()))
}

/// Why a node cannot be part of a ring in this format, if it cannot.
pub fn why_too_old(report: &Report, format: u32) -> Option<String> {
    (report.newest_format() < format).then(|| {
        format!("it runs an earlier release, which cannot use format {format}; upgrade it")
    })
}

/// What `status` says about an upgrade that is due or unfinished. `reports` are those of the ring's
/// nodes, in order.
pub fn notes(routes: &Routes, reports: &[Option<Report>]) -> Vec<String> {
    let format = routes.state().format;
    let answered = routes.nodes.iter().zip(reports);
    let answered = answered.filter_map(|(node, report)| Some((node.id(), report.as_ref()?)));
    let (mut notes, mut old_nodes, mut old_proxies) = (Vec::new(), Vec::new(), BTreeSet::new());
    for (id, report) in answered {
        if let Some(why) = why_behind(report, format) {
            notes.push(format!("Node {id} is not yet in format {format}: {why}."));
        }
        if report.newest_format() < RING_FORMAT {
            old_nodes.push(id.as_str());
        }
        old_proxies.extend(&report.upgrade.old_proxies);
    }
    if format < RING_FORMAT {
        notes.push(format!(
            "The cluster is in format {format}. Once every node and proxy runs this release, run \
             `thumbring ring upgrade`."
        ));
    }
    if !old_nodes.is_empty() {
        let nodes = node_list(&old_nodes);
        notes.push(sentence(&format!("an earlier release runs on {nodes}")));
    }
    let fate = match format {
        FIRST_FORMAT => "",
        _ => " The nodes refuse it.",
    };
    let note = |name| format!("The proxy that listens on {name} runs an earlier release.{fate}");
    notes.extend(old_proxies.into_iter().map(note));
    notes
}

/// The format in which to found a ring on these nodes. `None` while that depends on a node that is
/// still counting its files, unless `enough` others have counted theirs.
///
/// The nodes have files if an earlier ring state was lost. Founding then keeps the format of their
/// directories, since only the operator may close the way back to an earlier release.
pub fn founding_format(reports: &[&Report], enough: usize) -> Option<u32> {
    let highest = reports.iter().map(|report| report.upgrade.format).max()?;
    let has_past = |report: &&Report| {
        report.newest_format() < RING_FORMAT
            || !report.upgrade.old_proxies.is_empty()
            || report.health.total.is_some_and(|it| it.entries() > 0)
    };
    if highest < RING_FORMAT && reports.iter().any(has_past) {
        return Some(highest);
    }
    let counted = reports.iter().filter(|it| it.health.total.is_some());
    (highest >= RING_FORMAT || counted.count() >= enough).then_some(RING_FORMAT)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// From an empty node of this release, with some fields replaced.
    fn report(fields: Value) -> Report {
        let mut report = json!({
            "boot": 1, "time": 2, "proxies": [], "disk": "d", "replacement": false, "epoch": 0,
            "rounds": { "needed": 0, "caught_up": 0, "complete": 0 },
            "total": { "hash": 0, "files": 0, "tombstones": 0, "bytes": 0 },
            "free_bytes": 9, "reserve": 1, "files_per_second": 500, "api_version": 2,
        });
        for (name, value) in fields.as_object().unwrap() {
            report[name] = value.clone();
        }
        serde_json::from_value(report).unwrap()
    }

    #[test]
    fn only_a_cluster_with_no_past_is_founded_in_the_newest_format() {
        let (new, counting) = (report(json!({})), report(json!({ "total": null })));
        let old = report(json!({ "api_version": 1 }));
        let total = json!({ "hash": 1, "files": 0, "tombstones": 1, "bytes": 0 });
        let used = report(json!({ "total": total }));
        let upgraded = report(json!({ "total": null, "upgrade": { "format": 2 } }));
        let called = report(json!({ "upgrade": { "old_proxies": ["0.0.0.0:80"] } }));
        for (reports, enough, format) in [
            ([&new, &new, &new], 3, Some(2)),
            ([&new, &old, &new], 3, Some(1)),
            ([&new, &called, &new], 3, Some(1)),
            ([&counting, &used, &counting], 3, Some(1)),
            ([&new, &counting, &new], 3, None),
            ([&new, &counting, &new], 2, Some(2)),
            ([&old, &used, &upgraded], 3, Some(2)),
        ] {
            assert_eq!(founding_format(&reports, enough), format, "{reports:#?}");
        }
    }

    #[test]
    fn a_refusal_names_the_nodes_and_the_remedy() {
        let [a, b, c]: [NodeId; 3] = ["a", "b", "c"].map(|id| id.parse().unwrap());
        let of_version = |version| Ok(report(json!({ "api_version": version })));
        let why = |answers: &[Answer<'_>]| why_nodes_cannot_upgrade(answers).unwrap_or_default();
        assert_eq!(why(&[(&a, of_version(2)), (&b, of_version(3))]), "");
        assert_eq!(
            why(&[
                (&a, of_version(1)),
                (&b, of_version(2)),
                (&c, of_version(1))
            ]),
            "an earlier release still runs on nodes a and c; restart every node with this release \
             first"
        );
        let down = why(&[(&a, of_version(2)), (&b, Err(client::Error::Timeout))]);
        assert!(
            down.starts_with("node b is down (no answer in time)"),
            "{down}"
        );
    }
}
