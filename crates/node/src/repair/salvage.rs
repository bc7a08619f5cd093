//! Deciding what becomes of each open file in quarantine.
//!
//! The node closes a file once its key has a copy that is as new. Until then the node keeps trying
//! to read the file, and puts it back if it passes its checks. If neither has happened after a
//! round of anti-entropy with every partner, the file is [stranded](crate::state::quarantine).

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::Reason;
use thumbring_protocol::api::{ANY_EPOCH, CheckLevel, List};
use thumbring_ring::{Key, NodeId, Stamp, Version};
use thumbring_store::{Flaw, Quarantined, Store};
use tokio::time::{Instant, sleep};

use super::orphans::OrphanRemover;
use crate::error::Error;
use crate::metrics::Metrics;
use crate::replication::outbox::{Announcement, Outbox, Timing};
use crate::state::clock::NodeClock;
use crate::state::ledger::LedgerFile;
use crate::state::pool::Pool;
use crate::state::quarantine::{Loss, Quarantine, span_of};
use crate::state::recovery::Recovery;
use crate::state::ring::{CurrentRing, View};
use crate::state::rounds::Rounds;
use crate::state::stale_keys::StaleKeys;
use crate::state::storage::Storage;

const TICK: Duration = Duration::from_millis(250);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest waits between two reads of a whole file. Bad bytes rarely turn good.
const RETRY_UNREADABLE: Duration = Duration::from_secs(5);
const RETRY_DAMAGED: Duration = Duration::from_secs(3600);
/// How long an unreadable file is tried after it has been replaced, in case it is the newer one.
const OUTLIVE_SUCCESSOR: Duration = Duration::from_secs(3600);

pub struct Salvage {
    pub id: NodeId,
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub ledger: Arc<LedgerFile>,
    pub clock: Arc<NodeClock>,
    pub rounds: Arc<Rounds>,
    pub stale_keys: Arc<StaleKeys>,
    pub recovery: Arc<Recovery>,
    pub quarantine: Arc<Quarantine>,
    pub outbox: Arc<Outbox>,
    pub orphans: Arc<OrphanRemover>,
    pub metrics: Arc<Metrics>,
}

/// How the tries at one file have gone.
struct Attempts {
    first_at: Instant,
    /// The file was there at the start, so it may have come with a restored backup.
    is_inherited: bool,
    /// The round that must end before the file counts as stranded.
    round: u64,
    /// The last failure to read the whole file, and the wait after that.
    failed: Option<(Flaw, Instant, Duration)>,
}

/// What a review decides about a file.
#[derive(PartialEq, Eq)]
enum Decision {
    /// The file is closed or back in service, or its key has another copy.
    Covered,
    Stranded,
    Undecided,
}

impl Salvage {
    pub async fn run(self: Arc<Self>) {
        let store = &self.storage.store;
        let mut by_file = HashMap::<Quarantined, Attempts>::new();
        let inherited: HashSet<_> = store.quarantined().into_iter().collect();
        while self.ring.view().is_none() || !store.is_indexed() {
            sleep(TICK).await;
        }
        loop {
            let began = Instant::now();
            let (mut earlier, mut round) = (std::mem::take(&mut by_file), None);
            let (mut reviewed, mut are_all_covered) = (HashSet::new(), true);
            for file in store.quarantined() {
                let mut attempts = earlier.remove(&file).unwrap_or_else(|| Attempts {
                    first_at: began,
                    is_inherited: inherited.contains(&file),
                    round: *round.get_or_insert_with(|| self.rounds.request()),
                    failed: None,
                });
                let decision = self.review(&file, &mut attempts).await;
                let decision = decision.unwrap_or_else(|error| {
                    tracing::debug!("{} stays in quarantine for now: {error}", file.name);
                    Decision::Undecided
                });
                are_all_covered &= decision == Decision::Covered;
                if decision != Decision::Undecided {
                    reviewed.insert(file.clone());
                }
                by_file.insert(file, attempts);
            }
            self.quarantine.end_review(reviewed, are_all_covered);
            sleep((began.elapsed() * 4).clamp(TICK, 2 * RETRY_UNREADABLE)).await;
        }
    }

