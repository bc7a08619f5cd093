//! Garbage collection of tombstones older than `repair.keep_tombstones`.
//!
//! A node collects a tombstone only while the ring is stable, and only with the consent of every
//! other owner. An owner consents if it holds nothing older and finds the tombstone old enough. So
//! an absent owner, however long away, still finds the tombstone. Each owner also records the batch
//! that it consented to, which later exposes a disk restored from before then.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::{CollectTombstones, GcProgress, Handshake, PAGE_ENTRIES};
use thumbring_ring::{Key, NodeId, Phase, Record, Stamp, Version};
use thumbring_store::{Check, Store};

use crate::error::Error;
use crate::metrics::Metrics;
use crate::state::clock::NodeClock;
use crate::state::last_run::LastRunFile;
use crate::state::ledger::LedgerFile;
use crate::state::peer::Peer;
use crate::state::ring::{CurrentRing, View};
use crate::state::rounds::Rounds;
use crate::state::storage::Storage;

const CALL_TIMEOUT: Duration = Duration::from_secs(10);

pub struct TombstoneCollector {
    pub id: NodeId,
    pub keep: Duration,
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub ledger: Arc<LedgerFile>,
    pub rounds: Arc<Rounds>,
    pub clock: Arc<NodeClock>,
    pub last_run: Arc<LastRunFile>,
    pub metrics: Arc<Metrics>,
}

impl TombstoneCollector {
    pub async fn run(self: Arc<Self>) {
        let every = (self.keep / 4).clamp(Duration::from_millis(250), Duration::from_secs(600));
        loop {
            tokio::time::sleep(every).await;
            let view = self.ring.view();
            let view = view.filter(|view| view.state().phase == Phase::Stable);
            let view = view.filter(|view| view.me.is_some() && !self.rounds.is_behind());
            if let Some((view, made_by)) = view.zip(self.collectable_by())
                && let Err(error) = self.collect_all(&view, made_by).await
            {
                tracing::debug!("old tombstones are kept for now: {error}");
            }
        }
    }

    /// Answers a partner that wants to collect. Blocks.
    pub fn consent(&self, request: &CollectTombstones) -> Result<Vec<bool>, Error> {
        let Handshake { from, collected } = &request.greet;
        if self.ledger.get().has_forgotten(from, *collected) {
            self.rounds.fall_behind();
            return Ok(Vec::new());
        }
        let (made_by, store) = (self.collectable_by(), &self.storage.store);
        let may_go = |(key, stamp): &(Key, Stamp)| {
            let is_due = |held: Record| held.stamp > *stamp || Some(held.modified) <= made_by;
            let held = store.durable_record(key)?;
            // A file in quarantine may come back, and must then still find the tombstone.
            Ok(held.is_none_or(|held| held.stamp >= *stamp && is_due(held))
                && !store.has_quarantined(key.position()))
        };
        let consents = request.tombstones.iter().map(may_go);
        let consents = consents.collect::<Result<Vec<bool>, Error>>()?;
        // A consent now would hide that this node must forget its earlier ones.
        if store.has_lost_records() {
            return Ok(Vec::new());
        }
        self.ledger
            .update(|ledger| ledger.record_consent(from, request.batch))?;
        Ok(consents)
    }

    /// Takes over a partner's watermark. Call this once a new disk holds all that the partner does.
    /// The new disk has no record of what the old one collected, and without a watermark it could
    /// not expose an old backup of the partner.
    pub async fn inherit_watermark(
        self: &Arc<Self>,
        view: &View,
        peer: &Peer,
        watermark: Version,
    ) -> Result<(), Error> {
        let request = self.request(peer.id(), Vec::new());
        peer.call(view.state().epoch, &request, CALL_TIMEOUT)
            .await?;
        let agreed = BTreeMap::from([(peer.id().clone(), request.batch)]);
        let this = Arc::clone(self);
        let raise = move |_: &Store| this.raise_watermark(watermark, agreed);
        self.storage.blocking(raise).await
    }

