//! The status that an operator sees: each node's figures, and the progress of a ring change.
//! `verdict` then says in plain words whether the files are safe.

mod verdict;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use thumbring_protocol::admin::{NodeStatus, Progress, RingSummary, Role, Status};
use thumbring_protocol::api::{ANY_EPOCH, Health};
use thumbring_protocol::condition::Report;
use thumbring_protocol::report::StatusReport;
use thumbring_protocol::storage::{GetStorage, StorageReport};
use thumbring_ring::{NodeId, NodeState, Phase};
use tokio::time::Instant;

use crate::Cluster;
use crate::change::upgrade;
use crate::error::{AdminError, NoRing};
use crate::node::Node;
use crate::redundancy::{Redundancy, share};
use crate::routes::Routes;
use verdict::{Evidence, judge};

const STORAGE_TIMEOUT: Duration = Duration::from_secs(1);

/// The result of [`Cluster::acknowledge_losses`], with a sentence for each loss.
#[derive(Debug)]
#[non_exhaustive]
pub struct Acknowledged {
    /// The losses that are no longer reported.
    pub ended: Vec<String>,
    /// The losses that still are.
    pub left: Vec<String>,
}

/// Measures a ring change's speed, from this proxy's first report on the present phase and pace.
#[derive(Default)]
pub struct MigrationSpeed(Mutex<Option<Baseline>>);

#[derive(Clone, Copy)]
struct Baseline {
    epoch: u64,
    at: Instant,
    done: u64,
}

impl MigrationSpeed {
    fn files_per_second(&self, epoch: u64, done: u64) -> Option<f64> {
        let (mut first, at) = (self.0.lock(), Instant::now());
        first.take_if(|first| first.epoch != epoch || first.done > done);
        let first = *first.get_or_insert(Baseline { epoch, at, done });
        let seconds = (at - first.at).as_secs_f64();
        (seconds >= 1.0 && done > first.done).then(|| (done - first.done) as f64 / seconds)
    }
}

impl Cluster {
    /// Asks the nodes and Redis for their figures, and judges whether the files are safe.
    pub async fn status(&self) -> Result<StatusReport, NoRing> {
        let routes = self.view.routes()?;
        Ok(self.status_of(&routes).await)
    }

    /// Tells every node within reach that the operator has dealt with the reported losses.
    pub async fn acknowledge_losses(&self) -> Result<Acknowledged, AdminError> {
        let routes = self.view.routes()?;
        let mut ended = self.status_of(&routes).await.losses;
        self.losses.acknowledge(&routes).await?;
        let left = self.status_of(&routes).await.losses;
        ended.retain(|loss| !left.contains(loss));
        Ok(Acknowledged { ended, left })
    }

    pub(crate) async fn status_of(&self, routes: &Routes) -> StatusReport {
        let bus = self.bus();
        let ids: Vec<_> = routes.nodes.iter().map(|node| node.id()).collect();
        let ask = async |node: &Node| {
            let report = node.fresh_report().await?;
            let _ = self.losses.exchange(node, &report).await;
            Some(report)
        };
        let (backlogs, dead_letters, storage, reports) = tokio::join!(
            async { Some(bus?.backlogs(&ids).await) },
            async { bus?.count_dead_letters().await.ok() },
            join_all(routes.nodes.iter().map(|node| storage_of(node))),
            join_all(routes.nodes.iter().map(|node| ask(node)))
        );
        let failure = backlogs.as_ref().and_then(|it| it.as_ref().err());
        let failure = failure.map(|error| error.cause().to_owned());
        let redis_problem = self.follower.redis_problem().or(failure);
        let mut status = self.figures(routes, &reports, backlogs.and_then(Result::ok));
        status.dead_letters = dead_letters;
        if bus.is_some() {
            status.redis = redis_problem.as_ref().map_or("up", |_| "down").into();
        }
        let evidence = self.evidence(routes, &status, &reports);
        let mut report = StatusReport::new(status);
        (report.losses, report.redis_problem) = (self.losses.describe(routes), redis_problem);
        report.format = Some(routes.state().format);
        report.storage = storage.into_iter().flatten().collect();
        let mut verdict = judge(&report, &evidence);
        verdict.notes.extend(upgrade::notes(routes, &reports));
        report.verdict = Some(verdict);
        report
    }

    fn evidence(&self, routes: &Routes, status: &Status, reports: &[Option<Report>]) -> Evidence {
        let has_bad_disk = |node: usize| reports[node].iter().any(|it| it.condition.disk.is_some());
        // A copy on a disk that fails is not one to count on.
        let node_state = |node: usize| match has_bad_disk(node) {
            true => status.nodes[node].state.max(NodeState::CatchingUp),
            false => status.nodes[node].state,
        };
        let bad_disks = (0..reports.len()).filter(|&node| has_bad_disk(node));
        let node_clock = |node: &Arc<Node>| {
            let (id, error) = (node.id(), node.clock_watch.error()?);
            Some(format!("the clock of node {id} {error}"))
        };
        let own = self.clocks.own_error();
        let own = own.map(|error| format!("the clock of this proxy {error}"));
        Evidence {
            redundancy: Redundancy::of(&routes.rings, node_state),
            bad_disks: bad_disks
                .map(|at| status.nodes[at].id.to_string())
                .collect(),
            wrong_clocks: routes
                .nodes
                .iter()
                .filter_map(node_clock)
                .chain(own)
                .collect(),
            may_be_split: self.prober.has_seen_other_proxy() || status.redis == "down",
        }
    }

