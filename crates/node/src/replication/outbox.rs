//! Posting events to other nodes' inboxes.
//!
//! An event that cannot be posted is not kept. Its node is asked to compare instead, which finds
//! the same file and needs no memory here however long Redis is away.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use thumbring_protocol::api::{ANY_EPOCH, CatchUp};
use thumbring_protocol::{Event, Reason};
use thumbring_ring::{Key, NodeId, Stamp};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use crate::metrics::METRICS;
use crate::node::Node;
use crate::ring::View;

const QUEUE_EVENTS: usize = 16_384;
const BATCH_EVENTS: usize = 256;
/// Lets events gather, so that a busy node makes far fewer calls to Redis than it takes writes.
const LINGER: Duration = Duration::from_millis(2);
/// The same while no write waits for its event, since a proxy then asks the owners to pull anyway.
const LONG_LINGER: Duration = Duration::from_millis(25);
const RECEIPT_TIMEOUT: Duration = Duration::from_millis(500);
const NUDGE_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub struct Announcement {
    pub reason: Reason,
    /// Whether the write's reply waits for its events to be posted.
    pub awaited: bool,
}

pub struct Letter {
    to: NodeId,
    event: Event,
    awaited: bool,
    /// Dropped unused if the event is not posted.
    posted: oneshot::Sender<()>,
    _waiting: Waiting,
}

/// Counts an event from its making until it is posted or given up.
struct Waiting;

impl Waiting {
    fn begin() -> Self {
        METRICS.events_waiting.inc();
        Self
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        METRICS.events_waiting.dec();
    }
}

pub type Queue = mpsc::Receiver<Letter>;

pub struct Outbox {
    queue: mpsc::Sender<Letter>,
    /// Nodes that have missed an event and have not been told.
    owed: Mutex<BTreeSet<NodeId>>,
}

#[derive(Default)]
pub struct Receipts(Vec<oneshot::Receiver<()>>);

impl Receipts {
    pub async fn all_posted(self) -> bool {
        let all = futures_util::future::try_join_all(self.0);
        matches!(timeout(RECEIPT_TIMEOUT, all).await, Ok(Ok(_)))
    }
}

impl Outbox {
    pub fn new() -> (Self, Queue) {
        let (queue, receiver) = mpsc::channel(QUEUE_EVENTS);
        let owed = Mutex::default();
        (Self { queue, owed }, receiver)
    }

    fn give_up(&self, to: NodeId, events: usize) {
        METRICS.events_unposted.inc_by(events as u64);
        self.owed.lock().insert(to);
    }
}

impl Node {
    /// Tells a key's other owners that this node has it. Never waits.
    pub fn announce(&self, view: &View, key: &Key, stamp: Stamp, how: Announcement) -> Receipts {
        let Announcement { reason, awaited } = how;
        let send = |to: &NodeId| {
            let (posted, receipt) = oneshot::channel();
            let event = Event {
                key: key.clone(),
                stamp,
                source: self.id.clone(),
                epoch: view.state().epoch,
                reason,
            };
            let letter = Letter {
                to: to.clone(),
                event,
                awaited,
                posted,
                _waiting: Waiting::begin(),
            };
            if let Err(full) = self.outbox.queue.try_send(letter) {
                self.outbox.give_up(full.into_inner().to, 1);
            }
            receipt
        };
        let partners = view.partners(key.position());
        Receipts(partners.map(|peer| send(peer.client.id())).collect())
    }
}

pub async fn post(node: Arc<Node>, mut queue: Queue) {
    let mut batch = Vec::new();
    while queue.recv_many(&mut batch, BATCH_EVENTS).await > 0 {
        let is_awaited = batch.iter().any(|letter| letter.awaited);
        let linger = if is_awaited { LINGER } else { LONG_LINGER };
        let mut by_inbox = BTreeMap::<NodeId, Vec<Letter>>::new();
        for letter in batch.drain(..) {
            by_inbox.entry(letter.to.clone()).or_default().push(letter);
        }
        let posts = by_inbox.into_iter();
        join_all(posts.map(|(to, letters)| post_to(&node, to, letters))).await;
        if queue.len() < BATCH_EVENTS {
            sleep(linger).await;
        }
    }
}

async fn post_to(node: &Node, to: NodeId, letters: Vec<Letter>) {
    let events: Vec<_> = letters.iter().map(|letter| &letter.event).collect();
    // They go in together, so there must be room for all of them.
    let full_at = (u64::from(node.config.inbox_limit) + 1).saturating_sub(events.len() as u64);
    // While Redis is down, the ring's follower is the one to find out when it is back.
    let posted = match node.bus.as_ref().filter(|bus| bus.is_up()) {
        Some(bus) => bus.post(&to, &events, full_at).await,
        None => Ok(false),
    };
    if !posted.unwrap_or(false) {
        return node.outbox.give_up(to, letters.len());
    }
    for letter in letters {
        let reason = letter.event.reason.as_str();
        METRICS.events_posted.with_label_values(&[reason]).inc();
        let _ = letter.posted.send(());
    }
}

/// Asks each node that has missed an event to compare, until it has heard.
pub async fn nudge(node: Arc<Node>) {
    // The last run may have died between storing a file and posting its event.
    if let Some(view) = node.ring.view() {
        let partners = view.others().map(|(_, peer)| peer.client.id().clone());
        node.outbox.owed.lock().extend(partners);
    }
    loop {
        sleep(NUDGE_EVERY).await;
        let owed = std::mem::take(&mut *node.outbox.owed.lock());
        let view = node.ring.view();
        let peers = owed.iter().filter_map(|id| view.as_ref()?.peer(id));
        join_all(peers.map(|peer| async {
            if peer
                .call(ANY_EPOCH, &CatchUp, Duration::from_secs(1))
                .await
                .is_err()
            {
                node.outbox.owed.lock().insert(peer.client.id().clone());
            }
        }))
        .await;
    }
}
