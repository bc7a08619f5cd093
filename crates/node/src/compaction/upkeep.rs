//! Giving the store its turns to look after its index, and acting on records that it has lost.

use std::sync::Arc;
use std::time::Duration;

use thumbring_store::Store;
use tokio::time::sleep;

use crate::error::Error;
use crate::state::ledger::LedgerFile;
use crate::state::pool::Pool;
use crate::state::recovery::Recovery;
use crate::state::rounds::Rounds;
use crate::state::storage::Storage;

const EVERY: Duration = Duration::from_millis(250);

pub struct Upkeep {
    pub storage: Arc<Storage>,
    pub ledger: Arc<LedgerFile>,
    pub rounds: Arc<Rounds>,
    pub recovery: Arc<Recovery>,
}

impl Upkeep {
    pub async fn run(self: Arc<Self>) {
        // These are apart, because one turn of the store may take as long as a rebuild.
        tokio::join!(self.maintain(), self.watch());
    }

    async fn maintain(&self) {
        let mut was_failing = false;
        loop {
            let result = self.storage.on(Pool::Background, Store::maintain).await;
            if let (Err(error), false) = (&result, was_failing) {
                tracing::error!("cannot maintain the index: {error}");
            }
            was_failing = result.is_err();
            if !matches!(result, Ok(true)) {
                sleep(EVERY).await;
            }
        }
    }

    async fn watch(self: &Arc<Self>) {
        let (store, mut rebuilds) = (&self.storage.store, 0);
        loop {
            // The store answers nothing during a rebuild, so proxies should ask the other owners.
            // After an upgrade it is not indexed either, but it answers.
            if !store.is_indexed() && store.usage().rebuilds > rebuilds {
                rebuilds = store.usage().rebuilds;
                self.rounds.fall_behind();
            }
            if store.has_lost_records() {
                let this = Arc::clone(self);
                // A failure shows as the disk's problem, and the store's flag stays up.
                let _ = self.storage.blocking(move |it| this.record_loss(it)).await;
            }
            sleep(EVERY).await;
        }
    }

    /// Makes this node one that was restored from a backup, on disk. Only then may the store forget.
    fn record_loss(&self, store: &Store) -> Result<(), Error> {
        self.recovery.notice_lost_records(store);
        // A lost tombstone may have been collected on the other owners. With its consents forgotten,
        // the node sets aside the old files that they lack.
        store.with_ballast(|| Ok(self.ledger.update(|ledger| ledger.consented.clear())?))?;
        self.recovery.save(&self.storage)?;
        store.forget_lost_records()?;
        // A loss that was found just now has been forgotten too, so no earlier round may count.
        self.recovery.note_lost_records();
        Ok(())
    }
}
