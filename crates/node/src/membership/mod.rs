//! This node's place in the cluster: adopting a decided ring state, and voting on the next one.
//!
//! - `discovery`: what the cluster knows, before this node has a ring of its own
//! - `address`: making sure that the ring's address for this node leads here
//! - `follow`: keeping the ring state in step with the copy in Redis
//! - `upgrade` and `old_callers`: what a ring in a newer format asks of the node

pub mod address;
pub mod discovery;
pub mod follow;
pub mod old_callers;
pub mod upgrade;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::api::{ANY_EPOCH, Adopt, GetRing, Vote};
use thumbring_protocol::client::NodeClient;
use thumbring_protocol::condition::UpgradeState;
use thumbring_protocol::report::{node_list, percent, sentence};
use thumbring_ring::{Acceptor, Ballot, NodeId, RingState, Rings, Span, SpanSet};
use thumbring_store::state_file;
use tokio::sync::mpsc;

use crate::error::{Error, StartError};
use crate::state::identity::Identity;
use crate::state::ledger::LedgerFile;
use crate::state::peer::{Connector, Peer};
use crate::state::recovery::{Incident, Recovery};
use crate::state::ring::{CurrentRing, View};
use crate::state::storage::Storage;
use old_callers::OldCallers;
use upgrade::DirectoryUpgrade;

const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_PROBLEM_CHARACTERS: usize = 160;

pub struct Membership {
    pub identity: Arc<Identity>,
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub ledger: Arc<LedgerFile>,
    pub recovery: Arc<Recovery>,
    pub upgrade: Arc<DirectoryUpgrade>,
    pub old_callers: Arc<OldCallers>,
    pub connector: Connector,
    /// Whether the operator gave `--replace-disk`.
    pub replace_disk: bool,
    /// Stops the node.
    pub fatal: mpsc::Sender<StartError>,
    /// Held for each adoption and each vote.
    pub deciding: Mutex<()>,
    /// The state that this node last accepted in a vote.
    pub accepted: Mutex<Option<Box<RingState>>>,
}

impl Membership {
    /// Adopts a decided state, if it is later than the current one.
    pub async fn adopt(self: &Arc<Self>, state: RingState) -> Result<(), Error> {
        let this = Arc::clone(self);
        self.storage.blocking(move |_| this.adopt_now(state)).await
    }

    /// Brings whichever of this node and a peer is behind up to date. `theirs` is the peer's epoch.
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

    /// Plays one step of Paxos, as an acceptor, for the state of a ballot's epoch. Blocks.
    pub fn vote(
        &self,
        ballot: Ballot,
        step: impl Fn(&mut Acceptor) -> bool,
    ) -> Result<Vote, Error> {
        let _deciding = self.deciding.lock();
        let view = self.ring.view();
        if let Some(view) = view.filter(|view| view.state().epoch >= ballot.epoch) {
            return Ok(Vote::Decided(Box::new(view.state().clone())));
        }
        let update = || Ok(self.ledger.update(|ledger| step(&mut ledger.acceptor))?);
        let granted = self.storage.store.with_ballast(update)?;
        let acceptor = self.load_accepted();
        Ok(match granted {
            true => Vote::Granted(Box::new(acceptor)),
            false => Vote::Outbid(acceptor.promised),
        })
    }

    /// Takes the accepted state from the ledger, and returns the ledger's whole acceptor.
    pub fn load_accepted(&self) -> Acceptor {
        let acceptor = self.ledger.get().acceptor.clone();
        *self.accepted.lock() = acceptor.accepted.clone().map(|it| Box::new(it.state));
        acceptor
    }

    /// A state for a later epoch that this node has accepted, with no news of the vote's outcome.
    pub fn undecided_after(&self, epoch: u64) -> Option<Box<RingState>> {
        let accepted = self.accepted.lock().clone();
        accepted.filter(|next| next.epoch > epoch)
    }

    /// For the reply to a probe.
    pub fn upgrade_state(&self) -> UpgradeState {
        let mut state = UpgradeState::default();
        state.format = self.storage.store.format();
        let problem = self.upgrade.problem.lock().clone();
        state.problem = problem.map(|text| text.chars().take(MAX_PROBLEM_CHARACTERS).collect());
        state.old_proxies = self.old_callers.recent_proxies();
        state
    }

