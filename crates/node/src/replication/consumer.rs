//! Reading this node's inbox, and pulling the file that each event names.
//!
//! An event is acknowledged once its file is synced here, or once no owner has that file any more.
//! An event that fails stays pending in Redis, and is tried again on a later pass over the pending
//! list. So failures take no memory here, and they survive a crash.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::Event;
use thumbring_protocol::bus::{self, Bus, Delivery, Inbox};
use thumbring_protocol::time::{Backoff, WallClock};
use thumbring_ring::NodeId;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::lost_write::LostWrites;
use super::pull::{Cause, Puller};
use crate::error::Error;
use crate::kill_switch::KillSwitch;
use crate::metrics::Metrics;
use crate::state::progress::InboxProgress;
use crate::state::ring::CurrentRing;
use crate::state::rounds::Rounds;
use crate::state::stale_keys::StaleKeys;

const EVENTS_AT_ONCE: usize = 256;
/// How many of those may be retries.
const RETRIES_AT_ONCE: usize = 64;
/// How long the consumer waits for events in progress before it reads the inbox again.
const TURN: Duration = Duration::from_millis(5);
const RETRY: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(3));
const TRIM_CHECK_EVERY: Duration = Duration::from_secs(1);
/// How long an event may wait for the ring that it was posted under.
const RING_WAIT_MILLIS: u64 = 10_000;

/// Applies one event.
pub struct EventHandler {
    pub id: NodeId,
    pub ring: Arc<CurrentRing>,
    pub stale_keys: Arc<StaleKeys>,
    pub puller: Arc<Puller>,
    pub lost_writes: Arc<LostWrites>,
    pub wall: Arc<dyn WallClock>,
}

enum Outcome {
    Done,
    Retry,
    DeadLetter(String),
}

impl EventHandler {
    async fn handle(&self, delivery: &Delivery) -> Outcome {
        let Some(fields) = &delivery.fields else {
            return Outcome::Done;
        };
        let event = match Event::from_fields(fields) {
            Ok(event) => event,
            Err(reason) => return Outcome::DeadLetter(reason),
        };
        let Some(view) = self.ring.view() else {
            return Outcome::Retry;
        };
        let (state, position) = (view.state(), event.key.position());
        let source = view.peer(&event.source);
        let age = self.wall.now_millis().saturating_sub(delivery.posted_at());
        if event.epoch > state.epoch && age <= RING_WAIT_MILLIS {
            return Outcome::Retry;
        }
        // Under an earlier ring, the source may have been a member.
        if source.is_none() && event.epoch >= state.since && view.me.is_some() {
            return Outcome::DeadLetter(format!("it names an unknown node, {}", event.source));
        }
        if !view.owns(position) {
            return Outcome::Done;
        }

        let source = source.filter(|_| event.source != self.id);
        let others = view.partners(position);
        let others = others.filter(|peer| *peer.id() != event.source);
        let (mut outcome, mut all_lack) = (Outcome::Done, true);
        for peer in source.into_iter().chain(others) {
            let cause = Cause::Event(event.reason);
            let pulled = self.puller.pull(&event.key, event.stamp, peer, cause).await;
            all_lack &= matches!(pulled, Err(Error::SourceLacks));
            match pulled {
                Ok(_) | Err(Error::NotOwner) => {
                    outcome = Outcome::Done;
                    break;
                }
                // The file may come back from the source's quarantine, or turn out to be lost.
                Err(Error::SourceUnsure) if *peer.id() == event.source => outcome = Outcome::Retry,
                Err(error) if error.is_missing_at_source() => {}
                Err(error) => {
                    tracing::debug!("cannot pull {} yet: {error}", event.key);
                    self.stale_keys.mark_outdated(position, event.stamp);
                    outcome = Outcome::Retry;
                    if error.is_local() {
                        break;
                    }
                }
            }
        }
        if all_lack {
            self.lost_writes.report(&event, delivery.posted_at()).await;
        }
        if matches!(outcome, Outcome::Done) {
            self.stale_keys.clear(position, event.stamp);
        }
        outcome
    }
}

