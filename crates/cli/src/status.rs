//! `thumbring status` and `thumbring acknowledge-loss`.

use std::collections::BTreeMap;
use std::time::Duration;

use http::Method;
use serde::Deserialize;
use serde_json::Value;
use thumbring_config::Size;
use thumbring_protocol::admin::{NodeStatus, Progress, Role, Status};
use thumbring_protocol::report::{Level, StatusReport, Verdict};
use thumbring_protocol::storage::StorageReport;
use thumbring_ring::{FIRST_FORMAT, NodeId};
use thumbring_transfer::client::AdminClient;
use thumbring_transfer::printable::printable;

use crate::failure::Failure;
use crate::output::{decimal_percent, or_dash, say, table};

pub async fn run(admin: &AdminClient, json: bool, check: bool) -> Result<(), Failure> {
    let reply: Value = admin.get("/status").await?;
    let report = StatusReport::deserialize(&reply).map_err(|error| admin.error(error))?;
    let verdict = report.verdict.unwrap_or_else(|| {
        let reason = "The proxy is of an earlier release, which does not say. Upgrade it.";
        Verdict::new(
            Level::Unknown,
            "Cannot tell whether your files are safe",
            reason,
        )
    });
    if json {
        say(format_args!("{reply:#}"));
    } else {
        say(printable(&format!(
            "{}. {}",
            verdict.headline, verdict.reason
        )));
        for note in &verdict.notes {
            say(format_args!("- {}", printable(note)));
        }
        say("");
        show(&report.status, report.format.unwrap_or(FIRST_FORMAT));
        show_storage(&report.storage);
    }
    match check && verdict.level != Level::Safe {
        true => Err(Failure::Failed(printable(&verdict.headline.to_lowercase()))),
        false => Ok(()),
    }
}

pub async fn acknowledge_loss(admin: &AdminClient) -> Result<(), Failure> {
    #[derive(Deserialize)]
    struct Reply {
        acknowledged: Vec<String>,
        losses: Vec<String>,
    }
    let call = admin.call(Method::POST, "/losses/acknowledge", Vec::new());
    let reply: Reply = call.await?;
    for loss in &reply.acknowledged {
        say(format_args!("Acknowledged: {}", printable(loss)));
    }
    if !reply.losses.is_empty() {
        return Err(Failure::Failed(format!(
            "{} Run this again once every node is up",
            printable(&reply.losses.join(" "))
        )));
    }
    if reply.acknowledged.is_empty() {
        say("No loss is reported.");
    }
    Ok(())
}

fn show(status: &Status, format: u32) {
    let ring = &status.ring;
    say(format_args!(
        "cluster {}: {}, epoch {}, copies {}, Redis {}, format {format}",
        status.cluster, ring.phase, ring.epoch, ring.copies, status.redis
    ));
    if let Some(progress) = &status.progress {
        let (done, left) = (progress.files_done, progress.files_left);
        say(format_args!(
            "{done} files done, {left} left; {}",
            work_left(progress)
        ));
    }
    say("");
    let heading = [
        "NODE", "ADDRESS", "STATE", "SHARE", "FILES", "SIZE", "FREE", "BACKLOG", "",
    ];
    let row = |node: &NodeStatus| {
        [
            node.id.to_string(),
            node.address.clone(),
            node.state.as_str().into(),
            decimal_percent(node.share),
            or_dash(node.files),
            or_dash(node.bytes.map(Size)),
            or_dash(node.free_bytes.map(Size)),
            or_dash(node.backlog),
            remarks(node),
        ]
    };
    table(heading, status.nodes.iter().map(row));
    if !status.lost.is_empty() {
        say(format_args!("\nDeclared lost: {}", id_list(&status.lost)));
    }
    if !status.removed.is_empty() {
        say(format_args!(
            "\nRemoved, and safe to switch off: {}",
            id_list(&status.removed)
        ));
    }
}

/// Nothing until some node has format 2.
fn show_storage(nodes: &BTreeMap<NodeId, StorageReport>) {
    if nodes.values().all(|node| node.format < 2) {
        return;
    }
    let row = |(id, node): (&NodeId, &StorageReport)| {
        let some = |count: u64| Some(count).filter(|&count| count > 0);
        let remarks = [
            node.is_indexing.then(|| "building its index".into()),
            some(node.files_to_pack).map(|count| format!("packing: about {count} files left")),
            some(node.overdue_bytes).map(|bytes| format!("erasure overdue: {}", Size(bytes))),
            some(node.failing_segments).map(|count| format!("segments that fail: {count}")),
            some(node.index_rebuilds).map(|count| format!("index rebuilds: {count}")),
        ];
        let is_known = node.format >= 2 && !node.is_indexing;
        let size = |bytes| or_dash(is_known.then_some(Size(bytes)));
        [
            id.to_string(),
            node.format.to_string(),
            or_dash(is_known.then_some(node.segments)),
            size(node.live_bytes),
            size(node.dead_bytes),
            size(node.index_bytes),
            remarks.into_iter().flatten().collect::<Vec<_>>().join("; "),
        ]
    };
    say("");
    let heading = ["NODE", "FORMAT", "SEGMENTS", "LIVE", "DEAD", "INDEX", ""];
    table(heading, nodes.iter().map(row));
}

/// What is left of a ring change's phase, in words.
pub fn work_left(progress: &Progress) -> String {
    let bytes = Size(progress.bytes_left);
    match progress.seconds_left.filter(|_| progress.files_left > 0) {
        Some(seconds) => {
            let time = humantime::format_duration(Duration::from_secs(seconds));
            format!("{bytes} and about {time} to go")
        }
        None if progress.waiting_for.is_empty() => "finishing".into(),
        None => format!("waiting for {}", id_list(&progress.waiting_for)),
    }
}

pub fn id_list(ids: &[NodeId]) -> String {
    ids.iter()
        .map(NodeId::as_str)
        .collect::<Vec<_>>()
        .join(", ")
}

fn remarks(node: &NodeStatus) -> String {
    let role = match node.role {
        Role::Owner => None,
        Role::Joining => Some("joining".into()),
        Role::Leaving => Some("leaving".into()),
    };
    let refill = node.refill.map(|refill| {
        format!(
            "refilling: {} files done, {} left",
            refill.files_done, refill.files_left
        )
    });
    let lacking = node.lacking.filter(|&count| count > 0);
    let lacking = lacking.map(|count| format!("copies lacking: {count}"));
    let remarks = [
        role,
        refill,
        lacking,
        node.problem.as_deref().map(printable),
    ];
    remarks.into_iter().flatten().collect::<Vec<_>>().join("; ")
}
