//! Opening a node's data directory, and refusing one that is not its own.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::api::{ANY_EPOCH, GetHealth, GetRing};
use thumbring_protocol::bus::Bus;
use thumbring_protocol::client::{Caller, NodeClient};
use thumbring_protocol::config::{NodeEntry, NodesConfig};
use thumbring_protocol::report::percent;
use thumbring_protocol::saved;
use thumbring_protocol::time::now_micros;
use thumbring_ring::{NodeId, Owner, RingState, Rings, Span, SpanSet};
use thumbring_store::{Directory, Marker, OpenError, Options, Store};
use tokio::sync::mpsc;

use crate::clock::NodeClock;
use crate::last_run::{LastRun, LastRunFile};
use crate::ledger::LedgerFile;
use crate::metrics::{self, METRICS};
use crate::node::Node;
use crate::repair::audit;
use crate::repair::doubts::Doubts;
use crate::repair::recovery::{Recovery, Setback};
use crate::repair::rounds::Rounds;
use crate::replication::outbox::{Outbox, Queue};
use crate::ring::RingKeeper;

const ASK_TIMEOUT: Duration = Duration::from_millis(750);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Directory(#[from] OpenError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(
        "{1} is not the disk that the cluster knows as node {0}: it has been wiped, or it is not \
         mounted. Mount it, or start once with --replace-disk to refill it from the other nodes"
    )]
    WrongDisk(NodeId, PathBuf),
    #[error(
        "{0} is from before the last ring change, so it is an old backup and may hold deleted \
         files. Move it away, and start with --replace-disk to refill from the other nodes"
    )]
    OldBackup(PathBuf),
}

pub type Opened = (Arc<Node>, Queue, mpsc::Receiver<StartError>);

/// What a node remembers of a directory that was changed under it.
pub struct Reopening {
    pub entries: u64,
}

pub async fn open(
    config: NodesConfig,
    entry: &NodeEntry,
    replace_disk: bool,
    reopening: Option<Reopening>,
) -> Result<Opened, StartError> {
    let (id, path) = (&entry.id, &entry.data);
    let caller = Caller {
        cluster: config.cluster.clone(),
        secret: config.secret.clone(),
        user_agent: format!("thumbring-node/{id}"),
    };
    let bus = config
        .redis
        .as_ref()
        .map(|redis| Bus::new(&config.cluster, redis));
    // Asked before anything is written, since this may be the mount point of a missing disk.
    let known = match Directory::is_marked(path) {
        true => None,
        false => ask_around(&config, &caller, bus.as_ref(), id).await,
    };
    if let Some(ring) = known.as_ref().filter(|it| disk_on_record(it, id).is_some()) {
        if !replace_disk {
            return Err(StartError::WrongDisk(id.clone(), path.clone()));
        }
        warn_of_loss(ring, id, &caller).await;
    }
    let (directory, ledger, disk) = claim(&config, id, path, replace_disk)?;
    let stored = saved::load_ring(path, &config.cluster)?;

    let rounds = Arc::new(Rounds::default());
    let doubts = Arc::new(Doubts::new(Arc::clone(&rounds)));
    let watcher = Arc::clone(&doubts);
    let options = Options {
        fsync: config.storage.fsync,
        reserve: config.storage.reserve.0,
        on_quarantine: Box::new(move |position| {
            METRICS.quarantined.inc();
            watcher.lost(position);
        }),
    };
    let store = Store::open(directory, options)?;
    for file in store.quarantined() {
        doubts.lost(file.position);
    }
    let last_run = LastRun::load(path);
    let ran_until = last_run.as_ref().map(|run| run.time);
    let recovery = Recovery::open(path, ran_until.unwrap_or(0), Arc::clone(&rounds));
    let recovery = Arc::new(recovery?);
    store.on_outside_change(audit::observer(Arc::clone(&recovery)));
    if last_run.as_ref().is_some_and(|run| !run.is_original(path)) {
        recovery.begin(Setback::Copied, Span::ALL);
    }
    let counts = last_run.iter().map(|run| run.entries);
    let expected_entries = counts.chain(reopening.map(|it| it.entries)).max();
    let (outbox, queue) = Outbox::new();
    let (refuse, mut refusals) = mpsc::channel(1);
    let node = Arc::new(Node {
        id: id.clone(),
        disk,
        boot: now_micros(),
        free_bytes: store.space().map_or(0, |space| space.free_bytes).into(),
        ring: RingKeeper::new(replace_disk, refuse),
        config,
        caller,
        store,
        clock: NodeClock::new(ran_until),
        ledger,
        last_run: LastRunFile::new(path, last_run),
        expected_entries: expected_entries.unwrap_or(0),
        recovery,
        stranded: Default::default(),
        bus,
        outbox,
        disk_watch: Default::default(),
        commits: Default::default(),
        drained: Default::default(),
        pulls: Default::default(),
        rounds,
        doubts,
        proxies: Default::default(),
        work: Default::default(),
        offered: Default::default(),
    });
    for state in stored.into_iter().chain(known) {
        if let Err(error) = node.adopt(state).await {
            let error = std::io::Error::other(error.to_string());
            return Err(refusals.try_recv().unwrap_or(error.into()));
        }
    }
    metrics::declare(&node);
    Ok((node, queue, refusals))
}

