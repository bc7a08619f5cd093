//! What this node says about itself: its health, its faults and its losses.
//!
//! Every answer comes from memory, since the disk may hang.

use std::sync::Arc;

use thumbring_protocol::api::Health;
use thumbring_protocol::bus::Bus;
use thumbring_protocol::condition::{Losses, NodeFaults, Report};
use thumbring_protocol::loss::LossLog;
use thumbring_protocol::metrics::Registry;

use crate::membership::Membership;
use crate::metrics::ScrapeGauges;
use crate::state::clock::NodeClock;
use crate::state::identity::Identity;
use crate::state::ledger::LedgerFile;
use crate::state::progress::ChangeProgress;
use crate::state::proxies::RecentProxies;
use crate::state::quarantine::Quarantine;
use crate::state::recovery::Recovery;
use crate::state::ring::CurrentRing;
use crate::state::rounds::Rounds;
use crate::state::stale_keys::StaleKeys;
use crate::state::storage::Storage;

/// Of each text in a probe's reply.
const MAX_CHARACTERS: usize = 240;

pub struct Status {
    pub identity: Arc<Identity>,
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub ledger: Arc<LedgerFile>,
    pub clock: Arc<NodeClock>,
    pub proxies: Arc<RecentProxies>,
    pub rounds: Arc<Rounds>,
    pub stale_keys: Arc<StaleKeys>,
    pub recovery: Arc<Recovery>,
    pub quarantine: Arc<Quarantine>,
    pub change_progress: Arc<ChangeProgress>,
    pub membership: Arc<Membership>,
    pub bus: Option<Arc<Bus>>,
    /// The bytes of the disk that are kept for deletes.
    pub reserve: u64,
    pub registry: Registry,
    pub gauges: ScrapeGauges,
}

impl Status {
    /// The reply to a probe.
    pub fn report(&self) -> Report {
        let mut health = self.health();
        if let Some(work) = health.work.as_mut().filter(|work| work.done) {
            work.done = !self.is_counting_losses();
        }
        let shorten = |text: String| text.chars().take(MAX_CHARACTERS).collect();
        let mut condition = NodeFaults::default();
        condition.disk = self.storage.watch.problem().map(shorten);
        condition.behind = self.why_behind(&health).map(shorten);
        condition.steady_time = Some(self.clock.steady_millis());
        condition.losses = Some(self.recovery.revision() + self.quarantine.revision());
        let mut report = Report::new(health, condition);
        report.upgrade = self.membership.upgrade_state();
        report
    }

    pub fn why_not_ready(&self) -> Option<&'static str> {
        self.recovery.notice_lost_records(&self.storage.store);
        match self.ring.view() {
            None => Some("waiting for a ring"),
            Some(_) => self.rounds.is_behind().then_some("catching up"),
        }
    }

    /// Merges a proxy's log of losses into this node's. Housekeeping saves what changes.
    pub fn exchange_losses(&self, theirs: LossLog) -> Losses {
        let mut losses = self.quarantine.losses();
        // In this order, since a recovery that ends moves what is missing into the log.
        if let (missing, false) = self.recovery.missing() {
            losses.missing = missing;
        }
        losses.log = self.recovery.exchange_losses(theirs);
        losses
    }

    /// For [`Registry::on_scrape`].
    pub fn set_gauges(&self) {
        let view = self.ring.view();
        self.registry.show_ring(view.as_ref().map(|it| it.state()));
        self.registry.show_redis(self.bus.as_deref());
        let is_stalled = self.storage.watch.check().is_err();
        self.gauges
            .show(&self.identity.id, &self.health(), is_stalled);
    }

    fn health(&self) -> Health {
        let (view, store) = (self.ring.view(), &self.storage.store);
        self.recovery.notice_lost_records(store);
        let state = view.as_ref().map(|view| view.state());
        let epoch = state.map_or(0, |state| state.epoch);
        let ledger = self.ledger.get();
        Health {
            boot: self.identity.boot,
            time: self.clock.wall.now_millis(),
            proxies: self.proxies.list(),
            disk: self.identity.disk.clone(),
            replacement: ledger.replacement,
            cluster_id: state.map(|state| state.cluster_id.clone()),
            epoch,
            undecided: self.membership.undecided_after(epoch),
            rounds: self.rounds.report(),
            total: store.is_indexed().then(|| store.total()),
            doubted: self.stale_keys.count(),
            free_bytes: self.storage.free_bytes(),
            reserve: self.reserve,
            files_per_second: self.ring.files_per_second(),
            work: self.change_progress.work(),
            refill: ledger.refilling.then(|| self.rounds.refill(store.total())),
        }
    }

    /// A ring change waits for this, or it would take away the arcs whose loss is yet to be
    /// recorded. It does not wait for a full node, which cannot finish counting until the change
    /// gives it room.
    fn is_counting_losses(&self) -> bool {
        let is_counting =
            self.recovery.incident().is_some() || self.quarantine.has_unreviewed_files();
        is_counting && !self.rounds.is_short_of_room()
    }

    fn why_behind(&self, health: &Health) -> Option<String> {
        if health.rounds.caught_up >= health.rounds.needed {
            return None;
        }
        let activity = match self.rounds.obstacle() {
            _ if health.total.is_none() => "it is reading its files".into(),
            _ if self.recovery.outside_change_at().is_some() => {
                "it is checking its other files".into()
            }
            Some(obstacle) => obstacle,
            None => "it is comparing with its partners".into(),
        };
        Some(match self.recovery.describe_incident() {
            Some(incident) => format!("{incident}; {activity}"),
            None => activity,
        })
    }
}
