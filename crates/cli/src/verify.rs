//! `thumbring verify`.

use http::Method;
use thumbring_protocol::admin::{Fault, Problem, Verification};
use thumbring_transfer::client::AdminClient;

use crate::failure::Failure;
use crate::output::{progress_bar, say, warn};

pub async fn run(admin: &AdminClient, repair: bool) -> Result<(), Failure> {
    let path = format!("/verify?repair={repair}");
    let mut reply = admin.stream(Method::POST, &path).await?;
    let bar = progress_bar().with_prefix("verifying");
    let (mut found, mut repaired) = (0_u64, 0_u64);
    loop {
        let lines = reply.next_lines().await?;
        for line in lines.split_inclusive(|&byte| byte == b'\n') {
            match serde_json::from_slice(line).map_err(|error| admin.error(error))? {
                Verification::Progress { copies, total } => {
                    bar.set_length(total.max(copies));
                    bar.set_position(copies);
                }
                Verification::Problem(problem) => {
                    found += 1;
                    repaired += u64::from(problem.repaired);
                    bar.suspend(|| say(describe(&problem)));
                }
                Verification::Failed(cause) => return Err(Failure::Failed(cause)),
                Verification::Done { copies } => {
                    bar.finish_and_clear();
                    if let Some(warning) = admin.safety_warning().await {
                        warn(warning);
                    }
                    return conclude(copies, found, repair.then_some(repaired));
                }
            }
        }
    }
}

fn describe(problem: &Problem) -> String {
    let fault = match problem.fault {
        Fault::Missing => "missing",
        Fault::Differing => "differing",
        Fault::Corrupt => "corrupt",
        Fault::Orphaned => "orphaned",
    };
    let unnamed = || format!("(no good copy; its file name begins {})", problem.position);
    let key = problem.key.clone().unwrap_or_else(unnamed);
    let repaired = if problem.repaired { "  (repaired)" } else { "" };
    format!("{fault:9}  {}  {key}{repaired}", problem.node)
}

fn conclude(copies: u64, found: u64, repaired: Option<u64>) -> Result<(), Failure> {
    let summary = format!("{found} of {copies} copies had a problem");
    match repaired {
        _ if found == 0 => say(format_args!("All {copies} copies are sound.")),
        Some(repaired) => return Err(Failure::Failed(format!("{summary}; {repaired} repaired"))),
        None => {
            return Err(Failure::Failed(format!(
                "{summary}; mend them with --repair"
            )));
        }
    }
    Ok(())
}
