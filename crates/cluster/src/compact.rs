//! Having the nodes compact their segments now, and following their progress.
//!
//! Each node does the work by itself, so nothing is lost if the operator or this proxy goes away.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{Stream, StreamExt, stream};
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::storage::{
    Compacted, CompactionLine, CompactionReport, GetCompaction, StartCompaction,
};
use thumbring_ring::NodeId;
use tokio::time::{Instant, sleep};

use crate::Cluster;
use crate::error::AdminError;
use crate::node::Node;

const POLL: Duration = Duration::from_millis(200);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a node that has begun may go without answering.
const SILENCE_LIMIT: Duration = Duration::from_secs(10);

/// One node's part.
struct Job {
    node: Arc<Node>,
    /// The node's reply to the request, and its latest report.
    reports: Option<(CompactionReport, CompactionReport)>,
    heard_at: Instant,
    result: Option<Compacted>,
}

impl Cluster {
    /// Has these nodes, or all if there are none, free every dead byte in their segments. A node that
    /// is down does not keep the others from it.
    ///
    /// The nodes are asked when the stream is first read. Its last item is `Done`.
    pub fn compact(
        &self,
        only: &[NodeId],
    ) -> Result<impl Stream<Item = CompactionLine> + Send + Unpin + use<>, AdminError> {
        self.require_format(2, "compact")?;
        let routes = self.view.routes()?;
        let ids: Vec<_> = routes.nodes.iter().map(|it| it.id().as_str()).collect();
        if let Some(stranger) = only.iter().find(|id| !ids.contains(&id.as_str())) {
            return Err(AdminError::Rejected(format!(
                "the ring has no node {stranger}; its nodes are {}",
                ids.join(", ")
            )));
        }
        let chosen = |node: &&Arc<Node>| only.is_empty() || only.contains(node.id());
        let jobs: Vec<_> = routes.nodes.iter().filter(chosen).map(Job::new).collect();
        let lines = stream::unfold(Some(jobs), |jobs| async move {
            let mut jobs = jobs?;
            join_all(jobs.iter_mut().map(Job::advance)).await;
            let results: Option<Vec<_>> = jobs.iter().map(|job| job.result.clone()).collect();
            Some(match results {
                Some(nodes) => (CompactionLine::Done { nodes }, None),
                None => (progress(&jobs), Some(jobs)),
            })
        });
        Ok(lines.boxed())
    }
}

fn progress(jobs: &[Job]) -> CompactionLine {
    let (mut segments_done, mut segments_total, mut waiting) = (0, 0, Vec::new());
    for job in jobs {
        let Some((_, report)) = &job.reports else {
            continue;
        };
        segments_done += report.segments_done;
        segments_total += report.segments_done + report.segments_left;
        let clause = report.waiting.as_ref().filter(|_| job.result.is_none());
        waiting.extend(clause.map(|clause| format!("node {} {clause}", job.node.id())));
    }
    CompactionLine::Progress {
        segments_done,
        segments_total,
        waiting,
    }
}

impl Job {
    fn new(node: &Arc<Node>) -> Self {
        Self {
            node: Arc::clone(node),
            reports: None,
            heard_at: Instant::now(),
            result: None,
        }
    }

    async fn advance(&mut self) {
        if self.result.is_some() {
            return;
        }
        let Some((first, latest)) = &mut self.reports else {
            return self.start().await;
        };
        sleep(POLL).await;
        let ask = GetCompaction::default();
        match self.node.call(ANY_EPOCH, &ask, CALL_TIMEOUT).await {
            Ok(report) if report.boot != first.boot => {
                self.end(vec!["it restarted before it had finished".into()]);
            }
            Ok(report) if report.served >= first.requested => {
                let problems = report.problems.clone();
                (latest.freed_bytes, latest.quarantined) = (report.freed_bytes, report.quarantined);
                latest.segments_done += std::mem::take(&mut latest.segments_left);
                self.end(problems);
            }
            Ok(report) => (*latest, self.heard_at) = (report, Instant::now()),
            Err(error) if self.heard_at.elapsed() > SILENCE_LIMIT => {
                self.end(vec![format!("it stopped answering ({error})")]);
            }
            Err(_) => {}
        }
    }

    async fn start(&mut self) {
        let start = StartCompaction::default();
        match self.node.call(ANY_EPOCH, &start, CALL_TIMEOUT).await {
            Ok(report) => self.reports = Some((report.clone(), report)),
            Err(error) if error.is_absence() => self.end(vec![format!("it is down ({error})")]),
            Err(error) => self.end(vec![error.to_string()]),
        }
    }

    fn end(&mut self, problems: Vec<String>) {
        let mut result = Compacted::new(self.node.id().clone());
        if let Some((first, latest)) = &self.reports {
            result.freed_bytes = Some(latest.freed_bytes.saturating_sub(first.freed_bytes));
            result.quarantined = latest.quarantined;
        }
        result.problems = problems;
        self.result = Some(result);
    }
}