    /// The status, without the state of Redis and its dead letters.
    fn figures(
        &self,
        routes: &Routes,
        reports: &[Option<Report>],
        backlogs: Option<Vec<u64>>,
    ) -> Status {
        let state = routes.state();
        let health = |report: &Option<Report>| Some(report.as_ref()?.health.clone());
        let healths: Vec<_> = reports.iter().map(health).collect();
        let own_pace = healths.iter().flatten().map(|h| h.files_per_second).next();
        let pace = state.files_per_second.or(own_pace);
        let pace = pace.unwrap_or(self.settings.nodes.files_per_second);
        let node = |(index, health): (usize, &Option<Health>)| {
            let (node, id) = (&routes.nodes[index], routes.nodes[index].id());
            let node_state = match health {
                Some(health) if health.rounds.caught_up < health.rounds.needed => {
                    node.state().max(NodeState::CatchingUp)
                }
                _ => node.state(),
            };
            let total = health.as_ref().and_then(|health| health.total);
            NodeStatus {
                id: id.clone(),
                address: node.client.address().to_owned(),
                state: node_state,
                role: match (state.current.member(id), state.settled().member(id)) {
                    (None, _) => Role::Leaving,
                    (_, None) => Role::Joining,
                    _ => Role::Owner,
                },
                share: share(&routes.rings, index, |owner| owner.current),
                backlog: backlogs.as_ref().and_then(|all| all.get(index).copied()),
                files: total.map(|total| total.files),
                tombstones: total.map(|total| total.tombstones),
                bytes: total.map(|total| total.bytes),
                free_bytes: health.as_ref().map(|health| health.free_bytes),
                refill: health.as_ref().and_then(|health| health.refill),
                lacking: health.as_ref().map(|health| health.doubted),
                problem: problem(node, node_state, reports[index].as_ref()),
            }
        };
        Status {
            cluster: state.cluster.clone(),
            ring: RingSummary {
                epoch: state.epoch,
                phase: state.phase,
                copies: state.current.copies,
                placement: state.current.placement,
                files_per_second: pace,
            },
            progress: (state.phase != Phase::Stable).then(|| self.progress(routes, &healths, pace)),
            removed: state.removed.clone(),
            lost: state.lost.clone(),
            redis: "none".into(),
            dead_letters: None,
            nodes: healths.iter().enumerate().map(node).collect(),
        }
    }

    fn progress(&self, routes: &Routes, healths: &[Option<Health>], pace: u32) -> Progress {
        let mut progress = Progress::default();
        let mut most_left = 0;
        for (node, health) in routes.nodes.iter().zip(healths) {
            let work = health.as_ref().and_then(|health| health.work);
            let work = work
                .filter(|work| work.since == routes.state().since)
                .unwrap_or_default();
            let left = work.files_total.saturating_sub(work.files_done);
            progress.files_done += work.files_done;
            progress.files_left += left;
            progress.bytes_done += work.bytes_done;
            progress.bytes_left += work.bytes_total.saturating_sub(work.bytes_done);
            most_left = most_left.max(left);
            if !work.done || node.state() != NodeState::Up {
                progress.waiting_for.push(node.id().clone());
            }
        }
        // The busiest node sets the least time that the pace allows.
        let paced = (pace > 0).then(|| most_left.div_ceil(pace.into()));
        let speed = self
            .migration_speed
            .files_per_second(routes.state().epoch, progress.files_done);
        let measured = speed.map(|speed| (progress.files_left as f64 / speed).ceil() as u64);
        progress.seconds_left = paced.max(measured);
        progress
    }
}

/// `None` for a node that is down, or is of an earlier release.
async fn storage_of(node: &Node) -> Option<(NodeId, StorageReport)> {
    node.report().filter(|report| report.api_version > 1)?;
    let ask = GetStorage::default();
    let storage = node.client.call(ANY_EPOCH, &ask, STORAGE_TIMEOUT).await;
    Some((node.id().clone(), storage.ok()?))
}

/// Why a node is not up, or what is wrong with its disk though it is.
fn problem(node: &Node, node_state: NodeState, report: Option<&Report>) -> Option<String> {
    let condition = report.map(|it| it.condition.clone()).unwrap_or_default();
    let cause = node.problem().or(condition.disk).or(condition.behind);
    cause.or_else(|| match (node_state, report) {
        (NodeState::Up, _) => None,
        (_, None) => Some("it has not answered yet".into()),
        _ => Some("it may have missed writes, and is comparing with its partners".into()),
    })
}
