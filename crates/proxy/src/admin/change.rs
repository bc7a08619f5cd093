//! The routes that change the ring: `PUT /ring`, `PUT /ring/pace` and `POST /ring/abort`.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use http::StatusCode;
use thumbring_cluster::Disagreement;
use thumbring_protocol::admin::{Changed, Pace};
use thumbring_protocol::api::{ANY_EPOCH, GetHealth, Health};
use thumbring_protocol::client::NodeClient;
use thumbring_protocol::config::{Setting, Size, Source, read_layout};
use thumbring_ring::{ChangeError, Layout, Member, NodeId, Phase, RingState};

use super::{Operations, flag, plan};
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;

const BODY_LIMIT: Size = Size(1 << 20);
const ASK_TIMEOUT: Duration = Duration::from_secs(2);
/// A change is tried again when an unrelated one, such as a new pace, took its epoch.
const MAX_TRIES: usize = 4;

impl From<ChangeError> for Refusal {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Busy(_) | ChangeError::NothingToAbort | ChangeError::AbortAfterLoss(_) => {
                Self::new(StatusCode::CONFLICT, error)
            }
            _ => Self::bad_request(error),
        }
    }
}

impl From<Disagreement> for Refusal {
    fn from(error: Disagreement) -> Self {
        match error {
            Disagreement::Superseded => Self::new(StatusCode::CONFLICT, error),
            Disagreement::NoMajority { .. } => Self::unavailable(error),
        }
    }
}

impl Operations {
    pub(super) async fn apply(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        let dry_run = flag(exchange, "dry_run")?;
        let lost = lost_nodes(exchange)?;
        let body = exchange.receive_all(BODY_LIMIT).await?;
        let layout = match body.trim_ascii().is_empty() && !lost.is_empty() {
            true => None,
            false => {
                let layout = Source::received("body", &body).and_then(|body| read_layout(&body));
                Some(layout.map_err(Refusal::bad_request)?)
            }
        };
        // A change that another request overtakes must not then undo it.
        let seen = self.routes()?.state().current.clone();
        for _ in 0..MAX_TRIES {
            let routes = self.routes()?;
            let state = routes.state();
            let layout = layout
                .clone()
                .unwrap_or_else(|| without(&state.current, &lost));
            let is_same = state.phase == Phase::Stable && layout == state.current;
            if is_same && lost.is_empty() && !dry_run {
                exchange.json(StatusCode::OK, &changed(state)).await;
                return Ok(());
            }
            let mut next = state.begin(layout, &lost)?;
            if state.current != seen {
                break;
            }
            let (warnings, free) = self.vet(state, &mut next, dry_run).await?;
            if dry_run {
                let plan = plan::plan(&routes, next, &free, warnings).await;
                exchange.json(StatusCode::OK, &plan).await;
                return Ok(());
            }
            if self
                .decide(exchange, state, next, StatusCode::ACCEPTED)
                .await?
            {
                return Ok(());
            }
        }
        Err(Disagreement::Superseded.into())
    }

    pub(super) async fn abort(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        self.change(exchange, StatusCode::ACCEPTED, RingState::abort)
            .await
    }

    pub(super) async fn pace(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        let body = exchange.receive_all(BODY_LIMIT).await?;
        let pace: Pace = serde_json::from_slice(&body).map_err(|error| {
            Refusal::bad_request(format!("expected {{\"files_per_second\": 500}}: {error}"))
        })?;
        let next = |state: &RingState| Ok(state.with_pace(pace.files_per_second));
        self.change(exchange, StatusCode::OK, next).await
    }

    async fn change(
        &self,
        exchange: &mut Exchange,
        status: StatusCode,
        next: impl Fn(&RingState) -> Result<RingState, ChangeError>,
    ) -> Result<(), Refusal> {
        for _ in 0..MAX_TRIES {
            let routes = self.routes()?;
            if self
                .decide(exchange, routes.state(), next(routes.state())?, status)
                .await?
            {
                return Ok(());
            }
        }
        Err(Disagreement::Superseded.into())
    }