    async fn review(
        self: &Arc<Self>,
        file: &Quarantined,
        attempts: &mut Attempts,
    ) -> Result<Decision, Error> {
        let view = self.ring.admit(ANY_EPOCH)?;
        let is_owned = view.owns(file.position);
        let has_had_round = self.rounds.report().complete >= attempts.round;
        // The successor comes first: finding it waits for a move to quarantine that is under way.
        let examine = |this: &Self, file: &Quarantined| {
            let store = &this.storage.store;
            let successor = store.successor_of(file)?.map(|record| record.stamp);
            Ok((successor, store.examine(file)))
        };
        let (successor, trailer) = self.on_disk(file, examine).await?;
        let successor = match is_owned {
            true => successor,
            false => successor.max(held_by_owners(&view, file.position).await?),
        };
        let (name, key, flaw) = match trailer {
            Ok(None) => {
                if successor.is_none() {
                    self.quarantine.log_removal(file);
                }
                return self.close(file).await;
            }
            Ok(Some((_, record)))
                if successor >= Some(self.clock.apply_expiry(record.clone()).stamp) =>
            {
                return self.close(file).await;
            }
            // Only anti-entropy shows whether the disk has gone back in time.
            Ok(Some(_)) if attempts.is_inherited && !has_had_round => {
                return Ok(Decision::Undecided);
            }
            Ok(Some((key, record))) => {
                // Only an owner that knows the file to be open holds back the collection of a
                // tombstone.
                let is_from_the_past = attempts.is_inherited && self.recovery.has_rolled_back();
                if (file.flaw == Flaw::Unknown || !is_owned || is_from_the_past)
                    && Some(record.stamp.version) <= self.highest_watermark(&view).await?
                {
                    tracing::warn!("{key} stays in quarantine, since it may have been deleted");
                    return self.close(file).await;
                }
                match self.try_again(file, attempts, &key, record.stamp).await? {
                    Some(flaw) => (key.encoded_name().to_string(), Some(key.clone()), flaw),
                    None if is_owned => return Ok(Decision::Covered),
                    None => {
                        self.orphans.clean_up(&view, span_of(file.position)).await?;
                        return Ok(Decision::Covered);
                    }
                }
            }
            Err(error) => {
                let flaw = Flaw::of(&error);
                let may_recover =
                    flaw == Flaw::Unreadable && attempts.first_at.elapsed() < OUTLIVE_SUCCESSOR;
                let may_be_deleted =
                    file.flaw == Flaw::Unknown && self.ledger.get().gc_watermark.is_some();
                if successor.is_some() || may_be_deleted {
                    self.quarantine.set_stranded(file, None);
                    return match may_recover {
                        true => Ok(Decision::Covered),
                        false => self.close(file).await,
                    };
                }
                (format!("quarantine/{}", file.name), None, flaw)
            }
        };
        let loss = has_had_round.then_some(Loss { name, key, flaw });
        self.quarantine.set_stranded(file, loss);
        Ok(match has_had_round {
            true => Decision::Stranded,
            false => Decision::Undecided,
        })
    }

    async fn close(self: &Arc<Self>, file: &Quarantined) -> Result<Decision, Error> {
        let close = |this: &Self, file: &Quarantined| this.quarantine.close(file);
        self.on_disk(file, close).await.map(|()| Decision::Covered)
    }

    /// Puts the file back if it passes its checks. Otherwise returns what is wrong with it.
    async fn try_again(
        self: &Arc<Self>,
        file: &Quarantined,
        attempts: &mut Attempts,
        key: &Key,
        stamp: Stamp,
    ) -> Result<Option<Flaw>, Error> {
        if let Some((flaw, ..)) = attempts.failed.filter(|(_, at, wait)| at.elapsed() < *wait) {
            return Ok(Some(flaw));
        }
        let key = key.clone();
        let restore = move |this: &Self, file: &Quarantined| this.restore(file, &key, stamp);
        let flaw = match self.on_disk(file, restore).await {
            Ok(()) => return Ok(None),
            Err(Error::Disk(error)) => Flaw::of(&error),
            Err(error) => return Err(error),
        };
        let longest = match flaw {
            Flaw::Damaged => RETRY_DAMAGED,
            _ => RETRY_UNREADABLE,
        };
        let wait = attempts.failed.map_or(TICK, |(.., wait)| 2 * wait);
        attempts.failed = Some((flaw, Instant::now(), wait.min(longest)));
        Ok(Some(flaw))
    }

    /// Blocks.
    fn restore(&self, file: &Quarantined, key: &Key, stamp: Stamp) -> Result<(), Error> {
        let store = &self.storage.store;
        let sealed = store.salvage(file)?;
        // Another owner may have a later version, so the key is marked stale and a round is
        // requested.
        self.stale_keys.mark_lost(file.position);
        let (view, _ring) = self.ring.hold(ANY_EPOCH)?;
        store.commit(sealed)?;
        let how = Announcement {
            reason: Reason::Upload,
            timing: Timing::Soon,
        };
        if view.owns(file.position) {
            self.outbox.announce(&view, key, stamp, how);
        }
        store.discard_quarantined(file)?;
        self.quarantine.set_stranded(file, None);
        self.metrics.salvaged.inc();
        tracing::info!("{key} passes its checks again, and is back from quarantine");
        Ok(())
    }

    async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        file: &Quarantined,
        work: impl FnOnce(&Self, &Quarantined) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (this, file) = (Arc::clone(self), file.clone());
        let work = move |_: &Store| work(&this, &file);
        self.storage.on(Pool::Background, work).await
    }

    /// The highest garbage-collection watermark of any node.
    async fn highest_watermark(&self, view: &View) -> Result<Option<Version>, Error> {
        let mut highest = self.ledger.get().gc_watermark;
        for (_, peer) in view.others() {
            let handshake = self.ledger.get().handshake(&self.id, peer.id());
            let reply = peer.call(ANY_EPOCH, &handshake, CALL_TIMEOUT).await?;
            highest = highest.max(reply.horizon);
        }
        Ok(highest)
    }
}

/// The highest stamp that a position's owners have there.
async fn held_by_owners(view: &View, position: u64) -> Result<Option<Stamp>, Error> {
    let list = List {
        span: span_of(position),
        scrutiny: CheckLevel::Trailers,
    };
    let mut highest = None;
    for peer in view.partners(position) {
        let page = peer.call(ANY_EPOCH, &list, CALL_TIMEOUT).await?;
        highest = highest.max(page.entries.iter().map(|entry| entry.stamp).max());
    }
    Ok(highest)
}
