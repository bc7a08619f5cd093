//! Deciding what becomes of each open file in quarantine.
//!
//! A file is closed once the key has a copy that is as new. Until then the node keeps trying to
//! read it, and puts it back if it passes its checks. If neither has happened after a comparison
//! with every partner, the file is [stranded](super::stranded).

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use thumbring_protocol::Reason;
use thumbring_protocol::api::{ANY_EPOCH, Greet, List, Scrutiny};
use thumbring_ring::{Key, Record, Span, Stamp, Version};
use thumbring_store::{Flaw, Quarantined};

use super::stranded::Loss;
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

/// How the tries at one file have gone.
struct Case {
    opened: Instant,
    /// It was there at the start, so it may have come with a restored backup.
    is_inherited: bool,
    /// The comparison that must end before the file counts as stranded.
    round: u64,
    /// The last failure to read it whole, and the wait after that.
    failed: Option<(Flaw, Instant, Duration)>,
}

/// What a review leaves of a file.
#[derive(PartialEq, Eq)]
enum Standing {
    /// It is closed or back in service, or the key has another copy.
    Covered,
    Stranded,
    Undecided,
}

pub async fn run(node: Arc<Node>) {
    let mut cases = HashMap::<Quarantined, Case>::new();
    let inherited: HashSet<_> = node.store.quarantined().into_iter().collect();
    while node.ring.view().is_none() || !node.store.is_indexed() {
        tokio::time::sleep(TICK).await;
    }
    loop {
        let began = Instant::now();
        let (mut earlier, mut round) = (std::mem::take(&mut cases), None);
        let (mut reviewed, mut are_all_covered) = (HashSet::new(), true);
        for file in node.store.quarantined() {
            let mut case = earlier.remove(&file).unwrap_or_else(|| Case {
                opened: began,
                is_inherited: inherited.contains(&file),
                round: *round.get_or_insert_with(|| node.rounds.request()),
                failed: None,
            });
            let standing = review(&node, &file, &mut case).await;
            let standing = standing.unwrap_or_else(|error| {
                tracing::debug!("{} stays in quarantine for now: {error}", file.name);
                Standing::Undecided
            });
            are_all_covered &= standing == Standing::Covered;
            if standing != Standing::Undecided {
                reviewed.insert(file.clone());
            }
            cases.insert(file, case);
        }
        node.log_stranded(reviewed, are_all_covered);
        tokio::time::sleep((began.elapsed() * 4).clamp(TICK, 2 * RETRY_UNREADABLE)).await;
    }
}

async fn review(node: &Arc<Node>, file: &Quarantined, case: &mut Case) -> Result<Standing, Error> {
    let view = node.ring.admit(ANY_EPOCH)?;
    let is_owned = view.owns(file.position);
    let has_compared = node.rounds.report().complete >= case.round;
    let close = async || {
        on_disk(node, file, Node::close_quarantined)
            .await
            .map(|()| Standing::Covered)
    };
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
        Ok(None) => {
            if successor.is_none() {
                node.log_removal(file);
            }
            return close().await;
        }
        Ok(Some((_, record))) if successor >= Some(node.clock.view(record.clone()).stamp) => {
            return close().await;
        }
        // Only a comparison shows whether the disk has gone back in time.
        Ok(Some(_)) if case.is_inherited && !has_compared => return Ok(Standing::Undecided),
        Ok(Some((key, record))) => {
            // Only an owner that knows the file to be open holds back the collection of a tombstone.
            let is_from_the_past = case.is_inherited && node.recovery.has_rolled_back();
            if (file.flaw == Flaw::Unknown || !is_owned || is_from_the_past)
                && Some(record.stamp.version) <= highest_horizon(node, &view).await?
            {
                tracing::warn!("{key} stays in quarantine, since it may have been deleted");
                return close().await;
            }
            match try_again(node, file, case, (&key, record)).await? {
                Some(flaw) => (key.encoded_name().to_string(), flaw),
                None if is_owned => return Ok(Standing::Covered),
                None => {
                    clean::tidy(node, &view, only(file.position)).await?;
                    return Ok(Standing::Covered);
                }
            }
        }
        Err(error) => {
            let flaw = Flaw::of(&error);
            let may_recover = flaw == Flaw::Unreadable && case.opened.elapsed() < OUTLIVE_SUCCESSOR;
            let may_be_deleted = file.flaw == Flaw::Unknown && node.ledger.get().horizon.is_some();
            if successor.is_some() || may_be_deleted {
                node.stranded.set(file, None);
                return match may_recover {
                    true => Ok(Standing::Covered),
                    false => close().await,
                };
            }
            (format!("quarantine/{}", file.name), flaw)
        }
    };
    let loss = has_compared.then_some(Loss { name, flaw });
    node.stranded.set(file, loss);
    Ok(match has_compared {
        true => Standing::Stranded,
        false => Standing::Undecided,
    })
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

async fn on_disk<T: Send + 'static>(
    node: &Arc<Node>,
    file: &Quarantined,
    work: impl FnOnce(&Node, &Quarantined) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let file = file.clone();
    node.on(Pool::Background, move |node| work(node, &file))
        .await
}

pub fn only(position: u64) -> Span {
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
