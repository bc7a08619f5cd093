//! `thumbring dev`: a whole cluster on this machine, as child processes.

mod children;
mod folder;
mod ports;

use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use thumbring_protocol::report::StatusReport;
use thumbring_proxy::config::{AdminConfig, Config};
use thumbring_ring::{NodeState, RING_FORMAT};
use thumbring_transfer::client::AdminClient;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};

use crate::args::DevArgs;
use crate::failure::Failure;
use crate::output::{note, say, warn};
use crate::{signals, user_state};
use children::Children;
use folder::{CREDENTIAL, Folder};

/// After this long the cluster is announced even if a node is still catching up.
const READY_WAIT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(50);

pub async fn run(args: DevArgs) -> Result<(), Failure> {
    let (stop, mut hang_up) = (signals::stop()?, signal(SignalKind::hangup())?);
    let mut stop = pin!(async move {
        tokio::select! {
            () = stop => {}
            _ = hang_up.recv() => {}
        }
    });
    let redis_server = find_redis_server();
    let has_redis = redis_server.is_some();
    let folder = Folder::prepare(&args, has_redis)?;
    // The banner mentions anonymous writes, so they need no warning.
    for warning in folder
        .warnings
        .iter()
        .filter(|it| it.key != "uploads.anonymous")
    {
        warn(format_args!("warning: {warning}"));
    }
    let mut children = Children::new(&folder.path)?;
    let supervise = async {
        start(&mut children, &folder, redis_server.as_ref())?;
        let format = wait_until_ready(&mut children, &folder, has_redis)
            .await?
            .format;
        user_state::set_dev_folder(&folder.path);
        banner(&children, &folder, &args, has_redis, format);
        loop {
            if let Some(exit) = children.newly_exited() {
                note(format_args!(
                    "{} has stopped ({}); the rest carry on.",
                    exit.name, exit.status
                ));
                note(format_args!("  To start it again: {}", exit.command));
            }
            sleep(POLL).await;
        }
    };
    let result = tokio::select! {
        result = supervise => result,
        () = &mut stop => Ok(()),
    };
    children.stop().await;
    result
}

fn find_redis_server() -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    let in_path = |name| std::env::split_paths(&path).map(move |folder| folder.join(name));
    let mut candidates = in_path("redis-server").chain(in_path("valkey-server"));
    candidates.find(|program| program.is_file())
}

fn start(children: &mut Children, folder: &Folder, redis: Option<&PathBuf>) -> Result<(), Failure> {
    let this = std::env::current_exe()?;
    if let Some((program, address)) = redis.zip(folder.redis_address.as_ref()) {
        children.start(
            "redis",
            address,
            program,
            &[folder.file("redis.conf").as_ref()],
        )?;
    }
    let nodes = folder.file("nodes.yaml");
    for node in &folder.nodes.nodes {
        let id = node.id.as_str();
        let words = [
            "node".as_ref(),
            "--config".as_ref(),
            nodes.as_ref(),
            "--id".as_ref(),
            id.as_ref(),
        ];
        children.start(&format!("node {id}"), &node.listen.0, &this, &words)?;
    }
    let config = folder.file("proxy.yaml");
    let words = ["proxy".as_ref(), "--config".as_ref(), config.as_ref()];
    children.start("proxy", &folder.config.listen.0, &this, &words)
}

async fn wait_until_ready(
    children: &mut Children,
    folder: &Folder,
    has_redis: bool,
) -> Result<StatusReport, Failure> {
    // Redis may listen later than the proxy, which shows it as down until its next check.
    let is_ready = |StatusReport { status, .. }: &StatusReport| {
        let are_nodes_up = status.nodes.iter().all(|node| node.state == NodeState::Up);
        are_nodes_up && !(has_redis && status.redis == "down")
    };
    let admin = AdminConfig::load(&folder.file("proxy.yaml"))?;
    let admin = AdminClient::new(admin.listen, &admin.token);
    let deadline = Instant::now() + READY_WAIT;
    loop {
        if let Some(exit) = children.newly_exited() {
            return Err(Failure::Failed(format!(
                "{} did not start: {}",
                exit.name, exit.cause
            )));
        }
        match admin.get::<StatusReport>("/status").await {
            Ok(report) if is_ready(&report) => return Ok(report),
            result if Instant::now() > deadline => return Ok(result?),
            _ => sleep(POLL).await,
        }
    }
}

fn banner(
    children: &Children,
    folder: &Folder,
    args: &DevArgs,
    has_redis: bool,
    format: Option<u32>,
) {
    let url = format!("http://{}", folder.config.listen);
    let nodes = folder.nodes.nodes.len();
    say(format_args!(
        "Thumbring keeps its files, settings and logs in {}\n",
        folder.path.display()
    ));
    children.lines().for_each(say);
    say(format_args!(
        "\n  status page: {}",
        page_link(&folder.config.admin)
    ));
    say("  (the link holds the admin token; `thumbring status` finds it by itself)\n");
    match (has_redis, nodes) {
        (false, 1) => say("redis-server is not installed, so this is one unreplicated node."),
        (false, _) => say("redis-server is not installed, so the nodes copy files without it."),
        (true, 1) => {
            say("This is one unreplicated node. Use a new --dir for a replicated cluster.")
        }
        _ => {}
    }
    if args
        .nodes
        .is_some_and(|wanted| usize::from(wanted) != nodes)
        && has_redis
    {
        say(format_args!(
            "--nodes applies to a new --dir; this one has {nodes}."
        ));
    }
    if let Some(format) = format.filter(|&format| format < RING_FORMAT) {
        say(format_args!(
            "This folder is in format {format}. While it runs, `thumbring ring upgrade` moves it to\n\
             the faster format {RING_FORMAT}, which earlier releases cannot open. S3 needs that format.\n"
        ));
    }
    if folder.config.uploads.anonymous {
        say("Writes are anonymous: anyone on this machine can upload and delete. Try:\n");
        say(format_args!("  curl -T photo.jpg {url}/photo.jpg"));
        say(format_args!("  curl -o copy.jpg {url}/photo.jpg"));
        if folder.config.render.as_ref().is_some_and(|it| it.any_size) {
            say(format_args!("  curl -o small.jpg '{url}/photo.jpg?w=300'"));
        }
        say("");
    }
    describe_s3(&folder.config);
    say(format_args!("Ready on {url}. Ctrl-C stops everything."));
}

/// Shows only the secret that `dev` made. Any other is the user's own, and may matter elsewhere.
fn describe_s3(config: &Config) {
    let Some(address) = config.s3.as_ref().and_then(|s3| s3.listen.as_ref()) else {
        return;
    };
    let Some(credential) = config.credentials.iter().find(|it| it.id == CREDENTIAL) else {
        return say(format_args!(
            "S3 is on http://{address}, for the credentials in proxy.yaml.\n"
        ));
    };
    let secret = credential.secret.expose();
    say(format_args!(
        "S3 is on http://{address}. Try:\n\n  \
         export AWS_ENDPOINT_URL=http://{address} AWS_DEFAULT_REGION=us-east-1\n  \
         export AWS_ACCESS_KEY_ID={CREDENTIAL} AWS_SECRET_ACCESS_KEY={secret}\n  \
         aws s3 mb s3://photos && aws s3 cp photo.jpg s3://photos --acl public-read\n"
    ));
}

/// The token is in the fragment, which a browser sends to no server.
fn page_link(admin: &AdminConfig) -> String {
    let token = utf8_percent_encode(admin.token.expose(), NON_ALPHANUMERIC);
    format!("http://{}/#token={token}", admin.listen)
}
