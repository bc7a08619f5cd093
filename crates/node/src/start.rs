//! Starting a node: open its directory, give each task the parts that it needs, and run the tasks.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use thumbring_protocol::Host;
use thumbring_protocol::client::Caller;
use thumbring_protocol::config::{NodeEntry, NodesConfig, Packing};
use thumbring_store::Disk;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::change::RingChange;
use crate::change::clean::Cleaning;
use crate::change::migrate::Migration;
use crate::compaction::compactor::Compactor;
use crate::compaction::holds::Holds;
use crate::compaction::packer::Packer;
use crate::compaction::report::StorageStatus;
use crate::compaction::upkeep::Upkeep;
use crate::data_dir::{self, Loaded};
use crate::error::StartError;
use crate::kill_switch::{KillOnDrop, KillSwitch};
use crate::membership::address::AddressCheck;
use crate::membership::old_callers::OldCallers;
use crate::membership::upgrade::DirectoryUpgrade;
use crate::membership::{Membership, follow};
use crate::metrics::{Metrics, RepairTask, ScrapeGauges, StorageGauges};
use crate::repair::anti_entropy::AntiEntropy;
use crate::repair::anti_entropy::responder::Responder;
use crate::repair::anti_entropy::rollback::RollbackRepair;
use crate::repair::anti_entropy::session::Sessions;
use crate::repair::audit::{self, Audit};
use crate::repair::expiry::Expiry;
use crate::repair::housekeeping::Housekeeping;
use crate::repair::orphans::OrphanRemover;
use crate::repair::salvage::Salvage;
use crate::repair::tombstones::TombstoneCollector;
use crate::repair::{index, scrub};
use crate::replication::commit::Committer;
use crate::replication::consumer::{Consumer, EventHandler};
use crate::replication::lost_write::LostWrites;
use crate::replication::outbox::Outbox;
use crate::replication::pull::{Cause, KeyLocks, Puller};
use crate::server::Server;
use crate::server::calls::Calls;
use crate::server::read::{DamageChecks, Reads};
use crate::server::status::Status;
use crate::server::write::Writes;
use crate::state::peer::Connector;
use crate::state::progress::{ChangeProgress, InboxProgress};
use crate::state::proxies::RecentProxies;
use crate::state::quarantine::Quarantine;
use crate::state::ring::CurrentRing;

/// `part!(Type: a, b; c: value)` is an `Arc<Type>`. It gets clones of the variables `a` and `b`.
macro_rules! part {
    ($type:ident: $($shared:ident),* $(; $($field:ident: $value:expr),*)?) => {
        Arc::new($type { $($shared: $shared.clone(),)* $($($field: $value,)*)? })
    };
}

/// What a node is started with.
pub struct Setup {
    pub host: Host,
    pub disk: Arc<dyn Disk>,
    pub config: NodesConfig,
    pub packing: Packing,
    pub entry: NodeEntry,
}

/// A node whose directory is open, and whose tasks have yet to start.
struct Wired {
    server: Arc<Server>,
    /// `None` for a node that the config file does not list.
    address_check: Option<Arc<AddressCheck>>,
    /// These start with the server, which depends on them.
    local_tasks: Vec<BoxFuture<'static, ()>>,
    /// These start once the address is confirmed.
    tasks: Vec<BoxFuture<'static, ()>>,
    audit: Arc<Audit>,
    fatal: mpsc::Receiver<StartError>,
    kill: KillOnDrop,
}

pub async fn run(
    setup: Setup,
    replace_disk: bool,
    shutdown: impl Future<Output = ()>,
) -> Result<(), StartError> {
    let mut node = wire(&setup, replace_disk, 0).await?;
    let running = async {
        loop {
            let entries = serve(node, &setup).await?;
            tracing::warn!(
                "{} was replaced or emptied under this node, which now opens it again",
                setup.entry.data.display()
            );
            // The wait also lets the last calls to the old directory end, which frees its lock.
            tokio::time::sleep(audit::QUIET).await;
            // No `replace_disk` now: a disk that has come unmounted must not be taken for a new
            // one.
            node = wire(&setup, false, entries).await?;
        }
    };
    tokio::select! {
        // So `shutdown` is first polled once the node has its directory and its port.
        biased;
        result = running => result,
        () = shutdown => Ok(()),
    }
}

