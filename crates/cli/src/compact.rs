//! `thumbring compact`.

use std::collections::BTreeSet;

use http::Method;
use thumbring_config::Size;
use thumbring_protocol::report::node_list;
use thumbring_protocol::storage::{Compacted, CompactionLine};
use thumbring_ring::NodeId;
use thumbring_transfer::client::AdminClient;
use thumbring_transfer::printable::printable;

use crate::failure::Failure;
use crate::output::{note, progress_bar, say, warn};

pub async fn run(admin: &AdminClient, only: &[NodeId], json: bool) -> Result<(), Failure> {
    let nodes = follow(admin, only).await?;
    match json {
        true => say(format_args!("{:#}", serde_json::json!({ "nodes": nodes }))),
        false => nodes.iter().for_each(show),
    }
    let unfinished = nodes.iter().filter(|node| !node.problems.is_empty());
    let unfinished: Vec<_> = unfinished.map(|node| node.id.as_str()).collect();
    match unfinished.is_empty() {
        true => Ok(()),
        false => Err(Failure::Failed(format!(
            "deleted files may remain on {}; see `thumbring status`, and run this again",
            node_list(&unfinished)
        ))),
    }
}

/// Shows the progress until the nodes have finished.
async fn follow(admin: &AdminClient, only: &[NodeId]) -> Result<Vec<Compacted>, Failure> {
    let query: Vec<_> = only.iter().map(|id| format!("node={id}")).collect();
    let path = format!("/compact?{}", query.join("&"));
    let mut reply = admin.stream(Method::POST, &path).await?;
    let (bar, mut said) = (progress_bar().with_prefix("segments"), BTreeSet::new());
    loop {
        let lines = reply.next_lines().await?;
        for line in lines.split_inclusive(|&byte| byte == b'\n') {
            match serde_json::from_slice(line).map_err(|error| admin.error(error))? {
                CompactionLine::Progress {
                    segments_done,
                    segments_total,
                    waiting,
                } => {
                    bar.set_length(segments_total);
                    bar.set_position(segments_done);
                    for clause in waiting.iter().filter(|&it| said.insert(it.clone())) {
                        bar.suspend(|| note(printable(clause)));
                    }
                }
                CompactionLine::Done { nodes } => {
                    bar.finish_and_clear();
                    return Ok(nodes);
                }
                _ => {}
            }
        }
    }
}

fn show(node: &Compacted) {
    let freed = node.freed_bytes.map(|it| format!("reclaimed {}", Size(it)));
    let parts: Vec<_> = freed.iter().chain(&node.problems).cloned().collect();
    say(printable(&format!("{}: {}", node.id, parts.join("; "))));
    if node.quarantined > 0 {
        warn(format_args!(
            "note: compaction leaves quarantine/ alone, and it may hold deleted files. Files there \
             on node {}: {}",
            node.id, node.quarantined
        ));
    }
}
