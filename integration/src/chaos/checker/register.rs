//! The history of one key, judged as a register in which the highest version wins.
//!
//! Versions are the store's own business, so the question is whether *any* ranking of the writes
//! explains what was seen: a write outranks those that were over before it began, and each read
//! returns a write that ranks no lower than every write that was due by then.

use std::time::Duration;

use super::{Kind, Violation};
use crate::chaos::history::{Content, FaultRecord, Operation, Reply, Request};

/// How long a write may take to show through a proxy other than its own.
const OTHER_PROXY_LAG: Duration = Duration::from_secs(1);

/// How long a node may still be storing a write whose proxy has gone.
const STRAGGLER_LAG: Duration = Duration::from_secs(1);

struct Write<'a> {
    /// `None` for the absence that every key starts with.
    op: Option<&'a Operation>,
    content: Content,
    start: Duration,
    /// Any acknowledged write that starts later than this outranks it.
    over: Duration,
    acknowledged: bool,
}

impl Write<'_> {
    fn is_due_for(&self, read: &Operation) -> bool {
        let lag = match self.op {
            Some(op) if op.proxy != read.proxy => OTHER_PROXY_LAG,
            _ => Duration::ZERO,
        };
        self.acknowledged && self.over + lag < read.span.start
    }

    fn describe(&self) -> String {
        self.op.map_or("no write".to_owned(), Operation::to_string)
    }
}

/// One of the writes in `winners` must outrank all those in `losers`.
struct Demand {
    winners: Vec<usize>,
    losers: Vec<usize>,
}

pub struct Register<'a> {
    key: &'a str,
    writes: Vec<Write<'a>>,
    reads: Vec<(&'a Operation, Content)>,
    /// What the reads and disks checked so far imply.
    observed: Vec<Demand>,
}

