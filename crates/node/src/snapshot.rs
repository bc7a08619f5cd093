//! Making a consistent copy of a node's data directory, whether the node runs or not.
//!
//! This runs in the process of `thumbring snapshot`. A running node only seals its active segment and
//! holds off compaction, so it never writes to a path that a caller names.
//!
//! The state files are read before the segments are sealed. A restored node then remembers no more
//! than its files show, which is how it finds out that it has gone back in time.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::{Caller, NodeClient};
use thumbring_protocol::config::{NodeEntry, NodesConfig};
use thumbring_protocol::storage::{HOLD_LEASE, Hold, ReleaseHold, RenewHold, TakeHold};
use thumbring_protocol::time::now_millis;
use thumbring_ring::Member;
use thumbring_store::snapshot::{Contents, Snapshot, SnapshotError};
use thumbring_store::{Directory, Marker, OpenError, OsDisk};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::state::last_run::{self, LastRun};
use crate::state::recovery;

const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// For when the node records an incident just as its segments are sealed.
const ATTEMPTS: usize = 3;

type StateFiles = Vec<(PathBuf, Vec<u8>)>;

/// Why no snapshot was made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SnapshotFailure {
    #[error(transparent)]
    Directory(#[from] OpenError),
    #[error(transparent)]
    Files(#[from] SnapshotError),
    #[error("{0}")]
    Node(String),
}

/// Where the segments come from.
enum Source {
    /// Format 1 has none, and replaces each of its files in one step.
    NoSegments,
    Stopped,
    Running(Hold),
}

/// Makes `destination` a snapshot of a node's directory. A running node is asked at `entry.listen`.
///
/// If `stop` resolves first, the unfinished snapshot is removed.
pub async fn snapshot(
    config: &NodesConfig,
    entry: &NodeEntry,
    destination: &Path,
    stop: impl Future<Output = ()>,
) -> Result<Contents, SnapshotFailure> {
    let data = &entry.data;
    if !data.try_exists().unwrap_or(true) {
        return Err(OpenError::NoMarker(data.clone()).into());
    }
    // The lock keeps a stopped node from starting meanwhile.
    let lock = match Directory::lock(data, &config.cluster, &entry.id) {
        Ok(directory) if directory.marker().is_none() => {
            return Err(OpenError::NoMarker(data.clone()).into());
        }
        Ok(directory) => Some(directory),
        Err(OpenError::Locked(_)) => None,
        Err(error) => return Err(error.into()),
    };
    let draft = Snapshot::begin(data, destination)?;
    let marker = draft.read_marker()?;
    let has_segments = serde_json::from_slice(&marker).map_or(true, |it: Marker| it.format > 1);
    let node = Node::new(config, entry);
    let (state, source) = match (has_segments, &lock) {
        (false, _) => (draft.read_state_files()?, Source::NoSegments),
        (true, Some(_)) => (draft.read_state_files()?, Source::Stopped),
        (true, None) => node.hold_with_state(&draft).await?,
    };
    let hold = match &source {
        Source::Running(hold) => Some(hold.id),
        _ => None,
    };

    let should_stop = Arc::new(AtomicBool::new(false));
    let (flag, path) = (Arc::clone(&should_stop), data.clone());
    let fill = move || fill(draft, &path, state, &source, &flag);
    let mut filling = pin!(spawn_blocking(fill));
    let filled = tokio::select! {
        filled = &mut filling => filled,
        () = async { tokio::select! { () = stop => {}, () = node.renew(hold) => {} } } => {
            should_stop.store(true, Ordering::Relaxed);
            filling.await
        }
    };
    let released = node.release(hold).await;
    let crashed = |crash: tokio::task::JoinError| SnapshotFailure::Node(crash.to_string());
    let filled = filled.map_err(crashed)?;
    released?;
    let draft = filled?;
    if draft.read_marker()? != marker {
        let problem = "the node was upgraded while its files were linked; try again";
        return Err(SnapshotFailure::Node(problem.into()));
    }
    drop(lock);
    let finished = spawn_blocking(move || draft.finish(&marker)).await;
    Ok(finished.map_err(crashed)??)
}

/// Adds all but the marker. Blocks.
fn fill(
    mut draft: Snapshot,
    data: &Path,
    state: StateFiles,
    source: &Source,
    should_stop: &AtomicBool,
) -> Result<Snapshot, SnapshotError> {
    match source {
        Source::NoSegments => {}
        Source::Stopped => draft.add_segments_of_stopped_node()?,
        Source::Running(hold) => {
            draft.link_segments(&hold.segments)?;
            draft.write(&hold.manifest.0, hold.manifest.1.as_bytes())?;
        }
    }
    draft.link_files(&|| should_stop.load(Ordering::Relaxed))?;
    let mut before = None;
    for (name, bytes) in state {
        match name == Path::new(last_run::FILE) {
            true => before = serde_json::from_slice::<LastRun>(&bytes).ok(),
            false => draft.write(&name, &bytes)?,
        }
    }
    let run = last_run_of_copy(data, before);
    let run = run.map_err(|error| SnapshotError::Io(data.to_owned(), error))?;
    draft.write(Path::new(last_run::FILE), &run)?;
    Ok(draft)
}

/// The snapshot's `last-run.json`. A restored node needs one to know that its directory is a copy.
fn last_run_of_copy(data: &Path, before: Option<LastRun>) -> io::Result<Vec<u8>> {
    let mut run = match before {
        Some(run) => run,
        None => LastRun::first(now_millis(), Directory::fingerprint_on(&OsDisk, data)?),
    };
    // The entries that the node has removed meanwhile must not look like a loss.
    let now = LastRun::load(&OsDisk, data);
    run.entries = run.entries.min(now.map_or(0, |now| now.entries));
    Ok(serde_json::to_vec_pretty(&run)?)
}

/// The node that has the directory open.
struct Node<'a> {
    client: NodeClient,
    data: &'a Path,
}