/// The task that reads the inbox, and gives each event to the handler.
pub struct Consumer {
    pub id: NodeId,
    pub bus: Arc<Bus>,
    pub ring: Arc<CurrentRing>,
    pub rounds: Arc<Rounds>,
    pub inbox_progress: Arc<InboxProgress>,
    pub handler: Arc<EventHandler>,
    pub metrics: Arc<Metrics>,
    pub kill_switch: KillSwitch,
}

/// The consumer's place in the inbox, and the events in progress.
struct Reader<'a> {
    consumer: &'a Consumer,
    inbox: Inbox,
    tasks: JoinSet<(Delivery, Outcome)>,
    started: HashMap<String, Instant>,
    /// Every event posted by the first time had been started by the second.
    mark: Option<(Instant, Instant)>,
    /// The id that the current pass over the pending list has reached.
    pass: Option<String>,
    next_pass: Option<Instant>,
    retry: Backoff,
}

impl Consumer {
    pub async fn run(self: Arc<Self>) {
        self.ring.wait_for_first().await;
        let mut reader = Reader {
            consumer: &self,
            inbox: self.bus.inbox(&self.id),
            tasks: JoinSet::new(),
            started: HashMap::new(),
            mark: None,
            pass: None,
            next_pass: None,
            retry: RETRY,
        };
        let mut interrupted = false;
        loop {
            let mut backoff = Backoff::default();
            while reader.inbox.open().await.is_err() {
                self.inbox_progress.advance_to(Instant::now());
                backoff.wait().await;
            }
            let Err(error) = reader.run(interrupted).await;
            tracing::debug!("the inbox cannot be read: {error}");
            self.inbox_progress.advance_to(Instant::now());
            interrupted = true;
            backoff.wait().await;
        }
    }
}

impl Reader<'_> {
    async fn run(&mut self, mut interrupted: bool) -> Result<Infallible, bus::Error> {
        // A read that failed may still have been delivered, so the pending list comes first.
        self.pass = Some("0".into());
        self.mark = None;
        let mut recovered = false;
        let mut next_trim_check = Instant::now();
        loop {
            let began = Instant::now();
            if began >= next_trim_check {
                next_trim_check = began + TRIM_CHECK_EVERY;
                // A restart, a flush or a failover may have lost events with no trace.
                if self.inbox.was_trimmed().await? | std::mem::take(&mut interrupted) {
                    tracing::info!("events may have been lost; comparing with the other owners");
                    self.consumer.rounds.request();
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
                self.consumer.inbox_progress.advance_to(posted_by);
            }
        }
    }

    async fn retry_some(&mut self) -> Result<(), bus::Error> {
        if self.pass.is_none() && self.next_pass.take_if(|at| *at <= Instant::now()).is_some() {
            self.pass = Some("0".into());
            self.retry.lengthen();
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
                self.next_pass = Some(Instant::now() + self.retry.current());
            }
            self.start(pending);
        }
        if self.pass.is_none() && self.next_pass.is_none() && self.tasks.is_empty() {
            self.retry = RETRY;
        }
        Ok(())
    }

    fn start(&mut self, deliveries: Vec<Delivery>) {
        let now = Instant::now();
        for delivery in deliveries {
            if !self.started.contains_key(&delivery.id) {
                self.started.insert(delivery.id.clone(), now);
                let handler = Arc::clone(&self.consumer.handler);
                let task = move || async move {
                    let outcome = handler.handle(&delivery).await;
                    (delivery, outcome)
                };
                self.tasks
                    .spawn(self.consumer.kill_switch.clone().run(task));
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
                Outcome::DeadLetter(reason) => {
                    let fields = delivery.fields.unwrap_or_default();
                    let Consumer { id, bus, .. } = self.consumer;
                    if bus.add_dead_letter(id, &reason, &fields).await.is_err() {
                        self.retry_later();
                        continue;
                    }
                    tracing::warn!("event {} is a dead letter: {reason}", delivery.id);
                    self.consumer.metrics.dead_letters.inc();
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
            .get_or_insert(Instant::now() + self.retry.current());
    }
}
