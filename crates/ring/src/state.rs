//! The ring state that a cluster agrees on, and every way in which it may change.
//!
//! ```text
//! stable --begin--> migrating --retire or abort--> cleaning --finish--> stable
//! ```
//!
//! A change that declares a node lost may begin in any phase.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Layout, LayoutError, Member, NodeId};

/// The newest format of a [`RingState`], and so of a cluster. This release reads every earlier one.
pub const RING_FORMAT: u32 = 2;
/// The format that every release reads.
pub const FIRST_FORMAT: u32 = 1;

/// A random name that a data directory gets when it is made.
pub type DiskId = String;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    Stable,
    Migrating,
    Cleaning,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stable => "stable",
            Self::Migrating => "migrating",
            Self::Cleaning => "cleaning",
        })
    }
}

/// Which nodes own what, as of one epoch. This is a stored format.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingState {
    /// The format of this state, and of what the cluster stores. Formats 1 and 2 have the same fields.
    pub format: u32,
    pub cluster: String,
    /// Random, chosen at founding. Tells apart two clusters that share a name.
    pub cluster_id: String,
    pub epoch: u64,
    /// The epoch at which this phase's work began. Requests planned before it are outdated.
    pub since: u64,
    pub phase: Phase,
    pub current: Layout,
    /// The last settled ring, while migrating.
    pub previous: Option<Layout>,
    /// Nodes in neither ring that still have files to clean up.
    pub leaving: Vec<Member>,
    /// Nodes declared dead for good during this change.
    pub lost: Vec<NodeId>,
    /// Nodes that the last finished change removed. They hold nothing.
    pub removed: Vec<NodeId>,
    /// Set when this change cut another short, so a new owner may hold an outdated copy.
    pub leftovers: bool,
    /// How many changes have finished.
    pub changes: u64,
    /// Overrides each node's `migration.files_per_second`. 0 is unpaced.
    pub files_per_second: Option<u32>,
    pub disks: BTreeMap<NodeId, DiskId>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ChangeError {
    #[error(transparent)]
    Layout(#[from] LayoutError),
    #[error("a ring change is under way ({0}); wait for it to end with `thumbring ring wait`")]
    Busy(Phase),
    #[error("no migration is under way; once the previous ring is retired, apply it as a change")]
    NothingToAbort,
    #[error(
        "the previous ring cannot return, because its node {0} was declared lost; let this change end"
    )]
    AbortAfterLoss(NodeId),
    #[error("node {0} is declared lost, so it must not be in the new node list")]
    LostButListed(NodeId),
    #[error(
        "node {0} is declared lost, but is not in the ring; `thumbring ring show` lists the ids"
    )]
    LostButUnknown(NodeId),
    #[error(
        "duplicate address {0}: a node that is being removed still has it; give the new node another"
    )]
    AddressInUse(String),
}

impl RingState {
    /// The first state of a new cluster, in the format that every release reads.
    pub fn found(cluster: String, cluster_id: String, layout: Layout) -> Self {
        Self {
            format: FIRST_FORMAT,
            cluster,
            cluster_id,
            epoch: 1,
            since: 1,
            phase: Phase::Stable,
            current: layout,
            previous: None,
            leaving: Vec::new(),
            lost: Vec::new(),
            removed: Vec::new(),
            leftovers: false,
            changes: 0,
            files_per_second: None,
            disks: BTreeMap::new(),
        }
    }

    /// Checks a state that came from a disk or the network.
    pub fn validate(&self) -> Result<(), String> {
        Self::check_format(self.format.into())?;
        if self.previous.is_some() != (self.phase == Phase::Migrating) {
            return Err("the ring's phase does not match its layouts".into());
        }
        let mut layouts = self.previous.iter().chain([&self.current]);
        layouts
            .try_for_each(Layout::validate)
            .map_err(|error| error.to_string())
    }

    /// The last ring whose migration has finished. Its owners are known to hold every file.
    pub fn settled(&self) -> &Layout {
        self.previous.as_ref().unwrap_or(&self.current)
    }

    /// Every node with a part to play, once each, those of the current ring first.
    pub fn members(&self) -> Vec<&Member> {
        let previous = self.previous.iter().flat_map(|layout| &layout.nodes);
        let others = previous
            .chain(&self.leaving)
            .filter(|node| self.current.member(&node.id).is_none());
        let all = self.current.nodes.iter().chain(others);
        all.filter(|node| !self.lost.contains(&node.id)).collect()
    }

    /// The nodes that vote on `next`, at their new addresses. A majority of them must accept it.
    pub fn voters(&self, next: &Self) -> Vec<Member> {
        let alive = |node: &&Member| !self.lost.contains(&node.id) && !next.lost.contains(&node.id);
        let mut voters: Vec<_> = self.settled().nodes.iter().filter(alive).cloned().collect();
        if voters.is_empty() {
            return next.current.nodes.clone();
        }
        readdress(&mut voters, &next.current);
        voters
    }