impl<'a> Register<'a> {
    pub fn new(key: &'a str, operations: &[&'a Operation], faults: &[FaultRecord]) -> Self {
        let mut reads = Vec::new();
        let mut writes = vec![Write {
            op: None,
            content: Content::Absent,
            start: Duration::ZERO,
            over: Duration::ZERO,
            acknowledged: false,
        }];
        for &op in operations {
            let content = match (op.request, &op.reply) {
                (Request::Put(value), _) => Content::File(value),
                (Request::Delete, _) => Content::Absent,
                // Garbage is wrong whatever was written, and is reported with the replies.
                (Request::Get, &Reply::Found(seen)) if seen != Content::Garbage => {
                    reads.push((op, seen));
                    continue;
                }
                (Request::Get, _) => continue,
            };
            let acknowledged = matches!(op.reply, Reply::Acknowledged { .. });
            writes.push(Write {
                op: Some(op),
                content,
                start: op.span.start,
                over: match acknowledged {
                    true => op.span.end,
                    false => last_chance(op, faults),
                },
                acknowledged,
            });
        }
        Self {
            key,
            writes,
            reads,
            observed: Vec::new(),
        }
    }

    pub fn check_reads(&mut self) -> Vec<Violation> {
        let mut violations = Vec::new();
        for &(read, seen) in &self.reads {
            let due = self.select(|write| write.is_due_for(read));
            match self.explain(seen, read.span.end, due) {
                Ok(demand) => self.observed.push(demand),
                Err((kind, why)) => violations.push(Violation::new(kind, format!("{read}, {why}"))),
            }
        }
        violations
    }

    /// Checks the highest version on any disk, if there is one.
    pub fn check_ending(&mut self, ending: Option<Content>) -> Option<Violation> {
        let due = self.select(|write| write.acknowledged);
        let explained = match (ending, due.last()) {
            // A delete leaves a tombstone, so not even that explains an empty disk.
            (None, Some(&write)) => Err((
                Kind::LostWrite,
                format!("after {}", self.writes[write].describe()),
            )),
            _ => self.explain(ending.unwrap_or(Content::Absent), Duration::MAX, due),
        };
        let (kind, why) = explained.map(|demand| self.observed.push(demand)).err()?;
        let kind = if kind == Kind::StaleRead {
            Kind::LostWrite
        } else {
            kind
        };
        Some(Violation::new(
            kind,
            format!("{} ended on disk as {ending:?}, {why}", self.key),
        ))
    }

    fn select(&self, wanted: impl Fn(&Write) -> bool) -> Vec<usize> {
        let all = 0..self.writes.len();
        all.filter(|&write| wanted(&self.writes[write])).collect()
    }

    fn demands_of_time(&self) -> Vec<Demand> {
        let acknowledged = self.select(|write| write.acknowledged).into_iter();
        let demand = |later: usize| Demand {
            winners: vec![later],
            losers: self.select(|write| write.over < self.writes[later].start),
        };
        acknowledged.map(demand).collect()
    }

    /// Finds the writes that could have been `seen` by time `by`, once those in `due` had to show.
    fn explain(
        &self,
        seen: Content,
        by: Duration,
        mut due: Vec<usize>,
    ) -> Result<Demand, (Kind, String)> {
        let mut winners = self.select(|write| write.content == seen && write.start <= by);
        if winners.is_empty() {
            let why = "which nobody had written to that key".to_owned();
            return Err((Kind::WrongBytes, why));
        }
        let due_writes = due.iter().map(|&write| &self.writes[write]);
        if let Some(latest) = due_writes.max_by_key(|write| write.start) {
            winners.retain(|&write| self.writes[write].over >= latest.start);
            if winners.is_empty() {
                let kind = match (seen, latest.content) {
                    (Content::Absent, _) => Kind::LostWrite,
                    (_, Content::Absent) => Kind::RevivedKey,
                    _ => Kind::StaleRead,
                };
                return Err((kind, format!("after {}", latest.describe())));
            }
        }
        due.retain(|write| !winners.contains(write));
        Ok(Demand {
            winners,
            losers: due,
        })
    }

    /// Checks that one ranking explains all that was seen.
    ///
    /// Ranks the writes from the top. A write can go next when no open demand has it as a loser,
    /// and it then meets each demand that has it as a winner. Ranking a write never blocks another,
    /// so if this gets stuck there is no ranking at all.
    pub fn check_ranking(self) -> Option<Violation> {
        let of_time = self.demands_of_time();
        let mut open: Vec<_> = of_time.iter().chain(&self.observed).collect();
        let mut blockers = vec![0_usize; self.writes.len()];
        for &loser in open.iter().flat_map(|demand| &demand.losers) {
            blockers[loser] += 1;
        }
        let mut unranked = self.select(|_| true);
        while let Some(at) = unranked.iter().position(|&write| blockers[write] == 0) {
            let next = unranked.remove(at);
            for met in open.extract_if(.., |demand| demand.winners.contains(&next)) {
                met.losers.iter().for_each(|&loser| blockers[loser] -= 1);
            }
        }
        // Everything older is stuck behind the contradiction, so the newest writes are the culprits.
        unranked.sort_by_key(|&write| self.writes[write].start);
        let newest = unranked.iter().rev().take(3);
        let culprits: Vec<_> = newest.map(|&write| self.writes[write].describe()).collect();
        (!culprits.is_empty()).then(|| {
            let evidence = format!("reads and disks disagree about {}", culprits.join(" and "));
            Violation::new(Kind::NoSingleWinner, evidence)
        })
    }
}

/// A write with an unknown outcome may be held up for as long as the fault that hit it lasts. After
/// that it is an old write like any other, or it would excuse anything for the rest of the run.
fn last_chance(op: &Operation, faults: &[FaultRecord]) -> Duration {
    let hit_by = faults.iter().filter(|fault| fault.span.overlaps(op.span));
    hit_by.fold(op.span.end, |end, fault| end.max(fault.span.end)) + STRAGGLER_LAG
}
