//! Posting events to other nodes' inboxes.
//!
//! An event that cannot be posted is dropped, and its addressee is asked to run anti-entropy
//! instead. That finds the same file, and needs no memory here however long Redis is away. The
//! events that are here when the node stops are lost, so at each start it asks every partner.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use prometheus::IntGauge;
use thumbring_protocol::api::{ANY_EPOCH, CatchUp};
use thumbring_protocol::bus::Bus;
use thumbring_protocol::{Event, Reason};
use thumbring_ring::{Key, NodeId, Record, Stamp};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::deferred::Deferred;
use crate::metrics::Metrics;
use crate::state::ring::{CurrentRing, View};

const QUEUE_EVENTS: usize = 16_384;
const BATCH_EVENTS: usize = 256;
/// Lets events gather, so that a busy node makes far fewer calls to Redis than it takes writes.
const LINGER: Duration = Duration::from_millis(2);
/// The same while no write waits for its event, since a proxy then asks the owners to pull anyway.
const LONG_LINGER: Duration = Duration::from_millis(25);
const RECEIPT_TIMEOUT: Duration = Duration::from_millis(500);
const CATCH_UP_EVERY: Duration = Duration::from_millis(250);
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);
/// Backpressure on migration: it waits while an inbox has this many events, so that the event of a
/// live write never waits behind more.
const LONG_INBOX: u32 = 256;
const LONG_INBOX_WAIT: Duration = Duration::from_millis(10);

/// How to tell the other owners of a write.
#[derive(Clone, Copy)]
pub struct Announcement {
    pub reason: Reason,
    pub timing: Timing,
}

/// When a write's events are posted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    /// With the next batch.
    Soon,
    /// Before the write's reply, which waits for them.
    Awaited,
    /// After a moment, unless [`Outbox::skip`] is called first.
    Deferred,
}

pub struct Outbox {
    id: NodeId,
    bus: Option<Arc<Bus>>,
    inbox_limit: u32,
    metrics: Arc<Metrics>,
    queue: mpsc::Sender<QueuedEvent>,
    deferred: Deferred<DeferredEvents>,
    /// The nodes that have missed an event, and have yet to be asked to catch up.
    missed: Mutex<BTreeSet<NodeId>>,
}

/// The far end of the outbox, for [`Outbox::post`].
pub struct Queue(mpsc::Receiver<QueuedEvent>);

struct QueuedEvent {
    to: NodeId,
    event: Event,
    awaited: bool,
    /// Dropped unused if the event is not posted.
    posted: oneshot::Sender<()>,
    _waiting: Waiting,
}

/// One write's events, for each of the key's other owners in `view`.
struct DeferredEvents {
    key: Key,
    reason: Reason,
    view: Arc<View>,
    waiting: Waiting,
}

/// Counts events from their making until they are posted or dropped.
struct Waiting {
    gauge: IntGauge,
    events: usize,
}

impl Waiting {
    fn begin(gauge: &IntGauge, events: usize) -> Self {
        gauge.add(events as i64);
        let gauge = gauge.clone();
        Self { gauge, events }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.gauge.sub(self.events as i64);
    }
}

/// Lets a write wait for its events.
#[derive(Default)]
pub struct Receipts(Vec<oneshot::Receiver<()>>);

impl Receipts {
    pub async fn all_posted(self) -> bool {
        let all = futures_util::future::try_join_all(self.0);
        matches!(timeout(RECEIPT_TIMEOUT, all).await, Ok(Ok(_)))
    }
}

impl Outbox {
    pub fn new(
        id: NodeId,
        bus: Option<Arc<Bus>>,
        inbox_limit: u32,
        metrics: Arc<Metrics>,
    ) -> (Arc<Self>, Queue) {
        let (queue, receiver) = mpsc::channel(QUEUE_EVENTS);
        let outbox = Self {
            id,
            bus,
            inbox_limit,
            metrics,
            queue,
            deferred: Deferred::default(),
            missed: Mutex::default(),
        };
        (Arc::new(outbox), Queue(receiver))
    }

    /// Tells a key's other owners that this node has it. Never waits.
    pub fn announce(
        &self,
        view: &Arc<View>,
        key: &Key,
        stamp: Stamp,
        how: Announcement,
    ) -> Receipts {
        let (id, partners) = ((key.position(), stamp), || view.partners(key.position()));
        let defer = || DeferredEvents {
            key: key.clone(),
            reason: how.reason,
            view: Arc::clone(view),
            waiting: Waiting::begin(&self.metrics.events_waiting, partners().count()),
        };
        if how.timing == Timing::Deferred && self.deferred.add(id, defer()) {
            return Receipts::default();
        }
        // A proxy sends a write again when it has found that an owner missed it.
        let _replaced = self.deferred.remove(id);
        let awaited = how.timing == Timing::Awaited;
        let send = |to| self.enqueue(to, self.event(view, key, stamp, how.reason), awaited);
        Receipts(partners().map(|peer| send(peer.id())).collect())
    }

    /// Drops a write's deferred events. Call it only once every owner has synced this stamp, or a
    /// higher one.
    pub fn skip(&self, key: &Key, stamp: Stamp) {
        if let Some(skipped) = self.deferred.remove((key.position(), stamp)) {
            let events = skipped.waiting.events as u64;
            self.metrics.events_skipped.inc_by(events);
        }
    }

