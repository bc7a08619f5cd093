//! `thumbring ring`.

use std::path::Path;
use std::time::{Duration, Instant};

use http::Method;
use serde::de::DeserializeOwned;
use thumbring_config::{Size, Source};
use thumbring_protocol::admin::{Changed, Pace, Plan, Status};
use thumbring_protocol::config::read_layout;
use thumbring_ring::{Layout, NodeId, NodeState, Phase, RingState};
use thumbring_transfer::client::AdminClient;
use thumbring_transfer::printable::printable;

use crate::args::RingCommand;
use crate::failure::Failure;
use crate::inspect::print_json;
use crate::output::{decimal_percent, grace_period, note, or_dash, progress_bar, say, table, warn};
use crate::status::{id_list, work_left};
use crate::upgrade;

const POLL: Duration = Duration::from_millis(200);
/// How long the proxy may be away, as for a restart, before waiting gives up.
const MAX_OUTAGE: Duration = Duration::from_secs(60);
/// With no terminal for a bar, how often progress is printed as a line.
const REPORT_EVERY: Duration = Duration::from_secs(10);

pub async fn run(admin: &AdminClient, command: RingCommand) -> Result<(), Failure> {
    match command {
        RingCommand::Show { json: true } => print_json(admin, "/ring").await?,
        RingCommand::Show { json: false } => show(&admin.get("/ring").await?),
        RingCommand::Plan { file, lost } => {
            print_plan(&put_layout(admin, &read(&file)?, &lost, true).await?)
        }
        RingCommand::Apply { file, wait, lost } => {
            let layout = read(&file)?;
            if !lost.is_empty() {
                warn_and_pause(&put_layout(admin, &layout, &lost, true).await?).await;
            }
            let changed: Changed = put_layout(admin, &layout, &lost, false).await?;
            if changed.phase == Phase::Stable {
                say(format_args!("The ring matches {} already.", file.display()));
                return Ok(());
            }
            say(format_args!(
                "The change has begun, at epoch {}.",
                changed.epoch
            ));
            if wait {
                wait_until_stable(admin, changed.epoch).await?;
                if admin.get::<RingState>("/ring").await?.current != layout {
                    return Err(Failure::Failed(
                        "the change was aborted or superseded; see `thumbring ring show`".into(),
                    ));
                }
            }
        }
        RingCommand::Wait => wait_until_stable(admin, 0).await?,
        RingCommand::Abort { wait } => {
            let changed: Changed = admin.call(Method::POST, "/ring/abort", Vec::new()).await?;
            say(format_args!(
                "The previous ring is back, at epoch {}.",
                changed.epoch
            ));
            if wait {
                wait_until_stable(admin, changed.epoch).await?;
            }
        }
        RingCommand::Upgrade { json } => upgrade::run(admin, json).await?,
        RingCommand::Pace { files_per_second } => {
            let body =
                serde_json::to_vec(&Pace { files_per_second }).map_err(std::io::Error::from)?;
            admin
                .call::<Changed>(Method::PUT, "/ring/pace", body)
                .await?;
            match files_per_second {
                0 => say("Ring changes are unpaced."),
                rate => say(format_args!("Each node moves up to {rate} files a second.")),
            }
        }
    }
    Ok(())
}

/// Declaring a node lost cannot be undone, so a person at a terminal gets time to think again.
async fn warn_and_pause(plan: &Plan) {
    for warning in &plan.warnings {
        warn(format_args!("warning: {}", printable(warning)));
    }
    if !plan.warnings.is_empty() {
        tokio::time::sleep(grace_period("The change", note)).await;
    }
}

/// Variables are expanded here and only placement is sent, so no secret leaves this machine.
fn read(file: &Path) -> Result<Layout, Failure> {
    Ok(read_layout(&Source::read(file)?)?)
}

