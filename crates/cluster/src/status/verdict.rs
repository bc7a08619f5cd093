//! Whether the files are safe, in plain words. `status` and the status page both show this.

use thumbring_protocol::admin::NodeStatus;
use thumbring_protocol::report::{Level, StatusReport, Verdict, node_list, percent, sentence};
use thumbring_protocol::storage::StorageReport;
use thumbring_ring::NodeState;

use crate::redundancy::Redundancy;

const LOW_SPACE: u64 = 1 << 30;
const LONG_BACKLOG: u64 = 1000;

/// What a verdict needs beyond the status.
pub struct Evidence {
    pub redundancy: Redundancy,
    /// The nodes whose disks hang or fail.
    pub bad_disks: Vec<String>,
    /// A clause for each clock that is wrong.
    pub wrong_clocks: Vec<String>,
    /// Whether there may be another proxy, which reaches nodes that this one does not.
    pub may_be_split: bool,
}

pub fn judge(report: &StatusReport, evidence: &Evidence) -> Verdict {
    let status = &report.status;
    let nodes = |test: fn(&NodeStatus) -> bool| ids_where(report, test);
    let lost: Vec<_> = status.lost.iter().map(|id| id.as_str()).collect();
    let bad_disks: Vec<_> = evidence.bad_disks.iter().map(String::as_str).collect();
    let causes = [
        about(
            &nodes(|it| it.state == NodeState::Down),
            "is down",
            "are down",
        ),
        about(
            &nodes(|it| it.state == NodeState::CatchingUp),
            "is catching up",
            "are catching up",
        ),
        about(
            &nodes(|it| it.lacking > Some(0)),
            "lacks some copies",
            "lack some copies",
        ),
        about(&bad_disks, "has a bad disk", "have bad disks"),
        about(&lost, "was declared lost", "were declared lost"),
    ];
    let mut verdict = weigh(report, evidence);
    let reason = causes.into_iter().flatten().chain([verdict.reason]);
    verdict.reason = reason.collect::<Vec<_>>().join(" ");
    verdict.notes = notes(report, evidence);
    verdict
}

fn weigh(report: &StatusReport, evidence: &Evidence) -> Verdict {
    use Level::{Danger, Safe, Warning};
    let (status, redundancy) = (&report.status, &evidence.redundancy);
    let (wanted, fewest) = (redundancy.wanted, redundancy.fewest);
    if redundancy.lost() > 0.0 || !report.losses.is_empty() {
        let headline = match redundancy.lost() > 0.0 {
            true => "Some files have lost every copy",
            false => "Some files may have lost every copy",
        };
        let remedy = "Import your backup, then run `thumbring acknowledge-loss`.";
        return Verdict::new(Danger, headline, remedy);
    }
    if redundancy.unreachable() > 0.0 {
        let share = percent(redundancy.unreachable());
        let headline = match share.as_str() {
            "100%" => "No files can be read",
            _ => "Some files cannot be read",
        };
        let reason = format!(
            "No owner of {share} of keys answers. They return when one of their owners does."
        );
        return Verdict::new(Danger, headline, reason);
    }
    if fewest == 0 {
        let reason =
            "Some keys have no caught-up owner yet, so their latest writes may not be readable.";
        return Verdict::new(Warning, "Some copies are still being checked", reason);
    }
    if fewest < wanted {
        let (headline, left) = match fewest {
            1 => (
                "Your files are readable, but at risk",
                "One more failure could put some out of reach.".into(),
            ),
            _ => (
                "Your files are safe, but short of copies",
                format!("Every file still has {fewest}."),
            ),
        };
        let share = percent(redundancy.short());
        let reason = format!("{share} of keys have fewer than {wanted} good copies. {left}");
        return Verdict::new(Warning, headline, reason);
    }
    if wanted == 1 {
        let reason = "Every file can be read, but a disk that fails takes its files with it.";
        return Verdict::new(Warning, "Your files have only one copy", reason);
    }
    if status.nodes.iter().any(|node| node.lacking > Some(0)) {
        let reason = "Those copies were damaged or could not be fetched, and are made again once \
                      another owner can supply them.";
        return Verdict::new(Warning, "Some files are short of copies", reason);
    }
    let spare = match wanted {
        2 => "one node".into(),
        _ => format!("{} nodes", wanted - 1),
    };
    let reason =
        format!("Every file has {wanted} copies on healthy nodes, so any {spare} can fail.");
    Verdict::new(Safe, "Your files are safe", reason)
}

fn notes(report: &StatusReport, evidence: &Evidence) -> Vec<String> {
    let status = &report.status;
    let nodes = |test: fn(&NodeStatus) -> bool| ids_where(report, test);
    let down = nodes(|it| it.state == NodeState::Down);
    let is_split = evidence.may_be_split && !down.is_empty() && down.len() < status.nodes.len();
    let split = is_split.then(|| {
        format!(
            "If {} is only cut off, and another proxy still writes there, this proxy serves old and \
             deleted files until the link is back.",
            node_list(&down)
        )
    });
    let redis = report.redis_problem.as_ref().map(|problem| {
        format!(
            "Redis is down: {problem}. Reads and writes carry on, but a node that misses a write \
             gets it later than usual."
        )
    });
    let waiting = format!("more than {LONG_BACKLOG} copies waiting to be made");
    let dead_letters = status.dead_letters.filter(|&count| count > 0);
    let removed: Vec<_> = status.removed.iter().map(|id| id.as_str()).collect();
    let storage = |test: fn(&StorageReport) -> bool| {
        let nodes = report.storage.iter().filter(|(_, storage)| test(storage));
        nodes.map(|(id, _)| id.as_str()).collect::<Vec<_>>()
    };
    let overdue = "deleted bytes for longer than `storage.erase_within`; run `thumbring compact`";
    let others = [
        split,
        redis,
        about(
            &nodes(|it| it.free_bytes.is_some_and(|free| free < LOW_SPACE)),
            "has under 1 GiB free",
            "have under 1 GiB free",
        ),
        about(
            &nodes(|it| it.backlog > Some(LONG_BACKLOG)),
            &format!("has {waiting}"),
            &format!("each have {waiting}"),
        ),
        about(
            &storage(|it| it.overdue_bytes > 0),
            &format!("has kept {overdue}"),
            &format!("have kept {overdue}"),
        ),
        about(
            &storage(|it| it.failing_segments > 0),
            "cannot compact some segments; its log says why",
            "cannot compact some segments; their logs say why",
        ),
        dead_letters
            .map(|count| format!("Dead letters: {count}; see `thumbring dead-letters list`.")),
        about(
            &removed,
            "was removed, and can be switched off",
            "were removed, and can be switched off",
        ),
    ];
    let clocks = evidence.wrong_clocks.iter().map(|clause| sentence(clause));
    let losses = report.losses.iter().cloned();
    let others = others.into_iter().flatten();
    losses.chain(clocks).chain(others).collect()
}

fn ids_where(report: &StatusReport, test: fn(&NodeStatus) -> bool) -> Vec<&str> {
    let nodes = report.status.nodes.iter().filter(|node| test(node));
    nodes.map(|node| node.id.as_str()).collect()
}

/// A sentence about some nodes, or nothing if there are none.
fn about(ids: &[&str], one: &str, many: &str) -> Option<String> {
    let verb = if ids.len() == 1 { one } else { many };
    (!ids.is_empty()).then(|| sentence(&format!("{} {verb}", node_list(ids))))
}
