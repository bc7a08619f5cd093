//! What a fault run leaves behind for the checker: every request with its reply, every fault with
//! its span, and what the disks held at the end. Plain values, timed from the start of the run on
//! one monotonic clock.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

/// Names the bytes of one upload. No two uploads in a run share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value(pub u64);

/// What a key was found to be, by a read or on a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    File(Value),
    /// A 404, or a tombstone.
    Absent,
    /// Bytes that no upload in the run consists of.
    Garbage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Put(Value),
    Delete,
    Get,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// A write succeeded, and the reply counted this many copies.
    Acknowledged { copies: usize },
    /// A read succeeded.
    Found(Content),
    /// The proxy answered with a status that is no success for the request.
    Refused { status: u16, cause: String },
    /// The connection failed or timed out before the reply was complete.
    Broken(String),
}

/// From just before something began until just after it ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: Duration,
    pub end: Duration,
}

impl Span {
    pub fn overlaps(self, other: Span) -> bool {
        self.start <= other.end && other.start <= self.end
    }
}

/// One request and its reply.
#[derive(Clone, Debug)]
pub struct Operation {
    pub proxy: usize,
    pub key: String,
    pub span: Span,
    pub request: Request,
    pub reply: Reply,
}

/// The most that a fault may cost clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excuse {
    Nothing,
    /// An owner is out of reach, so a write may be acknowledged with one copy fewer.
    OneCopyFewer,
    /// This proxy is not running, so requests to it may fail.
    ProxyDown(usize),
}

/// A fault, from its injection until the cluster had caught up.
#[derive(Clone, Debug)]
pub struct FaultRecord {
    pub description: String,
    pub span: Span,
    pub excuse: Excuse,
    /// Keys that the fault cannot touch, for which it excuses nothing.
    pub spared: BTreeSet<String>,
}

#[derive(Clone, Debug)]
pub struct History {
    /// The ring's `copies`.
    pub copies: usize,
    pub operations: Vec<Operation>,
    pub faults: Vec<FaultRecord>,
}

/// One node's file or tombstone for a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredCopy {
    pub node: String,
    pub key: String,
    pub version: String,
    pub content: Content,
}

/// The disks once faults and clients have stopped.
#[derive(Clone, Debug, Default)]
pub struct Disks {
    /// The final ring's owners of every key that the run could have used.
    pub owners: BTreeMap<String, Vec<String>>,
    pub copies: Vec<StoredCopy>,
    /// Files that are no sound copy of anything: damaged, or left in `tmp/`.
    pub debris: Vec<String>,
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (start, end) = (self.start.as_secs_f64(), self.end.as_secs_f64());
        write!(f, "{start:.4}..{end:.4}")
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} proxy {} {} {:?} -> {:?}",
            self.span, self.proxy, self.key, self.request, self.reply
        )
    }
}

/// One line an operation or fault, in order of starting.
impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operations = self.operations.iter();
        let mut lines: Vec<_> = operations
            .map(|op| (op.span.start, op.to_string()))
            .collect();
        lines.extend(self.faults.iter().map(|fault| {
            let line = format!("{} ** {}", fault.span, fault.description);
            (fault.span.start, line)
        }));
        lines.sort();
        lines.iter().try_for_each(|(_, line)| writeln!(f, "{line}"))
    }
}
