//! `thumbring verify`.

use http::Method;
use http_body_util::BodyExt;
use thumbring_protocol::admin::{Fault, Problem, Verification};

use crate::admin::Admin;
use crate::failure::Failure;
use crate::output::{progress_bar, say};
use crate::status::warn_unless_safe;

pub async fn run(admin: &Admin, repair: bool) -> Result<(), Failure> {
    let path = format!("/verify?repair={repair}");
    let mut body = admin.open(Method::POST, &path, Vec::new()).await?;
    let bar = progress_bar().with_prefix("verifying");
    let (mut received, mut found, mut repaired) = (Vec::new(), 0_u64, 0_u64);
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| admin.failure(error))?;
        received.extend_from_slice(&frame.into_data().unwrap_or_default());
        while let Some(end) = received.iter().position(|&byte| byte == b'\n') {
            let line: Vec<u8> = received.drain(..=end).collect();
            match serde_json::from_slice(&line).map_err(|error| admin.failure(error))? {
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
                    warn_unless_safe(admin).await;
                    return conclude(copies, found, repair.then_some(repaired));
                }
            }
        }
    }
    Err(admin.failure("its reply ended early"))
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
