//! The limit on open files. At that limit a listener stops answering, and nothing else says why.

use std::fs::File;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use thumbring_proxy::config::ProxyConfig;

/// A node has connections from every proxy and partner, and a file for each request in progress.
const NODE_NEEDS: u64 = 1024;
/// What a proxy needs beside its clients' connections: those to nodes, and its own files.
const PROXY_RESERVE: u64 = 256;
const PROBE_EVERY: Duration = Duration::from_millis(200);
const REPEAT_AFTER: Duration = Duration::from_secs(60);
const RAISE: &str = "raise it with `ulimit -n`, systemd's LimitNOFILE or Compose's `ulimits`";

/// Raises the limit as far as it goes. The usual soft one of 1,024 is a few hundred clients.
fn raise_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // macOS reports no hard limit, but refuses a soft one above this.
    let current = maximum.or(Some(10_240));
    let _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
    limit()
}

fn limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Raises the limit, and returns a warning if it is still too low for a node.
pub fn prepare_node() -> Option<String> {
    let limit = raise_limit();
    (limit < NODE_NEEDS).then(|| {
        format!(
            "the limit on open files is {limit}, and a node needs {NODE_NEEDS} or more; {RAISE}"
        )
    })
}

/// Raises the limit, and returns a warning if it is still too low for this proxy.
pub fn prepare_proxy(config: &ProxyConfig) -> Option<String> {
    let limit = raise_limit();
    let needs = u64::from(config.limits.connections) + PROXY_RESERVE;
    (limit < needs).then(|| {
        format!(
            "the limit on open files is {limit}, and limits.connections needs {needs} or more; \
             {RAISE}, or lower limits.connections"
        )
    })
}

/// Logs a shortage at most once a minute, and its end.
pub async fn watch() {
    let (mut logged_at, mut owes_all_clear) = (None::<Instant>, false);
    loop {
        tokio::time::sleep(PROBE_EVERY).await;
        let error = File::open("/dev/null").err();
        let cause = match error.as_ref().and_then(Errno::from_io_error) {
            Some(Errno::MFILE) => format!("the limit is {}; {RAISE}", limit()),
            Some(Errno::NFILE) => "the whole machine is at its limit; raise fs.file-max".into(),
            _ => {
                if std::mem::take(&mut owes_all_clear) {
                    tracing::info!("files can be opened again");
                }
                continue;
            }
        };
        if logged_at.is_none_or(|at| at.elapsed() >= REPEAT_AFTER) {
            tracing::error!("too many open files, so new connections get no answer: {cause}");
            (logged_at, owes_all_clear) = (Some(Instant::now()), true);
        }
    }
}
