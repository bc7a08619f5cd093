//! `thumbring ring upgrade`.

use std::time::{Duration, Instant};

use http::Method;
use thumbring_protocol::admin::Upgrade;
use thumbring_protocol::report::StatusReport;
use thumbring_ring::RING_FORMAT;
use thumbring_transfer::client::AdminClient;
use thumbring_transfer::printable::printable;

use crate::failure::Failure;
use crate::output::{note, say};

const POLL: Duration = Duration::from_millis(200);
/// A directory's upgrade takes a few syncs. A node that needs longer than this needs the operator.
const MAX_WAIT: Duration = Duration::from_secs(60);
const REPORT_EVERY: Duration = Duration::from_secs(5);

pub async fn run(admin: &AdminClient, json: bool) -> Result<(), Failure> {
    if admin.get::<StatusReport>("/status").await?.format.is_none() {
        let why = "this proxy runs an earlier release; restart every proxy with this release first";
        return Err(admin.error(why).into());
    }
    let mut upgrade = ask(admin).await?;
    let (raised, format) = (upgrade.raised, upgrade.format);
    if raised && !json {
        let epoch = upgrade.epoch;
        say(format_args!(
            "The ring is in format {format}, at epoch {epoch}."
        ));
    }
    let was_done = !raised && upgrade.waiting_for.is_empty();
    let (began, mut reported) = (Instant::now(), Instant::now());
    while !upgrade.waiting_for.is_empty() && began.elapsed() < MAX_WAIT {
        if reported.elapsed() >= REPORT_EVERY {
            reported = Instant::now();
            note(format_args!("waiting for {}", obstacles(&upgrade)));
        }
        tokio::time::sleep(POLL).await;
        // The proxy may be restarting. The nodes go on without it.
        upgrade = ask(admin).await.unwrap_or(upgrade);
    }
    upgrade.raised = raised;
    if json {
        say(serde_json::to_string_pretty(&upgrade).map_err(std::io::Error::from)?);
    }
    if !upgrade.waiting_for.is_empty() {
        return Err(Failure::Failed(format!(
            "the ring is in format {format}, but not every data directory is yet: {}. Each node \
             finishes by itself. Run this command again to wait for that",
            obstacles(&upgrade)
        )));
    }
    if !json && was_done {
        say(format_args!("The cluster is in format {format} already."));
    } else if !json {
        say(format_args!("Every data directory is in format {format}."));
        say(
            "Old files move into segments in the background. `thumbring status` shows the progress.",
        );
    }
    Ok(())
}

/// What to tell the operator of a cluster that is not in the newest format.
pub fn hint(format: u32) -> Option<String> {
    (format < RING_FORMAT).then(|| {
        format!(
            "Once every node and proxy runs this release, `thumbring ring upgrade` moves the \
             cluster to format {RING_FORMAT}."
        )
    })
}

async fn ask(admin: &AdminClient) -> Result<Upgrade, Failure> {
    Ok(admin
        .call(Method::POST, "/ring/upgrade", Vec::new())
        .await?)
}

fn obstacles(upgrade: &Upgrade) -> String {
    let each = upgrade.waiting_for.iter();
    let each: Vec<_> = each.map(|(id, why)| format!("node {id}: {why}")).collect();
    printable(&each.join("; and "))
}
