//! Deciding a read from the answers of a key's owners.

use serde::{Deserialize, Serialize};

use crate::{Owner, Stamp, Version};

/// How far a proxy trusts a node. Owners are asked in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NodeState {
    /// The node has every write that the proxy has acknowledged.
    Up,
    /// The node answers, but may have missed writes.
    CatchingUp,
    Down,
}

impl NodeState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::CatchingUp => "catching-up",
            Self::Down => "down",
        }
    }
}

/// What an owner said about a key. `T` is the caller's handle on the reply.
#[derive(Debug)]
pub enum Answer<T> {
    /// A file or a tombstone.
    Holds(Stamp, T),
    /// No record. `horizon` is the node's garbage-collection watermark: the highest version among
    /// the tombstones that it has removed.
    Nothing { horizon: Option<Version> },
}

/// What a read should tell the client.
#[derive(Debug, PartialEq, Eq)]
pub enum ReadOutcome<T> {
    /// This owner's file or tombstone is the answer.
    Take(Owner, T),
    /// The key has no file.
    Absent,
    /// Too few owners answered. An outage must not look like a missing file.
    Unknown,
}

/// The answers so far. Owners that fail to answer are simply never added.
#[derive(Debug)]
pub struct Tally<T> {
    unanswered: usize,
    best: Option<(Stamp, Owner, T)>,
    decided: bool,
    /// A trusted owner in the settled ring has nothing.
    vouched_absent: bool,
    /// The highest garbage-collection watermark among those owners.
    gc_watermark: Option<Version>,
}

impl<T> Tally<T> {
    pub fn new(owners: usize) -> Self {
        Self {
            unanswered: owners,
            best: None,
            decided: false,
            vouched_absent: false,
            gc_watermark: None,
        }
    }

    /// Counts an answer. `trusted` means that the owner is up and its copy is not stale.
    pub fn add(&mut self, owner: Owner, trusted: bool, answer: Answer<T>) {
        self.unanswered -= 1;
        match answer {
            Answer::Nothing { horizon } if trusted && owner.settled => {
                self.vouched_absent = true;
                self.gc_watermark = self.gc_watermark.max(horizon);
            }
            Answer::Nothing { .. } => {}
            Answer::Holds(stamp, reply) => {
                self.decided |= trusted;
                if self.best.as_ref().is_none_or(|best| best.0 <= stamp) {
                    self.best = Some((stamp, owner, reply));
                }
            }
        }
    }

    /// Whether a trusted owner holds the key, so that no one else need be asked.
    pub fn is_decided(&self) -> bool {
        self.decided
    }

    /// Whether an owner that should have every file says that it has nothing.
    pub fn is_vouched_absent(&self) -> bool {
        self.vouched_absent
    }

    /// Whether there is any outcome better than [`ReadOutcome::Unknown`].
    pub fn is_known(&self) -> bool {
        self.best.is_some() || self.vouched_absent || self.unanswered == 0
    }

    pub fn outcome(self) -> ReadOutcome<T> {
        let known = self.is_known();
        match self.best {
            // Only an untrusted owner has the file, and it is below a trusted owner's watermark. It
            // may well have been deleted: a node restored from an old backup looks like this.
            Some((stamp, ..)) if !self.decided && Some(stamp.version) <= self.gc_watermark => {
                ReadOutcome::Absent
            }
            Some((_, owner, reply)) => ReadOutcome::Take(owner, reply),
            None if known => ReadOutcome::Absent,
            None => ReadOutcome::Unknown,
        }
    }
}
