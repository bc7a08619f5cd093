//! Raising the data directory to the format of the ring.
//!
//! The ring state is saved first. An earlier release refuses that file, so from then on the node
//! cannot go back. If it crashes before the directory is upgraded, the next start finds the same
//! ring state and finishes the job. Until the upgrade succeeds, the node serves from the old format.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_ring::RingState;
use tokio::sync::Notify;

use crate::state::storage::Storage;

const RETRY_AFTER: Duration = Duration::from_secs(1);

pub struct DirectoryUpgrade {
    pub storage: Arc<Storage>,
    pub due: Notify,
    /// Why the last attempt failed.
    pub problem: Mutex<Option<String>>,
}

impl DirectoryUpgrade {
    /// Call this once a ring state is saved, and before it is used. Blocks if `is_first`.
    ///
    /// A node with no ring yet takes no writes. It upgrades at once, so that a new disk stores even
    /// its first file in the new format. A node that is serving upgrades in the background, so that
    /// the writes which wait for the new ring do not wait for the disk as well.
    pub fn follow(&self, state: &RingState, is_first: bool) {
        let ours = self.storage.store.format();
        if ours > state.format {
            tracing::warn!(
                "this data directory is in format {ours}, and the ring in format {}. The node \
                 refuses processes of an earlier release. Run `thumbring ring upgrade`",
                state.format
            );
        } else if ours < state.format && !(is_first && self.attempt()) {
            self.due.notify_one();
        }
    }

    /// Never returns.
    pub async fn run(self: Arc<Self>) {
        loop {
            self.due.notified().await;
            loop {
                let this = Arc::clone(&self);
                let attempt = move |_: &_| Ok::<_, std::io::Error>(this.attempt());
                if matches!(self.storage.blocking(attempt).await, Ok(true)) {
                    break;
                }
                tokio::time::sleep(RETRY_AFTER).await;
            }
        }
    }

    /// Returns whether it succeeded. It spends no ballast, because deletes need that more. Blocks.
    fn attempt(&self) -> bool {
        let store = &self.storage.store;
        let failure = store.upgrade().err();
        let problem = failure.map(|error| self.storage.counted(error.into()).to_string());
        let before = std::mem::replace(&mut *self.problem.lock(), problem.clone());
        match &problem {
            None => tracing::info!("the data directory is in format {}", store.format()),
            Some(_) if problem == before => {}
            Some(problem) => {
                tracing::warn!("cannot upgrade the data directory: {problem}; trying each second");
            }
        }
        problem.is_none()
    }
}
