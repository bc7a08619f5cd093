//! `GET /status` and `GET /locate/{key}`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use thumbring_cluster::{ClusterClock, Node, Routes};
use thumbring_protocol::admin::{Copy, Location, NodeStatus, Progress, RingSummary, Role, Status};
use thumbring_protocol::api::{ANY_EPOCH, GetHealth, Health};
use thumbring_protocol::condition::{Report, extended};
use thumbring_protocol::report::StatusReport;
use thumbring_ring::{Key, Owner, Phase, Rings, Standing};

use super::Operations;
use super::cover::Cover;
use super::verdict::{Evidence, judge};

const ASK_TIMEOUT: Duration = Duration::from_secs(2);

/// Where the running phase stood when this proxy first reported on it at the present pace.
#[derive(Default)]
pub struct Speed(Mutex<Option<(u64, Instant, u64)>>);

impl Speed {
    fn files_per_second(&self, epoch: u64, done: u64) -> Option<f64> {
        let mut first = self.0.lock();
        first.take_if(|first| first.0 != epoch || first.2 > done);
        let (_, at, then) = *first.get_or_insert((epoch, Instant::now(), done));
        let seconds = at.elapsed().as_secs_f64();
        (seconds >= 1.0 && done > then).then(|| (done - then) as f64 / seconds)
    }
}

impl Operations {
    pub(super) async fn status(&self, routes: &Routes) -> StatusReport {
        let (cluster, bus) = (&self.cluster, self.cluster.bus());
        let ids: Vec<_> = routes.nodes.iter().map(|node| node.client.id()).collect();
        let ask = async |node: &Node| {
            let report = fresh_report(node).await?;
            let _ = cluster.exchange_losses(node, &report).await;
            Some(report)
        };
        let (backlogs, dead_letters, reports) = tokio::join!(
            async { Some(bus?.backlogs(&ids).await) },
            async { bus?.count_dead_letters().await.ok() },
            join_all(routes.nodes.iter().map(|node| ask(node)))
        );
        let failure = backlogs.as_ref().and_then(|it| it.as_ref().err());
        let failure = failure.map(|error| error.cause().to_owned());
        let redis_problem = cluster.redis_problem().or(failure);
        let mut status = self.figures(routes, &reports, backlogs.and_then(Result::ok));
        status.dead_letters = dead_letters;
        if bus.is_some() {
            status.redis = redis_problem.as_ref().map_or("up", |_| "down").into();
        }
        let evidence = self.evidence(routes, &status, &reports);
        let mut report = StatusReport::new(status);
        (report.losses, report.redis_problem) = (cluster.losses(routes), redis_problem);
        report.verdict = Some(judge(&report, &evidence));
        report
    }

    fn evidence(&self, routes: &Routes, status: &Status, reports: &[Option<Report>]) -> Evidence {
        let has_bad_disk = |node: usize| reports[node].iter().any(|it| it.condition.disk.is_some());
        // A copy on a disk that fails is not one to count on.
        let standing = |node: usize| match has_bad_disk(node) {
            true => status.nodes[node].state.max(Standing::CatchingUp),
            false => status.nodes[node].state,
        };
        let bad_disks = (0..reports.len()).filter(|&node| has_bad_disk(node));
        let node_clock = |node: &Arc<Node>| {
            let (id, error) = (node.client.id(), node.clock_watch.error()?);
            Some(format!("the clock of node {id} {error}"))
        };
        let own = self.cluster.clocks.own.error();
        let own = own.map(|error| format!("the clock of this proxy {error}"));
        Evidence {
            cover: Cover::of(&routes.rings, standing),
            bad_disks: bad_disks
                .map(|at| status.nodes[at].id.to_string())
                .collect(),
            wrong_clocks: routes
                .nodes
                .iter()
                .filter_map(node_clock)
                .chain(own)
                .collect(),
            may_be_split: self.cluster.has_seen_other_proxy() || status.redis == "down",
        }
    }