/// Runs until the data directory is no longer the one opened. Returns how many entries that had.
async fn serve(mut node: Wired, Setup { host, entry, .. }: &Setup) -> Result<u64, StartError> {
    let _kill = node.kill;
    let listener = host.network.listen(&entry.listen.0)?;
    tracing::info!(
        "node {} listens on {} and keeps its files in {}",
        entry.id,
        entry.listen,
        entry.data.display()
    );

    let mut tasks = JoinSet::new();
    tasks.spawn(node.server.run(listener));
    for task in node.local_tasks {
        tasks.spawn(task);
    }
    if let Some(address_check) = node.address_check {
        tokio::select! {
            confirmed = address_check.confirm() => confirmed?,
            Some(fatal) = node.fatal.recv() => return Err(fatal),
        }
    }
    for task in node.tasks {
        tasks.spawn(task);
    }
    tokio::select! {
        () = node.audit.run() => {}
        Some(fatal) = node.fatal.recv() => return Err(fatal),
        // A node that went on without one of its tasks would look healthy and not be.
        Some(Err(crash)) = tasks.join_next() => return Err(std::io::Error::other(crash).into()),
    }
    tasks.shutdown().await;
    Ok(node.audit.entries_before_change())
}

/// Opens the directory and builds every part, from the bottom layer up. `entries_before` is how
/// many entries the directory had before it was changed under this node, or else 0.
async fn wire(setup: &Setup, replace_disk: bool, entries_before: u64) -> Result<Wired, StartError> {
    let Setup {
        host,
        disk,
        config,
        packing,
        entry,
    } = setup;
    let (id, wall, registry) = (&entry.id, &host.clock, &host.metrics);
    let metrics = Arc::new(Metrics::declare(registry, Arc::clone(wall)));
    let connector = Connector {
        network: Arc::clone(&host.network),
        caller: Caller {
            cluster: config.cluster.clone(),
            secret: config.secret.clone(),
            user_agent: format!("thumbring-node/{id}"),
        },
    };
    let redis = config.redis.as_ref();
    let bus = redis.map(|redis| Arc::new(host.bus(&config.cluster, redis)));
    let kill_switch = KillSwitch::default();

    // State.
    let known_ring = data_dir::check_if_new(
        &**disk,
        config,
        entry,
        replace_disk,
        &connector,
        bus.as_deref(),
    )
    .await?;
    let Loaded {
        identity,
        storage,
        ledger,
        last_run,
        clock,
        rounds,
        stale_keys,
        recovery,
        stored_ring,
        last_run_entries,
    } = data_dir::open(disk, config, packing, entry, replace_disk, wall, &metrics)?;
    let ring = Arc::new(CurrentRing::new(config.files_per_second));
    let proxies = Arc::new(RecentProxies::default());
    let inbox_progress = Arc::new(InboxProgress::new(bus.is_some()));
    let change_progress = Arc::new(ChangeProgress::default());
    let quarantine = part!(Quarantine:
        identity, storage, recovery, last_run, wall;
        findings: Default::default()
    );

    // Membership.
    let (stop, mut fatal) = mpsc::channel(1);
    let upgrade = part!(DirectoryUpgrade:
        storage; due: Default::default(), problem: Default::default()
    );
    let old_callers = part!(OldCallers: storage, ring; proxies: Default::default());
    let membership = part!(Membership:
        identity, storage, ring, ledger, recovery, upgrade, old_callers, replace_disk;
        connector: connector, fatal: stop, deciding: Default::default(),
        accepted: Default::default()
    );
    for state in stored_ring.into_iter().chain(known_ring) {
        if let Err(error) = membership.adopt(state).await {
            let error = std::io::Error::other(error.to_string());
            return Err(fatal.try_recv().unwrap_or(error.into()));
        }
    }
    membership.load_accepted();
    let started_in = ring.view().map(|view| view.state().phase);
    let address_check = config.layout.member(id).map(|listed| {
        part!(AddressCheck:
            identity, ring, proxies;
            data: storage.store.root().to_owned(), configured: listed.address.clone()
        )
    });

    // Replication.
    let (outbox, queue) = Outbox::new(id.clone(), bus.clone(), config.inbox_limit, metrics.clone());
    let committer = part!(Committer: storage, ring, stale_keys, outbox; queues: Default::default());
    let key_locks = Arc::new(KeyLocks::default());
    let puller = part!(Puller: storage, ring, rounds, clock, key_locks, committer, metrics);
    let lost_writes = part!(LostWrites: id, storage, ledger, quarantine, recovery);
    let handler = part!(EventHandler: id, ring, stale_keys, puller, lost_writes, wall);

    // Repair.
    let tombstones = part!(TombstoneCollector:
        id, storage, ring, ledger, rounds, clock, last_run, metrics;
        keep: config.repair.keep_tombstones
    );
    let rollback = part!(RollbackRepair: storage, ledger, last_run, metrics);
    let sessions = part!(Sessions:
        id, storage, ring, ledger, rounds, recovery, puller, tombstones, rollback, metrics
    );
    let orphans = part!(OrphanRemover:
        id, storage, ring, ledger, last_run, recovery, change_progress, metrics
    );
    let anti_entropy = part!(AntiEntropy:
        id, storage, ring, ledger, rounds, stale_keys, recovery, inbox_progress, change_progress,
        membership, sessions, orphans, metrics;
        interval: config.repair.compare_every
    );
    let responder = part!(Responder: storage, ledger, stale_keys, recovery, quarantine);
    let salvage = part!(Salvage:
        id, storage, ring, ledger, clock, rounds, stale_keys, recovery, quarantine, outbox, orphans,
        metrics
    );
    let expiry = part!(Expiry: storage, ring, clock, metrics);
    let housekeeping = part!(Housekeeping: storage, clock, rounds, recovery, last_run, metrics);
    let audit = part!(Audit: storage, ledger, recovery);

    // Compaction.
    let upkeep = part!(Upkeep: storage, ledger, rounds, recovery);
    let holds = part!(Holds: identity, storage, recovery; state: Default::default());
    let packer = part!(Packer: storage, ring, metrics; estimate: Default::default());
    let compactor = part!(Compactor:
        identity, storage, ring, rounds, holds, metrics;
        erase_within: packing.erase_within, reserve: config.storage.reserve.0,
        state: Default::default()
    );
    let storage_status = part!(StorageStatus:
        storage, compactor, packer; gauges: StorageGauges::declare(registry)
    );

    // Ring changes.
    let migration = part!(Migration:
        storage, ring, change_progress, inbox_progress, membership, outbox, sessions, metrics
    );
    let cleaning = part!(Cleaning: storage, change_progress, orphans);
    let ring_change = part!(RingChange: ring, rounds, change_progress, migration, cleaning);

    // The server.
    let damage = part!(DamageChecks: storage, key_locks, kill_switch; tasks: Default::default());
    let reads = part!(Reads:
        storage, ring, ledger, clock, rounds, stale_keys, recovery, quarantine, damage, metrics
    );
    let writes = part!(Writes: storage, ring, ledger, clock, key_locks, committer, puller, metrics);
    let status = part!(Status:
        identity, storage, ring, ledger, clock, proxies, rounds, stale_keys, recovery, quarantine,
        change_progress, membership, bus, registry;
        reserve: config.storage.reserve.0, gauges: ScrapeGauges::declare(registry)
    );
    let calls = part!(Calls:
        storage, ring, clock, proxies, rounds, recovery, quarantine, membership, responder,
        tombstones, orphans, status, storage_status, compactor, holds
    );
    let server = part!(Server:
        identity, reads, writes, calls, status, metrics, kill_switch;
        old_callers: old_callers,
        secret: config.secret.clone()
    );

    let scrub_every = config.repair.scrub_every;
    registry.on_scrape(&status, Status::set_gauges);
    registry.on_scrape(&storage_status, StorageStatus::set_gauges);
    metrics.expect_steps(RepairTask::AntiEntropy, config.repair.compare_every);
    metrics.expect_steps(RepairTask::Scrub, scrub::step_interval(scrub_every));
    Cause::declare_all(&metrics);

    let mut tasks = vec![upgrade.run().boxed()];
    if let Some(bus) = bus {
        let consumer = part!(Consumer:
            id, bus, ring, rounds, inbox_progress, handler, metrics, kill_switch
        );
        tasks.extend([follow::run(membership, bus).boxed(), consumer.run().boxed()]);
    }
    let expected_entries = last_run_entries.max(entries_before);
    let index = index::build(Arc::clone(&storage), recovery, expected_entries);
    tasks.extend([
        Arc::clone(&outbox).post(queue).boxed(),
        Arc::clone(&outbox).release_deferred(ring.clone()).boxed(),
        outbox.request_catch_ups(ring).boxed(),
        index.then(|()| anti_entropy.run()).boxed(),
        salvage.run().boxed(),
        scrub::run(storage, metrics, scrub_every).boxed(),
        housekeeping.run().boxed(),
        expiry.run().boxed(),
        tombstones.run().boxed(),
        compactor.run().boxed(),
        packer.run().boxed(),
        ring_change.run(started_in).boxed(),
    ]);
    Ok(Wired {
        server,
        address_check,
        local_tasks: vec![upkeep.run().boxed(), holds.run().boxed()],
        tasks,
        audit,
        fatal,
        kill: KillOnDrop(kill_switch),
    })
}
