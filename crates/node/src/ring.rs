//! A node's copy of the ring state: learning a new one, and voting on the next.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use thumbring_protocol::api::{ANY_EPOCH, Adopt, GetRing, Vote};
use thumbring_protocol::bus::Bus;
use thumbring_protocol::client::NodeClient;
use thumbring_protocol::saved;
use thumbring_ring::{Acceptor, Ballot, NodeId, Owner, RingState, Rings, Span, SpanSet};
use tokio::sync::{mpsc, watch};

use crate::error::Error;
use crate::node::Node;
use crate::repair::recovery::Setback;
use crate::replication::pull::Peer;
use crate::start::{StartError, disk_on_record};

const FOLLOW_EVERY: Duration = Duration::from_millis(500);
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(2);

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

    pub fn claim(&self, owners: &[Owner]) -> Option<Owner> {
        Owner::find(owners, self.me?)
    }

    pub fn owns(&self, position: u64) -> bool {
        self.claim(self.rings.owners(position)).is_some()
    }

    /// A position's owners, other than this node.
    pub fn partners(&self, position: u64) -> impl Iterator<Item = &Arc<Peer>> {
        let owners = self.rings.owners(position).iter();
        let others = owners.filter(|owner| Some(owner.node) != self.me);
        others.map(|owner| &self.peers[owner.node])
    }

    /// The arcs of which this node is meant to have every file.
    pub fn settled_arcs(&self) -> SpanSet {
        let is_ours = |owners: &[Owner]| self.claim(owners).is_some_and(|ours| ours.settled);
        self.rings.spans_where(is_ours).into()
    }

    /// The arcs shared with a partner where our claim and its claim pass a test.
    pub fn shared(&self, partner: usize, test: impl Fn(Owner, Owner) -> bool) -> Vec<Span> {
        self.rings.spans_where(|owners| {
            let both = self.claim(owners).zip(Owner::find(owners, partner));
            both.is_some_and(|(ours, theirs)| test(ours, theirs))
        })
    }
}

pub struct RingKeeper {
    view: ArcSwapOption<View>,
    /// Shared by each change to a file, and exclusive to a change of ring. So once a node has a new
    /// ring, no write planned with the old one is still to land.
    gate: RwLock<()>,
    adopting: Mutex<()>,
    since: watch::Sender<u64>,
    undecided: Mutex<Option<Box<RingState>>>,
    replace_disk: bool,
    refuse: mpsc::Sender<StartError>,
}

impl RingKeeper {
    pub fn new(replace_disk: bool, refuse: mpsc::Sender<StartError>) -> Self {
        Self {
            view: ArcSwapOption::empty(),
            gate: RwLock::new(()),
            adopting: Mutex::new(()),
            since: watch::Sender::new(0),
            undecided: Mutex::new(None),
            replace_disk,
            refuse,
        }
    }

    pub fn view(&self) -> Option<Arc<View>> {
        self.view.load_full()
    }

    /// Changes whenever a phase begins or starts over.
    pub fn phases(&self) -> watch::Receiver<u64> {
        self.since.subscribe()
    }

    pub fn undecided_after(&self, epoch: u64) -> Option<Box<RingState>> {
        self.undecided
            .lock()
            .clone()
            .filter(|next| next.epoch > epoch)
    }

    /// A read may be planned with a ring that this node has yet to hear of, but not an outdated one.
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

    /// As [`RingKeeper::admit`], and the ring stays as it is until the guard is dropped. Blocks.
    pub fn hold(&self, epoch: u64) -> Result<(Arc<View>, RwLockReadGuard<'_, ()>), Error> {
        let guard = self.gate.read();
        Ok((self.admit(epoch)?, guard))
    }
}

impl Node {
    /// Takes up a decided state, if it is later than ours.
    pub async fn adopt(self: &Arc<Self>, state: RingState) -> Result<(), Error> {
        self.blocking(move |node| {
            let _adopting = node.ring.adopting.lock();
            let old = node.ring.view();
            let ours = old.as_ref().map(|old| old.state());
            state.validate().map_err(Error::BadRequest)?;
            if state.cluster != node.config.cluster
                || ours.is_some_and(|ours| ours.cluster_id != state.cluster_id)
            {
                return Err(Error::BadRequest("that ring is of another cluster".into()));
            }
            if ours.is_some_and(|ours| ours.epoch >= state.epoch) {
                return Ok(());
            }
            node.check_disk(ours, &state)?;
            let rings = Rings::new(state);
            node.note_lost_arcs(&rings);
            node.save_recovery();
            let path = node.store.root().join(saved::RING_FILE);
            node.store
                .with_ballast(|| Ok(saved::save(&path, rings.state())?))?;
            node.install(rings, old.as_deref());
            Ok(())
        })
        .await
    }

