//! The whole reply to `GET /status`: a [`Status`], and what it means for the files.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use thumbring_ring::NodeId;

use crate::admin::Status;
use crate::storage::StorageReport;

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StatusReport {
    /// `None` from a proxy of an earlier release.
    pub verdict: Option<Verdict>,
    /// A sentence for each loss that no operator has acknowledged.
    #[serde(default)]
    pub losses: Vec<String>,
    /// Why Redis cannot be used.
    pub redis_problem: Option<String>,
    /// The cluster's format. `None` from a proxy of an earlier release.
    pub format: Option<u32>,
    /// For each node that answered, and is of a release that reports it.
    #[serde(default)]
    pub storage: BTreeMap<NodeId, StorageReport>,
    #[serde(flatten)]
    pub status: Status,
}

impl StatusReport {
    pub fn new(status: Status) -> Self {
        Self {
            verdict: None,
            losses: Vec::new(),
            redis_problem: None,
            format: None,
            storage: BTreeMap::new(),
            status,
        }
    }
}

/// Whether the files are safe, in plain words.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    pub level: Level,
    pub headline: String,
    pub reason: String,
    /// What else the operator should know, a sentence or two each.
    pub notes: Vec<String>,
}

impl Verdict {
    pub fn new(level: Level, headline: &str, reason: impl Into<String>) -> Self {
        Self {
            level,
            headline: headline.to_owned(),
            reason: reason.into(),
            notes: Vec::new(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Level {
    Safe,
    /// Some files have fewer good copies than they should.
    Warning,
    /// Some files are lost, or cannot be read.
    Danger,
    #[serde(other)]
    Unknown,
}

/// A share in whole percent. It never rounds a few to none, or most to all.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        few if few > 0.0 && few < 1.0 => "under 1%".into(),
        most if most < 100.0 - 1e-7 => format!("{}%", most.round().min(99.0)),
        _ => "100%".into(),
    }
}

/// `node a`, `nodes a and b`, or `nodes a, b, c, d and 7 more`.
pub fn node_list(ids: &[&str]) -> String {
    match ids {
        [] => "no node".into(),
        [only] => format!("node {only}"),
        [_, _, _, _, _, _, ..] => {
            format!("nodes {} and {} more", ids[..4].join(", "), ids.len() - 4)
        }
        [others @ .., last] => format!("nodes {} and {last}", others.join(", ")),
    }
}

/// A clause with a capital and a full stop.
pub fn sentence(clause: &str) -> String {
    let mut rest = clause.chars();
    let first = rest.next().into_iter().flat_map(char::to_uppercase);
    first.chain(rest).chain(['.']).collect()
}