async fn put_layout<T: DeserializeOwned>(
    admin: &AdminClient,
    layout: &Layout,
    lost: &[NodeId],
    dry_run: bool,
) -> Result<T, Failure> {
    let lost: String = lost.iter().map(|id| format!("&lost={id}")).collect();
    let body = serde_json::to_vec(layout).map_err(std::io::Error::from)?;
    let path = format!("/ring?dry_run={dry_run}{lost}");
    Ok(admin.call(Method::PUT, &path, body).await?)
}

fn show(state: &RingState) {
    say(format_args!(
        "cluster {}: {}, epoch {}, format {}",
        state.cluster, state.phase, state.epoch, state.format
    ));
    upgrade::hint(state.format).into_iter().for_each(say);
    let rings = [
        ("current", Some(&state.current)),
        ("previous", state.previous.as_ref()),
    ];
    for (name, layout) in rings {
        let Some(layout) = layout else { continue };
        say(format_args!(
            "\n{name} ring: copies {}, virtual_nodes {}, placement {}",
            layout.copies, layout.virtual_nodes, layout.placement
        ));
        let rows = layout.nodes.iter().map(|node| {
            let address = match state.lost.contains(&node.id) {
                true => "(lost)".into(),
                false => node.address.clone(),
            };
            let zone = or_dash(node.zone.as_deref().map(printable));
            [node.id.to_string(), address, node.weight.to_string(), zone]
        });
        table(["NODE", "ADDRESS", "WEIGHT", "ZONE"], rows);
    }
}

fn print_plan(plan: &Plan) {
    let amount = |files, bytes| format!("{files} files, {}", Size(bytes));
    let rows = plan.nodes.iter().map(|node| {
        [
            node.id.to_string(),
            decimal_percent(node.share_before),
            decimal_percent(node.share_after),
            amount(node.files_in, node.bytes_in),
            amount(node.files_out, node.bytes_out),
            or_dash(node.free_bytes.map(Size)),
        ]
    });
    table(
        [
            "NODE",
            "SHARE BEFORE",
            "SHARE AFTER",
            "RECEIVES",
            "GIVES UP",
            "FREE",
        ],
        rows,
    );
    say(format_args!(
        "\nTo move: {}",
        amount(plan.files, plan.bytes)
    ));
    for warning in &plan.warnings {
        say(format_args!("warning: {}", printable(warning)));
    }
}

async fn wait_until_stable(admin: &AdminClient, epoch: u64) -> Result<(), Failure> {
    let bar = progress_bar();
    let (mut answered, mut reported) = (Instant::now(), None);
    let status = loop {
        let status: Status = match admin.get("/status").await {
            Ok(status) => status,
            Err(error) if answered.elapsed() > MAX_OUTAGE => return Err(error.into()),
            Err(_) => {
                tokio::time::sleep(POLL).await;
                continue;
            }
        };
        answered = Instant::now();
        let phase = status.ring.phase;
        if let Some(progress) = &status.progress {
            let down = status
                .nodes
                .iter()
                .filter(|node| node.state == NodeState::Down);
            let message = match id_list(&down.map(|node| node.id.clone()).collect::<Vec<_>>()) {
                down if down.is_empty() => work_left(progress),
                down => format!("held up, since {down} is down; start it, or use --lost"),
            };
            let (done, total) = (
                progress.files_done,
                progress.files_done + progress.files_left,
            );
            let is_fresh =
                |(was, at): (Phase, Instant)| was == phase && at.elapsed() < REPORT_EVERY;
            if bar.is_hidden() && !reported.is_some_and(is_fresh) {
                reported = Some((phase, Instant::now()));
                note(format_args!("{phase}: {done}/{total} files, {message}"));
            }
            bar.set_prefix(phase.to_string());
            bar.set_length(total);
            bar.set_position(done);
            bar.set_message(message);
        } else if status.ring.epoch > epoch {
            break status;
        }
        tokio::time::sleep(POLL).await;
    };
    bar.finish_and_clear();
    say(format_args!(
        "The ring is stable, at epoch {}.",
        status.ring.epoch
    ));
    if !status.removed.is_empty() {
        say(format_args!(
            "Removed, and safe to switch off: {}",
            id_list(&status.removed)
        ));
    }
    Ok(())
}