    /// Replies and returns true, unless another state took the epoch.
    async fn decide(
        &self,
        exchange: &mut Exchange,
        state: &RingState,
        next: RingState,
        status: StatusCode,
    ) -> Result<bool, Refusal> {
        self.cluster.admit(&next).map_err(Refusal::bad_request)?;
        let reply = changed(&next);
        match self.cluster.propose(Some(state), next).await {
            Ok(()) => exchange.json(status, &reply).await,
            Err(Disagreement::Superseded) => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }

    /// Checks a change against the nodes themselves, and notes the disks of those that join.
    /// Returns warnings, and each member's room for files.
    async fn vet(
        &self,
        state: &RingState,
        next: &mut RingState,
        dry_run: bool,
    ) -> Result<(Vec<String>, Vec<Option<u64>>), Refusal> {
        let ask = |node: &Member| {
            let client = NodeClient::new(&self.cluster.caller, node);
            let is_new = state.members().iter().all(|member| member.id != node.id);
            // A node that has only just started needs a moment to find that it is empty.
            let deadline = Instant::now() + 2 * ASK_TIMEOUT;
            async move {
                loop {
                    match client.call(ANY_EPOCH, &GetHealth, ASK_TIMEOUT).await {
                        Ok(health)
                            if is_new && health.total.is_none() && Instant::now() < deadline =>
                        {
                            tokio::time::sleep(Duration::from_millis(50)).await;
                        }
                        answer => return answer,
                    }
                }
            }
        };
        let before = state.members();
        let lost: Vec<_> = before
            .iter()
            .filter(|node| next.lost.contains(&node.id))
            .collect();
        let members: Vec<Member> = next.members().into_iter().cloned().collect();
        let (lost_answers, answers) = tokio::join!(
            join_all(lost.iter().map(|node| ask(node))),
            join_all(members.iter().map(ask))
        );
        if let Some((node, _)) = lost
            .iter()
            .zip(lost_answers)
            .find(|(_, answer)| answer.is_ok())
        {
            return Err(Refusal::bad_request(format!(
                "node {} still answers; stop it first, or remove it without declaring it lost",
                node.id
            )));
        }
        let (mut warnings, mut free) = (Vec::new(), Vec::new());
        for (node, answer) in members.iter().zip(answers) {
            let (id, address) = (&node.id, &node.address);
            let known = before.iter().find(|old| old.id == *id);
            let refuse = |why: &str| Refusal::bad_request(format!("node {id} at {address}: {why}"));
            free.push(
                answer
                    .as_ref()
                    .ok()
                    .map(|health| health.free_bytes.saturating_sub(health.reserve)),
            );
            match answer {
                Ok(health) => {
                    vet_node(state, id, known.is_some(), &health).map_err(refuse)?;
                    if let Some(old) = known.filter(|old| old.address != *address) {
                        self.expect_moved(old, &health).await?;
                    }
                    next.disks.entry(id.clone()).or_insert(health.disk);
                }
                Err(error) if known.is_some_and(|old| old.address == *address) => {
                    warnings.push(format!(
                        "node {id}: {error}; the change waits until it is back or declared lost"
                    ))
                }
                // A plan may be asked for before the machine is there.
                Err(error @ thumbring_protocol::client::Error::Unreachable(_)) if dry_run => {
                    warnings.push(format!("node {id} at {address}: {error}; start it first"));
                }
                Err(error) => {
                    return Err(refuse(&format!(
                        "{error}; start it, or correct its address"
                    )));
                }
            }
        }
        Ok((warnings, free))
    }

    /// Refuses to move a node onto a copy of its disk while the original runs.
    async fn expect_moved(&self, old: &Member, new: &Health) -> Result<(), Refusal> {
        let client = NodeClient::new(&self.cluster.caller, old);
        match client.call(ANY_EPOCH, &GetHealth, ASK_TIMEOUT).await {
            Ok(there) if there.boot != new.boot => Err(Refusal::bad_request(format!(
                "node {} still runs at {}, so the one at its new address is a copy. Stop the old \
                 one first, or make the copies a cluster of their own with `thumbring fork`",
                old.id, old.address
            ))),
            _ => Ok(()),
        }
    }
}

fn vet_node(
    state: &RingState,
    id: &NodeId,
    known: bool,
    health: &Health,
) -> Result<(), &'static str> {
    let other_disk = state.disks.get(id).is_some_and(|disk| *disk != health.disk);
    if health
        .cluster_id
        .as_ref()
        .is_some_and(|theirs| *theirs != state.cluster_id)
    {
        Err("it belongs to another cluster of the same name; give it an empty directory")
    } else if known && other_disk && !health.replacement {
        Err("it has another disk than the one on record; start it with --replace-disk")
    } else if known {
        Ok(())
    } else {
        match health.total {
            None => Err("it is still reading its data directory; try again in a moment"),
            Some(total) if total.entries() > 0 => Err(
                "it holds files from an earlier time, which may be deleted ones; empty it first",
            ),
            Some(_) => Ok(()),
        }
    }
}

fn lost_nodes(exchange: &Exchange) -> Result<Vec<NodeId>, Refusal> {
    let values: Vec<String> = exchange.parameters("lost").collect();
    let ids = values
        .iter()
        .flat_map(|value| value.split(','))
        .map(NodeId::parse);
    let ids: Result<_, _> = ids.collect();
    ids.map_err(|problem| Refusal::bad_request(format!("lost: {problem}")))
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