    fn adopt_now(&self, state: RingState) -> Result<(), Error> {
        let _deciding = self.deciding.lock();
        let old = self.ring.view();
        let ours = old.as_ref().map(|old| old.state());
        state.validate().map_err(Error::BadRequest)?;
        if state.cluster != self.identity.cluster
            || ours.is_some_and(|ours| ours.cluster_id != state.cluster_id)
        {
            return Err(Error::BadRequest("that ring is of another cluster".into()));
        }
        if ours.is_some_and(|ours| ours.epoch >= state.epoch) {
            return Ok(());
        }
        self.check_disk(ours, &state)?;
        let rings = Rings::new(state);
        self.record_lost_arcs(&rings);
        self.recovery.try_save(&self.storage);
        let (store, disk) = (&self.storage.store, self.storage.store.disk());
        let path = store.root().join(state_file::RING_FILE);
        store.with_ballast(|| Ok(state_file::save(&**disk, &path, rings.state())?))?;
        self.upgrade.follow(rings.state(), old.is_none());
        self.install(rings, old.as_deref());
        Ok(())
    }

    /// Stops the node if the new state shows that this directory is not the one it should have.
    fn check_disk(&self, ours: Option<&RingState>, state: &RingState) -> Result<(), Error> {
        let Identity { id, disk, .. } = &*self.identity;
        let path = self.storage.store.root().to_owned();
        let replaced = disk_on_record(state, id).is_some_and(|on_record| on_record != disk);
        let fatal = if replaced && !self.replace_disk && !self.ledger.get().replacement {
            StartError::WrongDisk(id.clone(), path)
        } else if ours.is_some_and(|ours| ours.skipped_a_change(state, id)) {
            StartError::OldBackup(path)
        } else {
            let is_refilling = self.ledger.update(|ledger| {
                ledger.refilling |= replaced && !ledger.replacement;
                ledger.replacement = replaced;
                ledger.refilling
            })?;
            if replaced && is_refilling && self.recovery.incident() < Some(Incident::DiskReplaced) {
                self.recovery.begin(Incident::DiskReplaced, Span::ALL);
            }
            return Ok(());
        };
        let error = Error::BadRequest(fatal.to_string());
        let _ = self.fatal.try_send(fatal);
        Err(error)
    }

    /// Records the arcs whose every owner was declared lost. Every node gives that loss the same
    /// id.
    fn record_lost_arcs(&self, rings: &Rings) {
        let state = rings.state();
        let ownerless = rings.spans_where(|owners| !owners.iter().any(|owner| owner.settled));
        let ownerless = SpanSet::from(ownerless);
        if !ownerless.is_empty() {
            let ids: Vec<_> = state.lost.iter().map(|id| id.as_str()).collect();
            let (nodes, share) = (node_list(&ids), percent(ownerless.share()));
            let what = format!("every owner of {share} of keys was declared lost: {nodes}");
            let id = format!("declared/{}/{}", state.changes, ids.join(","));
            self.recovery.record_loss(id, sentence(&what), ownerless);
        }
    }

    /// A peer whose address is unchanged keeps its connections.
    fn install(&self, rings: Rings, old: Option<&View>) {
        let peer = |member| {
            let mut known = old.into_iter().flat_map(|old| &old.peers);
            let known = known.find(|peer| peer.client.reaches(member)).cloned();
            known.unwrap_or_else(|| Arc::new(Peer::new(self.connector.client(member))))
        };
        let view = Arc::new(View {
            peers: rings.members().iter().map(peer).collect(),
            me: rings.index_of(&self.identity.id),
            rings,
        });
        self.ring.install(&view);
        let state = view.state();
        let spare = view.me.map_or("; this node is a spare", |_| "");
        tracing::info!("ring epoch {} is {}{spare}", state.epoch, state.phase);
    }
}

/// The disk that a ring expects a node to have, if the node is a member.
pub fn disk_on_record<'a>(ring: &'a RingState, id: &NodeId) -> Option<&'a String> {
    let is_member = ring.members().iter().any(|member| member.id == *id);
    ring.disks.get(id).filter(|_| is_member)
}
