//! Small regular jobs: measuring the disk, and saving what the next run must know.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use thumbring_store::Store;

use crate::error::Error;
use crate::metrics::Metrics;
use crate::state::clock::NodeClock;
use crate::state::last_run::LastRunFile;
use crate::state::recovery::Recovery;
use crate::state::rounds::Rounds;
use crate::state::storage::Storage;

const SYNC_AGAIN_AFTER: Duration = Duration::from_secs(15);
/// Uploads stop short of the reserve, so a full disk still has a little room.
const USABLE_ROOM: u64 = 1 << 20;

pub struct Housekeeping {
    pub storage: Arc<Storage>,
    pub clock: Arc<NodeClock>,
    pub rounds: Arc<Rounds>,
    pub recovery: Arc<Recovery>,
    pub last_run: Arc<LastRunFile>,
    pub metrics: Arc<Metrics>,
}

impl Housekeeping {
    pub async fn run(self: Arc<Self>) {
        let storage = &self.storage;
        let sync = async {
            while let Err(error) = storage.blocking(Store::sync_previous_run).await {
                tracing::error!("cannot sync the data disk: {error}");
                tokio::time::sleep(SYNC_AGAIN_AFTER).await;
            }
        };
        let measure = every_second(storage, "measure the disk", &self, Self::measure);
        let save = every_second(storage, "save the state of this run", &self, Self::save);
        tokio::join!(sync, measure, save);
    }

    fn measure(&self, store: &Store) -> Result<(), Error> {
        let (space, total, metrics) = (store.space()?, store.total(), &self.metrics);
        let free_bytes = space.free_bytes;
        self.storage.free_bytes.store(free_bytes, Ordering::Relaxed);
        metrics.free_bytes.set(free_bytes as i64);
        metrics.disk_bytes.set(space.total_bytes as i64);
        let free_inodes = space.free_inodes.map_or(-1, |free| free as i64);
        metrics.free_inodes.set(free_inodes);
        // While the index is built again, the last totals are nearer the truth than the new ones.
        if store.is_indexed() || total.files as i64 > metrics.files.get() {
            metrics.files.set(total.files as i64);
            metrics.tombstones.set(total.tombstones as i64);
            metrics.stored_bytes.set(total.bytes as i64);
        }
        let is_full = store.ensure_room(USABLE_ROOM).is_err();
        metrics.disk_full.set(is_full.into());
        if store.ensure_room(0).is_ok() {
            store.restock_ballast();
        }
        Ok(())
    }

    /// A write that fails or hangs here also shows a bad disk under a node that has no traffic.
    fn save(&self, store: &Store) -> Result<(), Error> {
        self.clock.tick();
        self.recovery.try_save(&self.storage);
        let entries = store.is_indexed().then(|| store.total().entries());
        let is_steady = self.rounds.has_reconciled() && self.recovery.outside_change_at().is_none();
        if let Some(entries) = entries.filter(|_| is_steady && store.is_indexed()) {
            let time = self.clock.steady_millis();
            let _busy = self.storage.watch.begin_housekeeping();
            self.last_run.save_if_due(time, entries)?;
        }
        Ok(())
    }
}

/// Runs a blocking job for ever, with a second between runs. It logs the first of a run of
/// failures.
pub async fn every_second<T: Send + Sync + 'static>(
    storage: &Arc<Storage>,
    name: &str,
    owner: &Arc<T>,
    job: fn(&T, &Store) -> Result<(), Error>,
) {
    let mut failing = false;
    loop {
        let owner = Arc::clone(owner);
        let result = storage.blocking(move |store| job(&owner, store)).await;
        if let (Err(error), false) = (&result, failing) {
            tracing::warn!("cannot {name}: {error}");
        }
        failing = result.is_err();
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
