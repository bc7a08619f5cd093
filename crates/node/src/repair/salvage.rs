//! Deciding what becomes of each open file in quarantine.
//!
//! A file is closed once the key has a copy that is as new. Until then the node keeps trying to
//! read it, and puts it back if it passes its checks. If neither has happened after a comparison
//! with every partner, the file is *stranded*, and the node reports it as lost.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use thumbring_protocol::Reason;
use thumbring_protocol::api::{ANY_EPOCH, Greet, List, Scrutiny};
use thumbring_ring::{Key, Record, Span, Stamp, Version};
use thumbring_store::{Flaw, Quarantined};

use crate::change::clean;
use crate::error::Error;
use crate::metrics::METRICS;
use crate::node::Node;
use crate::pool::Pool;
use crate::replication::outbox::Announcement;
use crate::ring::View;

const TICK: Duration = Duration::from_millis(250);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest waits between two reads of a whole file. Bad bytes rarely turn good.
const RETRY_UNREADABLE: Duration = Duration::from_secs(5);
const RETRY_DAMAGED: Duration = Duration::from_secs(3600);
/// How long an unreadable file that has been replaced is tried, in case it is the newer one.
const OUTLIVE_SUCCESSOR: Duration = Duration::from_secs(3600);
const NAMES_SHOWN: usize = 3;

/// The stranded files, and a count of the changes to them.
#[derive(Default)]
pub struct Stranded(Mutex<(BTreeMap<Quarantined, Loss>, u64)>);

#[derive(Clone, PartialEq, Eq)]
struct Loss {
    name: String,
    flaw: Flaw,
}

impl Stranded {
    pub fn revision(&self) -> u64 {
        self.0.lock().1
    }

    pub fn count_and_names(&self) -> (usize, Vec<String>) {
        let files = &self.0.lock().0;
        let names = files.values().take(NAMES_SHOWN).map(|it| it.name.clone());
        (files.len(), names.collect())
    }

    /// Whether a file at this position is known to be damaged, so that waiting for it is no use.
    fn is_hopeless(&self, position: u64) -> bool {
        let files = &self.0.lock().0;
        let mut here = files.iter().filter(|(file, _)| file.position == position);
        here.any(|(_, loss)| loss.flaw == Flaw::Damaged)
    }

    fn set(&self, file: &Quarantined, loss: Option<Loss>) {
        let (files, revision) = &mut *self.0.lock();
        let before = match loss.clone() {
            Some(loss) => files.insert(file.clone(), loss),
            None => files.remove(file),
        };
        *revision += u64::from(before != loss);
        if let (None, Some(Loss { name, .. })) = (before, loss) {
            tracing::error!("{name} is in quarantine, and no other owner has a copy as new");
        }
    }
}

impl Node {
    /// Whether a key that this node lacks may yet come back from quarantine.
    pub fn may_salvage(&self, position: u64) -> bool {
        self.store.has_quarantined(position) && !self.stranded.is_hopeless(position)
    }

    /// Closes the stranded files, on an operator's word. Blocks.
    pub fn give_up_stranded(&self) -> Result<(), Error> {
        let files: Vec<_> = self.stranded.0.lock().0.keys().cloned().collect();
        files.iter().try_for_each(|file| close(self, file))
    }
}

/// How the tries at one file have gone.
struct Case {
    opened: Instant,
    /// The comparison that must end before the file counts as stranded.
    round: u64,
    /// The last failure to read it whole, and the wait after that.
    failed: Option<(Flaw, Instant, Duration)>,
}

pub async fn run(node: Arc<Node>) {
    let mut cases = HashMap::<Quarantined, Case>::new();
    loop {
        let began = Instant::now();
        let (mut earlier, mut round) = (std::mem::take(&mut cases), None);
        let view = node.ring.view().filter(|_| node.store.is_indexed());
        for file in view.iter().flat_map(|_| node.store.quarantined()) {
            let mut case = earlier.remove(&file).unwrap_or_else(|| Case {
                opened: began,
                round: *round.get_or_insert_with(|| node.rounds.request()),
                failed: None,
            });
            if let Err(error) = review(&node, &file, &mut case).await {
                tracing::debug!("{} stays in quarantine for now: {error}", file.name);
            }
            cases.insert(file, case);
        }
        tokio::time::sleep((began.elapsed() * 4).clamp(TICK, 2 * RETRY_UNREADABLE)).await;
    }
}

