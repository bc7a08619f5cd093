//! Keeping the store [frozen](Store::freeze) while another program links its files into a snapshot.
//!
//! A hold is a lease. If the program dies, the hold ends by itself and compaction goes on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::storage::{HOLD_LEASE, Hold};
use thumbring_store::{Directory, Frozen, Store};
use tokio::time::{Instant, sleep};

use crate::error::Error;
use crate::state::identity::Identity;
use crate::state::recovery::Recovery;
use crate::state::storage::Storage;

/// No renewal keeps a hold for longer.
const LONGEST_HOLD: Duration = Duration::from_secs(3600);
const CHECK_EVERY: Duration = Duration::from_millis(500);

pub struct Holds {
    pub identity: Arc<Identity>,
    pub storage: Arc<Storage>,
    pub recovery: Arc<Recovery>,
    pub state: State,
}

#[derive(Default)]
pub struct State {
    lease: Mutex<Option<Lease>>,
    /// Rises before the store is frozen, and again after it has thawed. So it is odd during a hold.
    count: AtomicU64,
}

struct Lease {
    id: u64,
    taken_at: Instant,
    renewed_at: Instant,
    _frozen: Frozen,
}

impl Holds {
    pub fn is_held(&self) -> bool {
        self.count() % 2 == 1
    }

    /// Changes whenever a hold begins or ends.
    pub fn count(&self) -> u64 {
        self.state.count.load(Ordering::Acquire)
    }

    /// Blocks.
    pub fn take(&self) -> Result<Hold, Error> {
        let begin = |count| (count % 2 == 0).then_some(count + 1);
        let count = &self.state.count;
        let before = count
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, begin)
            .map_err(|_| {
                Error::Busy("another snapshot is being made, or has just been cut short")
            })?;
        // A hold from before a restart must not pass for this one.
        let id = self.identity.boot.wrapping_add(before);
        self.freeze(id).inspect_err(|_| {
            count.fetch_add(1, Ordering::AcqRel);
        })
    }

    fn freeze(&self, id: u64) -> Result<Hold, Error> {
        let store = &self.storage.store;
        let no_segments = || Error::BadRequest("this node's data directory has format 1".into());
        let frozen = store.freeze()?.ok_or_else(no_segments)?;
        // The snapshot must carry whatever this node knows to be wrong with these segments.
        self.recovery.notice_lost_records(store);
        self.recovery.save(&self.storage)?;
        let (path, manifest) = frozen.manifest.clone();
        let manifest = String::from_utf8(manifest).map_err(std::io::Error::other)?;
        let mut hold = Hold::default();
        hold.fingerprint = Directory::fingerprint_on(&**store.disk(), store.root())?;
        (hold.id, hold.segments, hold.manifest) = (id, frozen.segments.clone(), (path, manifest));
        *self.state.lease.lock() = Some(Lease {
            id,
            taken_at: Instant::now(),
            renewed_at: Instant::now(),
            _frozen: frozen,
        });
        Ok(hold)
    }

    pub fn renew(&self, id: u64) -> bool {
        let mut lease = self.state.lease.lock();
        let lease = lease.as_mut().filter(|lease| lease.id == id);
        lease.map(|it| it.renewed_at = Instant::now()).is_some()
    }

    /// Blocks.
    pub fn release(&self, id: u64) -> bool {
        self.end_if(|lease| lease.id == id)
    }

    /// Ends the holds that are not renewed.
    pub async fn run(self: Arc<Self>) {
        let has_lapsed = |lease: &mut Lease| {
            lease.renewed_at.elapsed() > HOLD_LEASE || lease.taken_at.elapsed() > LONGEST_HOLD
        };
        loop {
            sleep(CHECK_EVERY).await;
            if self.is_held() {
                let this = Arc::clone(&self);
                let end = move |_: &Store| Ok::<_, Error>(this.end_if(has_lapsed));
                if let Ok(true) = self.storage.blocking(end).await {
                    tracing::warn!("a snapshot did not finish, so compaction goes on");
                }
            }
        }
    }

    /// Blocks, since the store now removes the files that it kept for the snapshot.
    fn end_if(&self, should_end: impl FnOnce(&mut Lease) -> bool) -> bool {
        let ended = self.state.lease.lock().take_if(should_end);
        let has_ended = ended.is_some();
        drop(ended);
        let count = &self.state.count;
        count.fetch_add(has_ended.into(), Ordering::AcqRel);
        has_ended
    }
}
