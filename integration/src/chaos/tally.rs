//! What a run has really done, so that a run which tested nothing cannot pass.

use std::collections::BTreeSet;

use super::compaction::Freed;
use crate::Cluster;

const REBUILT: &str = "rebuilding the index from";
const LOST_RECORDS: &str = "records are lost";

#[derive(Default)]
pub struct Tally {
    /// The name of each fault and ring change that was carried out.
    pub ran: Vec<String>,
    pub freed: Freed,
    /// The faults on format 2, and those during which a compaction ended.
    pub faults: usize,
    pub faults_with_compaction: usize,
    pub indexes_deleted: usize,
    /// The nodes whose segments were damaged or unreadable. No other may report lost records.
    pub harmed: BTreeSet<String>,
}

/// How much the storage engine had to do in one or more runs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coverage {
    /// What compaction freed under traffic.
    pub freed_bytes: u64,
    /// The faults that met a cluster in format 2.
    pub faults: usize,
    /// Those of them during which a compaction ended.
    pub faults_with_compaction: usize,
    pub indexes_deleted: usize,
    pub rebuilds: usize,
}

impl Tally {
    pub fn coverage(&self, cluster: &Cluster) -> Coverage {
        let nodes = cluster.nodes();
        Coverage {
            freed_bytes: self.freed.bytes(),
            faults: self.faults,
            faults_with_compaction: self.faults_with_compaction,
            indexes_deleted: self.indexes_deleted,
            rebuilds: nodes.iter().map(|id| rebuilds(cluster, id)).sum(),
        }
    }

    pub fn false_alarms(&self, cluster: &Cluster) -> Vec<String> {
        let alarm = |id: &String| {
            let log = cluster.log(id);
            let line = log.lines().find(|line| line.contains(LOST_RECORDS))?;
            Some(format!("FalseAlarm: no segment of {id} was harmed: {line}"))
        };
        let nodes = cluster.nodes();
        let unharmed = nodes.iter().filter(|id| !self.harmed.contains(*id));
        unharmed.filter_map(alarm).collect()
    }
}

/// How often a node has rebuilt its index, over all its runs.
fn rebuilds(cluster: &Cluster, id: &str) -> usize {
    cluster.log(id).matches(REBUILT).count()
}

impl std::iter::Sum for Coverage {
    fn sum<I: Iterator<Item = Self>>(runs: I) -> Self {
        runs.fold(Self::default(), |sum, it| Self {
            freed_bytes: sum.freed_bytes + it.freed_bytes,
            faults: sum.faults + it.faults,
            faults_with_compaction: sum.faults_with_compaction + it.faults_with_compaction,
            indexes_deleted: sum.indexes_deleted + it.indexes_deleted,
            rebuilds: sum.rebuilds + it.rebuilds,
        })
    }
}

impl std::fmt::Display for Coverage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "compaction freed {} KiB and ran during {} of {} faults; {} indexes deleted, {} rebuilt",
            self.freed_bytes >> 10,
            self.faults_with_compaction,
            self.faults,
            self.indexes_deleted,
            self.rebuilds,
        )
    }
}
