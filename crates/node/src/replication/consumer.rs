//! Reading this node's inbox.
//!
//! An event is acknowledged once its file is synced here, or once no owner has that file any more.
//! One that fails stays pending in Redis and is tried again on a later pass over the pending list,
//! so failures take no memory here and survive a crash.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::Event;
use thumbring_protocol::bus::{self, Bus, Delivery, Inbox};
use thumbring_protocol::time::{Backoff, now_millis};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::lost_write;
use super::pull::Cause;
use crate::error::Error;
use crate::metrics::METRICS;
use crate::node::Node;

const EVENTS_AT_ONCE: usize = 256;
/// The part of that which retries may take.
const RETRIES_AT_ONCE: usize = 64;
/// How long events in progress get before the inbox is looked at again.
const TURN: Duration = Duration::from_millis(5);
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LAST_RETRY: Duration = Duration::from_secs(3);
const AUDIT_EVERY: Duration = Duration::from_secs(1);
/// How long an event may wait for the ring that it was posted under.
const RING_WAIT_MILLIS: u64 = 10_000;

/// The time up to which every event posted has been tried, or Redis was out of reach.
pub struct Drained(watch::Sender<Instant>);

impl Default for Drained {
    fn default() -> Self {
        Self(watch::Sender::new(Instant::now()))
    }
}

impl Node {
    /// Waits until every event that was posted before `time` has been tried.
    pub async fn inbox_drained(&self, time: Instant) {
        if self.bus.is_some() {
            let _ = self.drained.0.subscribe().wait_for(|at| *at >= time).await;
        }
    }
}

enum Outcome {
    Done,
    Retry,
    Dead(String),
}

struct Consumer<'a> {
    node: &'a Arc<Node>,
    bus: &'a Bus,
    inbox: Inbox,
    tasks: JoinSet<(Delivery, Outcome)>,
    started: HashMap<String, Instant>,
    /// Every event posted by the first time had been started by the second.
    mark: Option<(Instant, Instant)>,
    /// The id that the current pass over the pending list has reached.
    pass: Option<String>,
    next_pass: Option<Instant>,
    retry_wait: Duration,
}

pub async fn consume(node: Arc<Node>) {
    let Some(bus) = &node.bus else {
        return std::future::pending().await;
    };
    let _ = node.ring.phases().wait_for(|&since| since > 0).await;
    let mut consumer = Consumer {
        node: &node,
        bus,
        inbox: bus.inbox(&node.id),
        tasks: JoinSet::new(),
        started: HashMap::new(),
        mark: None,
        pass: None,
        next_pass: None,
        retry_wait: FIRST_RETRY,
    };
    let mut interrupted = false;
    loop {
        let mut backoff = Backoff::default();
        while consumer.inbox.open().await.is_err() {
            node.drained.0.send_replace(Instant::now());
            backoff.wait().await;
        }
        let Err(error) = consumer.run(interrupted).await;
        tracing::debug!("the inbox cannot be read: {error}");
        node.drained.0.send_replace(Instant::now());
        interrupted = true;
        backoff.wait().await;
    }
}

