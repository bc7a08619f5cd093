//! What a node says about its own faults, and the calls by which a proxy helps it to find them.
//!
//! Some of these replies extend one in [`crate::api`], on the same route. A node of an earlier
//! release leaves the further fields out, and refuses the routes that it does not have.

use serde::{Deserialize, Serialize};
use thumbring_ring::{FIRST_FORMAT, NodeId, SpanSet};

use crate::api::{self, GetHealth, Handshake, HandshakeReply, Health, Probe, calls};
use crate::loss::LossLog;

calls! {
    "/health": Extended<GetHealth> => Report;
    "/probe": Extended<Probe> => Report;
    "/compare/greet": Extended<Handshake> => FullHandshakeReply;
    "/echo": Echo => Echo;
    "/losses/exchange": ExchangeLosses => Losses;
    "/losses/acknowledge": AcknowledgeLosses => ();
    "/rolled-back": RolledBack => ();
}

/// The same request, read with the longer reply.
#[derive(Debug, Serialize, Deserialize)]
#[serde(transparent)]
#[non_exhaustive]
pub struct Extended<C>(pub C);

pub fn extended<C>(call: C) -> Extended<C> {
    Extended(call)
}

/// A node's whole answer to a probe.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    #[serde(flatten)]
    pub health: Health,
    #[serde(default)]
    pub condition: NodeFaults,
    /// The node's [`api::VERSION`]. A node that sends none has version 1.
    #[serde(default = "first_api_version")]
    pub api_version: u32,
    #[serde(default)]
    pub upgrade: UpgradeState,
}

impl Report {
    /// The report of a node of this release.
    pub fn new(health: Health, condition: NodeFaults) -> Self {
        Self {
            health,
            condition,
            api_version: api::VERSION,
            upgrade: UpgradeState::default(),
        }
    }

    /// The newest format of a cluster that the node can take part in.
    pub fn newest_format(&self) -> u32 {
        api::newest_format(self.api_version)
    }
}

/// Where a node stands in an upgrade of the cluster's format.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct UpgradeState {
    /// The format of its data directory.
    pub format: u32,
    /// Why its data directory is not yet in the ring's format.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// A few of the proxies of an earlier release that have called it lately, by listen address.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub old_proxies: Vec<String>,
}

impl Default for UpgradeState {
    fn default() -> Self {
        Self {
            format: FIRST_FORMAT,
            problem: None,
            old_proxies: Vec::new(),
        }
    }
}

fn first_api_version() -> u32 {
    1
}

/// A node's faults. It is kept short, so that a probe's reply fits in one packet.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeFaults {
    /// What is wrong with its disk.
    pub disk: Option<String>,
    /// Why it has not caught up.
    pub behind: Option<String>,
    /// Its time in milliseconds since 1970, leaving out any recent jump of its clock.
    pub steady_time: Option<u64>,
    /// Changes whenever its [`Losses`] do. `None` from a node that keeps none.
    pub losses: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FullHandshakeReply {
    #[serde(flatten)]
    pub greeting: HandshakeReply,
    /// As [`Losses::missing`].
    #[serde(default)]
    pub missing: SpanSet,
    /// It may lack files there only because its directory is a copy of unknown age.
    #[serde(default)]
    pub is_copy: bool,
}

impl FullHandshakeReply {
    pub fn new(greeting: HandshakeReply, missing: SpanSet, is_copy: bool) -> Self {
        Self {
            greeting,
            missing,
            is_copy,
        }
    }
}

/// Comes back as it was sent, without touching the disk. It fills several packets each way.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Echo(String);

impl Default for Echo {
    fn default() -> Self {
        Self("x".repeat(20_000))
    }
}

/// Gives a node the losses that the proxy knows of.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExchangeLosses {
    pub log: LossLog,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Losses {
    pub log: LossLog,
    /// Where it may lack files that it once held, and has not yet refilled from a whole partner.
    pub missing: SpanSet,
    /// How many files it has in quarantine that no other owner could supply.
    pub stranded: usize,
    /// The first few of those, each by its key or else by its file's name.
    pub stranded_names: Vec<String>,
    /// How the ids begin under which it has logged such files on its present disk.
    pub stranded_ids: String,
}

impl Losses {
    /// A sentence about the stranded files, if there are any.
    pub fn describe_stranded(&self, node: &NodeId) -> Option<String> {
        let (count, names) = (self.stranded, self.stranded_names.join(", "));
        let files = if count == 1 { "file" } else { "files" };
        let more = if count > self.stranded_names.len() {
            " and more"
        } else {
            ""
        };
        (count > 0).then(|| {
            format!(
                "Node {node} has {count} {files} in quarantine that no other owner can supply: \
                 {names}{more}."
            )
        })
    }
}

/// The operator has given up on the node's stranded files. The node saves its log before it replies.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AcknowledgeLosses;

/// Tells a node that it lacks a write which it had acknowledged before it restarted.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RolledBack;
