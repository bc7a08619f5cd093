//! The ring state in use, and the fencing that refuses requests planned with another one.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use parking_lot::{RwLock, RwLockReadGuard};
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_ring::{NodeId, Owner, RingState, Rings, Span, SpanSet};
use tokio::sync::watch;

use super::peer::Peer;
use crate::error::Error;

/// One ring state, with a way to reach each member.
pub struct View {
    pub rings: Rings,
    /// In the order of [`Rings::members`].
    pub peers: Vec<Arc<Peer>>,
    /// This node's place among the members. `None` for a spare.
    pub me: Option<usize>,
}

impl View {
    pub fn state(&self) -> &RingState {
        self.rings.state()
    }

    pub fn peer(&self, id: &NodeId) -> Option<&Arc<Peer>> {
        Some(&self.peers[self.rings.index_of(id)?])
    }

    /// Every member but this node.
    pub fn others(&self) -> impl Iterator<Item = (usize, &Arc<Peer>)> {
        let all = self.peers.iter().enumerate();
        all.filter(|(index, _)| Some(*index) != self.me)
    }

    /// This node's entry among these owners.
    pub fn own_entry(&self, owners: &[Owner]) -> Option<Owner> {
        Owner::find(owners, self.me?)
    }

    pub fn owns(&self, position: u64) -> bool {
        self.own_entry(self.rings.owners(position)).is_some()
    }

    /// A position's owners, other than this node.
    pub fn partners(&self, position: u64) -> impl Iterator<Item = &Arc<Peer>> {
        let owners = self.rings.owners(position).iter();
        let others = owners.filter(|owner| Some(owner.node) != self.me);
        others.map(|owner| &self.peers[owner.node])
    }

    /// Whether a peer is among a position's other owners.
    pub fn is_partner(&self, position: u64, peer: &Peer) -> bool {
        self.partners(position).any(|it| it.id() == peer.id())
    }

    /// The arcs that this node owns in the settled ring, so that it should have every file there.
    pub fn settled_arcs(&self) -> SpanSet {
        let is_ours = |owners: &[Owner]| self.own_entry(owners).is_some_and(|ours| ours.settled);
        self.rings.spans_where(is_ours).into()
    }

    /// The parts of a span that this node does not own.
    pub fn unowned(&self, within: Span) -> Vec<Span> {
        let spans = self
            .rings
            .spans_where(|owners| self.own_entry(owners).is_none());
        let parts = spans.into_iter().filter_map(|span| span.intersect(within));
        parts.collect()
    }

    /// The arcs shared with a partner where this node's entry and the partner's pass a test.
    pub fn shared(&self, partner: usize, test: impl Fn(Owner, Owner) -> bool) -> Vec<Span> {
        self.rings.spans_where(|owners| {
            let both = self.own_entry(owners).zip(Owner::find(owners, partner));
            both.is_some_and(|(ours, theirs)| test(ours, theirs))
        })
    }
}

pub struct CurrentRing {
    view: ArcSwapOption<View>,
    /// Each change to a file holds this shared, and a change of ring holds it exclusively. So once
    /// a node has a new ring, no write that was planned with the old ring can still land.
    fence: RwLock<()>,
    since: watch::Sender<u64>,
    configured_files_per_second: u32,
}

impl CurrentRing {
    pub fn new(configured_files_per_second: u32) -> Self {
        Self {
            view: ArcSwapOption::empty(),
            fence: RwLock::new(()),
            since: watch::Sender::new(0),
            configured_files_per_second,
        }
    }

    pub fn view(&self) -> Option<Arc<View>> {
        self.view.load_full()
    }

    /// Replaces the view, once the writes that hold the old view have landed. Blocks.
    pub fn install(&self, view: &Arc<View>) {
        {
            let _fence = self.fence.write();
            self.view.store(Some(Arc::clone(view)));
        }
        let state = view.state();
        let changed = |since: &mut u64| std::mem::replace(since, state.since) != state.since;
        self.since.send_if_modified(changed);
    }

    /// Changes whenever a phase begins or starts over.
    pub fn phases(&self) -> watch::Receiver<u64> {
        self.since.subscribe()
    }

    /// Waits until the node has a ring.
    pub async fn wait_for_first(&self) {
        let _ = self.phases().wait_for(|&since| since > 0).await;
    }

    /// The pace of a ring change.
    pub fn files_per_second(&self) -> u32 {
        let agreed = self.view().and_then(|view| view.state().files_per_second);
        agreed.unwrap_or(self.configured_files_per_second)
    }

    /// A read may be planned with a ring that this node has yet to hear of, but not an outdated
    /// one.
    pub fn admit_read(&self, epoch: u64) -> Result<(), Error> {
        match self.view.load().as_ref().map(|view| view.state()) {
            Some(state) if state.since <= epoch => Ok(()),
            state => Err(Error::Epoch(state.map_or(0, |state| state.epoch))),
        }
    }

    /// The view, if it places keys as the ring of this epoch does.
    pub fn admit(&self, epoch: u64) -> Result<Arc<View>, Error> {
        let view = self.view().ok_or(Error::Epoch(0))?;
        let state = view.state();
        match epoch == ANY_EPOCH || (state.since..=state.epoch).contains(&epoch) {
            true => Ok(view),
            false => Err(Error::Epoch(state.epoch)),
        }
    }

    /// As [`CurrentRing::admit`], and the ring stays as it is until the guard is dropped. Blocks.
    pub fn hold(&self, epoch: u64) -> Result<(Arc<View>, RwLockReadGuard<'_, ()>), Error> {
        let guard = self.fence.read();
        Ok((self.admit(epoch)?, guard))
    }
}