impl Consumer<'_> {
    async fn run(&mut self, mut interrupted: bool) -> Result<std::convert::Infallible, bus::Error> {
        // A read that failed may still have been delivered, so the pending list comes first.
        self.pass = Some("0".into());
        self.mark = None;
        let mut recovered = false;
        let mut next_audit = Instant::now();
        loop {
            let began = Instant::now();
            if began >= next_audit {
                next_audit = began + AUDIT_EVERY;
                // A restart, a flush or a failover may have lost events with no trace.
                if self.inbox.was_trimmed().await? | std::mem::take(&mut interrupted) {
                    tracing::info!("events may have been lost; comparing with the other owners");
                    self.node.rounds.request();
                }
            }
            self.retry_some().await?;
            recovered |= self.pass.is_none();

            let room = EVENTS_AT_ONCE.saturating_sub(self.tasks.len());
            if room > 0 {
                let idle = self.tasks.is_empty() && self.pass.is_none();
                let fresh = self.inbox.fresh(room, idle).await?;
                let reached_end = fresh.len() < room;
                self.start(fresh);
                if reached_end && recovered && self.mark.is_none() {
                    self.mark = Some((began, Instant::now()));
                }
            }
            self.finish_some().await?;
            let all_tried = |mark: &mut (_, Instant)| self.started.values().all(|at| *at > mark.1);
            if let Some((posted_by, _)) = self.mark.take_if(all_tried) {
                self.node.drained.0.send_replace(posted_by);
            }
        }
    }

    async fn retry_some(&mut self) -> Result<(), bus::Error> {
        if self.pass.is_none() && self.next_pass.take_if(|at| *at <= Instant::now()).is_some() {
            self.pass = Some("0".into());
            self.retry_wait = (self.retry_wait * 2).min(LAST_RETRY);
        }
        let room = RETRIES_AT_ONCE.saturating_sub(self.tasks.len()).max(1);
        if let Some(after) = self
            .pass
            .as_ref()
            .filter(|_| self.tasks.len() < EVENTS_AT_ONCE)
        {
            let pending = self.inbox.pending(after, room).await?;
            self.pass = pending.last().map(|last| last.id.clone());
            if self.pass.is_none() && self.next_pass.is_some() {
                // The wait counts from the end of a pass, which may be long.
                self.next_pass = Some(Instant::now() + self.retry_wait);
            }
            self.start(pending);
        }
        if self.pass.is_none() && self.next_pass.is_none() && self.tasks.is_empty() {
            self.retry_wait = FIRST_RETRY;
        }
        Ok(())
    }

    fn start(&mut self, deliveries: Vec<Delivery>) {
        let now = Instant::now();
        for delivery in deliveries {
            if !self.started.contains_key(&delivery.id) {
                self.started.insert(delivery.id.clone(), now);
                let node = Arc::clone(self.node);
                self.tasks.spawn(async move {
                    let outcome = handle(&node, &delivery).await;
                    (delivery, outcome)
                });
            }
        }
    }

    async fn finish_some(&mut self) -> Result<(), bus::Error> {
        let deadline = Instant::now() + TURN;
        let mut finished = Vec::new();
        while let Ok(Some(result)) = timeout_at(deadline, self.tasks.join_next()).await {
            let (delivery, outcome) = result.expect("handling an event does not panic");
            self.started.remove(&delivery.id);
            match outcome {
                Outcome::Done => finished.push(delivery.id),
                Outcome::Retry => self.retry_later(),
                Outcome::Dead(reason) => {
                    let fields = delivery.fields.unwrap_or_default();
                    if self
                        .bus
                        .bury(&self.node.id, &reason, &fields)
                        .await
                        .is_err()
                    {
                        self.retry_later();
                        continue;
                    }
                    tracing::warn!("event {} is a dead letter: {reason}", delivery.id);
                    METRICS.dead_letters.inc();
                    finished.push(delivery.id);
                }
            }
        }
        if !finished.is_empty() {
            self.inbox.acknowledge(&finished).await?;
        }
        Ok(())
    }

    fn retry_later(&mut self) {
        self.next_pass
            .get_or_insert(Instant::now() + self.retry_wait);
    }
}

async fn handle(node: &Arc<Node>, delivery: &Delivery) -> Outcome {
    let Some(fields) = &delivery.fields else {
        return Outcome::Done;
    };
    let event = match Event::from_fields(fields) {
        Ok(event) => event,
        Err(reason) => return Outcome::Dead(reason),
    };
    let Some(view) = node.ring.view() else {
        return Outcome::Retry;
    };
    let (state, position) = (view.state(), event.key.position());
    let source = view.peer(&event.source);
    let has_waited = now_millis().saturating_sub(delivery.posted_at()) > RING_WAIT_MILLIS;
    if event.epoch > state.epoch && !has_waited {
        return Outcome::Retry;
    }
    // Under an earlier ring, the source may have been a member.
    if source.is_none() && event.epoch >= state.since && view.me.is_some() {
        return Outcome::Dead(format!("it names an unknown node, {}", event.source));
    }
    if !view.owns(position) {
        return Outcome::Done;
    }

    let source = source.filter(|_| event.source != node.id);
    let others = view
        .partners(position)
        .filter(|peer| *peer.client.id() != event.source);
    let (mut outcome, mut all_lack) = (Outcome::Done, true);
    for peer in source.into_iter().chain(others) {
        let cause = Cause::Event(event.reason);
        let pulled = node.pull(&event.key, event.stamp, peer, cause).await;
        all_lack &= matches!(pulled, Err(Error::SourceLacks));
        match pulled {
            Ok(_) | Err(Error::NotOwner) => {
                outcome = Outcome::Done;
                break;
            }
            // The file may come back from the source's quarantine, or turn out to be lost.
            Err(Error::SourceUnsure) if *peer.client.id() == event.source => {
                outcome = Outcome::Retry
            }
            Err(Error::SourceLacks | Error::SourceUnsure | Error::SourceForgot) => {}
            Err(error) => {
                tracing::debug!("cannot pull {} yet: {error}", event.key);
                node.doubts.awaited(position, event.stamp);
                outcome = Outcome::Retry;
                if error.is_local() {
                    break;
                }
            }
        }
    }
    if all_lack {
        lost_write::report(node, &event, delivery.posted_at()).await;
    }
    if matches!(outcome, Outcome::Done) {
        node.doubts.resolve(position, event.stamp);
    }
    outcome
}
