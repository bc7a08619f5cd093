//! Opening a node's data directory, and refusing one that is not its own.

use std::sync::Arc;

use thumbring_protocol::bus::Bus;
use thumbring_protocol::config::{NodeEntry, NodesConfig, Packing};
use thumbring_protocol::time::WallClock;
use thumbring_ring::{DiskId, RingState, Span};
use thumbring_store::{Directory, Disk, Marker, Options, Store, state_file};

use crate::error::StartError;
use crate::membership::{discovery, disk_on_record};
use crate::metrics::Metrics;
use crate::repair::audit;
use crate::state::clock::NodeClock;
use crate::state::disk_watch::DiskWatch;
use crate::state::identity::Identity;
use crate::state::last_run::{LastRun, LastRunFile};
use crate::state::ledger::LedgerFile;
use crate::state::peer::Connector;
use crate::state::pool::Pools;
use crate::state::recovery::{Incident, Recovery};
use crate::state::rounds::Rounds;
use crate::state::stale_keys::StaleKeys;
use crate::state::storage::Storage;

/// The parts that are loaded from the directory, or that the store reports to. Start-up hands them
/// out to the tasks.
pub struct Loaded {
    pub identity: Arc<Identity>,
    pub storage: Arc<Storage>,
    pub ledger: Arc<LedgerFile>,
    pub last_run: Arc<LastRunFile>,
    pub clock: Arc<NodeClock>,
    pub rounds: Arc<Rounds>,
    pub stale_keys: Arc<StaleKeys>,
    pub recovery: Arc<Recovery>,
    pub stored_ring: Option<RingState>,
    /// The fewest files and tombstones that the last run left.
    pub last_run_entries: u64,
}

/// Refuses an empty directory if the cluster knows this node by another disk, unless the operator
/// is replacing that disk. Returns the cluster's ring state, if it had to ask for that.
pub async fn check_if_new(
    disk: &dyn Disk,
    config: &NodesConfig,
    entry: &NodeEntry,
    replace_disk: bool,
    connector: &Connector,
    bus: Option<&Bus>,
) -> Result<Option<RingState>, StartError> {
    let (id, path) = (&entry.id, &entry.data);
    if Directory::is_marked_on(disk, path) {
        return Ok(None);
    }
    let known = discovery::latest_ring(&config.layout, id, connector, bus).await;
    if let Some(ring) = known.as_ref().filter(|it| disk_on_record(it, id).is_some()) {
        if !replace_disk {
            return Err(StartError::WrongDisk(id.clone(), path.clone()));
        }
        discovery::warn_of_loss(ring, id, connector).await;
    }
    Ok(known)
}

/// Blocks.
pub fn open(
    disk: &Arc<dyn Disk>,
    config: &NodesConfig,
    packing: &Packing,
    entry: &NodeEntry,
    replace_disk: bool,
    wall: &Arc<dyn WallClock>,
    metrics: &Metrics,
) -> Result<Loaded, StartError> {
    let path = &entry.data;
    let (directory, ledger, disk_id) = lock_and_mark(disk, config, entry, replace_disk)?;
    let stored_ring = state_file::load_ring(&**disk, path, &config.cluster)?;

    let rounds = Arc::new(Rounds::default());
    let stale_keys = Arc::new(StaleKeys::new(Arc::clone(&rounds)));
    let (quarantined, stale) = (metrics.quarantined.clone(), Arc::clone(&stale_keys));
    let options = Options {
        fsync: config.storage.fsync,
        reserve: config.storage.reserve.0,
        on_quarantine: Box::new(move |position| {
            quarantined.inc();
            stale.mark_lost(position);
        }),
    };
    let mut engine = thumbring_store::Packing::default();
    (engine.pack_under, engine.index_cache) = (packing.pack_under.0, packing.index_cache.0);
    let store = Store::open_with(directory, options, engine)?;
    for file in store.quarantined() {
        stale_keys.mark_lost(file.position);
    }

    let last_run = LastRun::load(&**disk, path);
    let ran_until = last_run.as_ref().map(|run| run.time);
    let recovery = Arc::new(Recovery::open(
        Arc::clone(disk),
        path,
        ran_until.unwrap_or(0),
        Arc::clone(wall),
        Arc::clone(&rounds),
    )?);
    store.on_outside_change(audit::observer(Arc::clone(&recovery)));
    recovery.notice_lost_records(&store);
    let is_copy = |run: &LastRun| !run.is_original(&**disk, path);
    if last_run.as_ref().is_some_and(is_copy) {
        recovery.begin(Incident::Copied, Span::ALL);
    }

    Ok(Loaded {
        identity: Arc::new(Identity {
            cluster: config.cluster.clone(),
            id: entry.id.clone(),
            disk: disk_id,
            boot: wall.now_micros(),
        }),
        storage: Arc::new(Storage {
            free_bytes: store.space().map_or(0, |space| space.free_bytes).into(),
            store,
            watch: DiskWatch::new(metrics.disk_errors.clone()),
            pools: Pools::new(&**disk),
        }),
        ledger: Arc::new(ledger),
        last_run_entries: last_run.as_ref().map_or(0, |run| run.entries),
        last_run: Arc::new(LastRunFile::new(Arc::clone(disk), path, last_run)),
        clock: Arc::new(NodeClock::new(Arc::clone(wall), ran_until)),
        rounds,
        stale_keys,
        recovery,
        stored_ring,
    })
}

/// Locks the directory, and gives it a marker if it is new.
fn lock_and_mark(
    disk: &Arc<dyn Disk>,
    config: &NodesConfig,
    entry: &NodeEntry,
    replace_disk: bool,
) -> Result<(Directory, LedgerFile, DiskId), StartError> {
    let (id, path) = (&entry.id, &entry.data);
    let mut directory = Directory::lock_on(Arc::clone(disk), path, &config.cluster, id)?;
    let ledger = LedgerFile::open(Arc::clone(disk), path)?;
    let marker = match directory.marker() {
        Some(marker) => marker.clone(),
        None => {
            // Before the marker, so that a crash between the two cannot forget the replacement.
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