impl<'a> Node<'a> {
    fn new(config: &NodesConfig, entry: &'a NodeEntry) -> Self {
        let caller = Caller {
            cluster: config.cluster.clone(),
            secret: config.secret.clone(),
            user_agent: "thumbring-snapshot".into(),
        };
        let member = Member {
            id: entry.id.clone(),
            address: on_this_machine(&entry.listen.0),
            weight: 1,
            zone: None,
        };
        let (client, data) = (NodeClient::new(&caller, &member), &entry.data);
        Self { client, data }
    }

    /// Takes a hold, and returns it with state files that are no later than it.
    async fn hold_with_state(
        &self,
        draft: &Snapshot,
    ) -> Result<(StateFiles, Source), SnapshotFailure> {
        let incidents = |mut files: StateFiles| {
            files.retain(|(name, _)| name == Path::new(recovery::FILE));
            files
        };
        let fingerprint = Directory::fingerprint_on(&OsDisk, self.data).ok();
        for _ in 0..ATTEMPTS {
            let before = draft.read_state_files()?;
            let take = TakeHold::default();
            let hold = self.client.call(ANY_EPOCH, &take, CALL_TIMEOUT).await;
            let hold = hold.map_err(|error| self.failure("cannot seal its segments", error))?;
            let is_ours = fingerprint.as_ref() == Some(&hold.fingerprint);
            let after = draft.read_state_files().map(incidents);
            if is_ours && after.is_ok_and(|after| after == incidents(before.clone())) {
                return Ok((before, Source::Running(hold)));
            }
            self.release(Some(hold.id)).await?;
            if !is_ours {
                return Err(self.failure("runs on another directory", "check --config and --data"));
            }
        }
        Err(self.failure("is recovering from damage", "try again once it is up"))
    }

    /// Returns only if the hold is lost.
    async fn renew(&self, hold: Option<u64>) {
        let Some(renew) = hold.map(RenewHold) else {
            return std::future::pending().await;
        };
        loop {
            sleep(HOLD_LEASE / 5).await;
            let renewed = self.client.call(ANY_EPOCH, &renew, HOLD_LEASE / 5).await;
            if matches!(renewed, Ok(false)) {
                return;
            }
        }
    }

    /// Fails unless the hold has lasted until now.
    async fn release(&self, hold: Option<u64>) -> Result<(), SnapshotFailure> {
        let Some(release) = hold.map(ReleaseHold) else {
            return Ok(());
        };
        let what = "may have moved files during the snapshot, so try again";
        match self.client.call(ANY_EPOCH, &release, CALL_TIMEOUT).await {
            Ok(true) => Ok(()),
            Ok(false) => Err(self.failure(what, "it restarted, or the snapshot took too long")),
            Err(error) => Err(self.failure(what, error)),
        }
    }

    fn failure(&self, what: &str, cause: impl std::fmt::Display) -> SnapshotFailure {
        let (data, id, address) = (self.data.display(), self.client.id(), self.client.address());
        SnapshotFailure::Node(format!(
            "{data} is in use, and node {id} at {address} {what}: {cause}"
        ))
    }
}

/// A node that listens on every interface is reached over loopback.
fn on_this_machine(listen: &str) -> String {
    match listen.parse::<SocketAddr>() {
        Ok(mut address) if address.ip().is_unspecified() => {
            address.set_ip(match address.is_ipv4() {
                true => Ipv4Addr::LOCALHOST.into(),
                false => Ipv6Addr::LOCALHOST.into(),
            });
            address.to_string()
        }
        _ => listen.to_owned(),
    }
}
