//! Turning expired files into tombstones.
//!
//! Each owner does this on its own. All of them make the same tombstone, so none posts an event.

use std::sync::Arc;

use thumbring_protocol::api::ANY_EPOCH;
use thumbring_store::{Check, Store};

use super::housekeeping::every_second;
use crate::error::Error;
use crate::metrics::Metrics;
use crate::state::clock::NodeClock;
use crate::state::ring::CurrentRing;
use crate::state::storage::Storage;

pub struct Expiry {
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub clock: Arc<NodeClock>,
    pub metrics: Arc<Metrics>,
}

impl Expiry {
    pub async fn run(self: Arc<Self>) {
        every_second(&self.storage, "sweep expired files", &self, Self::sweep).await;
    }

    fn sweep(&self, store: &Store) -> Result<(), Error> {
        let Some(now) = self.clock.agreed_millis() else {
            return Ok(());
        };
        for span in store.expiring_by(now) {
            let (listing, _) = store.list(span, Check::Trailers, usize::MAX)?;
            for (key, record) in listing.entries {
                let stored = record.stamp;
                let record = record.at(now);
                if record.stamp != stored {
                    let sealed = store.seal_tombstone(&key, &record)?;
                    let (view, _ring) = self.ring.hold(ANY_EPOCH)?;
                    // An orphan is left to the clean-up, which may have just removed it.
                    if view.owns(key.position()) {
                        store.commit(sealed)?;
                        self.metrics.expired.inc();
                    }
                }
            }
        }
        Ok(())
    }
}