/// The disk that a ring expects a node to have, if the node is a member.
pub fn disk_on_record<'a>(ring: &'a RingState, id: &NodeId) -> Option<&'a String> {
    let is_member = ring.members().iter().any(|member| member.id == *id);
    ring.disks.get(id).filter(|_| is_member)
}

fn claim(
    config: &NodesConfig,
    id: &NodeId,
    path: &Path,
    replace_disk: bool,
) -> Result<(Directory, LedgerFile, String), StartError> {
    let mut directory = Directory::lock(path, &config.cluster, id)?;
    let ledger = LedgerFile::open(path)?;
    let marker = match directory.marker() {
        Some(marker) => marker.clone(),
        None => {
            // Before the marker, so that a crash between the two cannot forget it.
            ledger.update(|ledger| {
                ledger.replacement = replace_disk;
                ledger.refilling = replace_disk;
            })?;
            let marker = Marker::new(&config.cluster, id, config.storage.depth);
            directory.mark(marker.clone())?;
            marker
        }
    };
    if marker.depth != config.storage.depth {
        let depth = marker.depth;
        tracing::warn!("storage.depth applies to new directories; this one keeps depth {depth}");
    }
    Ok((directory, ledger, marker.disk))
}

/// The latest ring that Redis or any listed node has.
async fn ask_around(
    config: &NodesConfig,
    caller: &Caller,
    bus: Option<&Bus>,
    id: &NodeId,
) -> Option<RingState> {
    let others = config.layout.nodes.iter().filter(|node| node.id != *id);
    let nodes = join_all(others.map(|node| async {
        let client = NodeClient::new(caller, node);
        client.call(ANY_EPOCH, &GetRing, ASK_TIMEOUT).await.ok()?
    }));
    let redis = async { bus?.ring().await.ok()? };
    let (nodes, redis) = tokio::join!(nodes, redis);
    let rings = nodes.into_iter().chain([redis]).flatten();
    rings.max_by_key(|ring| ring.epoch)
}

/// Says, before a new disk is claimed, if some of the old one's keys have no whole copy in reach.
async fn warn_of_loss(ring: &RingState, id: &NodeId, caller: &Caller) {
    let rings = Rings::new(ring.clone());
    let is_whole = join_all(rings.members().iter().map(|node| async {
        let client = NodeClient::new(caller, node);
        let health = client.call(ANY_EPOCH, &GetHealth, ASK_TIMEOUT);
        node.id != *id
            && health
                .await
                .is_ok_and(|it| it.rounds.caught_up >= it.rounds.needed)
    }));
    let (is_whole, me) = (is_whole.await, rings.index_of(id));
    let at_risk = rings.spans_where(|owners| {
        let mut settled = owners.iter().filter(|owner| owner.settled);
        let is_me = |owner: &Owner| Some(owner.node) == me;
        settled.clone().any(is_me) && !settled.any(|owner| is_whole[owner.node])
    });
    if !at_risk.is_empty() {
        tracing::warn!(
            "files may be lost: no other owner of {} of keys is running and caught up. Keep this \
             node's old disk or its backup until `thumbring status` says that the files are safe",
            percent(SpanSet::from(at_risk).share())
        );
    }
}
