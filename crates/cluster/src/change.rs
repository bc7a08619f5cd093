//! The ring changes that an operator asks for.
//!
//! - `vet` checks a change against the nodes, and `plan` counts what it would move.
//! - `paxos` gets most of the nodes to agree on each new ring state.
//! - `coordinator` founds the ring, and takes a change through its phases.
//! - `upgrade` raises the cluster's format.

mod coordinator;
mod paxos;
mod plan;
pub mod upgrade;
mod vet;

use thumbring_protocol::admin::{Changed, Plan};
use thumbring_ring::{ChangeError, Layout, NodeId, Phase, RingState};

use crate::error::AdminError;
use crate::{Cluster, copy_guard};
pub use coordinator::coordinate;
pub use paxos::Proposer;

/// A change is tried again when an unrelated one, such as a new pace, took its epoch.
const MAX_TRIES: usize = 4;

/// What [`Cluster::change_ring`] did.
#[derive(Debug)]
#[non_exhaustive]
pub struct RingChange {
    /// Whether the nodes have agreed on a change, which now goes on in the background. False if the
    /// ring was stable and had the layout already.
    pub has_begun: bool,
    /// The ring's epoch and phase now.
    pub ring: Changed,
}

impl Cluster {
    /// Begins a change to `layout`. `lost` names the nodes that are dead for good.
    ///
    /// With no layout, the new one is the current one without the lost nodes.
    pub async fn change_ring(
        &self,
        layout: Option<Layout>,
        lost: &[NodeId],
    ) -> Result<RingChange, AdminError> {
        let seen = self.view.routes()?.state().current.clone();
        for _ in 0..MAX_TRIES {
            let routes = self.view.routes()?;
            let state = routes.state();
            let layout = layout
                .clone()
                .unwrap_or_else(|| without(&state.current, lost));
            if state.phase == Phase::Stable && layout == state.current && lost.is_empty() {
                let (has_begun, ring) = (false, changed(state));
                return Ok(RingChange { has_begun, ring });
            }
            let mut next = state.begin(layout, lost)?;
            // A change that another request has overtaken must not then undo that request.
            if state.current != seen {
                break;
            }
            vet::vet(&self.view, state, &mut next, false).await?;
            match self.propose(state, next).await {
                Err(AdminError::Superseded) => {}
                result => {
                    let (has_begun, ring) = (true, result?);
                    return Ok(RingChange { has_begun, ring });
                }
            }
        }
        Err(AdminError::Superseded)
    }

    /// What [`Cluster::change_ring`] would move, with any warnings. It changes nothing.
    pub async fn plan_ring_change(
        &self,
        layout: Option<Layout>,
        lost: &[NodeId],
    ) -> Result<Plan, AdminError> {
        let routes = self.view.routes()?;
        let state = routes.state();
        let layout = layout.unwrap_or_else(|| without(&state.current, lost));
        let mut next = state.begin(layout, lost)?;
        let vetted = vet::vet(&self.view, state, &mut next, true).await?;
        Ok(plan::plan(&routes, next, vetted).await)
    }

    /// Turns a migration back towards the ring that it started from.
    pub async fn abort_ring_change(&self) -> Result<Changed, AdminError> {
        self.update_ring(RingState::abort).await
    }

    /// Sets how many files each node migrates in a second. 0 is unpaced.
    pub async fn set_pace(&self, files_per_second: u32) -> Result<Changed, AdminError> {
        let next = |state: &RingState| Ok(state.with_pace(files_per_second));
        self.update_ring(next).await
    }

    async fn update_ring(
        &self,
        next: impl Fn(&RingState) -> Result<RingState, ChangeError>,
    ) -> Result<Changed, AdminError> {
        for _ in 0..MAX_TRIES {
            let routes = self.view.routes()?;
            let next = next(routes.state())?;
            match self.propose(routes.state(), next).await {
                Err(AdminError::Superseded) => {}
                result => return result,
            }
        }
        Err(AdminError::Superseded)
    }

    async fn propose(&self, state: &RingState, next: RingState) -> Result<Changed, AdminError> {
        if self.view.copy_guard().bars(&next) {
            return Err(AdminError::Rejected(copy_guard::WHY.into()));
        }
        let changed = changed(&next);
        self.proposer.propose(Some(state), next).await?;
        Ok(changed)
    }
}

fn without(layout: &Layout, lost: &[NodeId]) -> Layout {
    let mut layout = layout.clone();
    layout.nodes.retain(|node| !lost.contains(&node.id));
    layout
}

fn changed(state: &RingState) -> Changed {
    Changed {
        epoch: state.epoch,
        phase: state.phase,
    }
}