    /// The task that queues the deferred events that have not been skipped in time.
    pub async fn release_deferred(self: Arc<Self>, ring: Arc<CurrentRing>) {
        loop {
            for ((position, stamp), due) in self.deferred.next_due().await {
                // The owners are those of the ring that the write landed under. Migration serves
                // any new ones, and a node that has left since has no inbox.
                let now = ring.view();
                for to in due.view.partners(position).map(|peer| peer.id()) {
                    if now.as_ref().is_some_and(|now| now.peer(to).is_some()) {
                        let event = self.event(&due.view, &due.key, stamp, due.reason);
                        drop(self.enqueue(to, event, false));
                    }
                }
            }
        }
    }

    /// The task that posts the queued events, in one batch for each inbox.
    pub async fn post(self: Arc<Self>, Queue(mut queue): Queue) {
        let mut batch = Vec::new();
        while queue.recv_many(&mut batch, BATCH_EVENTS).await > 0 {
            let is_awaited = batch.iter().any(|queued| queued.awaited);
            let linger = if is_awaited { LINGER } else { LONG_LINGER };
            // A lone client sends its next write only after this one, so no other would gather.
            let is_alone = is_awaited && batch.len() == 1;
            let mut by_inbox = BTreeMap::<NodeId, Vec<QueuedEvent>>::new();
            for queued in batch.drain(..) {
                by_inbox.entry(queued.to.clone()).or_default().push(queued);
            }
            let posts = by_inbox.into_iter();
            join_all(posts.map(|(to, batch)| self.post_to(to, batch))).await;
            if queue.len() < BATCH_EVENTS && !(is_alone && queue.is_empty()) {
                sleep(linger).await;
            }
        }
    }

    /// The task that asks each node that has missed an event to run anti-entropy, until it answers.
    pub async fn request_catch_ups(self: Arc<Self>, ring: Arc<CurrentRing>) {
        // The last run may have died between storing a file and posting its event. A round only
        // fetches, so this node's own first round would not bring that file to a partner.
        if let Some(view) = ring.view() {
            let partners = view.others().map(|(_, peer)| peer.id().clone());
            self.missed.lock().extend(partners);
        }
        loop {
            sleep(CATCH_UP_EVERY).await;
            let missed = std::mem::take(&mut *self.missed.lock());
            let view = ring.view();
            let peers = missed.iter().filter_map(|id| view.as_ref()?.peer(id));
            join_all(peers.map(|peer| async {
                let answer = peer.call(ANY_EPOCH, &CatchUp, CATCH_UP_TIMEOUT).await;
                if answer.is_err() {
                    self.missed.lock().insert(peer.id().clone());
                }
            }))
            .await;
        }
    }

    /// Offers a batch of files to their new owners in a migration, past the queue. With Redis away
    /// the events are skipped, and the anti-entropy that ends the phase moves those files instead.
    pub async fn offer(&self, view: &View, batch: &[(Key, Record)], to: &[NodeId]) {
        let Some(bus) = self.bus_if_up() else {
            return;
        };
        let event =
            |(key, record): &(Key, Record)| self.event(view, key, record.stamp, Reason::Rebalance);
        let events: Vec<_> = batch.iter().map(event).collect();
        let events: Vec<_> = events.iter().collect();
        let limit = LONG_INBOX.min(self.inbox_limit).into();
        for to in to {
            while let Ok(posted) = bus.post(to, &events, limit).await {
                if posted {
                    let counter = self.metrics.events_posted(Reason::Rebalance);
                    counter.inc_by(events.len() as u64);
                    break;
                }
                sleep(LONG_INBOX_WAIT).await;
            }
        }
    }

    fn enqueue(&self, to: &NodeId, event: Event, awaited: bool) -> oneshot::Receiver<()> {
        let (posted, receipt) = oneshot::channel();
        let queued = QueuedEvent {
            to: to.clone(),
            event,
            awaited,
            posted,
            _waiting: Waiting::begin(&self.metrics.events_waiting, 1),
        };
        if let Err(full) = self.queue.try_send(queued) {
            self.give_up(full.into_inner().to, 1);
        }
        receipt
    }

    async fn post_to(&self, to: NodeId, batch: Vec<QueuedEvent>) {
        let events: Vec<_> = batch.iter().map(|queued| &queued.event).collect();
        // The events go in together, so there must be room for all of them.
        let full_at = (u64::from(self.inbox_limit) + 1).saturating_sub(events.len() as u64);
        let posted = match self.bus_if_up() {
            Some(bus) => bus.post(&to, &events, full_at).await,
            None => Ok(false),
        };
        if !posted.unwrap_or(false) {
            return self.give_up(to, batch.len());
        }
        for queued in batch {
            self.metrics.events_posted(queued.event.reason).inc();
            let _ = queued.posted.send(());
        }
    }

    fn event(&self, view: &View, key: &Key, stamp: Stamp, reason: Reason) -> Event {
        Event {
            key: key.clone(),
            stamp,
            source: self.id.clone(),
            epoch: view.state().epoch,
            reason,
        }
    }

    /// While Redis is down, only the task that follows the ring state tries to reach it.
    fn bus_if_up(&self) -> Option<&Bus> {
        self.bus.as_deref().filter(|bus| bus.is_up())
    }

    fn give_up(&self, to: NodeId, events: usize) {
        self.metrics.events_unposted.inc_by(events as u64);
        self.missed.lock().insert(to);
    }
}
