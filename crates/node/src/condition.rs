//! What this node tells proxies about its faults, and the losses that a new ring shows.

use thumbring_protocol::api::Health;
use thumbring_protocol::condition::{Condition, Losses, Report};
use thumbring_protocol::loss::LossLog;
use thumbring_protocol::report::{node_list, percent, sentence};
use thumbring_ring::{Rings, SpanSet};

use crate::node::Node;

/// Of each text in a probe's reply.
const MAX_CHARACTERS: usize = 240;

impl Node {
    pub fn report(&self) -> Report {
        let mut health = self.health();
        if let Some(work) = health.work.as_mut().filter(|work| work.done) {
            work.done = !self.is_counting_losses();
        }
        let shorten = |text: String| text.chars().take(MAX_CHARACTERS).collect();
        let mut condition = Condition::default();
        condition.disk = self.disk_watch.problem().map(shorten);
        condition.behind = self.why_behind(&health).map(shorten);
        condition.steady_time = Some(self.clock.steady_millis());
        condition.losses = Some(self.recovery.revision() + self.stranded.revision());
        Report::new(health, condition)
    }

    /// A ring change waits for this, or it would take away the arcs whose loss is yet to be recorded.
    /// A full node cannot finish counting until the change has given it room.
    fn is_counting_losses(&self) -> bool {
        let is_counting = self.recovery.setback().is_some() || self.has_unreviewed_files();
        is_counting && !self.rounds.is_short_of_room()
    }

    fn why_behind(&self, health: &Health) -> Option<String> {
        if health.rounds.caught_up >= health.rounds.needed {
            return None;
        }
        let activity = match self.rounds.obstacle() {
            _ if health.total.is_none() => "it is reading its files".into(),
            _ if self.recovery.disturbed_at().is_some() => "it is checking its other files".into(),
            Some(obstacle) => obstacle,
            None => "it is comparing with its partners".into(),
        };
        Some(match self.recovery.setback() {
            Some(setback) => format!("{}; {activity}", setback.describe()),
            None => activity,
        })
    }

    /// Never waits for the disk, which may hang. The chores save what changes.
    pub fn exchange_losses(&self, theirs: LossLog) -> Losses {
        let mut losses = self.stranded_files();
        // In this order, since a recovery that ends turns the first into the second.
        if let (missing, false) = self.recovery.missing() {
            losses.missing = missing;
        }
        losses.log = self.recovery.exchange_losses(theirs);
        losses
    }

    /// Records the arcs whose every owner was declared lost. Each node gives that the same id.
    pub fn note_lost_arcs(&self, rings: &Rings) {
        let state = rings.state();
        let orphaned = rings.spans_where(|owners| !owners.iter().any(|owner| owner.settled));
        let orphaned = SpanSet::from(orphaned);
        if !orphaned.is_empty() {
            let ids: Vec<_> = state.lost.iter().map(|id| id.as_str()).collect();
            let (nodes, share) = (node_list(&ids), percent(orphaned.share()));
            let what = format!("every owner of {share} of keys was declared lost: {nodes}");
            let id = format!("declared/{}/{}", state.changes, ids.join(","));
            self.recovery.record_loss(id, sentence(&what), orphaned);
        }
    }

    /// A failure is tried again each second, and shows as the disk's problem meanwhile. Blocks.
    pub fn save_recovery(&self) {
        if let Err(error) = self.store.with_ballast(|| Ok(self.recovery.save()?)) {
            self.disk_watch.count(&error.into());
        }
    }
}