async fn review(node: &Arc<Node>, file: &Quarantined, case: &mut Case) -> Result<(), Error> {
    let view = node.ring.admit(ANY_EPOCH)?;
    let is_owned = view.owns(file.position);
    let has_compared = node.rounds.report().complete >= case.round;
    // The successor comes first: finding it waits for a move to quarantine that is under way.
    let (successor, trailer) = on_disk(node, file, |node, file| {
        let successor = node.store.successor_of(file)?.map(|record| record.stamp);
        Ok((successor, node.store.examine(file)))
    })
    .await?;
    let successor = match is_owned {
        true => successor,
        false => successor.max(held_by_owners(&view, file.position).await?),
    };
    let (name, flaw) = match trailer {
        Ok(None) => return on_disk(node, file, close).await,
        Ok(Some((_, record))) if successor >= Some(node.clock.view(record.clone()).stamp) => {
            return on_disk(node, file, close).await;
        }
        Ok(Some((key, record))) => {
            // Only an owner that knows the file to be open holds back the collection of a tombstone.
            if (file.flaw == Flaw::Unknown || !is_owned)
                && Some(record.stamp.version) <= highest_horizon(node, &view).await?
            {
                tracing::warn!("{key} stays in quarantine, since it may have been deleted");
                return on_disk(node, file, close).await;
            }
            match try_again(node, file, case, (&key, record)).await? {
                Some(flaw) => (key.encoded_name().to_string(), flaw),
                None if is_owned => return Ok(()),
                None => return clean::tidy(node, &view, only(file.position)).await,
            }
        }
        Err(error) => {
            let flaw = Flaw::of(&error);
            let may_recover = flaw == Flaw::Unreadable && case.opened.elapsed() < OUTLIVE_SUCCESSOR;
            let may_be_deleted = file.flaw == Flaw::Unknown && node.ledger.get().horizon.is_some();
            if successor.is_some() || may_be_deleted {
                node.stranded.set(file, None);
                return match may_recover {
                    true => Ok(()),
                    false => on_disk(node, file, close).await,
                };
            }
            (format!("quarantine/{}", file.name), flaw)
        }
    };
    let loss = has_compared.then_some(Loss { name, flaw });
    node.stranded.set(file, loss);
    Ok(())
}

/// Puts the file back if it passes its checks. Otherwise returns what is wrong with it.
async fn try_again(
    node: &Arc<Node>,
    file: &Quarantined,
    case: &mut Case,
    (key, record): (&Key, Record),
) -> Result<Option<Flaw>, Error> {
    if let Some((flaw, ..)) = case.failed.filter(|(_, at, wait)| at.elapsed() < *wait) {
        return Ok(Some(flaw));
    }
    let key = key.clone();
    let restore = move |node: &Node, file: &Quarantined| restore(node, file, &key, record.stamp);
    let flaw = match on_disk(node, file, restore).await {
        Ok(()) => return Ok(None),
        Err(Error::Disk(error)) => Flaw::of(&error),
        Err(error) => return Err(error),
    };
    let longest = match flaw {
        Flaw::Damaged => RETRY_DAMAGED,
        _ => RETRY_UNREADABLE,
    };
    let wait = case.failed.map_or(TICK, |(.., wait)| 2 * wait);
    case.failed = Some((flaw, Instant::now(), wait.min(longest)));
    Ok(Some(flaw))
}

fn restore(node: &Node, file: &Quarantined, key: &Key, stamp: Stamp) -> Result<(), Error> {
    let sealed = node.store.salvage(file)?;
    // Another owner may have a later version, so the copy is in doubt until they have compared.
    node.doubts.lost(file.position);
    let (view, _ring) = node.ring.hold(ANY_EPOCH)?;
    node.store.commit(sealed)?;
    let how = Announcement {
        reason: Reason::Upload,
        awaited: false,
    };
    if view.owns(file.position) {
        node.announce(&view, key, stamp, how);
    }
    node.store.discard_quarantined(file)?;
    node.stranded.set(file, None);
    METRICS.salvaged.inc();
    tracing::info!("{key} passes its checks again, and is back from quarantine");
    Ok(())
}

fn close(node: &Node, file: &Quarantined) -> Result<(), Error> {
    node.last_run.expect_removal();
    node.store.close_quarantined(file)?;
    node.stranded.set(file, None);
    Ok(())
}

async fn on_disk<T: Send + 'static>(
    node: &Arc<Node>,
    file: &Quarantined,
    work: impl FnOnce(&Node, &Quarantined) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let file = file.clone();
    node.on(Pool::Background, move |node| work(node, &file))
        .await
}

fn only(position: u64) -> Span {
    let (first, last) = (position, position);
    Span { first, last }
}

/// The highest stamp that a position's owners have there.
async fn held_by_owners(view: &View, position: u64) -> Result<Option<Stamp>, Error> {
    let (span, scrutiny) = (only(position), Scrutiny::Trailers);
    let (list, mut highest) = (List { span, scrutiny }, None);
    for peer in view.partners(position) {
        let page = peer.call(ANY_EPOCH, &list, CALL_TIMEOUT).await?;
        highest = highest.max(page.entries.iter().map(|entry| entry.stamp).max());
    }
    Ok(highest)
}

/// The highest version among the tombstones that any node has collected.
async fn highest_horizon(node: &Node, view: &View) -> Result<Option<Version>, Error> {
    let mut highest = node.ledger.get().horizon;
    for (_, peer) in view.others() {
        let greet = Greet {
            from: node.id.clone(),
            collected: node.ledger.get().collected_with(peer.client.id()),
        };
        highest = highest.max(peer.call(ANY_EPOCH, &greet, CALL_TIMEOUT).await?.horizon);
    }
    Ok(highest)
}