    /// Brings whichever of this node and a peer is behind up to date.
    pub async fn exchange_rings(self: &Arc<Self>, peer: &NodeClient, theirs: u64) {
        match self.ring.view().filter(|view| view.state().epoch > theirs) {
            Some(view) => {
                let adopt = Adopt(view.state().clone());
                let _ = peer.call(ANY_EPOCH, &adopt, EXCHANGE_TIMEOUT).await;
            }
            None => {
                if let Ok(Some(state)) = peer.call(ANY_EPOCH, &GetRing, EXCHANGE_TIMEOUT).await {
                    let _ = self.adopt(state).await;
                }
            }
        }
    }

    /// Plays one step of the agreement on the state for a ballot's epoch. Blocks.
    pub fn vote(
        &self,
        ballot: Ballot,
        step: impl Fn(&mut Acceptor) -> bool,
    ) -> Result<Vote, Error> {
        let _adopting = self.ring.adopting.lock();
        if let Some(view) = self
            .ring
            .view()
            .filter(|view| view.state().epoch >= ballot.epoch)
        {
            return Ok(Vote::Decided(Box::new(view.state().clone())));
        }
        let update = || Ok(self.ledger.update(|ledger| step(&mut ledger.acceptor))?);
        let granted = self.store.with_ballast(update)?;
        let acceptor = self.note_undecided();
        Ok(match granted {
            true => Vote::Granted(Box::new(acceptor)),
            false => Vote::Outbid(acceptor.promised),
        })
    }

    pub fn note_undecided(&self) -> Acceptor {
        let acceptor = self.ledger.get().acceptor.clone();
        *self.ring.undecided.lock() = acceptor.accepted.clone().map(|p| Box::new(p.state));
        acceptor
    }

    /// Stops the node if the new state shows that this directory is not the one it should have.
    fn check_disk(&self, ours: Option<&RingState>, state: &RingState) -> Result<(), Error> {
        let path = self.store.root().to_owned();
        let replaced = disk_on_record(state, &self.id).is_some_and(|disk| *disk != self.disk);
        let refusal = if replaced && !self.ring.replace_disk && !self.ledger.get().replacement {
            StartError::WrongDisk(self.id.clone(), path)
        } else if ours.is_some_and(|ours| ours.skipped_a_change(state, &self.id)) {
            StartError::OldBackup(path)
        } else {
            let is_refilling = self.ledger.update(|ledger| {
                ledger.refilling |= replaced && !ledger.replacement;
                ledger.replacement = replaced;
                ledger.refilling
            })?;
            if replaced && is_refilling && self.recovery.setback() < Some(Setback::DiskReplaced) {
                self.recovery.begin(Setback::DiskReplaced, Span::ALL);
            }
            return Ok(());
        };
        let error = Error::BadRequest(refusal.to_string());
        let _ = self.ring.refuse.try_send(refusal);
        Err(error)
    }

    fn install(&self, rings: Rings, old: Option<&View>) {
        let peer = |member| {
            let mut known = old.into_iter().flat_map(|old| &old.peers);
            let known = known.find(|peer| peer.client.reaches(member)).cloned();
            known.unwrap_or_else(|| Arc::new(Peer::new(NodeClient::new(&self.caller, member))))
        };
        let view = Arc::new(View {
            peers: rings.members().iter().map(peer).collect(),
            me: rings.index_of(&self.id),
            rings,
        });
        {
            let _gate = self.ring.gate.write();
            self.ring.view.store(Some(Arc::clone(&view)));
        }
        let state = view.state();
        let changed = |since: &mut u64| std::mem::replace(since, state.since) != state.since;
        self.ring.since.send_if_modified(changed);
        let spare = view.me.map_or("; this node is a spare", |_| "");
        tracing::info!("ring epoch {} is {}{spare}", state.epoch, state.phase);
    }
}

/// Keeps this node's ring and the one in Redis level with each other.
pub async fn follow(node: Arc<Node>) {
    let mut complaint = None;
    // Its own connection, since a command that fails takes the connection down with it.
    let checker = node.bus.as_ref().map(Bus::separate);
    while let Some((bus, checker)) = node.bus.as_ref().zip(checker.as_ref()) {
        let view = node.ring.view();
        let problem = match bus
            .exchange_ring(view.as_ref().map(|view| view.state()))
            .await
        {
            Ok(Some(newer)) => node.adopt(newer).await.err().map(|e| e.to_string()),
            Ok(None) => checker.check().await.err().map(|e| e.to_string()),
            Err(error) => Some(error.to_string()),
        };
        match (&complaint, &problem) {
            (Some(_), None) => tracing::info!("Redis is back"),
            (_, Some(now)) if complaint != problem => {
                tracing::warn!("{now}; carrying on without it");
            }
            _ => {}
        }
        complaint = problem;
        tokio::time::sleep(FOLLOW_EVERY).await;
    }
    std::future::pending().await
}
