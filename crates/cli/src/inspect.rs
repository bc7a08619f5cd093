//! `thumbring status`, `thumbring locate` and `thumbring dead-letters`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use http::Method;
use serde_json::Value;
use thumbring_protocol::admin::{Location, NodeStatus, Progress, Role, Status};
use thumbring_protocol::bus::DeadLetter;
use thumbring_protocol::config::Size;
use thumbring_ring::{Key, Namespace, NodeId};

use crate::admin::Admin;
use crate::args::DeadLetterCommand;
use crate::failure::Failure;
use crate::output::{note, or_dash, percent, printable, say, table};

pub async fn print_json(admin: &Admin, path: &str) -> Result<(), Failure> {
    say(format_args!("{:#}", admin.get::<Value>(path).await?));
    Ok(())
}

pub async fn status(admin: &Admin, json: bool) -> Result<(), Failure> {
    if json {
        return print_json(admin, "/status").await;
    }
    let status: Status = admin.get("/status").await?;
    let ring = &status.ring;
    say(format_args!(
        "cluster {}: {}, epoch {}, copies {}, Redis {}",
        status.cluster, ring.phase, ring.epoch, ring.copies, status.redis
    ));
    if let Some(progress) = &status.progress {
        let (done, left) = (progress.files_done, progress.files_left);
        say(format_args!(
            "{done} files done, {left} left; {}",
            outlook(progress)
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
            percent(node.share),
            or_dash(node.files),
            or_dash(node.bytes.map(Size)),
            or_dash(node.free_bytes.map(Size)),
            or_dash(node.backlog),
            remarks(node),
        ]
    };
    table(heading, status.nodes.iter().map(row));
    if !status.lost.is_empty() {
        say(format_args!("\nDeclared lost: {}", names(&status.lost)));
    }
    if !status.removed.is_empty() {
        say(format_args!(
            "\nRemoved, and safe to switch off: {}",
            names(&status.removed)
        ));
    }
    if let Some(count) = status.dead_letters.filter(|&count| count > 0) {
        say(format_args!(
            "\nDead letters: {count}; see `thumbring dead-letters list`"
        ));
    }
    Ok(())
}

/// What is left of a ring change's phase, in words.
pub fn outlook(progress: &Progress) -> String {
    let bytes = Size(progress.bytes_left);
    match progress.seconds_left.filter(|_| progress.files_left > 0) {
        Some(seconds) => {
            let time = humantime::format_duration(Duration::from_secs(seconds));
            format!("{bytes} and about {time} to go")
        }
        None if progress.waiting_for.is_empty() => "finishing".into(),
        None => format!("waiting for {}", names(&progress.waiting_for)),
    }
}

pub fn names(ids: &[NodeId]) -> String {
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

pub async fn locate(admin: &Admin, key: &OsStr, json: bool) -> Result<(), Failure> {
    let key = Key::new(Namespace::Public, key.as_bytes());
    let key = key.map_err(|error| Failure::Usage(error.to_string()))?;
    let path = format!("/locate/{}", key.encoded_name());
    if json {
        return print_json(admin, &path).await;
    }
    let location: Location = admin.get(&path).await?;
    say(format_args!(
        "{} is at {}\n",
        printable(&location.key),
        location.position
    ));
    let rows = location.owners.into_iter().map(|copy| {
        [
            copy.id.to_string(),
            copy.address,
            copy.ring,
            copy.state.as_str().into(),
            copy.holds,
            or_dash(copy.version),
            or_dash(copy.bytes.map(Size)),
        ]
    });
    table(
        [
            "NODE", "ADDRESS", "RING", "STATE", "HOLDS", "VERSION", "SIZE",
        ],
        rows,
    );
    Ok(())
}

pub async fn dead_letters(admin: &Admin, command: DeadLetterCommand) -> Result<(), Failure> {
    match command {
        DeadLetterCommand::List => {
            let letters: Vec<DeadLetter> = admin.get("/dead-letters").await?;
            if letters.is_empty() {
                note("There are no dead letters.");
            }
            for letter in letters {
                let line = format!("{}  node {}: {}", letter.id, letter.node, letter.reason);
                say(format_args!("{}  {:?}", printable(&line), letter.fields));
            }
        }
        DeadLetterCommand::Replay => {
            let reply: Value = admin
                .call(Method::POST, "/dead-letters/replay", Vec::new())
                .await?;
            say(format_args!("Events replayed: {}", reply["replayed"]));
        }
    }
    Ok(())
}