    /// Whether a tombstone made at this time is too young to collect, by this machine's clock
    /// alone.
    pub fn is_recent(&self, made_at: u64) -> bool {
        made_at.saturating_add(self.keep.as_millis() as u64) > self.clock.wall.now_millis()
    }

    /// Tombstones made by this time are old enough, by this node's setting and every clock in
    /// reach.
    fn collectable_by(&self) -> Option<u64> {
        let keep = self.keep.as_millis() as u64;
        Some(self.clock.agreed_millis()?.saturating_sub(keep))
    }

    async fn collect_all(self: &Arc<Self>, view: &View, made_by: u64) -> Result<(), Error> {
        let storage = &self.storage;
        let due = move |store: &Store| Ok::<_, Error>(store.deleted_by(made_by));
        let mut spans = storage.blocking(due).await?;
        let mut batch = Vec::new();
        while let Some(span) = spans.pop() {
            let list = move |store: &Store| store.list(span, Check::Trailers, usize::MAX);
            let entries = storage.blocking(list).await?.0.entries.into_iter();
            let old = entries.filter(|(_, it)| it.stamp.deleted && it.modified <= made_by);
            let old = old.filter(|(key, _)| !storage.store.has_quarantined(key.position()));
            batch.extend(old.map(|(key, record)| (key, record.stamp)));
            if batch.len() >= PAGE_ENTRIES || (spans.is_empty() && !batch.is_empty()) {
                self.collect(view, std::mem::take(&mut batch)).await?;
            }
        }
        Ok(())
    }

    async fn collect(
        self: &Arc<Self>,
        view: &View,
        mut batch: Vec<(Key, Stamp)>,
    ) -> Result<(), Error> {
        let epoch = view.state().epoch;
        let mut agreed = BTreeMap::<NodeId, u64>::new();
        for (_, peer) in view.others() {
            let is_shared = |(key, _): &(Key, Stamp)| view.is_partner(key.position(), peer);
            let (tombstones, rest): (Vec<_>, _) = batch.into_iter().partition(is_shared);
            batch = rest;
            if tombstones.is_empty() {
                continue;
            }
            let request = self.request(peer.id(), tombstones);
            let consents = peer.call(epoch, &request, CALL_TIMEOUT).await;
            let consents = consents.unwrap_or_default();
            if consents.contains(&true) {
                agreed.insert(peer.id().clone(), request.batch);
            }
            let answers = request.tombstones.into_iter().zip(consents);
            batch.extend(answers.filter_map(|(tombstone, consent)| consent.then_some(tombstone)));
        }
        let Some(highest) = batch.iter().map(|(_, stamp)| stamp.version).max() else {
            return Ok(());
        };
        let this = Arc::clone(self);
        let remove = move |store: &Store| {
            this.raise_watermark(highest, agreed)?;
            for (key, stamp) in batch {
                this.last_run.expect_removal();
                let _ring = this.ring.hold(epoch)?;
                let removed = store.remove(&key, stamp)?;
                this.metrics.tombstones_collected.inc_by(removed.into());
            }
            Ok::<(), Error>(())
        };
        self.storage.blocking(remove).await
    }

    fn request(&self, partner: &NodeId, tombstones: Vec<(Key, Stamp)>) -> CollectTombstones {
        let handshake = self.ledger.get().handshake(&self.id, partner);
        // From the clock, so that it still rises after this node's own disk is replaced.
        let now = self.clock.wall.now_micros();
        CollectTombstones {
            batch: now.max(handshake.collected.batch + 1),
            greet: handshake,
            tombstones,
        }
    }

    /// `agreed` has the batch that each partner consented to. Blocks.
    fn raise_watermark(&self, to: Version, agreed: BTreeMap<NodeId, u64>) -> std::io::Result<()> {
        self.ledger.update(|ledger| {
            let watermark = ledger.gc_watermark.map_or(to, |old| old.max(to));
            ledger.gc_watermark = Some(watermark);
            for (partner, batch) in agreed {
                let progress = GcProgress {
                    batch,
                    horizon: watermark,
                };
                ledger.collected.insert(partner, progress);
            }
        })
    }
}
