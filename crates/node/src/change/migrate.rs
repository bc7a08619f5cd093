//! The `migrating` phase: post events for the arcs that this node gives up, and then run
//! anti-entropy on the arcs that it gains.
//!
//! One old owner of each arc posts its events. The new owner then runs anti-entropy on the arc with
//! every old owner. So nothing depends on Redis having kept those events, or on the sender having
//! every file.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use thumbring_protocol::api::{ANY_EPOCH, GetHealth, Health};
use thumbring_protocol::time::Pacer;
use thumbring_ring::{NodeId, Owner, Span};
use thumbring_store::Store;
use tokio::time::{Instant, sleep};

use super::POLL;
use crate::error::Error;
use crate::membership::Membership;
use crate::metrics::Metrics;
use crate::pace::FilePace;
use crate::repair::anti_entropy::session::{Scope, Sessions};
use crate::replication::outbox::Outbox;
use crate::state::pool::Pool;
use crate::state::progress::{ChangeProgress, InboxProgress};
use crate::state::ring::{CurrentRing, View};
use crate::state::storage::Storage;

const CHECKPOINT: &str = "migration.json";
const SAVE_EVERY: Duration = Duration::from_secs(1);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Migration {
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub change_progress: Arc<ChangeProgress>,
    pub inbox_progress: Arc<InboxProgress>,
    pub membership: Arc<Membership>,
    pub outbox: Arc<Outbox>,
    pub sessions: Arc<Sessions>,
    pub metrics: Arc<Metrics>,
}

/// How far the offers have got. This is a stored format.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct Checkpoint {
    since: u64,
    position: u64,
    files: u64,
    bytes: u64,
}

/// An arc that this node offers, and its new owners.
type Move = (Span, Vec<NodeId>);

impl Migration {
    pub async fn run(&self, view: &View) -> Result<(), Error> {
        let (since, progress) = (view.state().since, &self.change_progress);
        if !progress.work().is_some_and(|work| work.sent) {
            self.offer_all(view).await?;
            progress.update(|work| {
                (work.files_total, work.bytes_total) = (work.files_done, work.bytes_done);
                work.sent = true;
            });
        }
        let gains = |owners: &[Owner]| view.own_entry(owners).is_some_and(|ours| !ours.settled);
        if !view.rings.spans_where(gains).is_empty() {
            let has_sent = |it: &Health| it.work.is_some_and(|w| w.since == since && w.sent);
            self.wait_for_all(view, has_sent).await;
            self.inbox_progress.wait_until(Instant::now()).await;
            progress.mark_all_offered(since);
            for (partner, _) in view.others() {
                self.sessions.run(view, partner, Scope::Gained).await?;
            }
        }
        Ok(())
    }

    async fn offer_all(&self, view: &View) -> Result<(), Error> {
        let (since, moves) = (view.state().since, moves(view));
        let mut reached = self.load_checkpoint(since).await;
        self.count(moves.clone(), reached).await?;
        // From here on no node takes a write that was planned without the new owners.
        self.wait_for_all(view, |it| it.epoch >= since).await;

        let (mut pacer, mut saved_at) = (FilePace::new(&self.metrics), Instant::now());
        for (span, to) in moves {
            let left = Span {
                first: reached.position,
                ..Span::ALL
            };
            let Some(span) = span.intersect(left) else {
                continue;
            };
            let mut pages = self.storage.pages(Pool::Background, span);
            while let Some(entries) = pages.next().await? {
                let mut entries = entries.as_slice();
                while !entries.is_empty() {
                    let rate = self.ring.files_per_second();
                    let batch;
                    (batch, entries) = entries.split_at(Pacer::batch(rate).min(entries.len()));
                    pacer.take(batch.len() * to.len(), rate).await;
                    self.outbox.offer(view, batch, &to).await;
                    for (key, record) in batch {
                        reached.position = key.position().saturating_add(1);
                        reached.files += to.len() as u64;
                        reached.bytes += record.length * to.len() as u64;
                    }
                    self.change_progress.update(|work| {
                        (work.files_done, work.bytes_done) = (reached.files, reached.bytes);
                    });
                    if saved_at.elapsed() >= SAVE_EVERY {
                        saved_at = Instant::now();
                        self.storage.save_checkpoint(CHECKPOINT, reached).await;
                    }
                }
            }
        }
        Ok(())
    }

    /// Where an earlier run got to in this same phase, or else the start.
    async fn load_checkpoint(&self, since: u64) -> Checkpoint {
        let storage = Arc::clone(&self.storage);
        let load = move |_: &Store| storage.load_checkpoint::<Checkpoint>(CHECKPOINT);
        let saved = self.storage.blocking(load).await.ok().flatten();
        saved.filter(|it| it.since == since).unwrap_or(Checkpoint {
            since,
            ..Checkpoint::default()
        })
    }

    /// Reports how much there is to offer, and how much of that has been offered.
    async fn count(&self, moves: Vec<Move>, reached: Checkpoint) -> Result<(), Error> {
        let progress = Arc::clone(&self.change_progress);
        let count = move |store: &Store| {
            let (mut files, mut bytes) = (0, 0);
            for (span, to) in moves {
                let digest = store.digest(span)?;
                files += digest.entries() * to.len() as u64;
                bytes += digest.bytes * to.len() as u64;
            }
            progress.update(|work| {
                (work.files_total, work.bytes_total) = (files, bytes);
                (work.files_done, work.bytes_done) = (reached.files, reached.bytes);
            });
            Ok::<(), Error>(())
        };
        self.storage.blocking(count).await
    }

    /// Waits until every other node's health passes a test.
    async fn wait_for_all(&self, view: &View, test: impl Fn(&Health) -> bool) {
        for (_, peer) in view.others() {
            loop {
                match peer.call(ANY_EPOCH, &GetHealth, HEALTH_TIMEOUT).await {
                    Ok(health) if test(&health) => break,
                    Ok(Health { epoch, .. }) if epoch != view.state().epoch => {
                        self.membership.exchange_rings(&peer.client, epoch).await;
                    }
                    _ => {}
                }
                sleep(POLL).await;
            }
        }
    }
}

fn moves(view: &View) -> Vec<Move> {
    let ours = view
        .rings
        .arcs()
        .filter(|(_, owners)| Owner::sender(owners) == view.me);
    let moves = ours.map(|(span, owners)| {
        let new = owners.iter().filter(|owner| !owner.settled);
        let ids = new.map(|owner| view.rings.members()[owner.node].id.clone());
        (span, ids.collect::<Vec<_>>())
    });
    moves.filter(|(_, to)| !to.is_empty()).collect()
}