    /// The status, but for what Redis says of itself.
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
        let pace = pace.unwrap_or(self.cluster.config.files_per_second);
        let node = |(index, health): (usize, &Option<Health>)| {
            let (node, id) = (&routes.nodes[index], routes.nodes[index].client.id());
            let standing = match health {
                Some(health) if health.rounds.caught_up < health.rounds.needed => {
                    node.standing().max(Standing::CatchingUp)
                }
                _ => node.standing(),
            };
            let total = health.as_ref().and_then(|health| health.total);
            NodeStatus {
                id: id.clone(),
                address: node.client.address().to_owned(),
                state: standing,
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
                problem: problem(node, standing, reports[index].as_ref()),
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
            if !work.done || node.standing() != Standing::Up {
                progress.waiting_for.push(node.client.id().clone());
            }
        }
        // The busiest node sets the least time that the pace allows.
        let paced = (pace > 0).then(|| most_left.div_ceil(pace.into()));
        let speed = self
            .speed
            .files_per_second(routes.state().epoch, progress.files_done);
        let measured = speed.map(|speed| (progress.files_left as f64 / speed).ceil() as u64);
        progress.seconds_left = paced.max(measured);
        progress
    }
}

/// Why a node is not up, or what is wrong with its disk though it is.
fn problem(node: &Node, standing: Standing, report: Option<&Report>) -> Option<String> {
    let condition = report.map(|it| it.condition.clone()).unwrap_or_default();
    let cause = node.problem().or(condition.disk).or(condition.behind);
    cause.or_else(|| match (standing, report) {
        (Standing::Up, _) => None,
        (_, None) => Some("it has not answered yet".into()),
        _ => Some("it may have missed writes, and is comparing with its partners".into()),
    })
}

/// Asks again rather than use the last probe, so that counts include the writes just made.
pub async fn fresh_report(node: &Node) -> Option<Report> {
    node.report()?;
    let call = extended(GetHealth);
    let ask = node.client.call(ANY_EPOCH, &call, ASK_TIMEOUT);
    node.watching(ASK_TIMEOUT, ask).await.ok()
}

/// The fraction of the ring on which a node's claim passes a test.
pub fn share(rings: &Rings, node: usize, test: impl Fn(Owner) -> bool) -> f64 {
    let spans = rings.spans_where(|owners| Owner::find(owners, node).is_some_and(&test));
    spans
        .into_iter()
        .fold(0.0, |total, span| total + span.share())
}

pub async fn locate(clock: &ClusterClock, routes: &Routes, key: &Key) -> Location {
    let copy = |owner: Owner| async move {
        let node = &routes.nodes[owner.node];
        let found = node
            .watching(ASK_TIMEOUT, node.client.get(ANY_EPOCH, key, None))
            .await;
        let found = found.map(|fetched| fetched.record.map(|it| it.at(clock.now_millis())));
        let record = found.as_ref().ok().and_then(Option::as_ref);
        let holds = match &found {
            Ok(Some(record)) if record.stamp.deleted => "tombstone",
            Ok(Some(_)) => "file",
            Ok(None) => "nothing",
            Err(_) => "unknown",
        };
        let ring = match (
            owner.current,
            owner.settled && routes.state().previous.is_some(),
        ) {
            (true, true) => "both",
            (true, false) => "current",
            (false, _) => "previous",
        };
        Copy {
            id: node.client.id().clone(),
            address: node.client.address().to_owned(),
            ring: ring.into(),
            state: node.standing(),
            holds: holds.into(),
            version: record.map(|record| record.stamp.version),
            bytes: record
                .filter(|r| !r.stamp.deleted)
                .map(|record| record.length),
        }
    };
    let mut owners = routes.rings.owners(key.position()).to_vec();
    owners.sort_by_key(|owner| !owner.current);
    Location {
        key: String::from_utf8_lossy(key.name()).into_owned(),
        position: format!("{:016x}", key.position()),
        owners: join_all(owners.into_iter().map(copy)).await,
    }
}