    /// Begins a change to `layout`.
    pub fn begin(&self, layout: Layout, lost: &[NodeId]) -> Result<Self, ChangeError> {
        layout.validate()?;
        let members = self.members();
        let is_member = |id: &NodeId| members.iter().any(|member| member.id == *id);
        if let Some(id) = lost
            .iter()
            .find(|id| !is_member(id) && !self.lost.contains(id))
        {
            return Err(ChangeError::LostButUnknown(id.clone()));
        }
        if self.phase != Phase::Stable && !lost.iter().any(is_member) {
            return Err(ChangeError::Busy(self.phase));
        }
        let mut next = self.next_phase(Phase::Migrating);
        next.lost.extend_from_slice(lost);
        next.lost.sort();
        next.lost.dedup();
        if let Some(id) = next.lost.iter().find(|id| layout.member(id).is_some()) {
            return Err(ChangeError::LostButListed(id.clone()));
        }
        let mut previous = self.settled().clone();
        readdress(&mut previous.nodes, &layout);
        // A node may take over a lost one's address, and a layout holds no address twice.
        for node in &mut previous.nodes {
            if let Some(place) = next.lost.iter().position(|id| *id == node.id) {
                node.address = format!("{}.lost.invalid:{}", node.id, place + 1);
            }
        }
        next.current = layout;
        next.previous = Some(previous);
        next.leftovers = self.phase != Phase::Stable;
        next.removed.clear();
        next.keep_as_leaving(self);

        let members = next.members();
        let (staying, going) = members.split_at(next.current.nodes.len());
        let taken = |node: &&&Member| {
            let same = |other: &&Member| other.address.eq_ignore_ascii_case(&node.address);
            staying.iter().any(same)
        };
        match going.iter().find(taken) {
            Some(node) => Err(ChangeError::AddressInUse(node.address.clone())),
            None => Ok(next),
        }
    }

    /// Returns to the previous ring.
    pub fn abort(&self) -> Result<Self, ChangeError> {
        let previous = self.previous.clone().ok_or(ChangeError::NothingToAbort)?;
        if let Some(id) = self.lost.iter().find(|id| previous.member(id).is_some()) {
            return Err(ChangeError::AbortAfterLoss(id.clone()));
        }
        Ok(self.clean_up_for(previous))
    }

    /// The state that follows once every member has finished this phase's work.
    pub fn advance(&self) -> Option<Self> {
        match self.phase {
            Phase::Stable => None,
            Phase::Migrating => Some(self.clean_up_for(self.current.clone())),
            Phase::Cleaning => {
                let mut next = self.next_phase(Phase::Stable);
                next.removed = next.leaving.drain(..).map(|node| node.id).collect();
                next.disks.retain(|id, _| self.current.member(id).is_some());
                next.lost.clear();
                next.changes += 1;
                Some(next)
            }
        }
    }

    pub fn with_pace(&self, files_per_second: u32) -> Self {
        Self {
            epoch: self.epoch + 1,
            files_per_second: Some(files_per_second),
            ..self.clone()
        }
    }

    /// Records a node's disk. The phase's work starts over, since a new disk holds none of it.
    pub fn with_disk(&self, id: &NodeId, disk: &str) -> Self {
        let mut next = self.next_phase(self.phase);
        next.disks.insert(id.clone(), disk.to_owned());
        next
    }

    /// Whether a whole change has finished between this state, which a node stored, and `later`.
    ///
    /// A change cannot finish without each of its nodes, so such a directory is an old backup. It
    /// may hold files that the node no longer owns, and that were deleted since.
    pub fn skipped_a_change(&self, later: &Self, id: &NodeId) -> bool {
        let may_finish = u64::from(self.phase == Phase::Cleaning);
        let owns = |state: &Self| state.settled().member(id).is_some();
        owns(self) && owns(later) && later.changes > self.changes + may_finish
    }

    fn next_phase(&self, phase: Phase) -> Self {
        Self {
            epoch: self.epoch + 1,
            since: self.epoch + 1,
            phase,
            ..self.clone()
        }
    }

    fn clean_up_for(&self, layout: Layout) -> Self {
        let mut next = self.next_phase(Phase::Cleaning);
        next.current = layout;
        next.previous = None;
        next.leftovers = false;
        next.keep_as_leaving(self);
        next
    }

    /// Marks as leaving the members of `before` that neither of this state's rings lists.
    fn keep_as_leaving(&mut self, before: &Self) {
        let placed = |id: &NodeId| {
            self.current
                .member(id)
                .or(self.settled().member(id))
                .is_some()
        };
        let leaves = |node: &&Member| !placed(&node.id) && !self.lost.contains(&node.id);
        self.leaving = before
            .members()
            .into_iter()
            .filter(leaves)
            .cloned()
            .collect();
    }
}

fn readdress(nodes: &mut [Member], layout: &Layout) {
    for node in nodes {
        if let Some(moved) = layout.member(&node.id) {
            node.address.clone_from(&moved.address);
        }
    }
}
